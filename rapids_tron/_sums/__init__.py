"""Data fits that add up others: the batches of a stream, the partitions of a cluster."""
