"""A problem's patterns, the factorisation that suits them, and its derivatives in them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._core.numerics import BATCH_ENTRIES, join
from acgdjax._flat.blocks import Block, FunctionBlock, MatrixBlock
from acgdjax._flat.flat_problem import Terms, gradient_of
from acgdjax._linalg import general
from acgdjax._linalg.banded import BandOfRows, BandOfVariables, best_band
from acgdjax._linalg.bordered import Bordered
from acgdjax._linalg.colouring import Colouring
from acgdjax._linalg.jacobians import SparseJacobian
from acgdjax._linalg.saddle import INDIRECTION, PASSES, Shape
from acgdjax._linalg.sparse import Pattern, SparseMatrix, SparseSymmetric, stacked, take

# A band runs on any device and can be exported. So it is kept if its blocks are this small, or
# unless the general factorisation is this many times as cheap.
_NARROW, _CLEARLY_CHEAPER = 64, 3

SparsePlan = BandOfVariables | BandOfRows | Bordered | general.General


class KinkPattern:
    """That of the Jacobian of a family's arguments, which have `width` entries for each kink.

    In a Newton system, a kink that `has_level` has a row for each entry and one more variable. Any
    other has one row.
    """

    def __init__(self, arguments: Pattern, width: int, has_level: bool) -> None:
        self.arguments, self.width, self.has_level = arguments, width, has_level
        (height, n), rows = arguments.shape, arguments.rows
        self.by_kink = Pattern(rows // width, arguments.columns, (height // width, n))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return KinkPattern, (self.arguments, self.width, self.has_level)

    @functools.cached_property
    def colouring(self) -> Colouring:
        """That of `arguments`."""
        return Colouring(self.arguments)


class Structure:
    """What is known of a problem's zeros. Equal structures compile to the same program.

    Args:
        hessian: That of the Lagrangian, for all multipliers.
        rows: That of each block's Jacobian. A stored matrix keeps the order and padding of its own.
        is_traced: For each block, whether it is a function.
        is_split: Whether Newton's method writes x as the difference of two parts.
        sums: The rows that the domain adds in those variables.
        kinks: One for each family.
        is_local: Whether the Hessian may be indefinite.
    """

    def __init__(
        self,
        hessian: Pattern,
        rows: list[Pattern],
        is_traced: list[bool],
        is_split: bool,
        sums: Pattern,
        kinks: list[KinkPattern],
        is_local: bool = False,
    ) -> None:
        n, self._is_split, self._is_traced, self._sums = hessian.shape[0], is_split, is_traced, sums
        self._given = hessian, rows, is_traced, is_split, sums, kinks, is_local
        self._is_local = is_local
        whole = Pattern.of(hessian.graph() + hessian.T.graph())
        is_off = whole.rows != whole.columns
        self._whole, self._off, self._main = whole, np.flatnonzero(is_off), np.flatnonzero(~is_off)
        self._kept = [np.flatnonzero((p.rows < p.shape[0]) & (p.columns < n)) for p in rows]
        self._stated = [each.select(kept) for each, kept in zip(rows, self._kept, strict=True)]
        self._blocks = [each.tiled() for each in self._stated]
        self.shape = Shape(whole.select(is_off), stacked(self._blocks, n))
        self.lifted = Shape(*_split(self.shape)) if is_split else self.shape
        if sums.shape[0]:
            self.lifted = self.lifted._replace(
                rows=stacked([self.lifted.rows, sums], sums.shape[1])
            )
        self.kinks, self._may_use_host = kinks, general.is_available()
        # The Newton system's shape, and that of the derivative, which does not lift.
        self.system = _with_kinks(self.lifted, kinks, is_split)
        is_plain = self.lifted is self.shape
        self.plain_system = self.system if is_plain else _with_kinks(self.shape, kinks, False)
        patterns = [whole, *rows, sums, *(each.arguments for each in kinks)]
        self._key = *(each.key for each in patterns), is_split, self._may_use_host, is_local

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Structure, self._given

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and other._key == self._key

    @functools.cached_property
    def plan(self) -> SparsePlan:
        """For `system`."""
        return _cheapest_plan(self.system, self._may_use_host, self._is_local)

    @property
    def step_cost(self) -> float:
        """That of a Newton step without its derivatives, in entries read."""
        return self.plan.cost + PASSES * INDIRECTION * sum(each.size for each in self.system)

    @functools.cached_property
    def plain_plan(self) -> SparsePlan:
        """For `plain_system`."""
        if self.plain_system is self.system:
            return self.plan
        return _cheapest_plan(self.plain_system, self._may_use_host, self._is_local)

    @functools.cached_property
    def hessian_colouring(self) -> Colouring:
        """Its `products` tell what a Hessian costs."""
        return Colouring(self._whole)

    @functools.cached_property
    def colourings(self) -> dict[int, Colouring]:
        """That of each block that is a function."""
        return {i: Colouring(each) for i, each in enumerate(self._blocks) if self._is_traced[i]}

    def slopes(self, index: int, block: Block, x: Array) -> Array:
        """The entries of one block's Jacobian."""
        if isinstance(block, MatrixBlock):
            stated, tiled, matrix = self._stated[index], self._blocks[index], block.matrix
            if not isinstance(matrix, SparseJacobian):
                return take(matrix.dense().ravel(), tiled.rows * x.size + tiled.columns)
            entries = take(matrix.entries, self._kept[index])
            if tiled is stated:
                return entries
            return jnp.zeros(tiled.size, entries.dtype).at[tiled.find(stated)].add(entries)
        _, forward = jax.linearize(block.values, x)
        backward = functools.partial(block.pull_back, x)
        return self.colourings[index].entries(forward, backward, x.dtype, _batch([block]))

    def matrix(self, index: int, slopes: Array) -> SparseMatrix:
        """One block's Jacobian."""
        return SparseMatrix(slopes, self._blocks[index])

    def jacobian(self, slopes: list[Array], like: Array) -> SparseMatrix:
        """From the `slopes` of each block."""
        return SparseMatrix(join(slopes, like.dtype), self.shape.rows)

    def hessian(self, terms: Terms, x: Array) -> SparseSymmetric:
        """That of a weighted sum of the curved blocks."""
        entries = jnp.zeros(self._whole.size, x.dtype)
        if terms and self._whole.size:
            _, product = jax.linearize(gradient_of(terms), x)
            batch = _batch([block for block, _ in terms])
            entries = self.hessian_colouring.entries(product, product, x.dtype, batch)
        main = take(entries, self._main)
        if main.size < x.size:
            main = jnp.zeros_like(x).at[self._whole.rows[self._main]].set(main)
        return SparseSymmetric(main, SparseMatrix(take(entries, self._off), self.shape.hessian))

    def lift(
        self, hessian: SparseSymmetric, rows: SparseMatrix, normals: Array
    ) -> tuple[SparseSymmetric, SparseMatrix]:
        """The matrices in the `lifted` shape. `normals` are the domain's rows, as an array."""
        main, off, slopes = [hessian.main], [hessian.off.entries], [rows.entries]
        if self._is_split:
            off += [-off[0], -off[0], off[0], -main[0], -main[0]]
            main, slopes = 2 * main, [slopes[0], -slopes[0]]
        slopes.append(normals[self._sums.rows, self._sums.columns])
        lifted = SparseMatrix(jnp.concatenate(off), self.lifted.hessian)
        rows = SparseMatrix(jnp.concatenate(slopes), self.lifted.rows)
        return SparseSymmetric(jnp.concatenate(main), lifted), rows


