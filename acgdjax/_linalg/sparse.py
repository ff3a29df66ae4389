"""Sparse matrices whose pattern is part of the compiled code."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from acgdjax._core.numerics import divide
from acgdjax._core.pytree import Record, static
from acgdjax._linalg.jacobians import Jacobian

# Every index is valid, so XLA need not check or wrap any.
VALID: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Pattern:
    """The places of a matrix's entries. Entries that share a place are added."""

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self.rows, self.columns = np.array(rows, np.int32), np.array(columns, np.int32)
        self.shape, self.size = shape, self.rows.size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and other.key == self.key

    def __hash__(self) -> int:
        return hash(self.key)

    @functools.cached_property
    def key(self) -> bytes:
        """A digest of the shape and the places."""
        return hashlib.blake2b(np.r_[self.shape, self.rows, self.columns].tobytes()).digest()

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        """The places of a SciPy matrix, row by row."""
        entries = sparse.csr_array(matrix).sorted_indices().tocoo()
        return cls(entries.row, entries.col, entries.shape)

    @functools.cached_property
    def T(self) -> "Pattern":
        """The transpose, with its entries in the same order."""
        return Pattern(self.columns, self.rows, self.shape[::-1])

    def select(self, kept: np.ndarray) -> "Pattern":
        """Some of the entries."""
        return Pattern(self.rows[kept], self.columns[kept], self.shape)

    def graph(self) -> sparse.csr_array:
        """A SciPy matrix of booleans."""
        return sparse.csr_array((np.ones(self.size, bool), (self.rows, self.columns)), self.shape)

    def row_lengths(self) -> np.ndarray:
        """How many entries each row has."""
        return np.bincount(self.rows, minlength=self.shape[0])


def stacked(patterns: list[Pattern], width: int) -> Pattern:
    """The rows of one pattern below those of another."""
    starts = np.cumsum([0] + [each.shape[0] for each in patterns])
    rows = [each.rows + start for each, start in zip(patterns, starts, strict=False)]
    columns = [each.columns for each in patterns]
    return Pattern(np.hstack([[], *rows]), np.hstack([[], *columns]), (int(starts[-1]), width))


def outliers(lengths: np.ndarray) -> np.ndarray:
    """The longest few, chosen so that their number plus the longest of the rest is least."""
    order = np.argsort(-lengths, kind="stable")
    return np.sort(order[: np.argmin(np.arange(lengths.size + 1) + np.r_[lengths[order], 0])])


def take(values: Array, indices: np.ndarray) -> Array:
    """`values[indices]`."""
    return _stored(values).at[indices].get(**VALID)


def _stored(values: Array) -> Array:
    """The same vector. XLA would compute it anew for each use, unless a scatter gives it."""
    return jnp.asarray(values).at[np.zeros(2, np.int32)].add(0, **VALID) if values.size else values


class SparseMatrix(Jacobian):
    """One entry for each place of a pattern."""

    entries: Array
    pattern: Pattern = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def matvec(self, direction: Array) -> Array:
        return self._at(0).add(self.entries * take(direction, self.pattern.columns), **VALID)

    def rmatvec(self, weights: Array) -> Array:
        return self._at(1).add(self.entries * take(weights, self.pattern.rows), **VALID)

    def map(self, function: Callable[[Array], Array]) -> "SparseMatrix":
        return self.replace(entries=function(self.entries))

    def row_squares(self, weights: Array) -> Array:
        return super().row_squares(jnp.broadcast_to(weights, self.shape[1]))

    def dense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.entries.dtype)
        return zeros.at[self.pattern.rows, self.pattern.columns].add(self.entries, **VALID)

    def scale(self, factors: Array) -> "SparseMatrix":
        """`diag(factors) @ A`."""
        return self.replace(entries=_stored(self.entries * take(factors, self.pattern.rows)))

    def scale_columns(self, factors: Array) -> "SparseMatrix":
        """`A @ diag(factors)`."""
        return self.replace(entries=self.entries * take(factors, self.pattern.columns))

    def extremes(self) -> tuple[Array, Array]:
        """The largest magnitude in each row, and in each column once those are brought to 1."""
        sizes = self.map(jnp.abs)
        heights = self._at(0).max(sizes.entries, **VALID)
        return heights, self._at(1).max(sizes.scale(divide(1, heights)).entries, **VALID)

    def _at(self, axis: int) -> Any:
        indices = self.pattern.columns if axis else self.pattern.rows
        return jnp.zeros(self.shape[axis], self.entries.dtype).at[indices]


class SparseSymmetric(Record):
    """A diagonal, and the entries on both sides of it. It has the few methods of a 2-D array that
    Newton's method uses."""

    main: Array
    off: SparseMatrix

    ndim = 2

    def __matmul__(self, direction: Array) -> Array:
        product = self.main * direction
        return product + self.off.matvec(direction) if self.off.pattern.size else product

    def diagonal(self) -> Array:
        """The diagonal."""
        return self.main

    def add_diagonal(self, shift: Array) -> "SparseSymmetric":
        """`H + diag(shift)`."""
        return self.replace(main=self.main + shift)

    def scale(self, factors: Array) -> "SparseSymmetric":
        """`diag(factors) @ H @ diag(factors)`."""
        off = self.off.scale(factors).scale_columns(factors)
        return SparseSymmetric(factors * self.main * factors, off)
