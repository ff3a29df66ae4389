"""What two consecutive oracle calls say about the curvature between them."""

import jax.numpy as jnp
from jax import Array

from acgdjax._control import when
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


def compare(
    problem: FlatProblem, anchor: Anchor, at: Evaluation, extent: Array, frugal: bool = False
) -> Secant:
    """Compare the call `at` with the one before.

    If `frugal`, the rows' sizes are measured only when one seems concave, and `rise` is `bend`.
    """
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
    heights = after - before - old_rates
    has_upper = with_objective(jnp.array(True), problem.upper < jnp.inf)
    has_lower = with_objective(jnp.array(False), problem.lower > -jnp.inf)

    def judge(row_sizes: Array) -> tuple[Array, Array]:
        """Each function's level of rounding, and whether one is concave."""
        sizes = with_objective(steepness @ span, row_sizes) + jnp.abs(old_rates)
        terms = jnp.abs(before) + jnp.abs(after) + sizes / by_precision(move, 1e-3, 1e-1)
        # Values and gradients must both show it, by a margin that no rounding reaches.
        margin = 1e-3 * sizes + 100 * eps * terms
        down = (heights < -margin) & (new_rates - old_rates < -margin)
        up = (heights > margin) & (new_rates - old_rates > margin)
        return 100 * eps * terms, jnp.any((down & has_upper) | (up & has_lower))

    if frugal:
        # No row's size is below its rate, so this misses nothing.
        noise, suspect = judge(jnp.abs(new_rates[1:]))
        concave = when(suspect, lambda: judge(at.jacobian.row_sums(span))[1], suspect)
        rise = bend
    else:
        noise, concave = judge(at.jacobian.row_sums(span))
        weights = with_objective(anchor.weight, anchor.multipliers)
        rise = 2 * weights @ heights
        reliable = jnp.abs(bend) > 1e3 * (jnp.abs(weights) @ noise)
        rise = jnp.where(reliable & (rise > 0), rise, bend)
    finite = jnp.isfinite(jnp.sum(noise))
    resolved = jnp.any(jnp.abs(move) > 100 * eps * jnp.abs(at.point))
    return Secant(move, change, bend, rise, resolved, finite, finite & concave)