def _split(shape: Shape) -> tuple[Pattern, Pattern]:
    """The patterns of `[[H, -H], [-H, H]]` and `[A, -A]`."""
    n, i, j = shape.rows.shape[1], shape.hessian.rows, shape.hessian.columns
    left, right = np.r_[i, i, i + n, i + n, 0 : 2 * n], np.r_[j, j + n, j, j + n, n : 2 * n, 0:n]
    return Pattern(left, right, (2 * n, 2 * n)), _doubled(shape.rows)


def _doubled(rows: Pattern) -> Pattern:
    m, n = rows.shape
    return Pattern(np.tile(rows.rows, 2), np.r_[rows.columns, rows.columns + n], (m, 2 * n))


def _with_kinks(shape: Shape, kinks: list[KinkPattern], is_split: bool) -> Shape:
    """The kinks' rows follow the others, and their levels follow the variables."""
    parts, width = [shape.rows], shape.rows.shape[1]
    for each in kinks:
        rows = each.arguments if each.has_level else each.by_kink
        rows = _doubled(rows) if is_split else rows
        if each.has_level:
            own = np.arange(rows.shape[0])
            levels, width = width + own // each.width, width + own.size // each.width
            rows = Pattern(np.r_[rows.rows, own], np.r_[rows.columns, levels], (own.size, width))
        parts.append(rows)
    hessian = Pattern(shape.hessian.rows, shape.hessian.columns, (width, width))
    return Shape(hessian, stacked(parts, width))


def _cheapest_plan(shape: Shape, may_use_host: bool, is_local: bool) -> SparsePlan:
    band = min(best_band(shape, is_local), Bordered(shape, is_local), key=lambda plan: plan.cost)
    if (band.band.block <= _NARROW and band.cost < np.inf) or not may_use_host:
        return band
    other = general.General(shape)
    return other if _CLEARLY_CHEAPER * other.cost < band.cost else band


def _batch(blocks: list[Block]) -> int:
    sizes = [b.function.largest_intermediate for b in blocks if isinstance(b, FunctionBlock)]
    return BATCH_ENTRIES // max(sizes, default=1)
