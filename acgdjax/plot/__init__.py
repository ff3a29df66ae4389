"""Draw the course of a solve, or of several. Needs the `plot` extra."""

from acgdjax._core.extras import needs_extra
from acgdjax._core.stable_names import keep_names

with needs_extra("plot", "acgdjax.plot"):
    from acgdjax.plot._compare import compare
    from acgdjax.plot._convergence import convergence

__all__ = ["compare", "convergence"]
keep_names(globals(), __all__)
