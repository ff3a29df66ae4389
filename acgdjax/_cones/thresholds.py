"""The one-dimensional equations behind projections in a diagonal metric.

Each root is found in a loop that derivatives skip, then recomputed by a formula that they follow.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import LONG_ROUNDING, divide, epsilon, root

# Bisection alone has resolved any bracket after this many steps.
_MOST_STEPS = 60
# A point, the bracket around it, whether it still moves, and the count of steps.
_Bracket = tuple[Array, Array, Array, Array, int]


def simplex_threshold(point: Array, step: Array, total: Array) -> Array:
    """The level at which `maximum(point - step * level, 0)` sums to `total` (Michelot's method)."""

    def level_on(support: Array, point: Array, step: Array, total: Array) -> Array:
        return (jnp.sum(point, where=support) - total) / jnp.sum(step, where=support)

    fixed = lax.stop_gradient((point, step, total))
    ratios = fixed[0] / fixed[1]
    top = ratios == jnp.max(ratios)  # stays in the support even where rounding would drop it

    def shrink(state: tuple[Array, Array]) -> tuple[Array, Array]:
        support, _ = state
        kept = top | (support & (ratios > level_on(support, *fixed)))
        return kept, jnp.any(kept != support)

    start = (jnp.ones(point.shape, bool), jnp.array(True))
    support, _ = lax.while_loop(lambda state: state[1], shrink, start)
    return level_on(support, point, step, total)


def secular_root(
    numerators: Array,
    offsets: Array,
    slopes: Array,
    total: Callable[[Array], Array],
    start: Array | float = 0.0,
) -> Array:
    """The least t >= 0 with `total((numerators / (offsets + slopes * t))**2) <= 1`.

    `total` sums over each group, and returns that sum for each entry or as one number. The
    reciprocal of the norm is concave in t, so Newton's method rises to the root from any
    `start` below it.
    """

    def newton(t: Array, numerators: Array, offsets: Array, slopes: Array) -> Array:
        denominators = offsets + slopes * t
        squares = divide(numerators, denominators) ** 2
        norm_squared = total(squares)
        rate = total(divide(squares * slopes, denominators))
        return jnp.maximum(t + divide(norm_squared * (root(norm_squared) - 1), rate), 0)

    fixed = lax.stop_gradient((numerators, offsets, slopes))

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        t, _, steps = state
        better = newton(t, *fixed)
        return better, jnp.any(better - t > epsilon(t) ** 0.5 * better), steps + 1

    first = (jnp.full_like(total(fixed[0]), lax.stop_gradient(start)), jnp.array(True), 0)
    t, _, _ = lax.while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), improve, first)
    for _ in range(2):  # two steps make the first three derivatives exact
        t = newton(t, numerators, offsets, slopes)
    return t


def bracketed_roots(
    function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array
) -> Array:
    """Those of increasing functions, which return their values and slopes. They have no derivative.

    Newton's method takes each step that stays in the bracket, and bisection the others.
    """

    def improve(state: _Bracket) -> _Bracket:
        t, low, high, _, steps = state
        value, slope = function(t)
        low, high = jnp.where(value > 0, low, t), jnp.where(value < 0, high, t)
        newton = t - divide(value, slope, jnp.inf)
        is_inside = ((low < newton) & (newton < high)) | (newton == t)
        better = jnp.where(is_inside, newton, (low + high) / 2)
        moves = jnp.abs(better - t) > LONG_ROUNDING * epsilon(t) * (1 + jnp.abs(t))
        return better, low, high, jnp.any(moves), steps + 1

    first = (low + high) / 2, low, high, jnp.array(True), 0
    return lax.while_loop(lambda state: state[3] & (state[4] < _MOST_STEPS), improve, first)[0]
