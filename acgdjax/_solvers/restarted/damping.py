"""How far a step in the dense metric may go: the damping, and the test of each trial point."""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._flat.problem import Evaluation, FlatProblem, has_linear_rows
from acgdjax._linalg import is_definite
from acgdjax._numerics import by_precision, divide, epsilon, largest
from acgdjax._solvers.restarted import review
from acgdjax._solvers.restarted.memory import Memory
from acgdjax._solvers.restarted.plan import Plan
from acgdjax._steps.units import Units
from acgdjax._termination.secant import Secant


def judge_trial(
    problem: FlatProblem, memory: Memory, at: Evaluation, secant: Secant
) -> tuple[Array, Array]:
    """The factor by which to shorten the step, 1 to accept it, and the next damping."""
    model = memory.model
    pending = (model.fraction > 0) & ~memory.fresh & secant.resolved & (memory.rejections < 20)
    seen = divide(secant.rise, model.fraction**2)
    modelled = model.bend + model.damping * model.length
    # The Lagrangian falls along the step while this is below 2.
    ratio = model.fraction * divide(seen, modelled)
    shrink = jnp.where(pending & (ratio > 1.8), jnp.clip(1 / ratio, 0.1, 0.5), 1)
    has_curved_rows = not has_linear_rows(problem)
    if has_curved_rows:
        shrink = jnp.where(
            pending & _overshoots_rows(problem, memory, at), jnp.minimum(shrink, 0.4), shrink
        )
    shrink = jnp.where(secant.finite, shrink, 0.5 / (1 + memory.rejections.astype(shrink.dtype)))

    missed = jnp.where(seen > 1.5 * model.bend, divide(seen - model.bend, model.length), 0)
    is_quadratic = jnp.abs(seen - model.bend) <= 1e-4 * modelled
    relief = jnp.where(is_quadratic & (not has_curved_rows), 1e-4, jnp.full_like(seen, 0.1))
    eased = jnp.where(model.fraction == 1, relief, 1) * model.damping
    eased = jnp.where(pending, jnp.maximum(eased, 0.5 * missed), eased)
    damping = jnp.where(shrink < 1, model.damping / shrink, eased)
    damping = jnp.where(memory.fresh, jnp.minimum(model.damping, 1e-2), damping)
    return shrink, jnp.clip(damping, by_precision(seen, 1e-10, 1e-4), 1e6)


def _overshoots_rows(problem: FlatProblem, memory: Memory, at: Evaluation) -> Array:
    """Whether much of the step lies beyond a row, whose curvature a zero multiplier can hide."""
    model = memory.model
    anchor = memory.anchor
    expected = (jnp.abs(problem.excess(anchor.rows + change)) for change in (0, anchor.row_changes))
    growth = jnp.abs(problem.excess(at.rows)) - jnp.maximum(*expected)
    growth -= epsilon(growth) ** 0.5 * at.jacobian.row_sums(memory.scales.extent)
    reach = model.fraction * jnp.sqrt(model.length * at.jacobian.row_squares(1 / model.flat_metric))
    return jnp.any(growth > 0.3 * reach)


def damping_metric(
    problem: FlatProblem, memory: Memory, at: Evaluation, curvature: Array, units: Units
) -> Array:
    """The diagonal metric in which the gradient makes a step about as long as x."""
    excess, weight = problem.excess(at.rows), review.objective_weight(memory)
    violation = largest(excess * units.rows)
    stiffness = largest(curvature * units.variables**2)
    force = jnp.maximum(weight * largest(at.gradient * units.variables), stiffness * violation)
    force = jnp.maximum(force, largest(divide(excess, memory.restoration.softness) / units.rows))
    length = jnp.maximum(largest(at.point / units.variables), violation)
    level = jnp.where(length > 0, divide(force, length), jnp.where(stiffness > 0, stiffness, force))
    return jnp.where(level > 0, level, jnp.where(stiffness > 0, stiffness, 1)) / units.variables**2


def convexify(
    hessian: Array, damping: Array, flat_metric: Array, plan: Plan
) -> tuple[Array, Array]:
    """A diagonal that makes the Hessian positive definite, and whether it was far from that."""
    diagonal = jnp.abs(jnp.diag(hessian))
    eps = epsilon(hessian)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        lift = state[0] * 10
        return lift, is_definite(hessian, damping + lift * (diagonal + eps**0.5 * flat_metric))

    # A dominant diagonal needs no factorization to show it.
    dominant = plan.large and jnp.all(2 * jnp.diag(hessian) >= jnp.sum(jnp.abs(hessian), axis=1))
    start = (jnp.asarray(eps, hessian.dtype), jnp.asarray(dominant))
    lift, _ = lax.while_loop(lambda state: ~state[1] & (state[0] < 1e6), attempt, start)
    return damping + lift * (diagonal + eps**0.5 * flat_metric), lift > 0.1
