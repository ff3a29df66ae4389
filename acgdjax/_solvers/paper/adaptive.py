"""What Algorithms 2 and 4 share: certificates after each step, and restarts with a larger L."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._audit.claim import Evidence
from acgdjax._core.control import select
from acgdjax._core.numerics import count, weigh
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._model.problem import Problem
from acgdjax._results.state import State
from acgdjax._results.status import Restart, Status
from acgdjax._solvers.base import Solver
from acgdjax._solvers.paper.curvature import Curvature, Sample
from acgdjax._solvers.paper.minorants import Minorants, Polyhedron
from acgdjax._solvers.paper.options import require_finite_gap
from acgdjax._solvers.paper.outer import Iteration, Outer, Stepper
from acgdjax._solvers.paper.review import conclude_infeasible, review, with_bound
from acgdjax._solvers.paper.updates import blend, rounding
from acgdjax._termination.residuals import Scales


class Gap(NamedTuple):
    """The value and violation of the mean, and the lower bound."""

    value: Array
    violation: Array
    bound: Array

    def refutes(self, radius: Array) -> Array:
        """Whether the value is so far below the bound that the multipliers outgrow `radius`."""
        noise = rounding(jnp.abs(self.value) + jnp.abs(self.bound))
        beyond = self.bound - self.value > weigh(self.violation, radius) / 2 + noise
        return (self.violation > 0) & beyond


class Transition(NamedTuple):
    """The cause of a restart or `Restart.NONE`, the L to restart with, and the radius r̃."""

    cause: Array
    smoothness: Array
    radius: Array


class Memory(Record):
    """A restart resets `outer`, whose first step then overwrites the means. The rest survives."""

    origin: Array
    outer: Outer
    minorants: Minorants
    polyhedron: Polyhedron | None
    sample: Sample
    curvature: Curvature
    radius: Array
    scales: Scales


class AdaptiveSolver(Solver):
    """A solver that searches for L, and stops on an absolute gap."""

    _is_audited = _needs_convexity = True

    if TYPE_CHECKING:
        # Subclasses declare the fields, each in the order of its own signature.
        def __getattr__(self, option: str) -> Any: ...

    def check(self, problem: Problem) -> None:
        require_finite_gap(problem, type(self).__name__)

    def start(self, problem: FlatProblem, x0: Array) -> State:
        convexity = problem.simple.strong_convexity(x0)
        memory = Memory(
            origin=x0,
            outer=Outer.start(problem, x0, self._stepper(problem, x0)),
            minorants=Minorants.blank(x0),
            polyhedron=self._polyhedron(problem, x0),
            sample=Sample.blank(problem, x0),
            curvature=Curvature(convexity, jnp.zeros_like(convexity)),
            radius=2 * jnp.asarray(self.feasibility_weight, x0.dtype),
            scales=Scales.start(x0),
        )
        smoothness = jnp.maximum(jnp.asarray(self.smoothness, x0.dtype), convexity)
        return State.start(problem, x0, memory).replace(smoothness=smoothness)

    def advance(self, problem: FlatProblem, state: State) -> State:
        memory: Memory = state.carry
        outer, last = memory.outer.advance(problem, state.smoothness, state.running)
        mean = problem.evaluate(outer.mean)
        memory = _estimate_curvature(problem, memory.replace(outer=outer), last.at, mean)
        memory, bound, matvecs = self._bound(problem, memory, last, state.lower_bound)

        point, multipliers = outer.answer(self.last_iterate)
        at = problem.evaluate(point) if self.last_iterate else mean
        step = last.at, outer.multipliers
        state, scales = review(problem, state, memory.scales, (at, multipliers), step)
        state = with_bound(state.conclude(last.refused, Status.STALLED), bound)
        proof = memory.minorants.show_infeasible(problem)
        state = conclude_infeasible(problem, state, proof, outer.mean_multipliers)
        calls = 2 + self._monitor_calls
        state = state.replace(
            error=self._error(problem, state, at),
            stats=state.stats.add(gradient_calls=calls, matvecs=last.step.matvecs + matvecs),
            carry=memory.replace(scales=scales),
        )
        value = mean.value + problem.simple.value(mean.point)
        gap = Gap(value, jnp.linalg.norm(problem.excess(mean.rows)), bound)
        return self._restart_if_due(problem, state, gap)

    def gap(self, state: State) -> Array:
        """The paper's certificate Δ(r̃): `value + r̃ * violation - lower_bound`."""
        return state.value - state.lower_bound + weigh(state.violation, self._radius(state))

    @property
    def _monitor_calls(self) -> int:
        """The call at the mean is the method's own, since it decides the restarts."""
        return int(self.last_iterate)

    def _evidence(self, problem: FlatProblem, state: State) -> Evidence:
        """The gap is absolute, and `_error` allows for the value's size."""
        size = jnp.maximum(1, jnp.abs(state.value))
        return Evidence(state.carry.scales.replace(objective=size), bounds_by_means=True)

    def _radius(self, state: State) -> Array:
        return state.carry.radius

    def _bound(
        self, problem: FlatProblem, memory: Memory, last: Iteration, previous: Array
    ) -> tuple[Memory, Array, Array]:
        """Average in the step's tangents. Also return F_low, and the products that it took."""
        outer, matvecs = memory.outer, count(0)
        tangents = Minorants.tangents(problem, last.at, outer.multipliers)
        means, polyhedron = blend(memory.minorants, tangents, last.share), memory.polyhedron
        bound = means.lower_bound(problem, outer.mass)
        if polyhedron is not None:
            polyhedron = polyhedron.add(problem, last.at, outer.multipliers, last.share)
            rows, matvecs = polyhedron.tightest_rows(
                problem, means.objective, outer.mean, ~last.refused
            )
            bound = jnp.maximum(bound, means._replace(rows=rows).lower_bound(problem, outer.mass))
        if self.best_bound:
            latest = tangents.lower_bound(problem, jnp.ones_like(bound))
            bound = jnp.maximum(jnp.maximum(bound, latest), previous)
        memory = memory.replace(minorants=means, polyhedron=polyhedron)
        return memory, jnp.where(last.refused, previous, bound), matvecs

    def _error(self, problem: FlatProblem, state: State, at: Evaluation) -> Array:
        """The larger of the gap and c times the violation."""
        weight = jnp.asarray(self.feasibility_weight, state.value.dtype)
        gap = state.value - state.lower_bound
        # With large multipliers, a violation within tol buys a value far below the optimum.
        bought = jnp.abs(state.multipliers) @ jnp.abs(problem.excess(at.rows))
        shortfall = jnp.maximum(bought, -gap) / (4 * jnp.maximum(1, jnp.abs(state.value)))
        return jnp.maximum(jnp.maximum(gap, weight * state.violation), shortfall)

    def _restart_if_due(self, problem: FlatProblem, state: State, gap: Gap) -> State:
        memory: Memory = state.carry
        change = self._transition(state.smoothness, memory.curvature, memory.radius, gap)
        solved = (problem.tol > 0) & (state.error <= problem.tol)
        due = (change.cause != Restart.NONE) & state.running & ~solved
        fresh = Outer.start(problem, memory.origin, self._stepper(problem, memory.origin))
        return state.replace(
            restart=jnp.where(due, change.cause, count(Restart.NONE)),
            smoothness=jnp.where(due, change.smoothness, state.smoothness),
            carry=memory.replace(outer=select(due, fresh, memory.outer), radius=change.radius),
        )

    def _stepper(self, problem: FlatProblem, x0: Array) -> Stepper:
        raise NotImplementedError

    def _polyhedron(self, problem: FlatProblem, x0: Array) -> Polyhedron | None:
        """The cuts of the FP gap, or `None` for the PD gap."""
        return None

    def _transition(
        self, smoothness: Array, curvature: Curvature, radius: Array, gap: Gap
    ) -> Transition:
        raise NotImplementedError


def _estimate_curvature(
    problem: FlatProblem, memory: Memory, query: Evaluation, mean: Evaluation
) -> Memory:
    sample, steps = Sample.of(problem, query), memory.outer.steps
    curvature = memory.curvature.observe(memory.sample, sample, steps > 1)
    curvature = curvature.observe(sample, Sample.of(problem, mean), steps > 0)
    return memory.replace(sample=sample, curvature=curvature)
