"""What two consecutive oracle calls say about the curvature between them."""

import jax.numpy as jnp
from jax import Array

from acgdjax._flat.problem import Evaluation, FlatProblem
from acgdjax._numerics import by_precision, epsilon
from acgdjax._pytree import Record


class Anchor(Record):
    """An oracle call without its Jacobian, and the Lagrangian that was built on it.

    `slope` is the gradient of `weight * f + multipliers @ c`. `row_changes` is the Jacobian times
    the move to the next query point.
    """

    point: Array
    value: Array
    gradient: Array
    rows: Array
    weight: Array
    multipliers: Array
    slope: Array
    row_changes: Array


class Secant(Record):
    """The Lagrangian along the move from an anchor.

    Attributes:
        move: The move.
        slope_change: The change in the Lagrangian's gradient.
        bend: `move @ H @ move` for the mean Hessian H, from gradients.
        rise: Twice the height above the tangent, from values where they resolve it.
        resolved: Whether the move is long enough for `bend` to be more than rounding.
        finite: Whether the new call gave no NaN or infinity.
        concave: Whether some function clearly curves the wrong way.
    """

    move: Array
    slope_change: Array
    bend: Array
    rise: Array
    resolved: Array
    finite: Array
    concave: Array


def compare(problem: FlatProblem, anchor: Anchor, at: Evaluation, extent: Array) -> Secant:
    """Compare the call `at` with the one before."""
    eps = epsilon(at.point)
    move = at.point - anchor.point
    slope = anchor.weight * at.gradient + at.jacobian.rmatvec(anchor.multipliers)
    change = slope - anchor.slope
    bend = move @ change

    # The objective is treated as one more row.
    def with_objective(entry: Array, rows: Array) -> Array:
        return jnp.concatenate([entry[None], rows])

    before, after = with_objective(anchor.value, anchor.rows), with_objective(at.value, at.rows)
    old_rates = with_objective(anchor.gradient @ move, anchor.row_changes)
    new_rates = with_objective(at.gradient @ move, at.jacobian.matvec(move))
    span = jnp.abs(move) + by_precision(move, 1e-3, 1e-1) * extent
    steepness = jnp.abs(at.gradient) + jnp.abs(anchor.gradient)
    sizes = with_objective(steepness @ span, at.jacobian.row_sums(span)) + jnp.abs(old_rates)
    noise = 100 * eps * (jnp.abs(before) + jnp.abs(after) + sizes / by_precision(move, 1e-3, 1e-1))
    heights = after - before - old_rates
    weights = with_objective(anchor.weight, anchor.multipliers)
    rise = 2 * weights @ heights
    reliable = jnp.abs(bend) > 1e3 * (jnp.abs(weights) @ noise)

    # Values and gradients must both show it, by a margin that no rounding reaches.
    margin = 1e-3 * sizes + noise
    has_upper = with_objective(jnp.array(True), problem.upper < jnp.inf)
    has_lower = with_objective(jnp.array(False), problem.lower > -jnp.inf)
    down = (heights < -margin) & (new_rates - old_rates < -margin)
    up = (heights > margin) & (new_rates - old_rates > margin)
    finite = jnp.isfinite(jnp.sum(after) + jnp.sum(sizes))
    return Secant(
        move,
        change,
        bend,
        rise=jnp.where(reliable & (rise > 0), rise, bend),
        resolved=jnp.any(jnp.abs(move) > 100 * eps * jnp.abs(at.point)),
        finite=finite,
        concave=finite & jnp.any((down & has_upper) | (up & has_lower)),
    )
