"""What the solver does when it is stuck: restore feasibility, start again, or show why it cannot.

Restoration hands the same method another problem: least squares of the violations. Either that
finds a feasible point, or its multipliers show that there is none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import by_precision, count, default_tolerance, divide, largest, tiny
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem, has_matrices
from acgdjax._results.status import Restart
from acgdjax._solvers.default.methods.method import Report
from acgdjax._termination.certificates import (
    growth,
    is_far,
    shows_infeasible,
    shows_unbounded,
    violation_error,
)
from acgdjax._termination.residuals import is_feasible

# A point proves feasibility at this residual (float64, float32), far below the default tolerances,
# so that rows which conflict by about the tolerance do not pass.
_PROVEN = (1e-8, 2e-6)
# In float32 even the start may be so far out that rounding hides such a conflict, so the search for
# a proof begins at this share of it.
_NEARER = (1.0, 1e-2)
# A method that is stuck starts again from its point, where it measures the problem anew.
_MOST_RETRIES = 2
# Towards a local minimum each restoration after the first counts too, and may open a new way.
_LOCAL_RETRIES = 6
# There a row's size is that of a move of at least this share of the mean length.
_SHORTEST = 0.1
# The rows are weighed anew once their weights are off by this factor from each other.
_DRIFT = 1e4


class Goal(Record):
    """The `weight` and `softness` of the elastic problem that the method is given."""

    weight: Array
    softness: Array

    @classmethod
    def optimality(cls, problem: FlatProblem) -> "Goal":
        """The problem as it is stated."""
        return cls(jnp.ones_like(problem.tol), jnp.zeros_like(problem.lower))

    @property
    def is_restoration(self) -> Array:
        """Whether the objective is ignored."""
        return self.weight == 0

    def pose(self, problem: FlatProblem) -> FlatProblem:
        """That problem."""
        return problem.replace(weight=self.weight, softness=self.softness)


class Restoration(Record):
    """The record of the remedies.

    Attributes:
        goal: What the method minimises now.
        is_due: Whether restoration begins at the next point.
        is_spent: Whether it has begun. On a convex problem it runs at most once.
        is_proven: Whether it found a feasible point.
        start: The first point, or that feasible one.
        start_value: The value there.
        retries: How often the method has started again.
    """

    goal: Goal
    is_due: Array
    is_spent: Array
    is_proven: Array
    start: Array
    start_value: Array
    retries: Array

    @classmethod
    def begin(cls, problem: FlatProblem, x0: Array) -> "Restoration":
        """Before the first step."""
        unknown, no_rows = jnp.full_like(problem.tol, jnp.inf), jnp.array(not problem.num_rows)
        return cls(
            Goal.optimality(problem), jnp.array(False), no_rows, no_rows, x0, unknown, count(0)
        )

    def first_point(self, problem: FlatProblem) -> Array:
        """Where restoration begins after a solve has run far out."""
        return problem.simple.project(self._nearer_start)

    def is_too_far_for_proof(self, x: Array) -> Array:
        """Whether a proof at x would allow misses that fail the tolerance at the first point."""
        return by_precision(x, *_PROVEN) * growth(x, self._nearer_start) > default_tolerance(x)

    @property
    def _nearer_start(self) -> Array:
        return by_precision(self.start, *_NEARER) * self.start


class Diagnosis(NamedTuple):
    """The verdicts, and the `Restart` cause if the method is to start again.

    It does so from `restoration.first_point` if that is due, and otherwise from its own point.
    `weights` are those of the rows that show infeasibility.
    """

    restoration: Restoration
    is_infeasible: Array
    is_unbounded: Array
    restart: Array
    weights: Array

    @classmethod
    def healthy(cls, restoration: Restoration) -> "Diagnosis":
        """Nothing is wrong."""
        no, weights = jnp.array(False), jnp.zeros_like(restoration.goal.softness)
        return cls(restoration, no, no, count(Restart.NONE), weights)


def diagnose(
    problem: FlatProblem, old: Restoration, report: Report, is_stuck: Array, is_stalled: Array
) -> Diagnosis:
    """Examine an accepted point."""
    at, judged, restores = report.at, report.judged, old.goal.is_restoration
    feasibility, extent = judged.residuals.feasibility, judged.scales.extent
    runaway = shows_unbounded(problem, at, old.start, old.start_value - judged.value)
    runaway &= judged.lower_bound == -jnp.inf
    proof, weights = _shows_conflict(problem, old.goal, report, is_stalled)
    may_enter, most_retries = ~old.is_spent, _MOST_RETRIES
    if problem.is_local and problem.num_rows:  # where feasibility may be lost again
        runaway &= is_feasible(feasibility)
        may_enter, most_retries = ~restores & (old.retries < _LOCAL_RETRIES), _LOCAL_RETRIES

    # Far out, rounding hides any miss, so restoration goes back to the start.
    is_met, is_out = feasibility <= by_precision(feasibility, *_PROVEN), is_far(at.point, old.start)
    if not problem.is_local:  # where the point at which it begins does not decide what it finds
        is_out |= ~is_met & ~old.is_due & old.is_too_far_for_proof(at.point)
    is_lost = may_enter & ~(runaway & old.is_proven) & is_out & (runaway | is_stuck)
    enters = may_enter & ~is_lost & (old.is_due | (is_stuck & ~is_met))
    soft = _least_squares(problem, at, jnp.abs(at.point) if problem.is_local else extent)
    if problem.is_local and problem.num_rows:
        # Rows whose weights have drifted apart make a narrow valley, which may pass for a minimum.
        drift = divide(soft.softness, old.goal.softness, 1)
        is_stale = jnp.max(drift) > _DRIFT * jnp.min(drift)
        proof &= ~is_stale
        enters |= is_stale & is_stuck & ~is_met & (old.retries < _LOCAL_RETRIES)
    succeeds, leaves = restores & is_met, restores & (is_met | is_stalled)
    if has_matrices(problem):  # the barrier may drive x so far that their terms hide a conflict
        succeeds &= ~is_far(at.point, old.start)
    changes = is_lost | enters | leaves
    retries = is_stuck & ~changes & ~restores & (old.retries < most_retries)
    goal = select(leaves, Goal.optimality(problem), old.goal)
    restoration = Restoration(
        goal=select(enters, soft, goal),
        is_due=is_lost,
        is_spent=old.is_spent | enters,
        is_proven=old.is_proven | succeeds,
        start=jnp.where(succeeds, at.point, old.start),
        start_value=jnp.where(succeeds, judged.value, old.start_value),
        retries=old.retries + (retries | (enters & old.is_spent)),
    )
    return Diagnosis(
        restoration,
        is_infeasible=((feasibility > problem.tol) | is_stuck) & proof,
        is_unbounded=runaway & old.is_proven,
        restart=count(changes * Restart.FEASIBILITY.value + retries * Restart.SAFEGUARD.value),
        weights=weights,
    )


def _shows_conflict(
    problem: FlatProblem, goal: Goal, report: Report, is_stalled: Array
) -> tuple[Array, Array]:
    """Whether the rows cannot be met, and by which weights. Unless they are convex, only nearby."""
    if not problem.num_rows:
        return jnp.array(False), report.duals
    scales = report.judged.scales
    planes, curvature = report.below() if report.below else (report.at, scales.curvature)
    curvature = jnp.where(goal.is_restoration, curvature, 0)
    if not problem.is_local:
        # Any weights may be a proof. The barrier leaves some on slack rows, and one of those that
        # alone holds a variable spoils it, however small.
        is_slack = problem.matrices.shared(problem.priced(planes.rows, report.duals)) < 0
        candidates = jnp.stack([report.duals, jnp.where(is_slack, 0, report.duals)])
        near = scales.extent, curvature, goal.is_restoration
        proofs = jax.vmap(lambda w: shows_infeasible(problem, planes, w, *near))(candidates)
        return jnp.any(proofs), jnp.where(proofs[0], candidates[0], candidates[1])
    error = violation_error(goal.pose(problem), planes, scales.replace(curvature=curvature))
    tol = default_tolerance(error)
    is_least = error <= jnp.where(is_stalled, tol**0.5, tol)
    is_violated = ~is_feasible(report.judged.residuals.feasibility)
    return goal.is_restoration & is_least & is_violated, report.duals


def _least_squares(problem: FlatProblem, at: Evaluation, extent: Array) -> Goal:
    """The sum of the squared violations, each beside the size of its row."""
    excess, norms = jnp.abs(problem.excess(at.rows)), at.jacobian.row_sums(jnp.ones_like(extent))
    at_origin = norms * largest(divide(excess, norms))
    sizes = jnp.where(largest(extent) > 0, at.jacobian.row_sums(extent), at_origin) + excess
    if problem.is_local:  # where a row with hardly any terms would be all that the steps attend to
        sizes = jnp.maximum(sizes, _SHORTEST * norms * jnp.mean(divide(sizes, norms)))
    sizes = problem.matrices.units(sizes, at.rows)
    sizes = jnp.where(sizes > 0, jnp.minimum(sizes, 1 / tiny(sizes)), 1)
    return Goal(jnp.zeros_like(problem.tol), sizes**2)
