"""A polyhedral domain and regularizer, restated with only bounds, rows and a linear cost."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._core.numerics import cut, divide
from acgdjax._flat.proximal import SimplePart
from acgdjax._flat.sets import L1BallSet, SimplexSet
from acgdjax._flat.structure import Structure
from acgdjax._linalg.dense import add_diagonal
from acgdjax._steps.quadratic_program import QuadraticProgram
from acgdjax._steps.rows import Rows
from acgdjax._steps.subproblem import Subproblem


def is_split(simple: SimplePart) -> bool:
    """Whether absolute values make it necessary to write x as a difference of two parts."""
    return simple.l1 is not None or any(isinstance(s, L1BallSet) for s in simple.sets)


class Lifting:
    """The lifted variables y are x, or its positive and negative parts.

    They obey `lower <= y <= upper`, and each simplex or L1 ball adds a row that sums its `members`.
    """

    def __init__(self, simple: SimplePart, like: Array) -> None:
        self.split, self._sets = is_split(simple), simple.sets
        self._sums = [each for each in self._sets if isinstance(each, SimplexSet | L1BallSet)]
        sizes = [each.size for each in self._sets]
        members = [np.repeat([s is each for s in self._sets], sizes) for each in self._sums]
        self.members = np.tile(np.array(members, like.dtype).reshape(-1, like.size), 1 + self.split)

        # A sum already implies some of the bounds.
        lower, upper = simple.bounds(like)
        kinds = np.repeat([type(each) for each in self._sets], sizes)
        if self._sums:
            lower = jnp.where(kinds == L1BallSet, -jnp.inf, lower)
            upper = jnp.where((kinds == L1BallSet) | (kinds == SimplexSet), jnp.inf, upper)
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
        if not self._sums:
            return y
        factors = []
        parts = y.reshape(1 + self.split, -1)
        for each, part in zip(self._sets, cut(parts.T, [s.size for s in self._sets]), strict=True):
            factor = jnp.ones((), y.dtype)
            if isinstance(each, SimplexSet):
                factor = divide(each.total, jnp.sum(part))
            elif isinstance(each, L1BallSet):
                factor = jnp.minimum(divide(each.radius, jnp.sum(part)), 1)
            factors.append(jnp.broadcast_to(factor, each.size))
        return (parts * jnp.concatenate(factors)).ravel()

    def program(
        self, sub: Subproblem, y: Array, structure: Structure | None = None
    ) -> QuadraticProgram:
        """`sub` in moves from y, which is a lift of its centre."""
        simple, cost = sub.simple, sub.gradient
        if simple.l2 is not None:
            cost += simple.l2 * sub.center
        if self.split:
            l1 = 0 if simple.l1 is None else simple.l1
            cost = jnp.concatenate([l1 + cost, l1 - cost])
        hessian, rows = self._dense(sub) if structure is None else _sparse(sub, structure)
        sums = self.members @ y
        least = [s.total if isinstance(s, SimplexSet) else -jnp.inf for s in self._sums]
        most = [s.total if isinstance(s, SimplexSet) else s.radius for s in self._sums]
        upper = jnp.concatenate([sub.upper, jnp.array(most, y.dtype) - sums, self.upper - y])
        lower = jnp.concatenate([sub.lower, jnp.array(least, y.dtype) - sums, self.lower - y])
        return QuadraticProgram(
            hessian=hessian,
            cost=cost,
            rows=rows,
            room=jnp.stack([upper, -lower]),
            equality=lower == upper,
            softness=jnp.pad(sub.softness, (0, upper.size - sub.softness.size)),
            plan=structure.plan if structure else None,
        )

    def guess_duals(self, qp: QuadraticProgram, y: Array, multipliers: Array) -> Array:
        """The duals of all the constraints, from those of the problem's rows."""
        pull = qp.cost + qp.rows.rmatvec(jnp.pad(multipliers, (0, len(self._sums))))
        # A sum's dual cancels the pull on the entries that are off their bounds.
        sums = -divide(self.members @ (pull * y), self.members @ y)
        return jnp.concatenate([multipliers, sums, -pull - sums @ self.members])

    def _dense(self, sub: Subproblem) -> tuple[Any, Any]:
        n, matrix = sub.center.size, sub.jacobian.dense()
        hessian = sub.metric if sub.metric.ndim else jnp.full(n, sub.metric)
        if sub.simple.l2 is not None:
            l2 = jnp.broadcast_to(sub.simple.l2, n)
            hessian = add_diagonal(hessian, l2) if hessian.ndim == 2 else hessian + l2
        if self.split:
            signs = jnp.array([[1, -1], [-1, 1]], hessian.dtype)
            hessian = jnp.kron(signs, hessian if hessian.ndim == 2 else jnp.diag(hessian))
            matrix = jnp.hstack([matrix, -matrix])
        return hessian, Rows.of(jnp.concatenate([matrix, self.members]) if self._sums else matrix)

    def _parts(self, positive: Array, negative: Array) -> Array:
        if not self.split:
            return positive
        return jnp.maximum(jnp.concatenate([positive, -negative]), 0)


def _sparse(sub: Any, structure: Structure) -> tuple[Any, Any]:
    hessian = sub.metric if sub.simple.l2 is None else sub.metric.add_diagonal(sub.simple.l2)
    return structure.lift(hessian, sub.jacobian)
