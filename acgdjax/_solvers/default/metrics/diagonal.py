"""A diagonal that equilibrates the Lagrangian's Hessian, from its products with random vectors.

The method is Bradley and Murray's matrix-free equilibration.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import divide, epsilon, largest, probe, tiny
from acgdjax._flat.flat_problem import Evaluation, FlatProblem, curved_terms, gradient_of
from acgdjax._solvers.default.metrics.hessians import DIFFERENCE_POWER

# Each round halves the error in the logarithm of the diagonal, from the mean of a few probes.
_ROUNDS, _PROBES = 4, 3


def diagonal_metric(
    problem: FlatProblem, at: Evaluation, weights: Array, guess: Array
) -> tuple[Array, Array, int]:
    """The diagonal, a lower bound on the Hessian's own, and the gradient calls that they took."""
    x = at.point
    smooth, rough = curved_terms(problem, weights)
    exact = jax.linearize(gradient_of(smooth), x)[1]
    base = gradient_of(rough)(x)

    def product(direction: Array) -> tuple[Array, Array]:
        if not rough:
            return direction, exact(direction)
        size = epsilon(x) ** DIFFERENCE_POWER * jnp.maximum(
            divide(largest(x * jnp.sqrt(guess)), largest(direction * jnp.sqrt(guess))),
            jnp.sqrt(jnp.sqrt(tiny(x))),
        )
        moved = problem.simple.project(x + size * direction)
        direction = (moved - x) / size
        return direction, exact(direction) + (gradient_of(rough)(moved) - base) / size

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
