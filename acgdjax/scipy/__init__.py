"""The solver as a `method` of `scipy.optimize.minimize`, for functions written with NumPy."""

from acgdjax.scipy._minimize import minimize

__all__ = ["minimize"]
