"""Large problems with correlated data: gradient calls and time, beside other solvers."""
