"""Matrices, and the solution of linear systems."""
