"""The default solver: one step of a method, the verdicts on it, and the transitions after it."""

import functools
from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit.claim import Evidence
from acgdjax._audit.corners import inside, may_have_pole
from acgdjax._core.control import select, when
from acgdjax._core.numerics import count, divide
from acgdjax._core.pytree import Record, static
from acgdjax._flat.flat_problem import FlatProblem, has_linear_rows, is_quadratic
from acgdjax._flat.layout import Layout
from acgdjax._flat.structure import Structure
from acgdjax._jaxpr.staging import is_traced
from acgdjax._kinks.face import Face
from acgdjax._kinks.families import has_kinks
from acgdjax._model.checks import require_choice
from acgdjax._model.problem import Problem
from acgdjax._results.state import State
from acgdjax._results.status import Restart, Status
from acgdjax._solvers.base import Solver, Stage, counted
from acgdjax._solvers.default.by_hand import ByHand
from acgdjax._solvers.default.lost_carry import advance_without_carry, has_lost_carry
from acgdjax._solvers.default.methods.active_set import ActiveSet
from acgdjax._solvers.default.methods.interior_point import InteriorPoint
from acgdjax._solvers.default.methods.method import KinkMethod, Report, Situation
from acgdjax._solvers.default.metrics.diagonal import diagonal_metric
from acgdjax._solvers.default.policy import Policy, choose
from acgdjax._solvers.default.progress import Best, Progress
from acgdjax._solvers.default.restoration import (
    Diagnosis,
    Restoration,
    diagnose,
)
from acgdjax._solvers.default.sparsity import find_structure
from acgdjax._steps.line_search import MOST_REFUSALS
from acgdjax._termination.certificates import is_far
from acgdjax._termination.refutation import (
    refute_by_probes,
    refute_by_record,
    reject_if_inflated,
    reject_if_too_far,
)
from acgdjax._termination.residuals import Scales, is_feasible
from acgdjax._termination.secant import with_objective

# A method is stuck when it has used one of this many parts of its patience.
_STUCK_PARTS = 3
# The second method goes on from the first one's point if its error is below this.
_USEFUL_ERROR = 0.1
_CONCLUSIVE = [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED]


class Carry(Record):
    """The default solver's `State.carry`.

    Attributes:
        method: The index of the method in use.
        states: Each method's own state.
        scales: The problem's units.
        progress: The best point, and the count of idle steps.
        restoration: The record of the remedies for a method that is stuck.
        structure: The problem's, for the steps of a loop that the user owns.
    """

    method: Array
    states: tuple[Any, ...]
    scales: Scales
    progress: Progress
    restoration: Restoration
    structure: Structure | None = static()

    def with_state(self, index: int, own: Any) -> "Carry":
        """Replace one method's state."""
        return self.replace(states=(*self.states[:index], own, *self.states[index + 1 :]))


