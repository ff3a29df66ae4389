"""The default solver: its options, and its side of the solver protocol."""

import functools
from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit.claim import Evidence
from acgdjax._core.control import select
from acgdjax._core.numerics import count, divide
from acgdjax._core.pytree import static
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.layout import Layout
from acgdjax._flat.structure import Structure
from acgdjax._jaxpr.staging import is_traced
from acgdjax._kinks.face import Face
from acgdjax._kinks.families import has_kinks
from acgdjax._model.checks import require_choice
from acgdjax._model.problem import Problem
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._solvers.base import Solver, Stage
from acgdjax._solvers.default.by_hand import ByHand
from acgdjax._solvers.default.carry import Carry
from acgdjax._solvers.default.lost_carry import advance_without_carry, has_lost_carry
from acgdjax._solvers.default.methods.active_set import ActiveSet
from acgdjax._solvers.default.methods.interior_point import InteriorPoint
from acgdjax._solvers.default.methods.method import KinkMethod
from acgdjax._solvers.default.metrics.diagonal import diagonal_metric
from acgdjax._solvers.default.policy import Policy, choose
from acgdjax._solvers.default.progress import Progress
from acgdjax._solvers.default.restoration import (
    Restoration,
)
from acgdjax._solvers.default.sparsity import find_structure
from acgdjax._solvers.default.stages import stage_of, step_and_restart
from acgdjax._solvers.default.step import infeasible_status
from acgdjax._termination.residuals import Scales
from acgdjax._termination.secant import with_objective

_CONCLUSIVE = [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED]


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
    _is_audited = _takes_matrices = True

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
        shared = Scales.start(x0), progress, restoration
        return state.replace(carry=Carry(count(0), states, *shared, None, problem.structure))

    def advance(self, problem: FlatProblem, state: State) -> State:
        if has_lost_carry(state):
            return advance_without_carry(self, problem, state)
        policy = self._policy(problem)
        steps = [
            functools.partial(step_and_restart, policy, index, problem)
            for index in range(len(policy.methods))
        ]
        return lax.switch(state.carry.method, steps, state)

    def finish(self, problem: FlatProblem, state: State) -> State:
        """Unless the last point is the answer or the evidence, return the best one."""
        if has_lost_carry(state):
            return state
        conflicts = state.status == infeasible_status(problem)
        stands = conflicts | jnp.isin(state.status, count(_CONCLUSIVE))
        state = select(stands, state, state.carry.progress.best.into(state))
        weights = divide(state.multipliers, jnp.sum(jnp.abs(state.multipliers)))
        return state.replace(
            multipliers=jnp.where(conflicts, weights, state.multipliers),
            lower_bound=jnp.where(state.status == Status.NONCONVEX, -jnp.inf, state.lower_bound),
        )

    def _stages(self, problem: FlatProblem) -> list[Stage]:
        policy = self._policy(problem)
        return [stage_of(policy, index) for index in range(len(policy.methods))]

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
        index, states, scales = carry.last_method, carry.states, carry.scales
        evidence = Evidence(
            scales,
            is_definite=isinstance(methods[0], ActiveSet) and index == 0,  # it tests its pivots
            has_factorized=methods[-1].forms_hessian
            and not problem.structure
            and index == len(methods) - 1,
            guesses_curvature=not methods[0].forms_hessian,
            witness=carry.transition and carry.transition.point,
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


def _measured_anew(problem: FlatProblem, state: State) -> Scales:
    """Those of a state that has no carry to keep them in."""
    x, size = state.point, jnp.abs(state.value)
    at, weights = problem.evaluate(x, True), with_objective(jnp.ones_like(size), state.multipliers)
    curvature = diagonal_metric(problem, at, weights, jnp.ones_like(x))[1]
    return Scales(jnp.abs(x), curvature, size, size)
