"""Small dense blocks that repeat along a sparse matrix, as a control problem's stages do.

Their products need only slices and reshapes, where other entries need a gather and a scatter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from acgdjax._core.products import contract

# A tile repeats at least this often, with a period of at most this many rows.
_LEAST_COUNT, _LONGEST_PERIOD = 8, 128
# At least this share of its places hold entries. The rest are stored as zeros.
_LEAST_FILL = 0.4
# A batched product of blocks up to this order is slower than its terms written out.
_MOST_TERMS = 16
_EACH_BLOCK = [0], [0]


class Window(NamedTuple):
    """Runs of `width` entries of a vector, which begin `stride` apart and do not overlap."""

    start: int
    stride: int
    width: int
    repeats: int

    @property
    def indices(self) -> np.ndarray:
        """Shape (repeats, width)."""
        return self.start + self.stride * np.arange(self.repeats)[:, None] + np.arange(self.width)

    def read(self, vector: Array) -> Array:
        """`vector[indices]`."""
        after = self.start + self.repeats * self.stride - vector.size
        runs = _pad(vector, [(-self.start, after)]).reshape(self.repeats, self.stride)
        return runs[:, : self.width]

    def write(self, runs: Array, size: int) -> Array:
        """A vector with these at `indices`, and zeros elsewhere."""
        whole = _pad(runs, [(0, 0), (0, self.stride - self.width)]).ravel()
        return _pad(whole, [(self.start, size - self.start - whole.size)])

    def part(self, runs: range, entries: range) -> "Window":
        """Some entries of some runs."""
        start = self.start + runs.start * self.stride + entries.start
        return Window(start, self.stride, len(entries), len(runs))


class Tile(NamedTuple):
    """One block for each run of `rows` and of `columns`. Of a diagonal one, only that is held."""

    rows: Window
    columns: Window
    is_diagonal: bool
    is_transposed: bool = False  # whether the entries of a block go column by column

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its entries."""
        widths = (self.rows.width, self.columns.width)[:: -1 if self.is_transposed else 1]
        return self.rows.repeats, *widths[: 2 - self.is_diagonal]

    @property
    def size(self) -> int:
        """The number of its entries."""
        return int(np.prod(self.shape))

    @property
    def T(self) -> "Tile":
        """The transpose, with its entries in the same order."""
        return Tile(self.columns, self.rows, self.is_diagonal, not self.is_transposed)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry."""
        rows, columns = (
            np.broadcast_to(np.expand_dims(each.rows.indices, each._summed), self.shape).ravel()
            for each in (self, self.T)
        )
        return rows, columns

    def from_rows(self, vector: Array) -> Array:
        """For each entry, the vector's number for its row."""
        runs = jnp.expand_dims(self.rows.read(vector), self._summed)
        return jnp.broadcast_to(runs, self.shape)

    def times(self, entries: Array, vector: Array, size: int) -> Array:
        """The product with a vector, which has `size` entries."""
        runs = self.columns.read(vector)
        if self.is_diagonal:
            return self.rows.write(entries * runs, size)
        return self.rows.write(contract(entries, runs, (self._summed, [1]), _EACH_BLOCK), size)

    def row_maxima(self, entries: Array, size: int) -> Array:
        """Of entries that are not negative."""
        return self.rows.write(jnp.max(entries, axis=self._summed), size)

    @property
    def _summed(self) -> tuple[int, ...]:
        return () if self.is_diagonal else (1,) if self.is_transposed else (2,)


def are_aligned(left: object, right: object) -> bool:
    """Whether both are tiles, for which `products` gives all of `left.T @ right`."""
    return (
        isinstance(left, Tile) and isinstance(right, Tile) and left.rows.stride == right.rows.stride
    )


def products(
    left: Tile, right: Tile, entries: tuple[Array, Array]
) -> Iterator[tuple[Window, Window, Array]]:
    """The blocks of `left.T @ right`, with their rows and their columns."""
    stride = left.rows.stride
    whole, rest = divmod(right.rows.start - left.rows.start, stride)
    for lag, shift in [(whole, rest), (whole + 1, rest - stride)]:
        runs = range(max(lag, 0), min(left.rows.repeats, right.rows.repeats + lag))
        shared = range(max(shift, 0), min(left.rows.width, right.rows.width + shift))
        if not (runs and shared):
            continue
        rows, a = _part(left, entries[0], runs, shared)
        columns, b = _part(right, entries[1], _moved(runs, -lag), _moved(shared, -shift))
        if a.ndim == b.ndim == 3:
            yield rows, columns, contract(a, b, ([1], [1]), _EACH_BLOCK, _MOST_TERMS)
        elif a.ndim == 3:
            yield rows, columns, a.mT * b[:, None]
        else:
            b = b if b.ndim == 3 else b[:, None] * jnp.eye(len(shared), dtype=b.dtype)
            yield rows, columns, a[:, :, None] * b


