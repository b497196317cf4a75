"""Data terms that add up other terms: the batches of a stream, the partitions of a cluster."""
