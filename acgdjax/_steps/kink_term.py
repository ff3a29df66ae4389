"""The kinks' part of a Newton system: `sum(load * (K @ d + b) @ D @ (K @ d + b)) / 2`.

K is the Jacobian of a kink's argument, D its cone's Hessian, and b an offset. A dense system adds
`K.T @ D @ K` to its matrix. A sparse one keeps the rows of K, and so their pattern.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from acgdjax._cones.cone import ConeHessian, per_kink
from acgdjax._core.control import select
from acgdjax._core.numerics import cut, divide, epsilon, join, tiny
from acgdjax._kinks.planes import Planes, total
from acgdjax._linalg.saddle import Plan, Saddle, Shape
from acgdjax._linalg.sparse import SparseMatrix, SparseSymmetric

# Maps a saddle's two sides and each b to its two unknowns and the change in each slope.
KinkSolve = Callable[[Array, Array, list[Array]], tuple[Array, Array, list[Array]]]


class KinkTerm:
    """In variables y whose move is `d = sum(column * part)`, over the equal parts of y.

    `inverse_curvature` is that of each variable of x without the kinks. `shape` is that of a sparse
    system. Call `use` before anything else.

    Attributes:
        gives: How far each kink's force would move its argument against that curvature.
        offsets: b.
    """

    def __init__(
        self, planes: Planes, inverse_curvature: Array, columns: list[Any], shape: Shape | None
    ) -> None:
        self._families, self._columns, self._shape = planes.families, columns, shape
        self._duals, self._loads, self.gives = planes.duals, [], []
        for family, load in zip(planes.families, planes.loads, strict=True):
            rows = family.rates if family.may_be_indefinite else family.jacobian
            give = jnp.max(rows.row_squares(inverse_curvature).reshape(len(load), -1), axis=1)
            give *= jnp.where(load == 0, 1, jnp.abs(load))
            self.gives.append(jnp.maximum(give, family.cone.size(family.argument) * epsilon(give)))
            # A kink of the wrong sign would make the matrix indefinite.
            self._loads.append(load if family.may_be_indefinite else jnp.maximum(load, 0))

    def use(
        self,
        active: list[Array],
        compliance: Array | float,
        is_interior: Array | bool = False,
        widths: list[Array] | None = None,
    ) -> "KinkTerm":
        """Smooth each kink by `widths` if the step `is_interior`, and else hold it on its face.

        A held kink gives way `compliance` times as much as the rest of the problem.
        """
        self._hessians: list[ConeHessian] = []
        self.offsets, self._slacks, self._is_interior = [], [], is_interior
        for i, family in enumerate(self._families):
            cone, u, dual = family.cone, family.argument, self._duals[i]
            slack = compliance * self.gives[i] + tiny(u)
            hessian = cone.face_hessian(u, slack, dual, active[i])
            if widths is not None:
                interior = cone.hessian(u, widths[i], family.slope, dual)
                hessian = select(jnp.asarray(is_interior), interior, hessian)
            self._hessians.append(hessian)
            offset = cone.off_face(family.lowered, dual, active[i])
            self.offsets.append(jnp.where(is_interior, 0, offset))
            self._slacks.append(jnp.where(is_interior, 0, active[i] * per_kink(slack, u)))
        self._matrix = self._dense() if self._shape is None else self._sparse()
        return self

    def diagonal(self) -> Array:
        """That of the term's Hessian, or more. It is zero for a step on a face."""
        if self._shape is None:
            return jnp.where(self._is_interior, jnp.abs(jnp.diag(self._matrix)), 0)
        pairs = zip(self._families, self._factors, strict=True)
        squares = total([f.jacobian.column_squares(factors.ravel() ** 2) for f, factors in pairs])
        return jnp.where(self._is_interior, jnp.tile(squares, len(self._columns)), 0)

    def refined(self, changes: list[Array]) -> list[Array]:
        """Offsets that undo what the held kinks gave way, as the slopes changed by this much."""
        return [
            b + s * each for b, s, each in zip(self.offsets, self._slacks, changes, strict=True)
        ]

    def curvature(self, move: Array, changes: list[Array]) -> Array:
        """That of the term along a move, which changes the slopes by this much."""
        each = zip(self._families, self._loads, changes, self.pushes(move), strict=True)
        return total([load @ f.cone.pair(change, push) for f, load, change, push in each])

    def pushes(self, move: Array) -> list[Array]:
        """`K @ d`."""
        parts = jnp.split(move, len(self._columns))
        move = total([column * part for column, part in zip(self._columns, parts, strict=True)])
        return [family.push(move) for family in self._families]

    def factorize(self, plan: Plan, saddle: Saddle, shift: Array) -> KinkSolve:
        """Of the saddle with this term."""
        if self._shape is not None:
            return self._factorize_with_rows(self._shape, plan, saddle, shift)
        solve = plan.factorize(saddle._replace(hessian=saddle.hessian + self._matrix), shift)

        def solve_dense(force: Array, side: Array, offsets: list[Array]) -> tuple[Any, ...]:
            each = zip(self._families, self._loads, self._hessians, offsets, strict=True)
            pull = total([f.pull(load, f.slope_change(D, b)) for f, load, D, b in each])
            move, pulls = solve(force - jnp.concatenate([c * pull for c in self._columns]), side)
            return move, pulls, self._changes(move, offsets)

        return solve_dense

    def _changes(self, move: Array, offsets: list[Array]) -> list[Array]:
        each = zip(self._families, self._hessians, self.pushes(move), offsets, strict=True)
        return [family.slope_change(hessian, push + b) for family, hessian, push, b in each]

    def _dense(self) -> Array:
        parts = []
        for family, load, hessian in zip(self._families, self._loads, self._hessians, strict=True):
            K = family.jacobian.dense()
            changes = family.cone.times(hessian, K.reshape(*family.argument.shape, -1))
            parts.append(K.T @ family.weighted(load, changes).reshape(K.shape))
        matrix = (total(parts) + total(parts).T) / 2
        return jnp.block([[a * b * matrix for a in self._columns] for b in self._columns])

    def _sparse(self) -> Array:
        """The entries of the rows. Each is scaled by its factor, so that it has a weight of 1."""
        entries, self._factors, self._floors = [], [], []
        for i, (family, hessian) in enumerate(zip(self._families, self._hessians, strict=True)):
            u, load, signs = family.argument, self._loads[i], family.cone.signs
            factors = jnp.broadcast_to(jnp.sqrt(per_kink(load, u) * hessian.weights), u.shape)
            factors *= 1 if signs is None else jnp.array(signs, u.dtype).reshape(u[:1].shape)
            rows = family.jacobian.scale(factors.ravel())
            for column in self._columns:
                entries.append(rows.scale_columns(jnp.broadcast_to(column, rows.shape[1])).entries)
            if signs is None:  # a level gets a proximal term, as every variable does
                entries.append(-(factors * hessian.axis).ravel())
                least = divide(epsilon(u) ** 0.5, self.gives[i])
                self._floors.append(load * (hessian.floor + least) + tiny(u))
            self._factors.append(factors.reshape(len(u), -1))
        return jnp.concatenate(entries)

    def _factorize_with_rows(
        self, shape: Shape, plan: Plan, saddle: Saddle, shift: Array
    ) -> KinkSolve:
        (hessian, rows), n = saddle, saddle.rows.shape[1]
        floors, off = (
            join(self._floors, shift.dtype),
            SparseMatrix(hessian.off.entries, shape.hessian),
        )
        hessian = SparseSymmetric(jnp.concatenate([hessian.main, floors]), off)
        rows = SparseMatrix(jnp.concatenate([rows.entries, self._matrix]), shape.rows)
        solve = plan.factorize(Saddle(hessian, rows), shift)

        def solve_sparse(force: Array, side: Array, offsets: list[Array]) -> tuple[Any, ...]:
            sides = [side]
            for family, factors, b in zip(self._families, self._factors, offsets, strict=True):
                own = -factors * b.reshape(factors.shape)
                sides.append(own.ravel() if family.cone.signs is None else jnp.sum(own, axis=1))
            move, pulls = solve(jnp.pad(force, (0, floors.size)), jnp.concatenate(sides))
            parts = cut(pulls, [each.size for each in sides])
            changes = self._changes(move[:n], offsets)
            # A product with D would magnify the rounding of the move, which the pulls do not.
            for i, (factors, load) in enumerate(zip(self._factors, self._loads, strict=True)):
                own = divide(factors * parts[i + 1].reshape(len(load), -1), load[:, None])
                changes[i] = jnp.where(
                    per_kink(load > 0, changes[i]), own.reshape(changes[i].shape), changes[i]
                )
            return move[:n], parts[0], changes

        return solve_sparse
