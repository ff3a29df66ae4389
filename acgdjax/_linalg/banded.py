"""Normal equations that are a band once reordered, factorised as a block-tridiagonal matrix."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from acgdjax._core.numerics import tiny
from acgdjax._linalg.dense import block_cholesky, solve_blocks
from acgdjax._linalg.saddle import INDIRECTION, MATRIX_SPEED, MOST_ENTRIES, Saddle, Shape, Solve
from acgdjax._linalg.sparse import VALID, Pattern, SparseMatrix, take
from acgdjax._linalg.tiles import Tile, Window, are_aligned, products

Factors = tuple[Array, Array]

# Launching one block's operations costs as much as reading this many entries. Blocks that are
# much smaller than this would be all launch, so several stages then share one.
_LAUNCH, _LEAST_BLOCK = 4000, 9
# Every size of block is tried up to this one, and larger ones in proportionate steps.
_EXACT_BLOCKS = 256
# A block of order b takes this many times b**3 products, and is read this many times by solves.
_PRODUCTS, _READS = 3, 8


class Band:
    """The matrix `diagonal + off + F.T @ F`, for the patterns of `off` and of F."""

    def __init__(self, off: Pattern, factor: Pattern) -> None:
        self._off, self._factor, self.size = off, factor, factor.shape[1]
        self.block, self.cost = self.size, math.inf
        pairs = np.sum(factor.row_lengths().astype(float) ** 2) / 2
        if not self.size:
            self.cost = 0
        elif pairs <= MOST_ENTRIES / INDIRECTION:
            graph = factor.graph()
            self._order, self._stage, self._lead = _narrowest(off.graph() + graph.T @ graph)
            self.block = self._stage * max(round(_LEAST_BLOCK / self._stage), 1)
            self._count, b = -(-(self._lead + self.size) // self.block), self.block
            if 2 * self._count * b * b <= MOST_ENTRIES:
                each = _LAUNCH + _PRODUCTS * b**3 / MATRIX_SPEED + _READS * b * b
                self.cost = self._count * each + INDIRECTION * pairs

    def factorize(self, diagonal: Array, off: Array, factor: Array, shift: Array) -> Factors:
        """The factors, from the entries."""
        b, s, (upper, left, right, places) = self.block, self._stage, self._assembly
        slabs = jnp.zeros((self._count * b // s, s, 2 * s), diagonal.dtype)
        if places.size:
            terms = jnp.concatenate([take(off, upper), take(factor, left) * take(factor, right)])
            slabs = slabs.ravel().at[places].add(terms, **VALID).reshape(slabs.shape)
        parts = SparseMatrix(factor, self._factor).parts()
        for (one, first), (other, second) in itertools.product(parts, parts):
            if isinstance(one, Tile) and isinstance(other, Tile) and are_aligned(one, other):
                for product in products(one, other, (first, second)):
                    slabs = self._add_blocks(slabs, *product)
        stages = slabs.reshape(self._count, b // s, s, 2 * s)
        margins = [((0, 0), (0, 0), (k * s, 2 * (b - s) - k * s)) for k in range(b // s)]
        slabs = jnp.hstack([jnp.pad(stages[:, k], each) for k, each in enumerate(margins)])
        added = self._into_blocks(diagonal + tiny(diagonal), padding=1)[:, :, None]
        on_diagonal = jnp.eye(b, 2 * b, dtype=bool)
        return block_cholesky(jnp.where(on_diagonal, slabs + shift * jnp.abs(slabs) + added, slabs))

    def solve(self, factors: Factors, side: Array) -> Array:
        """With the matrix that was factorised."""
        return take(solve_blocks(factors, self._into_blocks(side, 0)).ravel(), self._positions)

    def _add_blocks(self, slabs: Array, rows: Window, columns: Window, blocks: Array) -> Array:
        """Of a slab's first block, only the upper triangle is read."""
        b, i, j = self._stage, self._positions[rows.indices], self._positions[columns.indices]
        i, j = np.broadcast_arrays(i[:, :, None], j[:, None])
        # A product of diagonal tiles is a block whose zeros may lie beyond the band.
        wanted = np.flatnonzero((i <= j) & (j // b <= i // b + 1))
        if not wanted.size:
            return slabs
        places = np.stack([i // b, i % b, j - i // b * b])
        corner = places[:, :1, :1, :1]
        room = np.subtract(slabs.shape, blocks.shape) - corner.ravel()
        if np.all(places - corner == np.indices(i.shape)) and min(*corner.ravel(), *room) >= 0:
            return slabs + jnp.pad(blocks, np.stack([corner.ravel(), room], axis=1))
        flat = np.ravel_multi_index(tuple(places.reshape(3, -1)[:, wanted]), slabs.shape)
        terms = take(blocks.ravel(), wanted.astype(np.int32))
        return slabs.ravel().at[flat.astype(np.int32)].add(terms, **VALID).reshape(slabs.shape)

    def _into_blocks(self, values: Array, padding: float) -> Array:
        extra = self._lead, self._count * self.block - self._lead - self.size
        padded = jnp.pad(take(values, self._order), extra, constant_values=padding)
        return padded.reshape(self._count, self.block)

    @functools.cached_property
    def _positions(self) -> np.ndarray:
        return (self._lead + np.argsort(self._order)).astype(np.int32)

    @functools.cached_property
    def _assembly(self) -> list[np.ndarray]:
        """The terms of the upper triangle that tiles do not give, and the place of each."""
        off_rows, off_columns = self._positions[self._off.rows], self._positions[self._off.columns]
        upper, members = (
            np.flatnonzero(off_rows < off_columns),
            self._positions[self._factor.columns],
        )
        size, height = self._factor.size, self._factor.shape[0]
        in_row = Pattern(np.arange(size), self._factor.rows, (size, height)).graph()
        pairs = Pattern.of(in_row @ in_row.T)
        parts = self._factor.parts
        owners = np.repeat(np.arange(len(parts)), [part.size for part in parts])
        is_dense = np.array([[are_aligned(a, b) for b in parts] for a in parts])
        is_upper = members[pairs.rows] <= members[pairs.columns]
        pairs = pairs.select(is_upper & ~is_dense[owners[pairs.rows], owners[pairs.columns]])
        rows = np.r_[off_rows[upper], members[pairs.rows]]
        columns = np.r_[off_columns[upper], members[pairs.columns]]
        places = rows * 2 * self._stage + columns - rows // self._stage * self._stage
        return [each.astype(np.int32) for each in (upper, pairs.rows, pairs.columns, places)]


def _narrowest(graph: sparse.csr_array) -> tuple[np.ndarray, int, int]:
    """An order, the least size of blocks that then couple only with their neighbours, and the
    padding ahead of the first block that lines them up.

    Users' own order is often the best.
    """
    pattern, size = Pattern.of(graph), graph.shape[0]

    def least_block(order: np.ndarray) -> tuple[int, int]:
        positions, reach = np.argsort(order), np.arange(size)
        np.maximum.at(reach, positions[pattern.rows], positions[pattern.columns])
        width, reach = int(np.max(reach - np.arange(size))), np.maximum.accumulate(reach)
        block = min(max(width // 2, 1), size)
        while True:
            # A block cannot end at a variable that reaches beyond the next block.
            bad_ends = np.flatnonzero(reach - np.arange(size) > block) % block
            if (ends := np.setdiff1d(np.arange(block), bad_ends)).size:
                return block, block - 1 - int(ends[-1])
            block += 1 + block // _EXACT_BLOCKS

    reordered = reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True)
    # That order may start midway along a chain, and so be twice as wide as one from its far end.
    swept = breadth_first_order(graph, reordered[0], directed=False, return_predecessors=False)
    orders = [np.arange(size), reordered, np.r_[swept, reordered[~np.isin(reordered, swept)]]]
    blocks = [least_block(order) for order in orders]
    return orders[blocks.index(min(blocks))].astype(np.int32), *min(blocks)


class BandOfVariables:
    """Eliminates the rows, which leaves `hessian + rows.T @ rows`."""

    def __init__(self, shape: Shape) -> None:
        self.band = Band(shape.hessian, shape.rows)
        self.cost = self.band.cost

    def factorize(self, saddle: Saddle, shift: Array) -> Solve:
        hessian, rows = saddle
        diagonal = hessian.main * (1 + shift)
        factors = self.band.factorize(diagonal, hessian.off.entries, rows.entries, shift)

        def solve(force: Array, offsets: Array) -> tuple[Array, Array]:
            move = self.band.solve(factors, force + rows.rmatvec(offsets))
            return move, rows.matvec(move) - offsets

        return solve


class BandOfRows:
    """Eliminates the variables, whose Hessian is diagonal: `I + rows @ inv(hessian) @ rows.T`."""

    def __init__(self, shape: Shape) -> None:
        m = shape.rows.shape[0]
        self.band = Band(Pattern([], [], (m, m)), shape.rows.T)
        self.cost = self.band.cost

    def factorize(self, saddle: Saddle, shift: Array) -> Solve:
        rows, diagonal = saddle.rows, saddle.hessian.main
        diagonal = jnp.where(diagonal > 0, diagonal, jnp.nan)
        if not self.band.size:
            return lambda force, offsets: (force / diagonal, offsets)
        entries = rows.scale_columns(1 / jnp.sqrt(diagonal)).entries
        ones = jnp.ones(self.band.size, diagonal.dtype)
        factors = self.band.factorize(ones, entries[:0], entries, shift)

        def solve(force: Array, offsets: Array) -> tuple[Array, Array]:
            pulls = self.band.solve(factors, rows.matvec(force / diagonal) - offsets)
            return (force - rows.rmatvec(pulls)) / diagonal, pulls

        return solve


def best_band(shape: Shape, may_be_indefinite: bool) -> BandOfVariables | BandOfRows:
    """The cheaper of the two. Only a definite Hessian can be eliminated."""
    plans: list[BandOfVariables | BandOfRows] = [BandOfVariables(shape)]
    if not (shape.hessian.size or may_be_indefinite):
        plans.append(BandOfRows(shape))
    return min(plans, key=lambda plan: plan.cost)
