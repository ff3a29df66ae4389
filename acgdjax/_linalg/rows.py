"""The row matrix of a quadratic program, which takes a cheaper path when it is mostly zeros."""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import divide
from acgdjax._core.pytree import Record

# Smaller matrices are multiplied faster than their zeros are found.
_LEAST_ENTRIES = 250_000
# A short row has at most this many entries, which must be a small share of a row or a column.
_SLOTS, _LEAST_SIDE = 40, 160
# One row in this many may be long.
_ROWS_PER_LONG_ROW = 16


class Compressed(Record):
    """Each short row in a fixed number of slots, and a few long rows whole.

    `fits` is false when there are too many long rows for that.
    """

    columns: Array
    entries: Array
    long_rows: Array
    long_matrix: Array
    fits: Array


class Rows(Record):
    """A matrix A. Its zeros are found at run time, so Jacobians of functions benefit too."""

    matrix: Array
    compressed: Compressed | None

    @classmethod
    def of(cls, matrix: Array) -> "Rows":
        m, n = matrix.shape
        if m * n < _LEAST_ENTRIES or min(m, n) < _LEAST_SIDE:
            return cls(matrix, None)
        # The barrier keeps XLA from sorting a constant matrix as it compiles, which takes minutes.
        present = (lax.optimization_barrier(matrix) != 0).astype(jnp.float32)
        counts, long_rows = lax.top_k(jnp.sum(present, axis=1), m // _ROWS_PER_LONG_ROW)
        columns = lax.top_k(present, _SLOTS)[1]
        entries = jnp.take_along_axis(matrix, columns, axis=1).at[long_rows].set(0)
        fits = counts[-1] <= _SLOTS
        return cls(matrix, Compressed(columns, entries, long_rows, matrix[long_rows], fits))

    def scale(self, factors: Array) -> "Rows":
        """`diag(factors) @ A`."""
        if (short := self.compressed) is not None:
            long_matrix = factors[short.long_rows, None] * short.long_matrix
            short = short.replace(entries=factors[:, None] * short.entries, long_matrix=long_matrix)
        return Rows(factors[:, None] * self.matrix, short)

    def matvec(self, x: Array) -> Array:
        """`A @ x`."""
        if (short := self.compressed) is None:
            return self.matrix @ x

        def sparse() -> Array:
            values = jnp.sum(short.entries * x[short.columns], axis=1)
            return values.at[short.long_rows].set(short.long_matrix @ x)

        return lax.cond(short.fits, sparse, lambda: self.matrix @ x)

    def rmatvec(self, y: Array) -> Array:
        """`y @ A`."""
        if (short := self.compressed) is None:
            return y @ self.matrix

        def sparse() -> Array:
            total = y[short.long_rows] @ short.long_matrix
            return total.at[short.columns].add(y[:, None] * short.entries)

        return lax.cond(short.fits, sparse, lambda: y @ self.matrix)

    def row_squares(self, weights: Array) -> Array:
        """`A**2 @ weights`."""
        return self.matrix**2 @ weights

    def extremes(self) -> tuple[Array, Array]:
        """The largest magnitude in each row, and in each column once those are brought to 1."""
        sizes = jnp.abs(self.matrix)
        heights = jnp.max(sizes, axis=1)
        return heights, jnp.max(sizes * divide(1, heights)[:, None], axis=0, initial=0)

    def add_gram(self, base: Array) -> Array:
        """`base + A.T @ A`."""

        def gram(matrix: Array) -> Array:
            return base + jnp.tensordot(matrix, matrix, (0, 0))

        if (short := self.compressed) is None:
            return gram(self.matrix)

        def sparse() -> Array:
            products = short.entries[:, :, None] * short.entries[:, None, :]
            total = gram(short.long_matrix)
            places = short.columns[:, :, None] * len(base) + short.columns[:, None, :]
            return total.ravel().at[places].add(products).reshape(base.shape)

        return lax.cond(short.fits, sparse, lambda: gram(self.matrix))
