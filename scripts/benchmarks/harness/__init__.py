"""What the benchmarks share: their command line, their stored replicates, timing and tables."""
