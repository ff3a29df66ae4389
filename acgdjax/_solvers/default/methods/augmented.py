"""Kinks as a sequence of smooth problems, where the interior-point method does not apply.

Each kink becomes its Moreau envelope, centred on a dual variable. A stage solves that smooth
problem roughly, and its slopes become the next duals. This is Rockafellar's proximal point method
on the dual. Its widths need not go to zero, so first-order steps keep their pace.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import when
from acgdjax._core.numerics import ROUNDING, by_precision, count, divide, epsilon
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._kinks.envelopes import Envelopes
from acgdjax._kinks.families import Kinks
from acgdjax._results.status import Restart
from acgdjax._solvers.default.methods.method import (
    IDLE_STEPS,
    MEMORY,
    Found,
    Method,
    Report,
    Situation,
)
from acgdjax._solvers.default.metrics.diagonal import diagonal_metric
from acgdjax._termination.kinks import is_convex_nearby, with_distance, with_kinks, with_true_values
from acgdjax._termination.refutation import refute_by_probes
from acgdjax._termination.residuals import Assessment, Magnitudes, Scales, assess, violations

# Residuals jump with each stage, so a solve has the patience of this many smooth ones.
_PATIENCE = 3
# A stage ends when its error is this share of the envelopes', and this share of its first.
_ACCURACY, _REDUCTION = 0.1, 0.5
# Widths start at this share of the sizes. Below the next (float64, float32) slopes are all noise.
_FIRST_SMOOTHING, _LEAST_SMOOTHING = 0.1, (1e-6, 1e-3)
# They shrink by this factor after a stage that did not cut the envelopes' error to this share.
_SHRINK, _SUFFICIENT_FALL = 0.3, 0.7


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
        smoothing: The widths over the sizes.
        measures: The last that were taken.
        error: What the envelopes added to the residuals when the last stage ended.
        inner_errors: The smooth problem's largest residual, at this stage's first point and last.
    """

    inner: Any
    duals: list[Array]
    sizes: list[Array]
    smoothing: Array
    measures: Measures
    error: Array
    inner_errors: Array


class Augmented(NamedTuple):
    """For any problem that `inner` takes."""

    inner: Method

    def patience(self, steps: Array) -> Array | int:
        return _PATIENCE * self.inner.patience(steps)

    @property
    def forms_hessian(self) -> bool:
        return self.inner.forms_hessian

    def face(self, problem: FlatProblem, state: AugmentedState, x: Array, scales: Scales) -> Found:
        envelopes = _envelopes(problem, state)
        duals, rounding = envelopes.slopes(x), ROUNDING**2 * epsilon(x)
        pairs = zip(Kinks(problem).families, duals, strict=True)
        active = [family.cone.margins(dual) > rounding for family, dual in pairs]
        return (duals, active, state.sizes), state.measures.curvature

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
            duals=[family.cone.project(each) for family, each in zeros],
            sizes=kinks.typical_sizes(x, kinks.filled(1)),
            smoothing=jnp.full_like(problem.tol, _FIRST_SMOOTHING),
            measures=Measures(*[jnp.zeros_like(x)] * 3),
            error=unknown[0],
            inner_errors=unknown,
        )

    def step(
        self, problem: FlatProblem, state: AugmentedState, situation: Situation
    ) -> tuple[AugmentedState, Report]:
        kinks, tol, (opening, last) = Kinks(problem), problem.tol, state.inner_errors
        envelopes = _envelopes(problem, state)
        smooth = envelopes.problem
        inner, report = self.inner.step(smooth, state.inner, situation._replace(error=last))
        below, multipliers = report.at, report.judged.multipliers
        x, weights = below.point, problem.weights(multipliers)
        magnitudes = Magnitudes.of(problem, below, multipliers, report.judged.scales.extent)
        rough = _reassess(smooth, report, magnitudes, state.measures)
        last = jnp.where(report.accepted, rough.residuals.worst, last)
        opening = jnp.where(opening < jnp.inf, opening, last)

        at = with_true_values(problem, below)
        gap = jnp.abs(at.value - below.value) + jnp.abs(multipliers) @ jnp.abs(at.rows - below.rows)
        excess, feasibility = violations(problem, at.rows, magnitudes)
        error = jnp.maximum(divide(gap, rough.scales.objective), feasibility)

        # Rounding may not allow the accuracy, so in the end the envelopes' whole error will do.
        accuracy = jnp.where(situation.idle < IDLE_STEPS, _ACCURACY, jnp.ones_like(tol))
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
            forces = envelopes.forces(x, weights)
            measures = Measures(forces[0], forces[1], curvature)
            judged = refute_by_probes(
                smooth, below, _reassess(smooth, report, magnitudes, measures)
            )
            return measures, judged, envelopes.concavity(x, weights), count(calls)

        unmeasured = (state.measures, rough, jnp.zeros_like(tol), count(0))
        measures, judged, concavity, calls = when(is_measured, measure, unmeasured)
        judged = with_distance(judged, gap, jnp.abs(at.value), concavity)
        judged = judged.replace(
            value=at.value + problem.simple.value(x),
            violation=jnp.linalg.norm(excess),
            residuals=judged.residuals.replace(feasibility=feasibility),
            lower_bound=jnp.where(is_measured, judged.lower_bound, -jnp.inf),
        )

        def planes_below() -> tuple[Evaluation, Array]:
            is_proof = is_convex_nearby(envelopes.concavity(x, weights))
            return below.replace(rows=jnp.where(is_proof, below.rows, jnp.nan)), jnp.zeros_like(x)

        errors = jnp.stack([opening, last])
        state = state.replace(inner=inner, measures=measures, inner_errors=errors)

        def next_stage() -> AugmentedState:
            factor = jnp.where(error > _SUFFICIENT_FALL * state.error, _SHRINK, 1)
            kept = (MEMORY * each for each in state.sizes)
            return self.start(problem, x, multipliers, state).replace(
                duals=envelopes.slopes(x),
                sizes=list(map(jnp.maximum, kinks.typical_sizes(x, state.sizes), kept)),
                smoothing=jnp.maximum(factor * state.smoothing, by_precision(x, *_LEAST_SMOOTHING)),
                error=error,
            )

        return when(ends, next_stage, state), report._replace(
            at=at,
            judged=judged,
            conclusive=report.conclusive & is_measured,
            concave=jnp.array(False),  # smoothing its parts may make a convex function sag
            work=report.work | {"gradient_calls": report.work["gradient_calls"] + calls},
            restart=jnp.where(ends, count(Restart.METRIC), count(report.restart)),
            below=planes_below,
        )


def _envelopes(problem: FlatProblem, state: AugmentedState) -> Envelopes:
    return Envelopes(Kinks(problem), state.duals, [state.smoothing * each for each in state.sizes])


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
