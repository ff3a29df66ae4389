"""The method of multipliers for kinks, around any method for smooth problems.

Each kink becomes its Moreau envelope, centred on a dual variable. A stage solves that smooth
problem roughly, and its slopes become the next duals. This is Rockafellar's proximal point method
on the dual. Its widths need not go to zero, so first-order steps keep their pace.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import when
from acgdjax._core.numerics import by_precision, count, divide
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._kinks.envelopes import Envelopes, typical_sizes
from acgdjax._kinks.families import Kinks
from acgdjax._results.status import Restart
from acgdjax._solvers.default.diagonal_metric import diagonal_metric
from acgdjax._solvers.default.method import Method, Report, Situation
from acgdjax._termination.kinks import is_beyond_doubt, with_distance, with_kinks, with_true_values
from acgdjax._termination.refutation import refute_by_probes
from acgdjax._termination.residuals import Assessment, Magnitudes, Scales, assess, infeasibility
from acgdjax._termination.secant import with_objective

# Residuals jump with each stage, so a solve has the patience of this many smooth ones.
_PATIENCE = 3
# A stage ends when its error is this share of the envelopes', and this share of its first.
_ACCURACY, _REDUCTION = 0.1, 0.5
# Rounding may not allow that, so after this many idle steps the envelopes' whole error will do.
_IDLE_STEPS = 30
# Widths start at this share of the sizes. Below the next (float64, float32) slopes are all noise.
_FIRST_BLUNTNESS, _LEAST_BLUNTNESS = 0.1, (1e-6, 1e-3)
# They shrink by this factor after a stage that did not cut the envelopes' error to this share.
_SHRINK, _SUFFICIENT_FALL = 0.3, 0.7
# Each stage keeps this share of the last one's sizes, since a kink at x = 0 has no other.
_SIZE_MEMORY = 0.5


class Measures(Record):
    """What the termination test needs to know of each variable.

    Attributes:
        forces: The size of the kinks' terms in the Lagrangian's gradient.
        own_forces: The same in that of f.
        curvature: That of all but the envelopes, whose own ends within a width.
    """

    forces: Array
    own_forces: Array
    curvature: Array


class AugmentedState(Record):
    """The method's own state. Lists have one entry for each family of kinks.

    Attributes:
        inner: The smooth method's state.
        duals: The centres of the envelopes.
        sizes: How far a typical move of x takes each argument across its kink.
        bluntness: The widths over the sizes.
        measures: The last that were taken.
        error: What the envelopes added to the residuals when the last stage ended.
        inner_errors: The smooth problem's largest residual, at this stage's first point and last.
    """

    inner: Any
    duals: list[Array]
    sizes: list[Array]
    bluntness: Array
    measures: Measures
    error: Array
    inner_errors: Array


class Augmented(NamedTuple):
    """For any problem that `inner` takes."""

    inner: Method

    def patience(self, steps: Array) -> Array | int:
        return _PATIENCE * self.inner.patience(steps)

    def smooth_curvature(self, state: AugmentedState, scales: Scales) -> Array:
        """The diagonal of the Hessian of all but the kinks."""
        return state.measures.curvature

    def start(
        self, problem: FlatProblem, x: Array, multipliers: Array, old: AugmentedState | None = None
    ) -> AugmentedState:
        unknown = jnp.full(2, jnp.inf, x.dtype)
        if old is not None:
            inner = self.inner.start(problem, x, multipliers, old.inner)
            return old.replace(inner=inner, inner_errors=unknown)
        kinks = Kinks(problem)
        zeros = zip(kinks.families, kinks.filled(0, per_kink=False), strict=True)
        return AugmentedState(
            inner=self.inner.start(problem, x, multipliers),
            duals=[family.atom.project(each) for family, each in zeros],
            sizes=typical_sizes(kinks, x, kinks.filled(1)),
            bluntness=jnp.full_like(problem.tol, _FIRST_BLUNTNESS),
            measures=Measures(*[jnp.zeros_like(x)] * 3),
            error=unknown[0],
            inner_errors=unknown,
        )

    def step(
        self, problem: FlatProblem, state: AugmentedState, situation: Situation
    ) -> tuple[AugmentedState, Report]:
        kinks, tol, (opening, last) = Kinks(problem), problem.tol, state.inner_errors
        envelopes = Envelopes(kinks, state.duals, [state.bluntness * each for each in state.sizes])
        smooth = envelopes.problem
        inner, report = self.inner.step(smooth, state.inner, situation._replace(error=last))
        below, multipliers = report.at, report.judged.multipliers
        x, weights = below.point, with_objective(situation.goal.weight, multipliers)
        magnitudes = Magnitudes.of(below, multipliers, report.judged.scales.extent)
        rough = _reassess(smooth, report, magnitudes, state.measures)
        last = jnp.where(report.accepted, rough.residuals.worst, last)
        opening = jnp.where(opening < jnp.inf, opening, last)

        at = with_true_values(problem, below)
        gap = jnp.abs(at.value - below.value) + jnp.abs(multipliers) @ jnp.abs(at.rows - below.rows)
        excess = problem.excess(at.rows)
        feasibility = infeasibility(excess, magnitudes)
        error = jnp.maximum(divide(gap, rough.scales.objective), feasibility)

        accuracy = jnp.where(situation.idle < _IDLE_STEPS, _ACCURACY, jnp.ones_like(tol))
        wanted = jnp.minimum(accuracy * jnp.minimum(error, 1), _REDUCTION * opening)
        is_solved = (error > tol / 2) & (last <= jnp.maximum(wanted, _ACCURACY * tol))
        # The first stage has no measures, and only the smooth method's own view to go by.
        is_near = report.judged.residuals.stationarity <= _ACCURACY
        ends = report.accepted & jnp.where(state.error == jnp.inf, is_near, is_solved)
        is_measured = ends | (report.accepted & (jnp.maximum(error, last) <= tol))

        def measure() -> tuple[Measures, Assessment, Array, Array]:
            """Old measures steer the stages, but a verdict needs those of this point."""
            planes = envelopes.planes(x)
            _, curvature, calls = diagonal_metric(planes, below, weights, jnp.ones_like(x))
            measures = Measures(*envelopes.forces(x, weights), curvature)
            judged = refute_by_probes(
                smooth, below, _reassess(smooth, report, magnitudes, measures)
            )
            return measures, judged, envelopes.doubt(x, weights), count(calls)

        unmeasured = (state.measures, rough, jnp.zeros_like(tol), count(0))
        measures, judged, doubt, calls = when(is_measured, measure, unmeasured)
        judged = with_distance(judged, gap, jnp.abs(at.value), doubt)
        judged = judged.replace(
            value=at.value + problem.simple.value(x),
            violation=jnp.linalg.norm(excess),
            residuals=judged.residuals.replace(feasibility=feasibility),
            lower_bound=jnp.where(is_measured, judged.lower_bound, -jnp.inf),
        )

        def planes_below() -> tuple[Evaluation, Array]:
            is_proof = is_beyond_doubt(envelopes.doubt(x, weights))
            return below.replace(rows=jnp.where(is_proof, below.rows, jnp.nan)), jnp.zeros_like(x)

        errors = jnp.stack([opening, last])
        state = state.replace(inner=inner, measures=measures, inner_errors=errors)

        def next_stage() -> AugmentedState:
            factor = jnp.where(error > _SUFFICIENT_FALL * state.error, _SHRINK, 1)
            kept = (_SIZE_MEMORY * each for each in state.sizes)
            return self.start(problem, x, multipliers, state).replace(
                duals=envelopes.slopes(x),
                sizes=list(map(jnp.maximum, typical_sizes(kinks, x, state.sizes), kept)),
                bluntness=jnp.maximum(factor * state.bluntness, by_precision(x, *_LEAST_BLUNTNESS)),
                error=error,
            )

        return when(ends, next_stage, state), report._replace(
            at=at,
            judged=judged,
            conclusive=report.conclusive & is_measured,
            concave=jnp.array(False),  # rounding its parts may bend a convex function
            work=report.work | {"gradient_calls": report.work["gradient_calls"] + calls},
            restart=jnp.where(ends, count(Restart.METRIC), count(report.restart)),
            below=planes_below,
        )


def _reassess(
    smooth: FlatProblem, report: Report, magnitudes: Magnitudes, measures: Measures
) -> Assessment:
    """Judge the smooth method's point by the kinks' forces, and not by the envelopes' curvature."""
    at, own = report.at, report.judged
    magnitudes = with_kinks(magnitudes, at.point, measures.forces, measures.own_forces)
    scales = own.scales.replace(curvature=measures.curvature)
    judged = assess(smooth, at, own.multipliers, scales, magnitudes)
    judged = judged.with_gap(own.residuals.complementarity * own.scales.objective)
    return judged.replace(scales=judged.scales.replace(curvature=own.scales.curvature))
