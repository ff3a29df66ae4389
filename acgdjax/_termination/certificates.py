"""Evidence that a problem has no solution."""

import jax.numpy as jnp
from jax import Array

from acgdjax._flat.problem import Evaluation, FlatProblem
from acgdjax._numerics import by_precision, divide, epsilon, largest


def shows_infeasible(problem: FlatProblem, at: Evaluation, weights: Array, extent: Array) -> Array:
    """Whether the weighted sum of the linearised rows is positive all over X.

    On a bounded X this is a proof. Along unbounded directions it covers a vast distance: a
    million times (a thousand in float32) each variable's `extent` plus the distance over which
    that variable alone could cancel the rows' distances from their bounds.
    """
    x = at.point
    weights = divide(weights, largest(weights))
    terms = problem.priced(at.rows, weights)
    # Rows that cancel each other leave a small miss, though they may be far from met.
    miss, height = jnp.sum(terms), jnp.sum(jnp.abs(terms))
    slope = at.jacobian.rmatvec(weights)
    forces = at.jacobian.column_sums(jnp.abs(weights))
    vast = by_precision(x, 1e6, 1e3) * (extent + divide(height, forces))
    lower, upper = problem.simple.bounds(x)
    room = jnp.where(slope > 0, x - lower, upper - x)
    change = -jnp.abs(slope) @ jnp.where(jnp.isfinite(room), room, vast)
    if not problem.simple.is_separable:
        exact = problem.simple.without_regularizer().linear_minimum(slope) - slope @ x
        change = jnp.maximum(change, exact)
    rounding = forces @ jnp.abs(x) + jnp.abs(weights) @ jnp.abs(at.rows) + height - change
    return miss + change > 100 * epsilon(x) * rounding


def shows_unbounded(
    problem: FlatProblem, at: Evaluation, move: Array, is_flat: Array, start_size: Array
) -> Array:
    """Whether a feasible point with a falling objective has run away.

    Either it is past what counts as infinity, or it is far out and nothing curves or blocks the
    next `move`.
    """
    x = at.point
    distance = largest(x) / jnp.maximum(start_size, 1)
    slack = epsilon(x) ** 0.5
    rates, sizes = at.jacobian.matvec(move), slack * at.jacobian.row_sums(jnp.abs(move))
    blocked = jnp.any(_approaches(rates, sizes, problem.lower, problem.upper))
    blocked |= jnp.any(_approaches(move, slack * largest(move), *problem.simple.bounds(x)))
    along_ray = is_flat & ~blocked & (largest(move) > 0.1 * largest(x))
    along_ray &= not problem.simple.is_euclidean_only
    far, infinite = by_precision(x, 1e9, 1e6), by_precision(x, 1e20, 1e12)
    return (along_ray & (distance > far)) | (distance > infinite)


def _approaches(rates: Array, noise: Array, lower: Array, upper: Array) -> Array:
    return ((rates > noise) & (upper < jnp.inf)) | ((rates < -noise) & (lower > -jnp.inf))
