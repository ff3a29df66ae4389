"""Which functions caused `NONFINITE` or `NONCONVEX`. One is named only on its own evidence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import count, divide, largest, probe
from acgdjax._flat.flat_problem import Evaluation, FlatProblem, is_quadratic, without_absent_rows
from acgdjax._results.status import Status
from acgdjax._termination.secant import Anchor, compare, with_objective

HAS_CULPRIT = (Status.NONFINITE, Status.NONCONVEX)
# Conjugate gradients meet downward curvature within about as many moves as there are variables.
# The search has no more than this many.
_MOST_MOVES = 200
# A variable near zero is moved by this share of the largest.
_LEAST_LENGTH = 0.01
# Moves shrink by this factor when they leave the region where the functions are finite.
_RETREAT = 0.25


class Scene(NamedTuple):
    """The last point of a solve, its multipliers, and the other end of its last move."""

    point: Array
    multipliers: Array
    witness: Array


class _Search(NamedTuple):
    target: Array
    residual: Array
    direction: Array
    reach: Array
    moves: Array
    culprits: Array


def find_culprits(problem: FlatProblem, status: Array, scene: Scene) -> Array:
    """1 for each culprit among the objective and the rows, and 0 for the others.

    The search tries the point, the solve's last move, and then the directions of conjugate
    gradients on the Lagrangian.
    """
    x, is_nonfinite = scene.point, status == Status.NONFINITE
    problem = without_absent_rows(problem.replace(structure=None), x)
    at = problem.evaluate(x, matrix_free=True)
    weights = with_objective(jnp.ones_like(at.value), jnp.nan_to_num(scene.multipliers))
    lengths = jnp.abs(x) + jnp.where(largest(x) > 0, _LEAST_LENGTH * largest(x), 1)

    def advance(search: _Search) -> _Search:
        anchor, there = Anchor.of(at, search.target, weights), problem.evaluate(search.target, True)
        secant = compare(problem, anchor, there, jnp.abs(anchor.values))
        sags = jnp.zeros_like(search.culprits) if secant.sags is None else secant.sags
        culprits = jnp.where(is_nonfinite, _nonfinite(problem, there), sags & secant.finite)

        image, move = lengths * anchor.slope_change(there), anchor.move / lengths
        residual = search.residual - divide(search.residual @ move, move @ image) * image
        ratio = divide(residual @ residual, search.residual @ search.residual)
        # Bounds and changing curvature spoil conjugacy, so a sequence that fails starts afresh.
        goes_on = (search.moves > 1) & (ratio > 0) & (move @ image > 0) & jnp.isfinite(ratio)
        descent = jnp.nan_to_num(-lengths * anchor.slope)
        fresh = jnp.where(is_nonfinite & (search.moves == 1), descent, probe(x, search.moves))
        residual = jnp.where(goes_on, residual, fresh)
        direction = jnp.where(goes_on, residual + ratio * search.direction, fresh)
        reach = jnp.where(secant.finite, search.reach, _RETREAT * search.reach)
        target = x + reach * lengths * divide(direction, largest(direction))
        target = target if is_quadratic(problem) else problem.simple.project(target)
        target = jnp.where((search.moves == 0) & _is_finite(scene.witness), scene.witness, target)
        return _Search(target, residual, direction, reach, search.moves + 1, culprits)

    def proceed(search: _Search) -> Array:
        has_moves = search.moves < min(_MOST_MOVES, 2 * x.size + 10)
        return has_moves & _is_finite(x) & ~jnp.any(search.culprits)

    nobody = jnp.zeros(problem.num_rows + 1, bool)
    first = _Search(x, x, x, jnp.ones_like(at.value), count(0), nobody)
    return count(lax.while_loop(proceed, advance, first).culprits)


def _nonfinite(problem: FlatProblem, at: Evaluation) -> Array:
    """By the sharpest test that finds any, since one row's NaN spreads to its block's gradient."""
    x, limits = at.point, jnp.isnan(problem.lower) | jnp.isnan(problem.upper)
    by_value = ~jnp.isfinite(with_objective(problem.value(x), at.rows))
    by_value |= with_objective(False, limits)
    rates = at.jacobian.matvec(probe(x, 0))
    by_rate = with_objective(~_is_finite(at.gradient), ~jnp.isfinite(rates))
    by_block = [
        jnp.full(block.size, ~_is_finite(block.pull_back(x, jnp.ones(block.size, x.dtype))))
        for block in problem.blocks
    ]
    by_gradient = jnp.concatenate([jnp.zeros(1, bool), *by_block])
    return jnp.where(jnp.any(by_value), by_value, jnp.where(jnp.any(by_rate), by_rate, by_gradient))


def _is_finite(vector: Array) -> Array:
    return jnp.all(jnp.isfinite(vector))
