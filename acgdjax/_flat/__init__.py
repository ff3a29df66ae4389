"""The problem as solvers see it: vectors, with no pytrees and no closures."""
