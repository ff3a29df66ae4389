"""Finding the sparsity of a problem as it is traced, and factorising with it."""