class RestartedACGD(Solver):
    """The default solver: accelerated, quasi-Newton, interior-point and active-set steps.

    It needs no constants and no bounded domain, and stops on the optimality conditions. With
    `auto` a small problem is solved by Newton's method. A larger one starts with steps that
    need only gradients, and changes method when that pays.

    Args:
        metric: The norm of the step: `"identity"` or `"diagonal"` for the accelerated method,
            `"limited_memory"` for BFGS from the last moves, `"dense"` for Newton's, or `"auto"`.
        step: How a step is solved: `"sliding"` (products with the Jacobian), `"exact"`
            (factorizations) or `"auto"`.
        jacobian: `"dense"` forms the Jacobian of each constraint function, `"matrix_free"` only
            multiplies by it, and `"auto"` chooses by size.
    """

    metric: str = static(default="auto")
    step_method: str = static(default="auto")
    jacobian: str = static(default="auto")
    _is_audited = True

    def __init__(self, metric: str = "auto", step: str = "auto", jacobian: str = "auto") -> None:
        metrics = ("auto", "identity", "diagonal", "limited_memory", "dense")
        require_choice(metric, "metric", metrics)
        require_choice(step, "step", ("auto", "sliding", "exact"))
        require_choice(jacobian, "jacobian", ("auto", "dense", "matrix_free"))
        self._set(metric=metric, step_method=step, jacobian=jacobian)

    def __repr__(self) -> str:
        options = f"metric={self.metric!r}, step={self.step_method!r}, jacobian={self.jacobian!r}"
        return f"RestartedACGD({options})"

    def start(self, problem: FlatProblem, x0: Array) -> State:
        state = State.start(problem, x0)
        states = tuple(
            each.start(problem, x0, state.multipliers) for each in self._policy(problem).methods
        )
        progress, restoration = Progress.start(state), Restoration.begin(problem, x0)
        carry = Carry(count(0), states, Scales.start(x0), progress, restoration, problem.structure)
        return state.replace(carry=carry)

    def advance(self, problem: FlatProblem, state: State) -> State:
        if has_lost_carry(state):
            return advance_without_carry(self, problem, state)
        policy = self._policy(problem)
        steps = [functools.partial(_step, policy, i, problem) for i in range(len(policy.methods))]
        return lax.switch(state.carry.method, steps, state)

    def finish(self, problem: FlatProblem, state: State) -> State:
        """Unless the last point is the answer or the evidence, return the best one."""
        if has_lost_carry(state):
            return state
        conflicts = state.status == _infeasible(problem)
        stands = conflicts | jnp.isin(state.status, count(_CONCLUSIVE))
        state = select(stands, state, state.carry.progress.best.into(state))
        weights = divide(state.multipliers, jnp.sum(jnp.abs(state.multipliers)))
        return state.replace(
            multipliers=jnp.where(conflicts, weights, state.multipliers),
            lower_bound=jnp.where(state.status == Status.NONCONVEX, -jnp.inf, state.lower_bound),
        )

    def _stages(self, problem: FlatProblem) -> list[Stage]:
        policy = self._policy(problem)

        def stage(index: int) -> Stage:
            return Stage(
                lambda problem, state: counted(_step(policy, index, problem, state)),
                lambda state: state.carry.method == index,
                is_fallback=index > 0,
            )

        return [stage(index) for index in range(len(policy.methods))]

    def _by_hand(
        self, problem: Problem, layout: Layout, state: State | None
    ) -> tuple[Solver, Structure | None]:
        structure = find_structure(problem, layout) if self._uses_structure else None
        if state is not None and not has_lost_carry(state):
            # A state that began dense stays so. Traced indices are taken to be those of `init`.
            is_kept = state.carry.structure is None or (structure is None and is_traced(problem))
            structure = state.carry.structure if is_kept else structure
        return ByHand(self), structure

    def _blank_face(self, problem: FlatProblem) -> Face | None:
        return Face.blank(problem) if has_kinks(problem) else None

    def _evidence(self, problem: FlatProblem, state: State) -> Evidence:
        if has_lost_carry(state):
            return Evidence(_measured_anew(problem, state), self._blank_face(problem))
        methods, carry = self._policy(problem).methods, state.carry
        index, states, scales = carry.method, carry.states, carry.scales
        is_dense = methods[-1].forms_hessian and not problem.structure
        evidence = Evidence(
            scales,
            is_definite=isinstance(methods[0], ActiveSet) & (index == 0),  # it tests its pivots
            has_factorized=index == len(methods) - 1 if is_dense else None,
        )
        if problem.is_local:
            first, posed = methods[0], carry.restoration.goal.pose(problem)
            bends = (
                first.bends(posed, states[0], scales) if isinstance(first, InteriorPoint) else None
            )
            evidence = evidence._replace(posed=posed, bends=bends)
        if not has_kinks(problem):
            return evidence
        found, curvature = cast(KinkMethod, methods[0]).face(
            problem, states[0], state.point, scales
        )
        face = Face.of(problem, (state.point, state.multipliers), found, curvature)
        return evidence._replace(scales=scales.replace(curvature=curvature), face=face)

    @property
    def _uses_structure(self) -> bool:
        return self.metric == self.jacobian == "auto" and self.step_method != "sliding"

    def _policy(self, problem: FlatProblem) -> Policy:
        return choose(problem, self.metric, self.step_method, self.jacobian)


def _infeasible(problem: FlatProblem) -> Status:
    return Status.LOCALLY_INFEASIBLE if problem.is_local else Status.INFEASIBLE


def _measured_anew(problem: FlatProblem, state: State) -> Scales:
    """Those of a state that has no carry to keep them in."""
    x, size = state.point, jnp.abs(state.value)
    at, weights = problem.evaluate(x, True), with_objective(jnp.ones_like(size), state.multipliers)
    curvature = diagonal_metric(problem, at, weights, jnp.ones_like(x))[1]
    return Scales(jnp.abs(x), curvature, size, size)


def _step(policy: Policy, index: int, problem: FlatProblem, state: State) -> State:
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
    state = _review(problem, state, report, on_edge)
    if index + 1 < len(policy.methods):
        return _hand_over_if_due(policy, problem, state, report, on_edge)
    return _recover_if_stuck(policy, problem, state, report, on_edge)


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
    advanced = progress.after(now, judged.scales.objective, problem.excess(at.rows))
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
    return _restart(policy, 1, problem, state, x, multipliers, cause)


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
        multipliers=jnp.where(diagnosis.is_infeasible, report.duals, state.multipliers),
        carry=carry.replace(restoration=restoration),
    )
    is_stalled &= is_open & (problem.tol > 0) & (diagnosis.restart == Restart.NONE)
    state = state.conclude(diagnosis.is_infeasible, _infeasible(problem))
    state = state.conclude(diagnosis.is_unbounded, Status.UNBOUNDED)
    state = state.conclude(is_stalled, Status.STALLED)
    x = jnp.where(restoration.is_due, restoration.first_point(problem), state.point)
    cold, cause = jnp.zeros_like(state.multipliers), diagnosis.restart
    if on_edge is not None:
        x, cause = select(on_edge, (restoration.start, count(Restart.OVERFLOW)), (x, cause))
    return _restart(policy, index, problem, state, x, cold, cause)


def _restart(
    policy: Policy,
    index: int,
    problem: FlatProblem,
    state: State,
    x: Array,
    multipliers: Array,
    cause: Array,
) -> State:
    """Start a method afresh at `x`, unless the cause is `Restart.NONE`."""
    carry: Carry = state.carry
    own = policy.methods[index].start(problem, x, multipliers, carry.states[index])
    carry = carry.with_state(index, own).replace(
        method=count(index),
        scales=select(jnp.all(x == state.point), carry.scales, Scales.start(x)),
        progress=carry.progress.afresh(),
    )
    restarted = state.replace(error=jnp.full_like(state.error, jnp.inf), restart=cause, carry=carry)
    return select((cause != Restart.NONE) & state.running, restarted, state)
