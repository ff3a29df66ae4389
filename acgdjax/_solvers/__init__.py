"""The solvers, one to a module."""
