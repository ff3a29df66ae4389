"""Krylov methods in constant memory, for right-hand sides that were scaled to about 1.

JAX's own solvers cover neither symmetric indefinite nor singular systems, and do not say whether
they converged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from acgdjax._core.numerics import PRODUCT_ROUNDING, by_precision, count, divide, epsilon

Operator = Callable[[Array], Array]

_RESTARTS = 3
# The relative residual to aim for (float64, float32). A flat valley holds a share of the side that
# is as small as its slope, and of the solution that is as large, so this is near rounding.
_GOAL = (1e-12, 5e-7)
# A true residual may be this many times the one that the recurrences reach.
_DRIFT = 10
# However large the solution, a residual above this share of the side leaves it too few digits.
_NEGLIGIBLE = (1e-7, 3e-4)


class _Minres(NamedTuple):
    """Pairs hold the previous item of a three-term recurrence, then the current one."""

    solution: Array
    residual: Array  # its norm, up to sign
    basis: tuple[Array, Array]
    coupling: Array
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    iterations: Array


class _Refinement(NamedTuple):
    solution: Array
    residual: Array
    iterations: Array
    rounds: Array


class _Conjugate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    is_curved: Array
    iterations: Array


class _LeastSquares(NamedTuple):
    residual: Array
    direction: Array
    slope: Array  # the squared norm of the gradient
    iterations: Array


def minres(product: Operator, side: Array, limit: Array) -> tuple[Array, Array]:
    """Solve a symmetric system (Paige and Saunders, 1975), and say whether that succeeded.

    The recurrence drifts from the true residual, so the latter is checked and restarted from.
    """
    goal = residual_goal(side)

    def unfinished(state: _Refinement) -> Array:
        within_budget = (state.iterations < limit) & (state.rounds < _RESTARTS)
        return (norm(state.residual) > _DRIFT * goal) & within_budget

    def refine(state: _Refinement) -> _Refinement:
        run = lax.while_loop(
            lambda run: (jnp.abs(run.residual) > goal) & (run.iterations < limit),
            lambda run: _minres_step(product, run),
            _minres_start(state.residual, state.iterations),
        )
        solution = state.solution + run.solution
        return _Refinement(solution, side - product(solution), run.iterations, state.rounds + 1)

    start = _Refinement(jnp.zeros_like(side), side, count(0), count(0))
    end = lax.while_loop(unfinished, refine, start)
    return end.solution, is_accepted(end.residual, side, end.solution)


def projected_cg(product: Operator, project: Operator, side: Array, limit: Array) -> Array:
    """Conjugate gradients within a subspace. They stop at a direction that has no curvature."""
    goal = residual_goal(side)

    def descend(state: _Conjugate) -> _Conjugate:
        direction, squares = state.direction, state.residual @ state.residual
        image = product(direction)
        curvature = direction @ image
        is_curved = curvature > (PRODUCT_ROUNDING * epsilon(side)) ** 2 * (direction @ direction)
        length = jnp.where(is_curved, squares / curvature, 0)
        # Projecting the whole residual keeps rounding from leading it out of the subspace.
        residual = project(state.residual - length * image)
        following = residual + (residual @ residual) / squares * direction
        solution = state.solution + length * direction
        return _Conjugate(solution, residual, following, is_curved, state.iterations + 1)

    return lax.while_loop(
        lambda state: (norm(state.residual) > goal) & state.is_curved & (state.iterations < limit),
        descend,
        _Conjugate(jnp.zeros_like(side), side, side, jnp.array(True), count(0)),
    ).solution


def is_accepted(residual: Array, side: Array, solution: Array) -> Array:
    """Whether a true residual is small enough to report its solution."""
    is_rounding = norm(residual) <= _DRIFT * residual_goal(jnp.concatenate([side, solution]))
    return is_rounding & is_negligible(residual, side)


def is_negligible(residual: Array, side: Array) -> Array:
    """Whether it is small beside the side."""
    return norm(residual) <= by_precision(side, *_NEGLIGIBLE) * norm(side) + _DRIFT * residual_goal(
        side
    )


def project_onto_range(
    forward: Operator, backward: Operator, side: Array, rank_tolerance: float, limit: int
) -> tuple[Array, Array]:
    """The part of `side` that a matrix of norm about 1 can reach, and whether it was found.

    This is conjugate gradients on the least-squares problem.
    """
    goal = residual_goal(side)

    def is_reached(state: _LeastSquares) -> Array:
        return norm(state.residual) <= goal

    def is_found(state: _LeastSquares) -> Array:
        return is_reached(state) | (jnp.sqrt(state.slope) <= rank_tolerance * norm(state.residual))

    def descend(state: _LeastSquares) -> _LeastSquares:
        image = forward(state.direction)
        residual = state.residual - state.slope / (image @ image) * image
        gradient = backward(residual)
        slope = gradient @ gradient
        direction = gradient + slope / state.slope * state.direction
        return _LeastSquares(residual, direction, slope, state.iterations + 1)

    gradient = backward(side)
    end = lax.while_loop(
        lambda state: ~is_found(state) & jnp.isfinite(state.slope) & (state.iterations < limit),
        descend,
        _LeastSquares(side, gradient, gradient @ gradient, count(0)),
    )
    return side - end.residual, is_found(end)


def residual_goal(side: Array) -> Array:
    """The residual to aim for. The second term covers a side that is nothing but rounding."""
    return by_precision(side, *_GOAL) * norm(side) + 4 * epsilon(side)


def _minres_start(side: Array, iterations: Array) -> _Minres:
    zeros, size = jnp.zeros_like(side), norm(side)
    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    basis = (zeros, divide(side, size))
    return _Minres(zeros, size, basis, zero, (zeros, zeros), (one, one), (zero, zero), iterations)


def _minres_step(product: Operator, run: _Minres) -> _Minres:
    """One Lanczos step, and one rotation to keep its tridiagonal matrix factored."""
    previous, current = run.basis
    image = product(current) - run.coupling * previous
    diagonal = image @ current
    image -= diagonal * current
    coupling = norm(image)

    far = run.sines[0] * run.coupling
    rotated = run.cosines[0] * run.coupling
    near = run.cosines[1] * rotated + run.sines[1] * diagonal
    lead = run.cosines[1] * diagonal - run.sines[1] * rotated
    pivot = jnp.hypot(lead, coupling)
    cosine, sine = lead / pivot, coupling / pivot

    direction = (current - far * run.directions[0] - near * run.directions[1]) / pivot
    return _Minres(
        solution=run.solution + cosine * run.residual * direction,
        residual=-sine * run.residual,
        basis=(current, divide(image, coupling)),
        coupling=coupling,
        directions=(run.directions[1], direction),
        cosines=(run.cosines[1], cosine),
        sines=(run.sines[1], sine),
        iterations=run.iterations + 1,
    )
