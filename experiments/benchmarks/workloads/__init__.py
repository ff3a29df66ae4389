"""The problems of the benchmarks, each stated for acgdjax and for the other solvers."""