def find_tiles(matrix: sparse.csr_array) -> list[Tile]:
    """Those of the period that the pattern has around its middle entry."""
    middle = int(np.searchsorted(matrix.indptr, matrix.nnz // 2, "right")) - 1
    for period in range(1, min(_LONGEST_PERIOD, matrix.shape[0] // _LEAST_COUNT) + 1):
        first = middle // period * period
        strides = _strides(matrix, first, period)
        if strides is not None:
            return list(_tiles(matrix, first, period, strides))
    return []


def _strides(matrix: sparse.csr_array, first: int, period: int) -> np.ndarray | None:
    """How far each entry of these rows moves in a period, if that holds for several periods."""
    # The rows of one stage may resemble each other, so a short period must hold for longer.
    reach = max(min(_LONGEST_PERIOD, matrix.shape[0] // _LEAST_COUNT) // period, 2)
    low, high = first - reach * period, first + (reach + 1) * period
    if low < 0 or high > matrix.shape[0]:
        return None
    lengths = np.diff(matrix.indptr[low : high + 1]).reshape(-1, period)
    if np.any(lengths != lengths[0]):
        return None
    columns = matrix.indices[matrix.indptr[low] : matrix.indptr[high]].reshape(len(lengths), -1)
    moves = np.diff(columns, axis=0)
    return moves[0] if np.all(moves == moves[0]) and np.any(moves > 0) else None


def _tiles(
    matrix: sparse.csr_array, first: int, period: int, strides: np.ndarray
) -> Iterator[Tile]:
    stage, (m, n) = matrix[first : first + period].tocoo(), matrix.shape
    # Each entry repeats from stage `begins` to before `ends`, counted from this one.
    steps = np.arange(-(first // period) - 1, (m - first) // period + 2)[:, None]
    rows, columns = first + stage.row + period * steps, stage.col + strides * steps
    is_there = (rows >= 0) & (rows < m) & (columns >= 0) & (columns < n)
    is_there[is_there] = matrix[rows[is_there], columns[is_there]]
    begins = np.max(np.where(is_there | (steps > 0), steps[0], steps), axis=0) + 1
    ends = np.min(np.where(is_there | (steps < 0), steps[-1], steps), axis=0)
    kinds = np.stack([strides, begins, ends], axis=1)
    for stride, begin, end in np.unique(kinds, axis=0).tolist():
        left = np.all(kinds == (stride, begin, end), axis=1)
        while stride > 0 and end - begin >= _LEAST_COUNT and left.any():
            own = left & (stage.col < stage.col[left].min() + stride)
            i, j, left = stage.row[own], stage.col[own], left & ~own
            height, width = int(np.ptp(i)) + 1, int(np.ptp(j)) + 1
            is_diagonal = bool(np.all(i - j == i[0] - j[0]))
            if i.size >= _LEAST_FILL * height * (1 if is_diagonal else width):
                yield Tile(
                    Window(first + int(i.min()) + begin * period, period, height, end - begin),
                    Window(int(j.min()) + begin * stride, stride, width, end - begin),
                    is_diagonal,
                )


def _part(tile: Tile, entries: Array, runs: range, rows: range) -> tuple[Window, Array]:
    """Some rows of some blocks, with the rows as the second axis. Also their columns."""
    entries = entries.mT if tile.is_transposed and not tile.is_diagonal else entries
    columns = tile.columns.part(runs, rows if tile.is_diagonal else range(tile.columns.width))
    return columns, entries[runs.start : runs.stop, rows.start : rows.stop]


def _moved(indices: range, shift: int) -> range:
    return range(indices.start + shift, indices.stop + shift)


def _pad(array: Array, widths: list[tuple[int, int]]) -> Array:
    """A negative width cuts."""
    return lax.pad(array, jnp.zeros((), array.dtype), [(*each, 0) for each in widths])
