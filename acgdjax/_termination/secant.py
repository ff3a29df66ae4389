"""What two oracle calls say about the curvature between them.

The objective is treated as one more row, ahead of the others.
"""

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import when
from acgdjax._core.numerics import LONG_ROUNDING, by_precision, epsilon
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem, is_quadratic

# Downward curvature counts once it is this share of the change along the move. A share of the terms
# (float64, float32) is added to that change, for rounding that is hidden inside the function.
_CLEARLY, _HIDDEN = 1e-3, (1e-3, 1.0)
# A row clearly holds if it has room for this share of a move.
_CLEAR_ROOM = 1e-4
# A fall of this many times a tangent's is clearly more than a convex function's.
_TANGENTS = 2


class Anchor(Record):
    """An oracle call without its Jacobian, and the move from it to the next one.

    Attributes:
        point: Where it was made.
        move: The move.
        values: Each function's value.
        rates: Each function's derivative along the move.
        weights: Each function's weight in the Lagrangian.
        slope: The Lagrangian's gradient.
    """

    point: Array
    move: Array
    values: Array
    rates: Array
    weights: Array
    slope: Array

    @classmethod
    def of(
        cls, at: Evaluation, target: Array, weights: Array, pull: Array | None = None
    ) -> "Anchor":
        """The call `at`, ahead of a move to `target`. `pull` is the rows' part of the slope."""
        move, values = target - at.point, with_objective(at.value, at.rows)
        return cls(at.point, move, values, _rates(at, move), weights, _slope(at, weights, pull))

    @classmethod
    def blank(cls, problem: FlatProblem, x: Array) -> "Anchor":
        """Before any call."""
        zeros, functions = jnp.zeros_like(x), jnp.zeros(problem.num_rows + 1, x.dtype)
        return cls(x, zeros, functions, functions, functions, zeros)

    def slope_change(self, at: Evaluation) -> Array:
        """The change in the Lagrangian's gradient, at fixed weights, from here to `at`."""
        return _slope(at, self.weights) - self.slope

    def shorten(self, fraction: Array) -> "Anchor":
        """Keep only this fraction of the move."""
        return self.replace(move=fraction * self.move, rates=fraction * self.rates)


class Secant(Record):
    """The functions along the move from an anchor.

    Attributes:
        remainders: Each function's height above its tangent at the anchor, or its depth below that
            if its weight is negative.
        rate_changes: The change in each function's derivative along the move.
        noise: The rounding error in each function's value.
        finite: Whether the new call gave no NaN or infinity.
        concave: Whether some function clearly curves the wrong way.
        strays: Whether the move left some row, and another function sags there. That one need be
            convex only where the rows hold.
        sags: Each function that clearly curves the wrong way, where tangents were compared.
    """

    remainders: Array
    rate_changes: Array
    noise: Array
    finite: Array
    concave: Array
    strays: Array | bool
    sags: Array | None = None


def compare(problem: FlatProblem, anchor: Anchor, at: Evaluation, sizes: Array) -> Secant:
    """Compare the call `at` with the anchor. `sizes` are those of each function's terms."""
    values, rates = with_objective(at.value, at.rows), _rates(at, anchor.move)
    heights, changes = values - anchor.values - anchor.rates, rates - anchor.rates
    swing = jnp.abs(anchor.rates) + jnp.abs(rates)
    noise = noise_of(anchor.values, values, sizes + swing)

    # The tangents at both ends must show it, since one that is taken at a corner may be false.
    margin, back = sag_margin(swing, sizes, noise), changes - heights
    down = with_objective(anchor.weights[0] != 0, problem.upper < jnp.inf)
    down &= jnp.maximum(heights, back) < -margin
    up = with_objective(False, problem.lower > -jnp.inf) & (jnp.minimum(heights, back) > margin)
    finite = jnp.all(jnp.isfinite(noise))

    # Convexity puts the height between zero and the change in the rate. Where rounding hides it,
    # the trapezium rule gives it from gradients, as in Hager and Zhang's line search.
    heights, changes = _oriented(anchor, heights), _oriented(anchor, changes)
    if problem.is_local:
        remainders = jnp.where(jnp.abs(heights) > noise, heights, changes / 2)
        return Secant(remainders, changes, noise, finite, jnp.array(False), False)
    changes, strays = jnp.maximum(changes, 0), _strays(problem, anchor, values, heights < -margin)
    remainders = jnp.where(changes > noise, jnp.clip(heights, 0, changes), changes / 2)
    sags = down | up
    concave = finite & jnp.any(sags)
    if not (problem.simple.is_smooth or is_quadratic(problem)):  # both ends may be at corners
        concave = when(concave, lambda: is_above_chord(problem, anchor, sizes), concave)
    return Secant(remainders, changes, noise, finite, concave, strays, sags)


