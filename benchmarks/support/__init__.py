"""What the benchmarks share: their problems, their peers and their clocks."""
