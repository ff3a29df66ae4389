"""What happens at each accepted point, whatever the metric: residuals, records and verdicts."""

import jax.numpy as jnp
from jax import Array

from acgdjax._control import select
from acgdjax._flat.problem import Evaluation, FlatProblem
from acgdjax._numerics import count, default_tolerance, divide, epsilon, largest
from acgdjax._solvers.restarted.memory import Best, Memory, Restoration, Watch
from acgdjax._state import State
from acgdjax._status import Restart, Status
from acgdjax._steps.subproblem import Step, Subproblem
from acgdjax._termination.certificates import shows_infeasible, shows_unbounded
from acgdjax._termination.residuals import Assessment, assess
from acgdjax._termination.secant import Anchor, Secant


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
) -> tuple[State, Array]:
    """Make `at` the current point and the anchor of the next query. Also return the row sizes."""
    memory: Memory = state.carry
    weight = objective_weight(memory)
    pull = at.jacobian.rmatvec(step.multipliers)
    judged = assess(problem, at, step.multipliers, at.gradient + pull, memory.scales, decrement)
    slope, row_changes = weight * at.gradient + pull, at.jacobian.matvec(query - at.point)
    anchor = Anchor(
        at.point, at.value, at.gradient, at.rows, weight, step.multipliers, slope, row_changes
    )
    now = Best(at.point, judged.value, judged.violation, step.multipliers, judged.residuals)
    near = largest(at.point) <= 3 * jnp.maximum(largest(memory.watch.start), 1)
    found = (judged.residuals.feasibility <= 0.1 * default_tolerance(weight)) & (
        near | memory.restoration.active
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
        error=jnp.where(memory.restoration.active, jnp.inf, judged.residuals.worst),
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


def conclude_from_secant(state: State, secant: Secant) -> State:
    """The verdicts that need no step: `NONFINITE` and `NONCONVEX`."""
    first = state.stats.steps == 0
    hopeless = first | (state.carry.rejections >= 40)
    # A step that is itself NaN is the solver's failure, not the functions'.
    state = state.conclude(~first & ~jnp.isfinite(jnp.sum(secant.move)), Status.STALLED)
    state = state.conclude(~secant.finite & hopeless, Status.NONFINITE)
    return state.conclude(secant.concave & ~state.carry.fresh, Status.NONCONVEX)


def diagnose(
    problem: FlatProblem,
    state: State,
    at: Evaluation,
    step: Step,
    row_sizes: Array,
    is_flat: Array,
    patience: Array | int,
    failures: int,
) -> State:
    """On the last rung: look for `INFEASIBLE`, `UNBOUNDED` and `STALLED`, and steer restoration.

    `patience` idle steps are a stall, and `failures` unsolved subproblems in a row are trouble.
    """
    memory: Memory = state.carry
    watch = memory.watch
    unsolved = ~(state.error <= problem.tol)
    feasible = _is_feasible(state.residuals.feasibility)
    if problem.num_rows:
        proof = shows_infeasible(problem, at, step.multipliers, memory.scales.extent)
        state = state.conclude(
            proof & (state.residuals.feasibility > problem.tol), Status.INFEASIBLE
        )
    falling = feasible & (watch.idle == 0) & (state.value < watch.first_value)
    runaway = shows_unbounded(problem, at, step.point - at.point, is_flat, largest(watch.start))
    runaway &= state.lower_bound == -jnp.inf
    state = state.conclude(falling & runaway & memory.restoration.found, Status.UNBOUNDED)
    if problem.num_rows:
        state = _steer_restoration(problem, state, at, row_sizes, patience, failures, runaway)
    stalled = (state.carry.watch.idle >= patience) & (problem.tol > 0)
    return state.conclude(stalled & unsolved, Status.STALLED)


def _steer_restoration(
    problem: FlatProblem,
    state: State,
    at: Evaluation,
    row_sizes: Array,
    patience: Array | int,
    failures: int,
    runaway: Array,
) -> State:
    """Minimise the violation alone when steps cannot remove it: the minimiser's multipliers
    show infeasibility, and if it is feasible the solve goes on from there."""
    memory: Memory = state.carry
    old, idle = memory.restoration, memory.watch.idle
    feasible = _is_feasible(state.residuals.feasibility)
    gap = state.residuals.complementarity
    exploding = (gap > 1e8) & (gap < jnp.inf) & (state.stats.hessian_calls > 2)
    troubled = (idle >= patience // 2) | (memory.failures >= failures) | exploding
    # Far out, rounding hides any miss, so the search goes back to the start.
    rewind = runaway & ~old.found & ~old.spent
    enter = (rewind | (troubled & ~feasible & ~old.spent)) & state.running
    leave = old.active & ((feasible & old.found) | (idle >= patience)) & state.running
    active, switch = enter | (old.active & ~leave), enter | leave
    excess = problem.excess(at.rows)
    point = jnp.where(rewind, memory.watch.start, at.point)
    extent = jnp.where(rewind, jnp.abs(point), memory.scales.extent)
    sizes = at.jacobian.row_sums(memory.scales.extent) + row_sizes + jnp.abs(excess)
    sizes /= jnp.where(rewind, largest(at.point), 1)
    softness = jnp.where(enter, jnp.where(sizes > 0, sizes, 1) ** 2, active * old.softness)
    memory = memory.replace(
        # After a switch the next call repeats this point, under the other objective.
        query=jnp.where(switch, point, memory.query),
        anchor=memory.anchor.replace(row_changes=~switch * memory.anchor.row_changes),
        fresh=switch,
        scales=memory.scales.replace(extent=extent),
        restoration=Restoration(active, old.spent | enter, old.found, softness),
        watch=memory.watch.replace(
            idle=jnp.where(switch, 0, idle),
            records=jnp.where(switch, jnp.inf, memory.watch.records),
        ),
    )
    return state.replace(
        multipliers=jnp.where(
            switch & state.running, ~rewind * divide(excess, softness), state.multipliers
        ),
        restart=jnp.where(switch, count(Restart.FEASIBILITY), state.restart),
        error=jnp.where(enter, jnp.inf, state.error),
        carry=memory,
    )


def _is_feasible(feasibility: Array) -> Array:
    return feasibility <= default_tolerance(feasibility)


def _update_watch(watch: Watch, now: Best, judged: Assessment) -> Watch:
    feasible, error = _is_feasible(now.residuals.feasibility), now.residuals.worst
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
    comparable = feasible & _is_feasible(best.residuals.feasibility)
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
