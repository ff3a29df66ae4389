"""A problem's patterns, the factorisation that suits them, and its derivatives in them."""

import functools
import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from acgdjax._core.numerics import join
from acgdjax._flat.blocks import BATCH_ENTRIES, Block, FunctionBlock, MatrixBlock
from acgdjax._flat.flat_problem import Terms, gradient_of
from acgdjax._linalg import general
from acgdjax._linalg.banded import best_band
from acgdjax._linalg.bordered import Bordered
from acgdjax._linalg.colouring import Colouring
from acgdjax._linalg.jacobians import SparseJacobian
from acgdjax._linalg.saddle import INDIRECTION, PASSES, Plan, Shape
from acgdjax._linalg.sparse import Pattern, SparseMatrix, SparseSymmetric, stacked, take

# A band runs on any device and can be exported. So it is kept if its blocks are this small, or
# unless the general factorisation is this many times as cheap.
_NARROW, _CLEARLY_CHEAPER = 64, 3


class Structure:
    """What is known of a problem's zeros. Equal structures compile to the same program.

    Args:
        hessian: That of the Lagrangian, for all multipliers.
        rows: That of each block's Jacobian. A stored matrix keeps the order and padding of its own.
        is_traced: For each block, whether it is a function.
        is_split: Whether Newton's method writes x as the difference of two parts.
        sums: The rows that the domain adds in those variables.
    """

    def __init__(
        self,
        hessian: sparse.csr_array,
        rows: list[Pattern],
        is_traced: list[bool],
        is_split: bool,
        sums: Pattern,
    ) -> None:
        n, self._is_split, self._is_traced, self._sums = hessian.shape[0], is_split, is_traced, sums
        whole = Pattern.of(hessian + hessian.T)
        is_off = whole.rows != whole.columns
        self._whole, self._off, self._main = whole, np.flatnonzero(is_off), np.flatnonzero(~is_off)
        self._kept = [np.flatnonzero((p.rows < p.shape[0]) & (p.columns < n)) for p in rows]
        self._blocks = [each.select(kept) for each, kept in zip(rows, self._kept, strict=True)]
        self.shape = Shape(whole.select(is_off), stacked(self._blocks, n))
        self.lifted = Shape(*_split(self.shape)) if is_split else self.shape
        if sums.shape[0]:
            self.lifted = self.lifted._replace(
                rows=stacked([self.lifted.rows, sums], sums.shape[1])
            )
        digest = hashlib.blake2b()
        for each in [whole, *rows, sums]:
            digest.update(np.r_[each.shape, each.size, each.rows, each.columns].tobytes())
        self._may_use_host = general.is_available()
        self._key = digest.digest(), is_split, self._may_use_host

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and other._key == self._key

    @functools.cached_property
    def plan(self) -> Plan:
        """For Newton's method, in the `lifted` shape."""
        return _cheapest_plan(self.lifted, self._may_use_host)

    @property
    def step_cost(self) -> float:
        """That of a Newton step without its derivatives, in entries read."""
        return self.plan.cost + PASSES * INDIRECTION * sum(each.size for each in self.lifted)

    @functools.cached_property
    def plain_plan(self) -> Plan:
        """For the derivative, which does not lift."""
        if self.lifted is self.shape:
            return self.plan
        return _cheapest_plan(self.shape, self._may_use_host)

    @functools.cached_property
    def hessian_colouring(self) -> Colouring:
        """Its `products` tell what a Hessian costs."""
        return Colouring(self._whole)

    @functools.cached_property
    def _colourings(self) -> list[Colouring | None]:
        pairs = zip(self._blocks, self._is_traced, strict=True)
        return [Colouring(pattern) if is_traced else None for pattern, is_traced in pairs]

    def slopes(self, index: int, block: Block, x: Array) -> Array:
        """The entries of one block's Jacobian."""
        if isinstance(block, MatrixBlock):
            if not isinstance(block.matrix, SparseJacobian):
                return block.matrix.dense().ravel()
            entries, kept = block.matrix.entries, self._kept[index]
            return entries if kept.size == entries.size else take(entries, kept)
        colouring = self._colourings[index]
        assert colouring is not None
        _, forward = jax.linearize(block.values, x)
        backward = functools.partial(block.pull_back, x)
        return colouring.entries(forward, backward, x.dtype, _batch([block]))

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
        self, hessian: SparseSymmetric, rows: SparseMatrix
    ) -> tuple[SparseSymmetric, SparseMatrix]:
        """The matrices in the `lifted` shape."""
        main, off, slopes = [hessian.main], [hessian.off.entries], [rows.entries]
        if self._is_split:
            off += [-off[0], -off[0], off[0], -main[0], -main[0]]
            main, slopes = 2 * main, [slopes[0], -slopes[0]]
        slopes.append(jnp.ones(self._sums.size, rows.entries.dtype))
        lifted = SparseMatrix(jnp.concatenate(off), self.lifted.hessian)
        rows = SparseMatrix(jnp.concatenate(slopes), self.lifted.rows)
        return SparseSymmetric(jnp.concatenate(main), lifted), rows


def _split(shape: Shape) -> tuple[Pattern, Pattern]:
    """The patterns of `[[H, -H], [-H, H]]` and `[A, -A]`."""
    (m, n), (i, j), rows = shape.rows.shape, (shape.hessian.rows, shape.hessian.columns), shape.rows
    left, right = np.r_[i, i, i + n, i + n, 0 : 2 * n], np.r_[j, j + n, j, j + n, n : 2 * n, 0:n]
    both = Pattern(np.tile(rows.rows, 2), np.r_[rows.columns, rows.columns + n], (m, 2 * n))
    return Pattern(left, right, (2 * n, 2 * n)), both


def _cheapest_plan(shape: Shape, may_use_host: bool) -> Plan:
    band = min(best_band(shape), Bordered(shape), key=lambda plan: plan.cost)
    if (band.band.block <= _NARROW and band.cost < np.inf) or not may_use_host:
        return band
    other = general.General(shape)
    return other if _CLEARLY_CHEAPER * other.cost < band.cost else band


def _batch(blocks: list[Block]) -> int:
    sizes = [b.function.largest_intermediate for b in blocks if isinstance(b, FunctionBlock)]
    return BATCH_ENTRIES // max(sizes, default=1)
