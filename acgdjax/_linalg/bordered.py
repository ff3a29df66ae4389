"""A band with a border: a few dense rows and columns are solved for by Schur's complement."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._core.numerics import tiny
from acgdjax._linalg.banded import best_band
from acgdjax._linalg.dense import eigh, lu, solve_lu
from acgdjax._linalg.saddle import INDIRECTION, MATRIX_SPEED, MOST_ENTRIES, Saddle, Shape, Solve
from acgdjax._linalg.sparse import VALID, SparseMatrix, SparseSymmetric, outliers, take

# Each unknown of the border takes a solve with the band, which reads it this many times.
_READS = 4
# The further operations cost as much to launch as reading this many entries.
_LAUNCH = 5e4


class Bordered:
    """In the core, the unknowns of the border keep only their diagonal entries.

    If the Hessian `may_be_indefinite`, the factors are NaN unless the inertia is a minimum's.
    """

    def __init__(self, shape: Shape, may_be_indefinite: bool = False) -> None:
        self._may_be_indefinite = may_be_indefinite
        whole, n = shape.pattern(), shape.rows.shape[1]
        self._border = outliers(whole.row_lengths()).astype(np.int32)
        self._inside = ~np.isin(np.arange(whole.shape[0]), self._border)
        inside, (hessian, rows) = self._inside, shape
        self._hessian = np.flatnonzero(inside[hessian.rows] & inside[hessian.columns])
        self._rows = np.flatnonzero(inside[n + rows.rows] & inside[rows.columns])
        self._core = Shape(hessian.select(self._hessian), rows.select(self._rows))
        self._edge = np.flatnonzero(~inside[whole.rows])
        edge = whole.select(self._edge)
        self._edge_places = np.searchsorted(self._border, edge.rows), edge.columns

        self._plan = best_band(self._core, may_be_indefinite)
        self.band, count = self._plan.band, self._border.size
        solving = _READS * (self.band.size * self.band.block + INDIRECTION * self._core.rows.size)
        each = solving + inside.size * (_READS + count / MATRIX_SPEED)
        applies = 0 < count * inside.size <= MOST_ENTRIES / _READS
        self.cost = self._plan.cost + _LAUNCH + count * each if applies else math.inf

    def factorize(self, saddle: Saddle, shift: Array) -> Solve:
        (hessian, rows), (m, n), border = saddle, saddle.rows.shape, self._border
        off = SparseMatrix(take(hessian.off.entries, self._hessian), self._core.hessian)
        kept = SparseMatrix(take(rows.entries, self._rows), self._core.rows)
        main = jnp.where(self._inside[:n], hessian.main, 1)
        solve_core = self._plan.factorize(Saddle(SparseSymmetric(main, off), kept), shift)

        def through_core(side: Array) -> Array:
            side = jnp.where(self._inside, side, 0)
            return jnp.concatenate(solve_core(side[:n], side[n:]))

        entries = jnp.concatenate([hessian.off.entries, rows.entries, rows.entries])
        edge = jnp.zeros((border.size, n + m), main.dtype)
        edge = edge.at[self._edge_places].add(take(entries, self._edge), **VALID)
        coupled = jax.vmap(through_core)(edge)
        diagonal = take(jnp.concatenate([hessian.main, -jnp.ones(m, main.dtype)]), border)
        schur = edge[:, border] + jnp.diag(diagonal) - edge @ coupled.T
        schur += shift * jnp.diag(jnp.diag(schur))
        if self._may_be_indefinite:
            units = jnp.sqrt(jnp.abs(jnp.diag(schur)) + tiny(schur))
            negative = jnp.sum(eigh(schur / jnp.outer(units, units))[0] < 0)
            schur = jnp.where(negative == int(np.sum(border >= n)), schur, jnp.nan)
        factors = lu(schur)

        def eliminate(side: Array) -> Array:
            inner = through_core(side)
            outer = solve_lu(factors, take(side, border) - edge @ inner)
            return (inner - outer @ coupled).at[border].set(outer, **VALID)

        def solve(force: Array, offsets: Array) -> tuple[Array, Array]:
            # The core may be far closer to singular than the whole, so the answer is refined once.
            side = jnp.concatenate([force, offsets])

            def refine(_: Array, found: Array) -> Array:
                return found + eliminate(side - jnp.concatenate(saddle.times(found[:n], found[n:])))

            found = jax.lax.fori_loop(0, 2, refine, jnp.zeros_like(side))
            return found[:n], found[n:]

        return solve
