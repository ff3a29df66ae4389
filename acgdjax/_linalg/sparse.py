"""Sparse matrices whose pattern is part of the compiled code."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from acgdjax._core.numerics import cut, divide
from acgdjax._core.pytree import Record, static
from acgdjax._linalg.jacobians import Jacobian
from acgdjax._linalg.tiles import Tile, find_tiles

# Every index is valid, so XLA need not check or wrap any.
VALID: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# Each tile adds operations to every product, so a pattern that needs more gets none.
_MOST_TILES = 8


class Pattern:
    """The places of a matrix's entries. Entries that share a place are added.

    Attributes:
        tiles: Each with the number of its first entry.
    """

    tiles: tuple[tuple[int, Tile], ...] = ()

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self.rows, self.columns = np.array(rows, np.int32), np.array(columns, np.int32)
        self.shape, self.size = shape, self.rows.size

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Pattern, (self.rows, self.columns, self.shape)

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
        transpose = Pattern(self.columns, self.rows, self.shape[::-1])
        transpose.tiles = tuple((start, tile.T) for start, tile in self.tiles)
        return transpose

    @functools.cached_property
    def parts(self) -> list["Tile | Scattered"]:
        """The entries in turn: the tiles, and those between them."""
        parts: list[Tile | Scattered] = []
        done = 0
        for start, tile in [*self.tiles, (self.size, None)]:
            if start > done or not self.tiles:
                parts.append(Scattered(self.rows[done:start], self.columns[done:start]))
            if tile is not None:
                parts.append(tile)
                done = start + tile.size
        return parts

    def tiled(self) -> "Pattern":
        """The same places in the order of their tiles, and any more that those hold."""
        left, tiles = self.graph(), list[Tile]()
        while len(tiles) <= _MOST_TILES and left.nnz and (found := find_tiles(left)):
            rows, columns = np.hstack([each.places() for each in [*tiles, *found]])
            covered = Pattern(rows, columns, self.shape)
            if covered.graph().nnz < covered.size:  # a place would count twice
                break
            tiles, left = tiles + found, sparse.csr_array(left > covered.graph())
        if not 0 < len(tiles) <= _MOST_TILES or left.nnz > self.size / 2:
            return self
        rest = Pattern.of(left)
        places = np.hstack([*(each.places() for each in tiles), (rest.rows, rest.columns)])
        pattern = Pattern(places[0], places[1], self.shape)
        starts = np.cumsum([0] + [each.size for each in tiles]).tolist()
        pattern.tiles = tuple(zip(starts, tiles, strict=False))
        return pattern

    def find(self, other: "Pattern") -> np.ndarray:
        """Which entry is at each place of another pattern."""
        own, wanted = (p.rows.astype(np.int64) * self.shape[1] + p.columns for p in (self, other))
        order = np.argsort(own)
        return order[np.searchsorted(own, wanted, sorter=order)].astype(np.int32)

    def select(self, kept: np.ndarray) -> "Pattern":
        """Some of the entries."""
        return Pattern(self.rows[kept], self.columns[kept], self.shape)

    def graph(self) -> sparse.csr_array:
        """A SciPy matrix of booleans."""
        return sparse.csr_array((np.ones(self.size, bool), (self.rows, self.columns)), self.shape)

    def row_lengths(self) -> np.ndarray:
        """How many entries each row has."""
        return np.bincount(self.rows, minlength=self.shape[0])


class Scattered(NamedTuple):
    """Entries at any places, with the methods of a `Tile`."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    @property
    def size(self) -> int:
        return self.rows.size

    @property
    def T(self) -> "Scattered":
        return Scattered(self.columns, self.rows)

    def from_rows(self, vector: Array) -> Array:
        return take(vector, self.rows)

    def times(self, entries: Array, vector: Array, size: int) -> Array:
        terms = entries * take(vector, self.columns)
        return jnp.zeros(size, entries.dtype).at[self.rows].add(terms, **VALID)

    def row_maxima(self, entries: Array, size: int) -> Array:
        return jnp.zeros(size, entries.dtype).at[self.rows].max(entries, **VALID)


def stacked(patterns: list[Pattern], width: int) -> Pattern:
    """The rows of one pattern below those of another."""
    starts = np.cumsum([0] + [each.shape[0] for each in patterns])
    rows = [each.rows + start for each, start in zip(patterns, starts, strict=False)]
    columns = [each.columns for each in patterns]
    whole = Pattern(np.hstack([[], *rows]), np.hstack([[], *columns]), (int(starts[-1]), width))
    firsts = np.cumsum([0] + [each.size for each in patterns]).tolist()
    whole.tiles = tuple(
        (first + own, tile._replace(rows=tile.rows._replace(start=tile.rows.start + start)))
        for each, first, start in zip(patterns, firsts, starts.tolist(), strict=False)
        for own, tile in each.tiles
    )
    return whole


def outliers(lengths: np.ndarray) -> np.ndarray:
    """The longest few, chosen so that their number plus the longest of the rest is least."""
    order = np.argsort(-lengths, kind="stable")
    return np.sort(order[: np.argmin(np.arange(lengths.size + 1) + np.r_[lengths[order], 0])])


def take(values: Array, indices: np.ndarray) -> Array:
    """`values[indices]`."""
    if indices.ndim == 1 and np.all(np.diff(indices) == 1):
        first = int(indices[0]) if indices.size else 0
        return jnp.asarray(values)[first : first + indices.size]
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

    @property
    def T(self) -> "SparseMatrix":
        """The transpose."""
        return SparseMatrix(self.entries, self.pattern.T)

    def parts(self) -> list[tuple[Tile | Scattered, Array]]:
        """Each part of the pattern, with its entries."""
        parts = self.pattern.parts
        entries = cut(self.entries, [part.size for part in parts])
        return [(part, each.reshape(part.shape)) for part, each in zip(parts, entries, strict=True)]

    def matvec(self, direction: Array) -> Array:
        terms = [part.times(each, direction, self.shape[0]) for part, each in self.parts()]
        return functools.reduce(jnp.add, terms)

    def rmatvec(self, weights: Array) -> Array:
        return self.T.matvec(weights)

    def map(self, function: Callable[[Array], Array]) -> "SparseMatrix":
        return self.replace(entries=function(self.entries))

    def row_squares(self, weights: Array) -> Array:
        return super().row_squares(jnp.broadcast_to(weights, self.shape[1]))

    def dense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.entries.dtype)
        return zeros.at[self.pattern.rows, self.pattern.columns].add(self.entries, **VALID)

    def scale(self, factors: Array) -> "SparseMatrix":
        """`diag(factors) @ A`."""
        entries = self.T.scale_columns(factors).entries
        return self.replace(entries=entries if self.pattern.tiles else _stored(entries))

    def scale_columns(self, factors: Array) -> "SparseMatrix":
        """`A @ diag(factors)`."""
        entries = [(each * part.T.from_rows(factors)).ravel() for part, each in self.parts()]
        return self.replace(entries=jnp.concatenate(entries))

    def extremes(self) -> tuple[Array, Array]:
        """The largest magnitude in each row, and in each column once those are brought to 1."""
        sizes = self.map(jnp.abs)
        heights = sizes._row_maxima()
        return heights, sizes.scale(divide(1, heights)).T._row_maxima()

    def _row_maxima(self) -> Array:
        maxima = [part.row_maxima(each, self.shape[0]) for part, each in self.parts()]
        return functools.reduce(jnp.maximum, maxima)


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