def compare_values(problem: FlatProblem, anchor: Anchor, sizes: Array) -> Secant:
    """The same from values alone, taking each function for a parabola along the move."""
    values, swing = _values(problem, anchor.point + anchor.move), jnp.abs(anchor.rates)
    heights = _oriented(anchor, values - anchor.values - anchor.rates)
    noise = noise_of(anchor.values, values, sizes + swing)
    sags, heights = heights < -sag_margin(swing, sizes, noise), jnp.maximum(heights, 0)
    finite, strays = jnp.isfinite(jnp.sum(noise)), _strays(problem, anchor, values, sags)
    return Secant(heights, 2 * heights, noise, finite, jnp.any(sags), strays)


def is_beyond_pole(
    problem: FlatProblem, at: Evaluation, slope: Array, point: Array, rows: Array, fall: Array
) -> Array:
    """Whether a point is outside a row that holds at `at`, and lower than convexity allows.

    The Lagrangian has this `slope` at `at`, and falls by `fall`. Out there it need not be convex.
    """
    if is_quadratic(problem):
        return jnp.array(False)
    is_too_low = fall > _TANGENTS * jnp.abs(slope) @ jnp.abs(point - at.point)
    return is_too_low & jnp.any(_leaves(problem, at.rows, rows))


def is_above_chord(problem: FlatProblem, anchor: Anchor, sizes: Array) -> Array:
    """Whether a function that must be convex is clearly above its chord, midway along the move."""
    points = anchor.point + jnp.array([[0], [0.5], [1]], sizes.dtype) * anchor.move
    first, middle, last = jax.vmap(lambda x: _values(problem, x))(points)
    margin = sag_margin(jnp.abs(last - first), sizes, noise_of(first, last, sizes))
    return jnp.any(convex_sides(problem) * (middle - (first + last) / 2) > margin / 4)


def convex_sides(problem: FlatProblem) -> Array:
    """1 for each function that must be convex, -1 for one that must be concave, and else 0."""
    sides = jnp.where(problem.upper < jnp.inf, 1, jnp.where(problem.lower > -jnp.inf, -1, 0))
    return with_objective(jnp.ones_like(problem.tol), sides.astype(problem.tol.dtype))


def noise_of(before: Array, after: Array, sizes: Array) -> Array:
    """The rounding error in the difference of two values of each function."""
    return LONG_ROUNDING * epsilon(after) * (jnp.abs(before) + jnp.abs(after) + sizes)


def sag_margin(swing: Array, sizes: Array, noise: Array) -> Array:
    """How far below its tangent a function is clearly concave, if it changes by `swing`."""
    return _CLEARLY * (swing + by_precision(sizes, *_HIDDEN) * sizes) + noise


def with_objective(entry: Array | bool, rows: Array) -> Array:
    """Put the objective's entry ahead of the rows'."""
    return jnp.concatenate([jnp.asarray(entry)[None], rows])


def _oriented(anchor: Anchor, values: Array) -> Array:
    return jnp.where(anchor.weights < 0, -values, values)


def _leaves(problem: FlatProblem, before: Array, after: Array) -> Array:
    """The rows that clearly hold at their values `before`, and do not hold `after`."""
    room = jnp.where(after > before, problem.upper - before, before - problem.lower)
    change = jnp.abs(after - before)
    return problem.matrices.off_diagonals((room < change) & (room > _CLEAR_ROOM * change), False)


def _strays(problem: FlatProblem, anchor: Anchor, values: Array, sags: Array) -> Array | bool:
    if is_quadratic(problem) or not problem.num_rows:  # a constant curvature is the same anywhere
        return False
    left = _leaves(problem, anchor.values[1:], values[1:]) & ~sags[1:]
    return jnp.any(left) & jnp.any(sags & (anchor.weights != 0)) & jnp.any(anchor.move != 0)


def _values(problem: FlatProblem, x: Array) -> Array:
    return with_objective(problem.objective.values(x)[0], problem.rows(x))


def _slope(at: Evaluation, weights: Array, pull: Array | None = None) -> Array:
    return weights[0] * at.gradient + (at.jacobian.rmatvec(weights[1:]) if pull is None else pull)


def _rates(at: Evaluation, move: Array) -> Array:
    return with_objective(at.gradient @ move, at.jacobian.matvec(move))
