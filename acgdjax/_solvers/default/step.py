"""One step of a method, the verdicts on it, and the transition that it calls for."""

import jax.numpy as jnp
from jax import Array

from acgdjax._audit.corners import inside, may_have_pole
from acgdjax._core.control import once, select, when
from acgdjax._core.numerics import count
from acgdjax._flat.flat_problem import FlatProblem, has_linear_rows, is_quadratic
from acgdjax._results.state import State
from acgdjax._results.status import Restart, Status
from acgdjax._solvers.default.carry import Carry, Transition
from acgdjax._solvers.default.methods.method import Report, Situation
from acgdjax._solvers.default.policy import Policy
from acgdjax._solvers.default.probation import Probation
from acgdjax._solvers.default.progress import Best
from acgdjax._solvers.default.restoration import (
    Diagnosis,
    diagnose,
)
from acgdjax._steps.line_search import MOST_REFUSALS
from acgdjax._termination.certificates import is_far
from acgdjax._termination.refutation import (
    refute_by_probes,
    refute_by_record,
    reject_if_inflated,
    reject_if_too_far,
)
from acgdjax._termination.residuals import is_feasible

# A method is stuck when it has used one of this many parts of its patience.
_STUCK_PARTS = 3
# The second method goes on from the first one's point if its error is below this.
_USEFUL_ERROR = 0.1


def infeasible_status(problem: FlatProblem) -> Status:
    """The status of rows that cannot be met."""
    return Status.LOCALLY_INFEASIBLE if problem.is_local else Status.INFEASIBLE


def step(policy: Policy, index: int, problem: FlatProblem, state: State) -> State:
    """The state after a step of one method, with the `Transition` that is to follow."""
    carry: Carry = state.carry
    was_stuck = (carry.restoration.retries > 0) | (
        carry.restoration.is_spent & (problem.num_rows > 0)
    )
    situation = Situation(carry.scales, state.residuals.worst, carry.progress.idle, was_stuck)
    posed = carry.restoration.goal.pose(problem)
    own, report = policy.methods[index].step(posed, carry.states[index], situation)
    carry, on_edge = carry.with_state(index, own), None
    if index == 0 and may_have_pole(problem):
        is_first = (carry.restoration.start_value == jnp.inf) & (state.restart == Restart.NONE)
        on_edge = ~report.finite & is_first
        start = carry.restoration.start
        start = when(on_edge, lambda: inside(problem, start), start)
        carry = carry.replace(restoration=carry.restoration.replace(start=start))
    state, report = _excuse_concavity(problem, state.replace(carry=carry), report)
    other_end = jnp.where(report.accepted, state.point, report.at.point)
    state = _review(problem, state, report, on_edge)
    state, probation = _review_probation(policy, problem, state)
    follow = _hand_over_if_due if index + 1 < len(policy.methods) else _recover_if_stuck
    state = follow(policy, problem, state, report, on_edge)
    due = state.carry.transition
    due = due.replace(point=jnp.where(state.running, due.point, other_end), probation=probation)
    return state.replace(carry=state.carry.replace(transition=due))


def _excuse_concavity(problem: FlatProblem, state: State, report: Report) -> tuple[State, Report]:
    """f need be convex only where the rows hold, so a solve outside them first goes there."""
    if (
        problem.is_local
        or is_quadratic(problem)
        or not (problem.num_rows and has_linear_rows(problem))
    ):
        return state, report
    restoration = state.carry.restoration
    is_outside = ~is_feasible(state.residuals.feasibility) & ~restoration.is_spent
    is_excused = report.concave & is_outside
    # What the solve has seen out there proves nothing.
    state = state.replace(lower_bound=jnp.where(is_excused, -jnp.inf, state.lower_bound))
    return state, report._replace(
        concave=report.concave & ~is_excused, struggles=report.struggles | is_excused
    )


def _review(problem: FlatProblem, state: State, report: Report, on_edge: Array | None) -> State:
    """Try to refute an accepted point, make it the current one, and count the work."""
    carry: Carry = state.carry
    at, progress, restoration = report.at, carry.progress, carry.restoration
    may_end = report.accepted & report.conclusive & ~restoration.goal.is_restoration
    judged = refute_by_record(problem, at, report.judged, progress.best.value, progress.best.rows)
    judged = reject_if_too_far(at, judged, restoration.start)
    judged = reject_if_inflated(judged, restoration.start_value, restoration.retries > 0)
    judged = refute_by_probes(problem, at, judged, may_end)
    now = Best.of(at, judged)
    is_first = restoration.start_value == jnp.inf
    start_value = jnp.where(is_first, judged.value, restoration.start_value)
    # That of a matrix would cost one more decomposition.
    excess = judged.violation if problem.matrices else problem.excess(at.rows)
    advanced = progress.after(now, judged.scales.objective, excess)
    if report.narrows is not None:
        advanced = advanced.replace(idle=jnp.where(report.narrows, 0, advanced.idle))
    # Restoration gives the objective's kinks no weight, and so no planes that lie below them.
    bound = jnp.where(restoration.goal.is_restoration, -jnp.inf, judged.lower_bound)
    moved = now.into(state).replace(
        lower_bound=jnp.maximum(state.lower_bound, bound),
        carry=carry.replace(
            scales=judged.scales,
            progress=advanced,
            restoration=restoration.replace(start_value=start_value),
        ),
    )
    refused = carry.replace(progress=progress.replace(refusals=progress.refusals + 1))
    # Far out, rounding can pass for downward curvature.
    is_concave = report.concave & ~is_far(state.point, restoration.start) & (not problem.is_local)
    state = select(report.accepted, moved, state.replace(carry=refused))
    error = state.residuals.worst
    state = state.replace(
        error=jnp.where(may_end | (error > problem.tol), error, jnp.inf),
        smoothness=report.smoothness,
        restart=count(report.restart),
        stats=state.stats.add(**report.work),
    )
    is_hopeless = ~report.finite & (is_first | (progress.refusals >= MOST_REFUSALS))
    is_hopeless &= ~restoration.is_due  # that point is the solver's choice
    is_hopeless = is_hopeless if on_edge is None else is_hopeless & ~on_edge
    return state.conclude(is_hopeless, Status.NONFINITE).conclude(is_concave, Status.NONCONVEX)


