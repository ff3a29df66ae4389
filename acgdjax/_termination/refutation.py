"""An attempt to find a better point, made before a solve is called `SOLVED`.

The residuals trust the curvature at one point, which says nothing a step away. But a minimiser also
minimises the Lagrangian over X, so any point of X where that is lower is a counterexample.
A `Prox` is exempt, since the solve needs only its map, and its value may be a placeholder. So is
a local minimum, which need not minimise the Lagrangian.
"""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import when
from acgdjax._core.numerics import ROUNDING, divide, epsilon, largest
from acgdjax._flat.flat_problem import Evaluation, FlatProblem, is_quadratic
from acgdjax._termination.residuals import Assessment
from acgdjax._termination.secant import is_beyond_pole

# Each ray gets this many probes. The shortest is where the tangent has fallen by this many
# tolerances, since a convex function cannot refute the point any nearer.
_PROBES, _TOLERANCES = 4, 2


def refute_by_record(
    problem: FlatProblem, at: Evaluation, judged: Assessment, value: Array, rows: Array
) -> Assessment:
    """Raise the gap to the fall of the Lagrangian at an earlier point with this value and rows.

    A bound that is above the Lagrangian there came from a false plane, and is dropped.
    """
    if problem.simple.custom or problem.is_local:
        return judged
    is_false = judged.lower_bound > value + jnp.sum(problem.priced(rows, judged.multipliers))
    judged = judged.replace(lower_bound=jnp.where(is_false, -jnp.inf, judged.lower_bound))
    return judged.with_gap(_fall(at, judged, value, rows))


def refute_by_probes(
    problem: FlatProblem, at: Evaluation, judged: Assessment, enabled: Array | bool = True
) -> Assessment:
    """If the point passes, raise its gap to the fall of the Lagrangian along two rays.

    Nothing is evaluated if the lower bound proves the point, or if the curvature is constant.
    """
    if is_quadratic(problem) or problem.simple.custom or problem.is_local:
        return judged
    proven = judged.value - judged.lower_bound <= problem.tol * judged.scales.objective
    due = enabled & (judged.residuals.worst <= problem.tol) & ~proven
    return judged.with_gap(when(due, lambda: _probe(problem, at, judged), 0 * problem.tol))


def reject_if_too_far(at: Evaluation, judged: Assessment, start: Array) -> Assessment:
    """Fail a point that has run so far down a flat valley that rounding hides the valley's slope.

    The gradient's rounding error then does more work on the way from `start` than the value shows.
    """
    way, size = jnp.minimum(jnp.abs(at.point), jnp.abs(at.point - start)), judged.scales.objective
    noise = ROUNDING * epsilon(way) * (judged.scales.curvature * way) @ way
    is_lost = (judged.value < 0) & (noise > jnp.minimum(size, 1) - judged.value)
    return judged.with_gap(jnp.where(is_lost, size, 0))


def reject_if_inflated(judged: Assessment, start_value: Array, has_retried: Array) -> Assessment:
    """Fail a value that passes for zero only beside terms that the solver itself has swollen.

    Each retry pushes x outwards by its own size, and nothing brings it back along a level ray.
    """
    size = judged.scales.objective
    is_inflated = has_retried & (size > jnp.maximum(jnp.abs(judged.value), jnp.abs(start_value)))
    return judged.with_gap(jnp.where(is_inflated, size, 0))


def _fall(at: Evaluation, judged: Assessment, value: Array, rows: Array) -> Array:
    """How much lower the Lagrangian is at another point, beyond rounding."""
    terms = jnp.abs(judged.multipliers) * (jnp.abs(at.rows) + jnp.abs(rows))
    changes = judged.multipliers * (at.rows - rows) - ROUNDING * epsilon(value) * terms
    fall = judged.value - value - ROUNDING * epsilon(value) * jnp.abs(value) + jnp.sum(changes)
    return jnp.where(fall > 0, fall, 0)


def _probe(problem: FlatProblem, at: Evaluation, judged: Assessment) -> Array:
    """The largest fall along the projected gradient, and along x, which a flat valley leads to."""
    x, simple = at.point, problem.simple
    lower, upper = simple.bounds(x)
    width = largest(jnp.where(upper - lower < jnp.inf, upper - lower, 0))
    reach = jnp.maximum(largest(judged.scales.extent), width)
    step = divide(jnp.where(reach > 0, reach, 1), largest(judged.slope))
    # Forces that a bound balances must not set the length.
    moved = largest(simple.prox(x - step * judged.slope, step) - x)
    step *= jnp.clip(divide(reach, moved), 1, epsilon(x) ** -0.5)
    target = simple.prox(x - step * judged.slope, step)

    rays = jnp.stack([target, simple.project(2 * x)]) - x
    rates = jnp.abs(rays) @ jnp.abs(judged.slope)
    shortest = divide(_TOLERANCES * problem.tol * judged.scales.objective, rates, 1)
    lengths = jnp.minimum(shortest, 1)[:, None] ** jnp.linspace(0, 1, _PROBES, dtype=x.dtype)
    moves = (lengths[:, :, None] * rays[:, None]).reshape(-1, x.size)

    def fall(move: Array) -> Array:
        point = jnp.clip(x + move, lower, upper)
        rows = problem.rows(point)
        found = _fall(at, judged, problem.value(point), rows)
        return jnp.where(is_beyond_pole(problem, at, judged.slope, point, rows, found), 0, found)

    return jnp.max(lax.map(fall, moves))
