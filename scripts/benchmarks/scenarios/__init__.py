"""The data that the benchmarks run on, simulated and real."""
