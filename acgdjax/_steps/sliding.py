"""The sliding step: accelerated ascent on the subproblem's dual, by products and proxes alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import ROUNDING, count, divide, epsilon
from acgdjax._core.pytree import Record
from acgdjax._linalg.dense import cholesky, solve_factored
from acgdjax._steps.subproblem import Step, Subproblem

# A first-order method lets sliding stop at this residual beside the step's length, or after this
# many products. Tighter steps save few gradients.
ACCURACY, BUDGET = 2e-2, 500
# A ratio is noise below this multiple of its rounding error.
_RESOLVED = 100
# Backtracking allows this much for rounding, overshoots the curvature seen, and starts below the
# last estimate so that it can fall.
_SLACK, _OVERSHOOT, _OPTIMISM = 1.001, 1.5, 0.8


class Effort(Record):
    """How hard to try.

    Attributes:
        accuracy: The dual residual to reach, relative to the length of the step.
        budget: The most iterations. Zero skips the work, as finished lanes of a batch should.
        curvature: A guess of the dual's curvature with unit rows; at least 1.
    """

    accuracy: Array
    budget: Array
    curvature: Array


class _Dual(NamedTuple):
    """The dual problem. A force is the image of a dual vector in the space of the variables."""

    force: Callable[[Array], Array]
    displacement: Callable[[Array], Array]
    ascend: Callable[[Array, Array, Array], Array]
    compliance: Callable[[Array], Array]
    energy: Callable[[Array], Array]
    diagonal: Array
    softness: Array


class RowDual(NamedTuple):
    """A dual problem in the rows alone, as a function of the change in their multipliers.

    Attributes:
        rows: The linearised rows before any change.
        couple: How far a change lowers them.
        diagonal: That map's diagonal, or an estimate.
        energy: The squared length of the step, from a change and its image.
    """

    rows: Array
    couple: Callable[[Array], Array]
    diagonal: Array
    energy: Callable[[Array, Array], Array]


class _Ascent(NamedTuple):
    duals: Array
    force: Array
    ahead: Array
    force_ahead: Array
    momentum: Array
    curvature: Array
    iterations: Array
    converged: Array


def sliding_step(sub: Subproblem, multipliers: Array, effort: Effort) -> tuple[Step, Array]:
    """Solve `sub` from a guess of its multipliers. Also return the dual curvature found."""
    if sub.metric.ndim == 2:
        return _slide_in_dense_metric(sub, multipliers, effort)
    step = 1 / sub.metric

    def point(force: Array) -> Array:
        return sub.simple.prox(sub.center - step * (sub.gradient + force), step)

    if multipliers.size == 0:
        nothing = jnp.zeros_like(sub.center)
        return Step(point(nothing), multipliers, jnp.array(True), count(0)), effort.curvature
    dual = _Dual(
        force=sub.jacobian.rmatvec,
        displacement=lambda force: point(force) - sub.center,
        ascend=lambda duals, move, rates: _ascend_rows(
            sub, duals, sub.jacobian.matvec(move), rates
        ),
        compliance=lambda force: jnp.sum(step * force**2),
        energy=lambda move: jnp.sum(sub.metric * move**2),
        diagonal=sub.matrices.units(sub.jacobian.row_squares(step) + sub.softness),
        softness=sub.softness,
    )
    end = _maximise(dual, multipliers, dual.energy(sub.center), effort)
    work = 2 * end.iterations + 1
    return Step(point(end.force), end.duals, end.converged, work, end.force), end.curvature


def slide_on_rows(
    sub: Subproblem, given: RowDual, multipliers: Array, effort: Effort
) -> tuple[Array, Array, Array, Array]:
    """The multipliers, whether they converged, the iterations, and the dual curvature found."""
    dual = _Dual(
        force=lambda duals: jnp.stack([duals - multipliers, given.couple(duals - multipliers)]),
        displacement=lambda force: force,
        ascend=lambda duals, force, rates: _ascend_rows(sub, duals, given.rows - force[1], rates),
        compliance=lambda force: force[0] @ force[1],
        energy=lambda force: given.energy(force[0], force[1]),
        diagonal=given.diagonal + sub.softness,
        softness=sub.softness,
    )
    end = _maximise(dual, multipliers, jnp.sum(sub.metric * sub.center**2), effort)
    return end.duals, end.converged, end.iterations, end.curvature


def _slide_in_dense_metric(
    sub: Subproblem, multipliers: Array, effort: Effort
) -> tuple[Step, Array]:
    """The prox has no closed form in a dense metric, so it gets dual variables of its own."""
    m = multipliers.size
    factor = cholesky(sub.metric, len(sub.metric) * epsilon(sub.metric) * jnp.diag(sub.metric))
    inverse = solve_factored(factor, jnp.eye(len(factor), dtype=factor.dtype))
    rows = sub.jacobian.dense()
    steps = jnp.diag(inverse)

    def displacement(force: Array) -> Array:
        return -inverse @ (sub.gradient + force)

    def ascend(duals: Array, move: Array, rates: Array) -> Array:
        target = sub.center + move + duals[m:] / rates[m:]
        normal = rates[m:] * (target - sub.simple.prox(target, 1 / rates[m:]))
        ascended = _ascend_rows(sub, duals[:m], sub.jacobian.matvec(move), rates[:m])
        return jnp.concatenate([ascended, normal])

    dual = _Dual(
        force=lambda duals: duals[:m] @ rows + duals[m:],
        displacement=displacement,
        ascend=ascend,
        compliance=lambda force: force @ inverse @ force,
        energy=lambda move: jnp.sum(move**2 / steps),
        diagonal=jnp.concatenate([jnp.sum((rows @ inverse) * rows, axis=1) + sub.softness, steps]),
        softness=jnp.concatenate([sub.softness, jnp.zeros_like(steps)]),
    )
    target = sub.center - (sub.gradient + multipliers @ rows) / jnp.diag(sub.metric)
    normal = jnp.diag(sub.metric) * (target - sub.simple.prox(target, 1 / jnp.diag(sub.metric)))
    end = _maximise(dual, jnp.concatenate([multipliers, normal]), dual.energy(sub.center), effort)
    short = 1 / jnp.diag(sub.metric)
    point = sub.simple.prox(sub.center + displacement(end.force) + short * end.duals[m:], short)
    return Step(point, end.duals[:m], end.converged, 2 * end.iterations + 1), end.curvature


def _ascend_rows(sub: Subproblem, duals: Array, rows: Array, rates: Array) -> Array:
    rows -= sub.softness * duals
    above = jnp.where(sub.upper < jnp.inf, duals + rates * (rows - sub.upper), 0)
    below = jnp.where(sub.lower > -jnp.inf, duals + rates * (rows - sub.lower), 0)
    ascended = jnp.maximum(above, 0) + jnp.minimum(below, 0)
    return sub.matrices.positive_parts(ascended, above, jnp.sqrt(rates))


def _maximise(dual: _Dual, start: Array, reach: Array, effort: Effort) -> _Ascent:
    """FISTA with backtracking and gradient restarts, scaled by the dual Hessian's diagonal.

    `reach` is the energy of x itself, whose rounding no step can resolve.
    """
    rates = divide(1, dual.diagonal)
    noise = (ROUNDING * epsilon(reach)) ** 2
    floor = noise * reach

    def iterate(now: _Ascent) -> _Ascent:
        move = dual.displacement(now.force_ahead)
        duals = dual.ascend(now.ahead, move, rates / now.curvature)
        force = dual.force(duals)
        change = duals - now.ahead
        length = jnp.sum(dual.diagonal * change**2)
        size = noise * jnp.sum(dual.diagonal * duals**2)
        curvature_along = dual.compliance(force - now.force_ahead) + jnp.sum(
            dual.softness * change**2
        )
        # Below this length the ratio is rounding noise.
        seen = jnp.where(length > _RESOLVED**2 * size, divide(curvature_along, length), 0)
        accepted = ~(seen > _SLACK * now.curvature)
        target = effort.accuracy**2 * dual.energy(move) + floor
        converged = accepted & ~(length > target / now.curvature**2 + size)

        aligned = jnp.sum(dual.diagonal * change * (duals - now.duals)) >= 0
        momentum = jnp.where(accepted & aligned, now.momentum, 1)
        following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        push = (momentum - 1) / following
        duals, force = jnp.where(accepted, duals, now.duals), jnp.where(accepted, force, now.force)
        return _Ascent(
            duals,
            force,
            duals + push * (duals - now.duals),
            force + push * (force - now.force),
            following,
            jnp.where(accepted, now.curvature, _OVERSHOOT * seen),
            now.iterations + 1,
            converged,
        )

    force, one = dual.force(start), jnp.ones_like(effort.curvature)
    start = jnp.where(dual.diagonal > 0, start, 0)
    curvature = jnp.clip(_OPTIMISM * effort.curvature, 1, start.size)
    first = _Ascent(start, force, start, force, one, curvature, count(0), jnp.array(False))
    return lax.while_loop(lambda s: ~s.converged & (s.iterations < effort.budget), iterate, first)
