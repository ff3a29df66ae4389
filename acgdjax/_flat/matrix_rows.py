"""The rows that together form matrices, each of which must be negative semidefinite.

A matrix of order k has k² rows, in the order of its entries. Those on and above the diagonal hold
its symmetric part, and those below hold its skew part, which are ordinary equalities. The change is
orthogonal, so the dot product of rows and multipliers is the trace of their matrices' product.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._core.numerics import cut, divide
from acgdjax._core.pytree import PyTree
from acgdjax._flat.layout import Layout
from acgdjax._linalg import spectral
from acgdjax._linalg.spectral import congruent, diagonal, from_diagonal, outer

_ROOT_HALF = 0.5**0.5


def pack(matrices: Array) -> Array:
    """From entries to rows, on the last two axes. It is its own inverse."""
    order = matrices.shape[-1]
    below = np.tri(order, k=-1, dtype=bool).reshape(*[1] * (matrices.ndim - 2), order, order)
    mixed = _ROOT_HALF * jnp.where(below, matrices.mT - matrices, matrices.mT + matrices)
    return jnp.where(below | below.swapaxes(-1, -2), mixed, matrices)


def lower_limits(shape: tuple[int, ...]) -> np.ndarray:
    """Those of the rows of a stack of this shape. The upper ones are zero."""
    return np.broadcast_to(np.where(np.tri(shape[-1], k=-1), 0, -np.inf), shape)


class Stack(NamedTuple):
    """The matrices of one order, and the first row of each."""

    order: int
    starts: tuple[int, ...]

    @property
    def places(self) -> np.ndarray:
        """The row that holds each entry of each symmetric part."""
        i, j = np.indices((self.order, self.order))
        return np.add.outer(self.starts, np.minimum(i, j) * self.order + np.maximum(i, j))

    @property
    def runs(self) -> list[slice]:
        """The stretches of rows that hold them. Slices run far faster than a gather."""
        starts, size = np.array(self.starts), self.order**2
        parts = np.split(starts, np.flatnonzero(np.diff(starts) != size) + 1)
        return [slice(int(part[0]), int(part[-1]) + size) for part in parts]

    def squares(self, rows: Array) -> Array:
        """Their rows, shaped as matrices."""
        own = jnp.concatenate([rows[run] for run in self.runs])
        return own.reshape(len(self.starts), self.order, self.order, *rows.shape[1:])

    def mirrored(self, rows: Array) -> Array:
        """The same, with the rows above the diagonal also below it."""
        squares = self.squares(rows)
        return jnp.where(self.is_below(squares), jnp.swapaxes(squares, 1, 2), squares)

    def is_below(self, like: Array) -> Array:
        """A mask of the entries below the diagonal of each matrix."""
        return lax.broadcasted_iota(jnp.int32, like.shape, 1) > lax.broadcasted_iota(
            jnp.int32, like.shape, 2
        )

    def replaced(self, rows: Array, squares: Array) -> Array:
        """The inverse of `squares`."""
        runs = self.runs
        parts = cut(lax.collapse(squares, 0, 3), [run.stop - run.start for run in runs])
        pieces, end = list[Array](), 0
        for run, part in zip(runs, parts, strict=True):
            pieces, end = [*pieces, rows[end : run.start], part], run.stop
        return jnp.concatenate([each for each in [*pieces, rows[end:]] if len(each)])

    @property
    def factors(self) -> np.ndarray:
        """The rows over the entries."""
        return np.where(np.eye(self.order), 1, 1 / _ROOT_HALF)[None]


@dataclasses.dataclass(frozen=True)
class MatrixRows:
    """Where the matrices lie. With none, every method returns what it was given.

    An array has the rows on its first axis. Those of a program's two sides are raveled first.
    """

    stacks: tuple[Stack, ...] = ()

    @classmethod
    def of(cls, matrices: Iterable[tuple[int, int]]) -> "MatrixRows":
        """From the order and the first row of each."""
        starts: dict[int, tuple[int, ...]] = {}
        for order, start in matrices:
            starts[order] = (*starts.get(order, ()), start)
        return cls(tuple(Stack(*each) for each in starts.items()))

    def __bool__(self) -> bool:
        return bool(self.stacks)

    def listed(self) -> list[tuple[int, int]]:
        """The inverse of `of`."""
        return [(order, start) for order, starts in self.stacks for start in starts]

    def mask(self, shape: tuple[int, ...], off_diagonal: bool = False) -> np.ndarray:
        """The rows of the symmetric parts, or only those off their diagonals."""
        mask = np.zeros(shape, bool)
        for stack in self.stacks:
            mask.flat[stack.places[:, ~np.eye(stack.order, dtype=bool) | (not off_diagonal)]] = True
        return mask

    def take(self, rows: Array, are_entries: bool = False) -> list[Array]:
        """The symmetric matrices of each stack. Sizes and weights `are_entries` as they stand."""
        taken = [stack.mirrored(rows) for stack in self.stacks]
        if are_entries:
            return taken
        pairs = zip(taken, self.stacks, strict=True)
        return [part * _like(1 / stack.factors, part) for part, stack in pairs]

    def put(self, rows: Array, matrices: list[Array], are_entries: bool = False) -> Array:
        """The inverse of `take`. The other rows stay as they are."""
        for part, stack in zip(matrices, self.stacks, strict=True):
            part = part if are_entries else part * _like(stack.factors, part)
            rows = stack.replaced(rows, jnp.where(stack.is_below(part), stack.squares(rows), part))
        return rows

    def map(
        self, function: Callable[..., Array], rows: Array, *inputs: Array, are_entries: bool = False
    ) -> Array:
        """`rows`, in which each stack is `function` of the same stack of each input."""
        if not self:
            return rows
        stacks = zip(*(self.take(each.ravel(), are_entries) for each in inputs), strict=True)
        results = [function(*each) for each in stacks]
        return self.put(jnp.ravel(rows), results, are_entries).reshape(rows.shape)

    def units(self, sizes: Array, rows: Array | None = None) -> Array:
        """The `sizes` of the rows, with `sqrt(size_ii * size_jj)` for each entry of a matrix.

        Dividing by those keeps a matrix semidefinite. A diagonal entry is at least as large as its
        value in `rows`, and one with no size takes it from the entries beside it.
        """

        def from_diagonals(sizes: Array, values: Array) -> Array:
            own = jnp.maximum(diagonal(sizes), jnp.abs(diagonal(values)))
            beside = jnp.max(sizes * divide(sizes, own[:, None], 1), axis=2)
            return outer(jnp.sqrt(jnp.where(own > 0, own, jnp.where(beside > 0, beside, 1))))

        values = sizes if rows is None else rows
        return self.map(from_diagonals, sizes, sizes, values, are_entries=True)

    def magnitudes(self, multipliers: Array) -> Array:
        """Those of the multipliers. An entry may vanish by chance, so it counts by its bound."""

        def bounds(matrices: Array) -> Array:
            return outer(jnp.sqrt(jnp.abs(diagonal(matrices))))

        return self.map(bounds, jnp.abs(multipliers), multipliers)

    def positive_parts(self, otherwise: Array, rows: Array, units: Array | None = None) -> Array:
        """The nearest positive semidefinite matrices, in these `units`."""
        if not self:
            return otherwise
        if units is None:
            return self.map(spectral.positive_part, otherwise, rows)
        units = jnp.broadcast_to(units, rows.shape)
        found = self.map(spectral.positive_part, rows, rows / units) * units
        return jnp.where(self.mask(rows.shape), found, otherwise)

    def totals(self, terms: Array) -> Array:
        """Each matrix's terms, summed into its first row."""

        def total(entries: Array) -> Array:
            first = np.arange(entries[0].size).reshape(entries[:1].shape) == 0
            return jnp.where(first, jnp.sum(jnp.triu(entries), (1, 2), keepdims=True), 0)

        return self.map(total, terms, terms, are_entries=True)

    def shared(self, totals: Array) -> Array:
        """Each matrix's entry of `totals`, in all of its rows."""

        def first(entries: Array) -> Array:
            return jnp.broadcast_to(entries[:, :1, :1], entries.shape)

        return self.map(first, totals, totals, are_entries=True)

    def ratios(self, rows: Array, definite: Array) -> Array:
        """`rows / definite`. For matrices, the eigenvalues of that ratio stand on the diagonal."""

        def ratio(*pair: Array) -> Array:
            return from_diagonal(spectral.relative_eigenvalues(*pair))

        return self.map(ratio, rows / definite, rows, definite)

    def squares_over(self, rows: Array, definite: Array) -> Array:
        """`rows**2 / definite`."""

        def ratio(matrices: Array, definite: Array) -> Array:
            return congruent(spectral.inverse(definite), matrices)

        return self.map(ratio, rows * (rows / definite), rows, definite)

    def whole(self, size: int) -> np.ndarray:
        """A mask of all the matrices' rows, those of their skew parts included."""
        mask = np.zeros(size, bool)
        for order, start in self.listed():
            mask[start : start + order**2] = True
        return mask

    def negated(self, rows: Array) -> Array:
        """With each matrix in the sign that the user gave it."""
        return jnp.where(self.whole(rows.size), -rows, rows) if self else rows

    def largest_eigenvalues(self, rows: Array, units: Array) -> Array:
        """That of its matrix, in these `units`, for each row of the `whole` mask."""
        scaled = rows / units
        for stack, matrices in zip(self.stacks, self.take(scaled), strict=True):
            tops = spectral.eigh(matrices)[0][:, -1:, None]
            scaled = stack.replaced(scaled, jnp.broadcast_to(tops, matrices.shape))
        return scaled

    def off_diagonals(self, rows: Array, value: Any) -> Array:
        """With `value` off the matrices' diagonals."""
        return jnp.where(self.mask(rows.shape, off_diagonal=True), value, rows) if self else rows


@dataclasses.dataclass(frozen=True)
class RowLayout(Layout):
    """That of the multipliers, which the user knows by the entries of their matrices."""

    matrices: MatrixRows = MatrixRows()

    def ravel(self, tree: PyTree) -> Array:
        return self._pack(super().ravel(tree))

    def unravel(self, vector: Any) -> PyTree:
        return super().unravel(self._pack(vector))

    def _pack(self, vector: Array) -> Array:
        for stack in self.matrices.stacks:
            vector = stack.replaced(jnp.asarray(vector), pack(stack.squares(vector)))
        return vector


def _like(factors: np.ndarray, matrices: Array) -> np.ndarray:
    return factors.astype(matrices.dtype).reshape(*factors.shape, *[1] * (matrices.ndim - 3))
