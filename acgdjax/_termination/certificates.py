"""Evidence that a problem has no solution. A pair of constants is for float64 and float32."""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import (
    ROUNDING,
    by_precision,
    default_tolerance,
    divide,
    epsilon,
    largest,
)
from acgdjax._flat.flat_problem import Evaluation, FlatProblem, has_matrices
from acgdjax._flat.matrix_rows import MatrixRows
from acgdjax._termination.residuals import Magnitudes, Scales, assess

# Along an unbounded direction, infeasibility is shown up to this many times a variable's size.
_VAST = (1e6, 1e3)
# A verdict of infeasibility must clear the rounding of the rows by this factor.
_SAFETY = 5
# A variable that only a vanishing part of a matrix's weights holds is followed this much further,
# since the way to a feasible point may level off for a long stretch.
_FURTHER = (1e3, 1e1)
# In multiples of the start's size: where probing a ray begins, how far it looks, and infinity.
_FAR, _PROBED, _INFINITE = (1e7, 1e4), (1e12, 1e9), (1e20, 1e12)


def shows_infeasible(
    problem: FlatProblem,
    at: Evaluation,
    weights: Array,
    extent: Array,
    curvature: Array | float = 0.0,
    is_restoration: Array | bool = False,
) -> Array:
    """Whether the weighted sum of the linearised rows is positive all over X (Farkas's lemma).

    On a bounded X this is a proof. Along unbounded directions it covers a vast multiple of each
    variable's `extent`, and of the distance over which that variable could cancel the violations.
    """
    x, eps = at.point, epsilon(at.point)
    curvature, weights = divide(curvature, largest(weights)), divide(weights, largest(weights))
    terms = problem.priced(at.rows, weights)
    # Rows that cancel each other leave a small miss, though they may be far from met.
    miss, height = jnp.sum(terms), jnp.sum(jnp.abs(terms))
    slope = at.jacobian.rmatvec(weights)
    forces = problem.simple.pooled(at.jacobian.column_sums(problem.matrices.magnitudes(weights)))
    (lower, upper), (rest, gain) = problem.simple.bounds(x), problem.simple.unabsorbed(slope, x)
    room = jnp.where(rest > 0, x - lower, upper - x)
    distance = divide(height, forces + jnp.sqrt(height * curvature))
    if has_matrices(problem):
        even = extent + divide(height, _even_forces(problem, at, weights, extent))
        capped = jnp.minimum(distance, by_precision(x, *_FURTHER) * even)
        distance = jnp.where(is_restoration, capped, distance)
    vast = by_precision(x, *_VAST) * (extent + distance)
    beyond_rounding = jnp.maximum(
        jnp.abs(rest) - ROUNDING / 2 * eps * (forces + curvature * jnp.abs(x)), 0
    )
    change = -jnp.sum(jnp.where(room < jnp.inf, jnp.abs(rest) * room, beyond_rounding * vast))
    change = change - gain if problem.simple.has_cones else change
    if not problem.simple.is_separable:
        exact = problem.simple.without_regularizer().linear_minimum(slope) - slope @ x
        change = jnp.maximum(change, exact)
    size = forces @ jnp.abs(x) + jnp.abs(weights) @ jnp.abs(at.rows) + height - change
    return miss + change > _SAFETY * ROUNDING * eps * size


def _even_forces(problem: FlatProblem, at: Evaluation, weights: Array, extent: Array) -> Array:
    """Those of the rows, if each did as much work as the one that does most.

    A row that has no part in a conflict ends with a weight of zero, but a direction of a matrix
    only nears that. Its tiny weight would make any distance seem needed.
    """
    sizes = problem.matrices.units(at.jacobian.row_sums(extent), at.rows)
    is_pressed = problem.matrices.magnitudes(weights) > 0
    return at.jacobian.column_sums(
        jnp.where(is_pressed, divide(largest(weights * sizes), sizes), 0)
    )


def violation_error(problem: FlatProblem, at: Evaluation, scales: Scales) -> Array:
    """The largest residual of the point as a minimiser of the price of `problem`'s soft rows.

    `scales.curvature` is that of the rows, weighted by the pulls of their violations.
    """
    assert problem.softness is not None
    excess, none = problem.excess(at.rows, jnp.sqrt(problem.softness)), at.rows[:0]
    pulls, stiffness = divide(excess, problem.softness), divide(excess != 0, problem.softness)
    price, slope = pulls @ excess / 2, at.jacobian.rmatvec(pulls)
    forces = at.jacobian.column_sums(problem.matrices.magnitudes(pulls))
    curvature = scales.curvature + at.jacobian.column_squares(stiffness)
    simple = problem.simple.without_regularizer()
    free = problem.replace(lower=none, upper=none, simple=simple, matrices=MatrixRows())
    call = at.replace(value=price, gradient=slope, rows=none)
    # The price is its own size, even at the origin.
    sizes = Magnitudes(forces, price[None], 0 * price[None])
    scales = scales.replace(curvature=curvature, peak=price)
    judged = assess(free, call, none, scales, sizes, jnp.zeros_like(slope))
    # A price that passes for zero beside its terms is no evidence of a conflict.
    return jnp.where(judged.scales.objective <= price, judged.residuals.worst, jnp.inf)


def is_far(x: Array, start: Array) -> Array:
    """Whether x has gone far enough to be tested by `shows_unbounded`."""
    return growth(x, start) > by_precision(x, *_FAR)


def shows_unbounded(problem: FlatProblem, at: Evaluation, start: Array, fall: Array) -> Array:
    """Whether a far point, whose value is lower by `fall` than at `start`, is running away.

    Either it is past what counts as infinity, or the ray from `start` through it stays feasible
    up to a vast distance, and descends at half its rate so far.
    """
    x, distance = at.point, growth(at.point, start)
    # The user's functions are called so far out only if the solve has gone a long way itself.
    stretch = jnp.where(is_far(x, start), jnp.maximum(by_precision(x, *_PROBED) / distance, 2), 1)
    probe = problem.simple.project(start + stretch * (x - start))
    rows = problem.rows(probe)
    sizes = problem.matrices.units(at.jacobian.row_sums(jnp.abs(probe)), rows)
    feasible = jnp.all(jnp.abs(problem.excess(rows, sizes)) <= default_tolerance(x) * sizes)
    descends = problem.value(probe) < at.value + problem.simple.value(x) - (stretch - 1) * fall / 2
    infinite = distance > by_precision(x, *_INFINITE)
    # Along a level ray, rows that are missed within the tolerance buy about this much.
    work = jnp.abs(at.gradient) @ jnp.abs(x)
    is_lower = fall > default_tolerance(x) * work
    if problem.is_local:  # where the barrier may drive x far out along a function that levels off
        is_lower &= work > default_tolerance(x) * fall
    return is_far(x, start) & is_lower & (infinite | (feasible & descends))


def growth(x: Array, start: Array) -> Array:
    """The size of x in multiples of that of `start`, or of 1."""
    return largest(x) / jnp.maximum(largest(start), 1)
