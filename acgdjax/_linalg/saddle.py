"""The system that every factorisation of a Newton step solves."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array
from scipy import sparse

from acgdjax._linalg.sparse import Pattern

# Maps the two sides to the two unknowns, which are NaN if the matrix has no factors.
Solve = Callable[[Array, Array], tuple[Array, Array]]

# Costs are in entries read. A product of matrices runs this many times as fast for each entry, and
# reading an entry through an index is this many times as slow.
MATRIX_SPEED, INDIRECTION = 20, 3
# A Newton step makes about this many passes over its matrices.
PASSES = 8
# No factorisation is tried whose factors, or whose list of products, has more entries than this.
MOST_ENTRIES = 5e7


class Saddle(NamedTuple):
    """The quasi-definite matrix `[[hessian, rows.T], [rows, -I]]`.

    Its parts are a `SparseSymmetric` and a `SparseMatrix`, or else an array and `Rows`.
    """

    hessian: Any
    rows: Any

    def times(self, move: Array, pulls: Array) -> tuple[Array, Array]:
        """The product with the two unknowns."""
        return self.hessian @ move + self.rows.rmatvec(pulls), self.rows.matvec(move) - pulls


class Shape(NamedTuple):
    """The patterns of a `Saddle`: that of the Hessian off its diagonal, and that of the rows."""

    hessian: Pattern
    rows: Pattern

    def pattern(self) -> Pattern:
        """Off the diagonal, with the entries of the Hessian, the rows, and their transpose."""
        (m, n), hessian, rows = self.rows.shape, self.hessian, self.rows
        return Pattern(
            np.r_[hessian.rows, n + rows.rows, rows.columns],
            np.r_[hessian.columns, rows.columns, n + rows.rows],
            (n + m, n + m),
        )

    def graph(self) -> sparse.csr_array:
        """The same as a SciPy matrix."""
        return self.pattern().graph()


class Plan(Protocol):
    """A factorisation. A sparse one is for one `Shape`, and has a `cost`, which may be infinite."""

    def factorize(self, saddle: Saddle, shift: Array) -> Solve:
        """`shift` is the fraction by which to raise the pivots, against rounding."""