def _review_probation(
    policy: Policy, problem: FlatProblem, state: State
) -> tuple[State, Probation | None]:
    """End the solve if the second method does not pay. A loop that is the user's has no limit."""
    carry: Carry = state.carry
    if carry.transition is None or carry.transition.probation is None:
        return state, None
    best, stats = carry.progress.best, state.stats
    probation = carry.transition.probation.after(best, carry.scales.objective, stats)
    probation = select(carry.method == 0, Probation.of(best, stats), probation)
    has_failed = probation.has_failed(stats, policy.cost_ratio) & ~(state.error <= problem.tol)
    return state.conclude(has_failed & (problem.tol > 0), Status.STALLED), probation


def _hand_over_if_due(
    policy: Policy, problem: FlatProblem, state: State, report: Report, on_edge: Array | None
) -> State:
    """The transition from the first method to the second."""
    carry: Carry = state.carry
    start = carry.restoration.start
    in_trouble = report.struggles | is_far(state.point, start)
    in_trouble = in_trouble if on_edge is None else in_trouble | on_edge
    due = policy.hands_over(state, problem.tol, carry.scales, carry.progress.idle, in_trouble)
    # Inexact steps can stray so far that rounding hides the way back.
    is_useful = state.residuals.worst < _USEFUL_ERROR
    if problem.is_local:  # where the residuals stay high for most of the way
        is_useful |= ~in_trouble
    x, multipliers = select(
        is_useful, (state.point, state.multipliers), (start, problem.multipliers0)
    )
    cause = jnp.where(due, count(Restart.METRIC), count(Restart.NONE))
    return _ask_for_restart(1, state, x, multipliers, cause)


def _recover_if_stuck(
    policy: Policy, problem: FlatProblem, state: State, report: Report, on_edge: Array | None
) -> State:
    """The verdicts of failure, and the transitions into and out of restoration."""
    carry: Carry = state.carry
    index, idle, restoration = len(policy.methods) - 1, carry.progress.idle, carry.restoration
    patience = policy.methods[index].patience(state.stats.steps)
    is_stuck = (_STUCK_PARTS * idle >= patience) | report.struggles
    is_stalled = (idle >= patience) | (carry.progress.refusals >= MOST_REFUSALS)
    is_open = ~(state.error <= problem.tol)
    is_suspect = (idle > 0) | is_stuck | is_far(state.point, restoration.start)
    is_suspect |= restoration.is_due | restoration.goal.is_restoration
    diagnosis = when(
        is_suspect & is_open & report.accepted,
        lambda: diagnose(problem, restoration, report, is_stuck, is_stalled),
        Diagnosis.healthy(restoration),
    )
    restoration = diagnosis.restoration
    state = state.replace(
        multipliers=jnp.where(diagnosis.is_infeasible, diagnosis.weights, state.multipliers),
        carry=carry.replace(restoration=restoration),
    )
    is_stalled &= is_open & (problem.tol > 0) & (diagnosis.restart == Restart.NONE)
    state = state.conclude(diagnosis.is_infeasible, infeasible_status(problem))
    state = state.conclude(diagnosis.is_unbounded, Status.UNBOUNDED)
    state = state.conclude(is_stalled, Status.STALLED)
    if problem.simple.has_cones:  # whose projection is too dear to make at every step
        x = when(restoration.is_due, lambda: restoration.first_point(problem), state.point)
    else:
        x = jnp.where(restoration.is_due, restoration.first_point(problem), state.point)
    cold, cause = jnp.zeros_like(state.multipliers), diagnosis.restart
    if on_edge is not None:
        x, cause = select(on_edge, (restoration.start, count(Restart.OVERFLOW)), (x, cause))
    return _ask_for_restart(index, state, x, cold, cause)


def _ask_for_restart(index: int, state: State, x: Array, multipliers: Array, cause: Array) -> State:
    """Have a method start afresh at `x`, unless the cause is `Restart.NONE`."""
    carry, is_due = state.carry, once((cause != Restart.NONE) & state.running)
    return state.replace(
        error=jnp.where(is_due, jnp.inf, state.error),
        restart=jnp.where(is_due, cause, state.restart),
        carry=carry.replace(
            method=jnp.where(is_due, count(index), carry.method),
            transition=Transition(is_due, x, multipliers),
        ),
    )
