"""Estimates of the Lagrangian's Hessian, in which the methods measure their steps."""
