"""Points at which autodiff's gradient may be infinite, or no subgradient.

A guard such as `where(x > 0, x * log(x), 0)` has the right value on the edge of the domain, but
the slope of its other branch. The tangent there lies above the function, and proves nothing.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._core.control import when
from acgdjax._core.numerics import divide, epsilon, largest, probe
from acgdjax._flat.flat_problem import FlatProblem, is_quadratic
from acgdjax._flat.sets import Space
from acgdjax._termination.secant import convex_sides, noise_of, sag_margin, with_objective

# A false tangent shows over many decades of distance, so each ray needs only this many points.
_LENGTHS = 4
# The audit takes a gradient at each but the first.
GRADIENTS = _LENGTHS - 1
# A false tangent must show at this many points, which rounding alone seldom does.
_SAGS = 2
# A floor such as `maximum(x, 1e-8)` makes a function flat for up to this far from its pole.
_WIDEST_GUARD = 1e-5
# A start that cannot be used moves this share of the way to a point well inside the domain.
_INWARDS = 0.1


def may_have_corners(problem: FlatProblem) -> bool:
    """A polynomial has none."""
    return not is_quadratic(problem)


def may_have_pole(problem: FlatProblem) -> bool:
    """Whether the domain has an edge, and a function may be infinite or infinitely steep there."""
    has_edge = not all(isinstance(each, Space) for each in problem.simple.sets)
    return has_edge and may_have_corners(problem)


def inside(problem: FlatProblem, x: Array) -> Array:
    """A point near `x`, off the edge of the domain."""
    lower, upper = problem.simple.bounds(x)
    span = jnp.where(largest(x) > 0, largest(x), 1)
    low = jnp.where(lower > -jnp.inf, lower, x - span)
    high = jnp.where(upper < jnp.inf, upper, x + span)
    return x + _INWARDS * (problem.simple.project((low + high) / 2) - x)


def on_corner(problem: FlatProblem, x: Array) -> Array:
    """Which entries sit where guards switch: at zero or by a bound. Any may, on a curved edge."""
    lower, upper = problem.simple.bounds(x)
    is_by_bound = jnp.minimum(x - lower, upper - x) <= _WIDEST_GUARD * jnp.maximum(largest(x), 1)
    return (x == 0) | is_by_bound | (not problem.simple.is_separable)


def inward_rays(problem: FlatProblem, x: Array) -> Array:
    """Two moves from x that stay in the domain, leave its edge, and differ in their signs."""
    lower, upper = problem.simple.bounds(x)
    # An entry that has no bound keeps its sign, on which the functions may rely.
    keeps_sign = (x != 0) & (lower == -jnp.inf) & (upper == jnp.inf)
    span = jnp.where(keeps_sign, jnp.abs(x), jnp.maximum(largest(x), 1))
    low, high = jnp.maximum(lower, x - span), jnp.minimum(upper, x + span)
    middle, spread = (low + high) / 2, (high - low) / 4 * probe(x, 0)
    return jnp.stack([problem.simple.project(middle + each) for each in (spread, -spread)]) - x


def inward_lengths(like: Array) -> np.ndarray:
    """Shares of a ray, from the whole of it down to where rounding begins to matter."""
    return (epsilon(like) ** (np.arange(_LENGTHS) / (_LENGTHS + 1))).astype(like.dtype)


def sags(start: Array, rates: Array, values: Array, sizes: Array) -> Array:
    """Whether a function is clearly below its tangent along each ray.

    `values` has `inward_lengths` on its last axis, and the others broadcast against it. `sizes`
    are those of the function's terms.
    """
    rises = rates * inward_lengths(values)
    # Terms that cancel at the start show their size in the change over the whole ray.
    change = jnp.nan_to_num(jnp.abs(values[..., :1] - start), nan=0, posinf=0)
    margin = sag_margin(jnp.abs(rises), 0 * sizes, noise_of(start, values, sizes + change))
    return jnp.sum(values - start - rises < -margin, axis=-1) >= _SAGS


def off_false_corner(problem: FlatProblem, x: Array, enabled: Array | bool) -> Array:
    """The start x, moved inwards if the tangent of f or of a row there is above true values."""

    def moved() -> Array:
        at, rays = problem.evaluate(x, matrix_free=True), inward_rays(problem, x)

        def along(ray: Array) -> Array:
            def values(length: Array) -> Array:
                point = jnp.clip(x + length * ray, *problem.simple.bounds(x))
                return with_objective(problem.objective.values(point)[0], problem.rows(point))

            rates = with_objective(at.gradient @ ray, at.jacobian.matvec(ray))[:, None]
            start = with_objective(at.value, at.rows)[:, None]
            found = lax.map(values, inward_lengths(x)).T
            sides = convex_sides(problem)[:, None]
            return jnp.any(sags(sides * start, sides * rates, sides * found, jnp.abs(rates)))

        is_false = lax.map(along, rays)
        return jnp.where(jnp.any(is_false), x + _INWARDS * rays[jnp.argmax(is_false)], x)

    is_due = enabled & jnp.any(on_corner(problem, x))
    return when(is_due, moved, x) if may_have_corners(problem) and not problem.is_local else x


def descents(
    problem: FlatProblem, x: Array, corner: Array, slope: Array, gradient: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """Compare the `slope` at x with the `gradient` on inward rays of the `corner` entries.

    Returns rays of the entries that seem guarded, moves down those gradients, and their promises.
    """
    rays = jnp.where(corner, inward_rays(problem, x)[np.array([0, 1, 0])], 0)
    # A gradient shows the way only beyond the guard and short of the answer. Neither is known.
    slopes = lax.map(gradient, x + inward_lengths(x)[1:, None] * rays)
    slopes, guarded = jnp.nan_to_num(slopes, posinf=0, neginf=0), rays[:0]
    if problem.simple.is_separable:
        guarded = _guarded_rays(problem, x, rays[-1], slopes[-1] - slope)
        rays, slopes = jnp.concatenate([rays[:-1], guarded]), jnp.concatenate([slopes, slopes[-1:]])
    moves, falls = lax.map(lambda way: _descent(problem, x, *way), (slopes, rays))
    return guarded, moves, falls


def no_descents(problem: FlatProblem, x: Array) -> tuple[Array, Array, Array]:
    """Zeros in the shapes of `descents`."""
    guarded, moves = (2, GRADIENTS + 1) if problem.simple.is_separable else (0, GRADIENTS)
    nowhere = jnp.zeros((moves, x.size), x.dtype)
    return nowhere[:guarded], nowhere, jnp.zeros(moves, x.dtype)


def _guarded_rays(problem: FlatProblem, x: Array, ray: Array, slope_change: Array) -> Array:
    """Move only the entries whose slope falls inwards, so that they cannot hide among the others.

    One ray is part of `ray`. The other ends midway between their bounds, which hint at their units.
    """
    lower, upper = problem.simple.bounds(x)
    across = jnp.where(jnp.isfinite(upper - lower), (lower + upper) / 2 - x, 0)
    return jnp.where(slope_change * ray < 0, jnp.stack([ray, across]), 0)


def _descent(problem: FlatProblem, x: Array, slope: Array, ray: Array) -> tuple[Array, Array]:
    """A move down a `slope` that was found just inside, as long as `ray`, and its promise.

    On the ray itself, entries whose slope is too high may hide among the others.
    """
    simple = problem.simple
    if simple.is_separable:
        step = divide(jnp.abs(ray), jnp.abs(slope), 1)
        move = jnp.where(ray != 0, simple.prox(x - step * slope, step) - x, 0)
    else:
        step = divide(largest(ray), largest(slope), 1)
        move = simple.prox(x - step * slope, step) - x
    return move, simple.value(x) - simple.value(x + move) - slope @ move
