"""What happens at each accepted point, whatever the metric: residuals and records."""

import jax.numpy as jnp
from jax import Array

from acgdjax._control import select, when
from acgdjax._flat.problem import Evaluation, FlatProblem
from acgdjax._numerics import count, default_tolerance, epsilon, largest
from acgdjax._solvers.restarted.memory import Best, Memory, Watch
from acgdjax._state import State
from acgdjax._status import Restart
from acgdjax._steps.subproblem import Step, Subproblem
from acgdjax._termination.residuals import Assessment, Magnitudes, assess, is_feasible
from acgdjax._termination.secant import Anchor, Secant

_REUSED_STEPS = 8
# An error within this multiple of the tolerance may pass at the next step.
_NEAR = 2


def objective_weight(memory: Memory) -> Array:
    """1, or 0 while only feasibility is sought."""
    return (~memory.restoration.active).astype(memory.query.dtype)


def pose_step(
    problem: FlatProblem, memory: Memory, at: Evaluation, center: Array, metric: Array
) -> Subproblem:
    """The subproblem, which drops the objective and softens the rows during restoration."""
    sub, weight = Subproblem.linearized(problem, at, center, metric), objective_weight(memory)
    return sub.replace(
        gradient=weight * sub.gradient,
        simple=sub.simple.scale_regularizer(weight),
        softness=memory.restoration.softness,
    )


def accept(
    problem: FlatProblem,
    state: State,
    at: Evaluation,
    step: Step,
    query: Array,
    decrement: Array | float = 0.0,
    frugal: bool = False,
) -> tuple[State, Array]:
    """Make `at` the current point and the anchor of the next query. Also return the row sizes.

    A `frugal` step may estimate the residuals, but then cannot end the solve.
    """
    memory: Memory = state.carry
    weight = objective_weight(memory)
    pull = at.jacobian.rmatvec(step.multipliers) if step.pull is None else step.pull
    measured, magnitudes = jnp.array(True), None
    if frugal:
        measured, magnitudes = _measure_if_due(problem, state, at, step)
        memory = memory.replace(magnitudes=magnitudes)
    judged = assess(
        problem, at, step.multipliers, at.gradient + pull, memory.scales, decrement, magnitudes
    )
    error = jnp.maximum(judged.residuals.worst, ~measured * _NEAR * problem.tol)
    slope, row_changes = weight * at.gradient + pull, at.jacobian.matvec(query - at.point)
    anchor = Anchor(
        at.point, at.value, at.gradient, at.rows, weight, step.multipliers, slope, row_changes
    )
    now = Best(at.point, judged.value, judged.violation, step.multipliers, judged.residuals)
    near = largest(at.point) <= 3 * jnp.maximum(largest(memory.watch.start), 1)
    found = (judged.residuals.feasibility <= 0.1 * default_tolerance(weight)) & (
        (near & measured) | memory.restoration.active
    )
    memory = memory.replace(
        restoration=memory.restoration.replace(
            found=memory.restoration.found | found | (problem.num_rows == 0)
        ),
        fresh=jnp.array(False),
        query=query,
        anchor=anchor,
        scales=judged.scales,
        watch=_update_watch(memory.watch, now, judged),
        failures=jnp.where(step.converged, 0, memory.failures + 1),
        rejections=count(0),
    )
    state = state.replace(
        **vars(now),
        error=jnp.where(memory.restoration.active, jnp.inf, error),
        lower_bound=jnp.maximum(state.lower_bound, judged.lower_bound),
        stats=state.stats.add(matvecs=step.matvecs + 4),
        carry=memory,
    )
    return state, judged.row_sizes


def reject(state: State, secant: Secant, shrink: Array) -> State:
    """Refuse the trial point, and try again at a fraction `shrink` of the way to it."""
    memory: Memory = state.carry
    anchor = memory.anchor
    memory = memory.replace(
        query=anchor.point + shrink * secant.move,
        anchor=anchor.replace(row_changes=shrink * anchor.row_changes),
        rejections=memory.rejections + 1,
    )
    cause = jnp.where(secant.finite, count(Restart.CURVATURE), count(Restart.OVERFLOW))
    return state.replace(restart=cause, carry=memory)


def _measure_if_due(
    problem: FlatProblem, state: State, at: Evaluation, step: Step
) -> tuple[Array, Magnitudes]:
    """Measure afresh at first, at intervals, and once the end is near."""
    memory: Memory = state.carry
    steps = state.stats.steps
    due = (steps < 3) | (steps % _REUSED_STEPS == 0) | (state.error <= _NEAR * problem.tol)
    extent = memory.scales.extent
    return due, when(due, lambda: Magnitudes.of(at, step.multipliers, extent), memory.magnitudes)


def _update_watch(watch: Watch, now: Best, judged: Assessment) -> Watch:
    feasible, error = is_feasible(now.residuals.feasibility), now.residuals.worst
    noise = (
        100 * epsilon(error) * jnp.abs(now.value)
        + 1e-3 * default_tolerance(error) * judged.scales.objective
    )
    measures = jnp.stack(
        [
            error,
            jnp.where(feasible, now.value, jnp.inf),
            jnp.where(feasible, jnp.inf, now.violation),
        ]
    )
    fell = measures + jnp.stack([0.1 * error, noise, 0.1 * now.violation]) < watch.records

    # Far from a solution the residuals all read about 1, and values tell points apart better.
    best = watch.best
    comparable = feasible & is_feasible(best.residuals.feasibility)
    comparable &= jnp.abs(now.value - best.value) > 1e4 * noise
    better = jnp.where(comparable, now.value < best.value, error <= best.residuals.worst)
    return Watch(
        best=select(better, now, best),
        records=jnp.where(fell, measures, watch.records),
        idle=jnp.where(jnp.any(fell), 0, watch.idle + 1),
        first_value=jnp.where(
            feasible & (watch.first_value == jnp.inf), now.value, watch.first_value
        ),
        start=watch.start,
    )
