"""A quadratic program on a simplex, solved over a few variables at a time.

A budget leaves most variables at zero. So the program is solved with all but a working set held
there, and those of the rest that would lower the objective replace the members that stayed at zero
(column generation). Only the working set is factorised.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import LONG_ROUNDING, count, divide, epsilon, largest
from acgdjax._linalg.dense import add_diagonal, gram, inverse_cholesky
from acgdjax._steps.pivoting import pivot
from acgdjax._steps.quadratic_program import QuadraticProgram

# A round refills the whole set, so a handful is usual. Many mean that it has too little room.
_MOST_ROUNDS = 16


class Found(NamedTuple):
    """A point, the rows' multipliers, whether they solve the program, and the changes it took."""

    point: Array
    multipliers: Array
    is_solved: Array
    changes: Array


class _Round(NamedTuple):
    members: Array
    found: Found
    is_open: Array
    number: Array


def solve_by_working_sets(qp: QuadraticProgram, size: int, enabled: Array) -> Found:
    """`qp` is convex and stated from zero, which is each variable's only bound."""
    m, rows, hessian = qp.num_rows, qp.rows.matrix, qp.hessian
    units = divide(1, jnp.sqrt(qp.curvatures), 1)

    def most_wanted(gains: Array, kept: Array) -> Array:
        # XLA has a fast selection for float32 alone.
        gains = divide(units * gains, largest(units * gains)).astype(jnp.float32)
        return lax.top_k(jnp.where(kept, jnp.inf, gains), size)[1]

    def solve(now: _Round) -> _Round:
        members, coupled = now.members, hessian[now.members]
        part = _solve_part(coupled[:, members], qp.cost[members], rows[:, members], qp.room[:, :m])
        point, duals = jnp.zeros_like(qp.cost).at[members].set(part.point), part.multipliers
        gains = -(qp.cost + part.point @ coupled + duals @ rows)
        sizes = jnp.abs(qp.cost) + part.point @ jnp.abs(coupled) + jnp.abs(duals) @ jnp.abs(rows)
        is_wanted = (gains > LONG_ROUNDING * epsilon(gains) * sizes).at[members].set(False)
        is_open = jnp.any(is_wanted)
        found = Found(point, duals, part.is_solved & ~is_open, now.found.changes + part.changes)
        has_room = jnp.any(part.point == 0) & (now.number < _MOST_ROUNDS)
        return _Round(most_wanted(gains, point > 0), found, is_open & has_room, now.number + 1)

    nothing = Found(jnp.zeros_like(qp.cost), jnp.zeros_like(rows[:, 0]), jnp.array(False), count(0))
    # At zero the curvature shows nothing, so the first set is judged from the simplex's centre.
    centre = divide(qp.room[0, m - 1], jnp.sum(rows[-1]))
    first = most_wanted(-qp.cost - centre * jnp.sum(hessian, axis=1), jnp.array(False))
    start = _Round(first, nothing, enabled, count(1))
    return lax.while_loop(lambda now: now.is_open, solve, start).found


def _solve_part(hessian: Array, cost: Array, rows: Array, room: Array) -> Found:
    """The rows give way a little. A set that cannot meet them then prices in one that can."""
    m, root = len(rows), inverse_cholesky(hessian)[0]
    normals, force = jnp.vstack([rows @ root.T, root.T]), root @ cost
    coupling, give = gram(normals), epsilon(cost) ** 0.5
    softness = jnp.where(jnp.arange(len(normals)) < m, give * jnp.diag(coupling), 0)
    upper = jnp.concatenate([room[0], jnp.full_like(cost, jnp.inf)])
    lower = jnp.pad(-room[1], (0, cost.size))
    soft = pivot(
        add_diagonal(coupling, softness), -(normals @ force), lower, upper, jnp.array(True)
    )
    # One round of refinement squares what they gave, if that was little.
    correction = soft.inverse @ (softness * soft.multipliers)
    multipliers, norms = soft.multipliers + correction, jnp.sqrt(jnp.diag(coupling))
    is_met = largest(norms * correction) <= give**0.5 * largest(norms * multipliers)
    multipliers = jnp.where(is_met, multipliers, soft.multipliers)
    point = jnp.maximum(-(force + multipliers @ normals) @ root, 0)
    point = jnp.where(soft.sides[m:] == 0, point, 0)
    return Found(point, multipliers[:m], soft.is_solved & is_met, soft.changes)
