"""A domain and a regularizer, restated with only bounds, rows and a linear cost."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._core.numerics import cut, divide
from acgdjax._flat.matrix_rows import MatrixRows, lower_limits, pack
from acgdjax._flat.matrix_sets import SemidefiniteSet
from acgdjax._flat.proximal import SimplePart
from acgdjax._flat.sets import BallSet, L1BallSet, NormBall, SimplexSet
from acgdjax._flat.structure import Structure
from acgdjax._linalg.dense_plans import dense_plan
from acgdjax._linalg.jacobians import Jacobian
from acgdjax._linalg.rows import Rows
from acgdjax._steps.quadratic_program import QuadraticProgram, with_diagonal
from acgdjax._steps.subproblem import Subproblem

_OnCone = Callable[[SemidefiniteSet, Array], Array]


def is_split(simple: SimplePart) -> bool:
    """Whether absolute values make it necessary to write x as a difference of two parts."""
    return simple.l1 is not None or any(isinstance(s, L1BallSet) for s in simple.sets)


def lifted_matrices(simple: SimplePart, own: MatrixRows, num_rows: int) -> MatrixRows:
    """The problem's `own` among its rows, and those of the domain, which follow the sums."""
    start, added = num_rows + sum(isinstance(s, SimplexSet | NormBall) for s in simple.sets), []
    for each in simple.sets:
        if isinstance(each, SemidefiniteSet):
            added += [(each.order, start + i) for i in range(0, each.size, each.order**2)]
            start += each.size
    return MatrixRows.of(own.listed() + added)


