"""Solvers of the step subproblem."""
