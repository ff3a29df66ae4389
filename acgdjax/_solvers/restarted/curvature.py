"""Metrics from the Hessian of the Lagrangian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._flat.blocks import Block
from acgdjax._flat.problem import Evaluation, FlatProblem, has_hessian
from acgdjax._linalg import pinv
from acgdjax._numerics import divide, epsilon, largest, probe, tiny

_ROUNDS = 4
_PROBES = 3

Terms = list[tuple[Block, Array]]


def dense_hessian(
    problem: FlatProblem, x: Array, weight: Array, multipliers: Array, sizes: Array
) -> Array:
    """The Hessian of `weight * f + multipliers @ c`.

    Functions with no second derivative are differenced, at points of X, in steps set by `sizes`.
    """
    smooth, rough = _curved_terms(problem, weight, multipliers)
    parts = [block.hessian(x, weights) for block, weights in smooth]
    if rough:
        parts.append(_differenced_hessian(problem, _gradient_of(rough), x, sizes))
    hessian = sum(parts[1:], parts[0])
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    # A row that is negative on the diagonal and at the level of rounding is a zero row.
    heights = jnp.max(jnp.abs(hessian), axis=1)
    real = (jnp.diag(hessian) > 0) | (heights > 100 * epsilon(x) * jnp.max(heights))
    return jnp.where(real & real[:, None], hessian, 0)


def differencing_calls(problem: FlatProblem) -> int:
    """The gradient calls that `dense_hessian` takes."""
    return 0 if has_hessian(problem) else problem.num_variables + 1


def updated_hessian(hessian: Array, move: Array, slope_change: Array) -> Array:
    """The BFGS update, after which `hessian @ move == slope_change`."""
    expected = hessian @ move
    seen, modelled = move @ slope_change, move @ expected
    return (
        hessian
        + jnp.outer(slope_change, divide(slope_change, seen))
        - jnp.outer(expected, divide(expected, modelled))
    )


def diagonal_metric(
    problem: FlatProblem, at: Evaluation, weight: Array, multipliers: Array, guess: Array
) -> tuple[Array, Array, int]:
    """A diagonal that equilibrates the Hessian, from a few of its products with random vectors.

    Also returns a lower bound on the Hessian's diagonal, and the gradient calls that it took.
    """
    x = at.point
    smooth, rough = _curved_terms(problem, weight, multipliers)
    exact = jax.linearize(_gradient_of(smooth), x)[1]
    base = _gradient_of(rough)(x)

    def product(direction: Array) -> tuple[Array, Array]:
        if not rough:
            return direction, exact(direction)
        size = epsilon(x) ** 0.4 * jnp.maximum(
            divide(largest(x * jnp.sqrt(guess)), largest(direction * jnp.sqrt(guess))),
            tiny(x) ** 0.25,
        )
        moved = problem.simple.project(x + size * direction)
        direction = (moved - x) / size
        return direction, exact(direction) + (_gradient_of(rough)(moved) - base) / size

    def sample(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        metric, squares, floor = state
        direction, image = product(probe(x, index) / jnp.sqrt(metric))
        image = jnp.where(jnp.isfinite(image), image, 0)
        floor = jnp.maximum(floor, divide(image**2, jnp.sum(jnp.abs(direction * image))))
        squares += image**2 / _PROBES
        complete = index % _PROBES == _PROBES - 1
        metric = jnp.where(complete & (squares > 0), jnp.sqrt(metric) * jnp.sqrt(squares), metric)
        return metric, jnp.where(complete, 0, squares), floor

    zeros = jnp.zeros_like(x)
    metric, _, floor = lax.fori_loop(0, _ROUNDS * _PROBES, sample, (guess, zeros, zeros))
    return (
        _fill_flat_entries(at, jnp.where(floor > 0, metric, 0)),
        floor,
        (_ROUNDS * _PROBES + 1) * bool(rough),
    )


def _fill_flat_entries(at: Evaluation, metric: Array) -> Array:
    """Give variables with no curvature the units that equilibrate the Jacobian."""

    def balance(_: Array, columns: Array) -> Array:
        norms = at.jacobian.column_squares(divide(1, at.jacobian.row_squares(1 / columns)))
        return jnp.where(norms > 0, jnp.sqrt(columns) * jnp.sqrt(norms), columns)

    columns = lax.fori_loop(0, _ROUNDS, balance, jnp.ones_like(metric))
    curved = metric > 0
    logs = jnp.log(jnp.where(curved, metric / columns, 1))
    level = jnp.exp(divide(jnp.sum(logs), jnp.sum(curved, dtype=metric.dtype)))
    return jnp.where(curved, metric, level * columns)


def _curved_terms(problem: FlatProblem, weight: Array, multipliers: Array) -> tuple[Terms, Terms]:
    terms = [term for term in problem.weighted_blocks(weight, multipliers) if not term[0].is_linear]
    return [t for t in terms if t[0].has_hessian], [t for t in terms if not t[0].has_hessian]


def _gradient_of(terms: Terms) -> Callable[[Array], Array]:
    return lambda x: sum((block.pull_back(x, w) for block, w in terms), jnp.zeros_like(x))


def _differenced_hessian(
    problem: FlatProblem, gradient: Callable[[Array], Array], x: Array, sizes: Array
) -> Array:
    lengths = epsilon(x) ** 0.4 * jnp.where(sizes > 0, sizes, 1e-3)
    lower, upper = problem.simple.bounds(x)
    lengths = jnp.where(upper - x >= jnp.minimum(lengths, x - lower), lengths, -lengths)

    def column(index: Array) -> tuple[Array, Array]:
        moved = problem.simple.project(x + lengths * (jnp.arange(x.size, dtype=jnp.int32) == index))
        return moved - x, gradient(moved)

    # The last index moves nothing, which gives the gradient at x.
    moves, gradients = lax.map(column, jnp.arange(x.size + 1, dtype=jnp.int32))
    moves, changes = moves[:-1], gradients[:-1] - gradients[-1]
    if problem.simple.is_separable:
        hessian = divide(changes, jnp.diag(moves)[:, None])
    else:  # projection bends the moves, and they may span only a face of X
        scaled = moves / lengths
        inverse = pinv(scaled, epsilon(x) ** 0.3)
        hessian = inverse @ (changes * lengths) @ inverse @ scaled / lengths / lengths[:, None]
    return (hessian + hessian.T) / 2