class Lifting:
    """The lifted variables y are x, or its positive and negative parts.

    They obey `lower <= y <= upper`, and each simplex or L1 ball adds a row that sums its `members`.
    A ball adds the row `(norm(y)**2 - radius**2) / 2`, whose barrier is the second-order cone's. It
    keeps the box around it, which gives its variables a size, only if it `is_boxed`.
    A cone of matrices adds the rows of a `Semidefinite`, after those. The domain has `num_rows`.
    """

    def __init__(self, simple: SimplePart, like: Array, is_boxed: bool = True) -> None:
        self.split, self._sets = is_split(simple), simple.sets
        self._sums = [each for each in self._sets if isinstance(each, SimplexSet | NormBall)]
        sizes = [each.size for each in self._sets]
        members = [np.repeat([s is each for s in self._sets], sizes) for each in self._sums]
        self.members = np.tile(np.array(members, like.dtype).reshape(-1, like.size), 1 + self.split)
        self._is_ball = np.array([isinstance(each, BallSet) for each in self._sums], bool)

        self._cones = [each for each in self._sets if isinstance(each, SemidefiniteSet)]
        self._simple, self.num_rows = simple, len(self._sums) + sum(s.size for s in self._cones)

        # A sum or a cone already implies some of the bounds.
        lower, upper = simple.bounds(like)
        kinds = np.repeat([type(each) for each in self._sets], sizes)
        if self._sums:
            is_free = (kinds == L1BallSet) | ((kinds == BallSet) & (not is_boxed))
            lower = jnp.where(is_free, -jnp.inf, lower)
            upper = jnp.where(is_free | (kinds == SimplexSet), jnp.inf, upper)
        if self._cones:
            lower = jnp.where(kinds == SemidefiniteSet, -jnp.inf, lower)
        self.lower, self.upper = self._parts(lower, upper), self._parts(upper, lower)

    def lift(self, x: Array) -> Array:
        """y from x."""
        return self._parts(x, x)

    def recover(self, y: Array) -> Array:
        """x from y."""
        return jnp.subtract(*jnp.split(y, 2)) if self.split else y

    def contain(self, y: Array) -> Array:
        """Return to X by clipping and scaling, which unlike projection keep zeros."""
        y = jnp.clip(y, self.lower, self.upper)
        y = self._on_cones(lambda cone, part: cone.project(part, jnp.ones((), y.dtype)), y, y)
        if not self._sums:
            return y
        factors = []
        parts = y.reshape(1 + self.split, -1)
        for each, part in zip(self._sets, cut(parts.T, [s.size for s in self._sets]), strict=True):
            factor = jnp.ones((), y.dtype)
            if isinstance(each, SimplexSet):
                factor = divide(each.total, jnp.sum(part))
            elif isinstance(each, NormBall):
                norm = jnp.linalg.norm(part) if isinstance(each, BallSet) else jnp.sum(part)
                factor = jnp.minimum(divide(each.radius, norm), 1)
            factors.append(jnp.broadcast_to(factor, each.size))
        return (parts * jnp.concatenate(factors)).ravel()

    def inward(self, lengths: Array) -> Array:
        """A move of about these lengths that takes the domain's matrices inside their cones."""
        return self._on_cones(lambda cone, part: cone.identity * part, lengths, 0 * lengths)

    def own_matrices(self, qp: QuadraticProgram) -> MatrixRows:
        """The domain's, among the rows of a `program`."""
        return lifted_matrices(self._simple, MatrixRows(), qp.num_rows - self.num_rows)

    def program(
        self,
        sub: Subproblem,
        y: Array,
        structure: Structure | None = None,
        duals: Array | None = None,
    ) -> QuadraticProgram:
        """`sub` in moves from y, which lifts its centre. `duals` weigh the balls' curvature."""
        simple, cost, normals = sub.simple, sub.gradient, self._normals(y)
        hessian = sub.metric if sub.metric.ndim else jnp.full_like(cost, sub.metric)
        if simple.l2 is not None:
            cost, hessian = cost + simple.l2 * sub.center, with_diagonal(hessian, simple.l2)
        if self.split:
            l1 = 0 if simple.l1 is None else simple.l1
            cost = jnp.concatenate([l1 + cost, l1 - cost])
        lift: Any = self._dense if structure is None else structure.lift
        hessian, rows = lift(hessian, sub.jacobian, normals)
        room, m, sums = self.room(sub.lower, sub.upper, y), sub.softness.size, len(self._sums)
        if self._is_ball.any() and duals is not None:
            own = jnp.where(self._is_ball, jnp.maximum(duals[0, m : m + sums], 0), 0)
            hessian = with_diagonal(hessian, own @ self.members)
        return QuadraticProgram(
            hessian=hessian,
            cost=cost,
            rows=rows,
            room=room,
            equality=room[0] == -room[1],
            softness=jnp.pad(sub.softness, (0, self.num_rows + y.size)),
            plan=structure.plan if structure else dense_plan(hessian, m + self.num_rows),
            matrices=lifted_matrices(simple, sub.matrices, m),
        )

    def room(self, lower: Array, upper: Array, y: Array) -> Array:
        """That of every side at y, where the problem's rows may move by `lower` to `upper`."""
        sums = self._normals(y) @ y
        least = [s.total if isinstance(s, SimplexSet) else -jnp.inf for s in self._sums]
        most = [s.total if isinstance(s, SimplexSet) else s.radius for s in self._sums]
        room = jnp.array(most, y.dtype) - sums
        if self._is_ball.any():
            room = jnp.where(self._is_ball, (jnp.array(most, y.dtype) ** 2 - sums) / 2, room)
        above = self._packed(y, lambda cone, part: part - cone.floor * cone.identity)
        limits = [lower_limits(s.stack(a).shape) for s, a in zip(self._cones, above, strict=True)]
        below = [a + limit.ravel().astype(y.dtype) for a, limit in zip(above, limits, strict=True)]
        upper = jnp.concatenate([upper, room, *above, self.upper - y])
        lower = jnp.concatenate([lower, jnp.array(least, y.dtype) - sums, *below, self.lower - y])
        return jnp.stack([upper, -lower])

    def penalty(self, simple: SimplePart, y: Array) -> Array:
        """The regularizer, in which the sum of a variable's two parts is its absolute value."""
        smooth = simple.replace(l1=None).value(self.recover(y))
        return smooth if simple.l1 is None else smooth + jnp.sum(simple.l1 * sum(jnp.split(y, 2)))

    def guess_duals(self, qp: QuadraticProgram, y: Array, multipliers: Array) -> Array:
        """The duals of all the constraints, from those of the problem's rows."""
        pull = qp.cost + qp.rows.rmatvec(jnp.pad(multipliers, (0, self.num_rows)))
        # A sum's dual cancels the pull on the entries that are off their bounds.
        sums = -divide(self.members @ (pull * y), self._normals(y) @ y)
        bounds = self._on_cones(lambda _, part: 0 * part, pull, -pull - sums @ self._normals(y))
        return jnp.concatenate([multipliers, sums, *self._packed(pull), bounds])

    def _on_cones(self, function: _OnCone, vector: Array, otherwise: Array) -> Array:
        """`function` of each cone's part of the vector."""
        if not self._cones:
            return otherwise
        sizes = [each.size for each in self._sets]
        each = zip(self._sets, cut(vector, sizes), cut(otherwise, sizes), strict=True)
        return jnp.concatenate(
            [function(s, a) if isinstance(s, SemidefiniteSet) else b for s, a, b in each]
        )

    def _packed(self, vector: Array, function: _OnCone = lambda _, part: part) -> list[Array]:
        """The same as rows, for the cones alone."""
        if not self._cones:
            return []
        pairs = zip(self._sets, cut(vector, [each.size for each in self._sets]), strict=True)
        cones = [(s, part) for s, part in pairs if isinstance(s, SemidefiniteSet)]
        return [pack(cone.stack(function(cone, part))).ravel() for cone, part in cones]

    def _normals(self, y: Array) -> Any:
        """The gradients of the domain's rows."""
        if not self._is_ball.any():
            return self.members
        return self.members * jnp.where(self._is_ball[:, None], y[None], 1)

    def _dense(self, hessian: Array, jacobian: Jacobian, normals: Array) -> tuple[Array, Rows]:
        matrix = jacobian.dense()
        if self.split:
            signs = jnp.array([[1, -1], [-1, 1]], hessian.dtype)
            hessian = jnp.kron(signs, hessian if hessian.ndim == 2 else jnp.diag(hessian))
            matrix = jnp.hstack([matrix, -matrix])
        parts = [matrix, normals] if self._sums else [matrix]
        if self._cones:
            parts += jax.vmap(self._packed, out_axes=1)(
                -jnp.eye(matrix.shape[1], dtype=matrix.dtype)
            )
        return hessian, Rows.of(jnp.concatenate(parts) if parts[1:] else matrix)

    def _parts(self, positive: Array, negative: Array) -> Array:
        if not self.split:
            return positive
        return jnp.maximum(jnp.concatenate([positive, -negative]), 0)
