"""The primal-dual interior-point method, which ends with active-set steps.

Rows and bounds have slacks. Each kink is a cone whose variables are eliminated, so that the Newton
system is no larger than a smooth problem's. A step calls the oracle once and factorises once.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._audit.claim import Bends
from acgdjax._core.control import select, when
from acgdjax._core.numerics import count
from acgdjax._flat.flat_problem import (
    Evaluation,
    FlatProblem,
    has_hessian,
    has_linear_rows,
    has_matrices,
    is_quadratic,
)
from acgdjax._flat.sets import BallSet
from acgdjax._kinks.planes import Planes
from acgdjax._solvers.default.methods.interior_state import InteriorState, NewtonStep
from acgdjax._solvers.default.methods.kink_steps import finish_with_kinks, with_kinks
from acgdjax._solvers.default.methods.local_bends import bends_by_factors
from acgdjax._solvers.default.methods.local_steps import advance_locally, has_leapt, local_model
from acgdjax._solvers.default.methods.method import MEMORY, Found, Report, Situation
from acgdjax._solvers.default.methods.smoothing import KinkState, distance_to_kinks
from acgdjax._solvers.default.metrics import hessians
from acgdjax._solvers.default.metrics.hessians import Hessian, Renewal
from acgdjax._steps.central_path import Model, Path
from acgdjax._steps.exact import PRODUCTS_PER_ITERATION
from acgdjax._steps.filter_search import Filter
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.merit import Merit, Verdict
from acgdjax._steps.quadratic_program import QuadraticProgram
from acgdjax._steps.scaling import Scaling, influence_of, measure
from acgdjax._steps.subproblem import Subproblem
from acgdjax._termination.kinks import assess_by_planes
from acgdjax._termination.residuals import Assessment, Magnitudes, Scales, assess
from acgdjax._termination.secant import with_objective

# The method may take this many steps before any residual falls, and more to cross kinks one by one.
_PATIENCE, _PATIENCE_WITH_KINKS = 24, 36
# On the way to a local minimum, a filter lets the violation rise and fall for longer.
_LOCAL_PATIENCE = 60
# It is jammed against the boundary after this many steps in a row that are shorter than this.
_JAMMED_STEPS, _SHORT_STEP = 5, 0.03
# A cold start moves this share of each variable's size off the bounds, unless the model is exact.
_PUSH = 0.1
# The duality gap is kept above this share of the model's last error, which it could not resolve.
_GAP_PER_ERROR = 0.1
# With curved rows the relative gap stays above a share of the violation. It also stays above a
# share of the unbalanced force, up to a share of `tol`. It waits for this many idle steps.
_GAP_PER_VIOLATION, _GAP_PER_FORCE, _GAP_PER_TOLERANCE, _WAIT = 1e-3, 2e-2, 0.1, 3


class InteriorPoint(NamedTuple):
    """For a conic domain and regularizer, and functions that are smooth but for kinks."""

    renewal: Renewal
    has_kinks: bool
    is_local: bool

    @property
    def forms_hessian(self) -> bool:
        return True

    def patience(self, steps: Array) -> int:
        if self.is_local:
            return _LOCAL_PATIENCE
        return _PATIENCE_WITH_KINKS if self.has_kinks else _PATIENCE

    def start(
        self, problem: FlatProblem, x: Array, multipliers: Array, old: InteriorState | None = None
    ) -> InteriorState:
        path = Path.start(Lifting(problem.simple, x), x, multipliers)
        zeros, zero = jnp.zeros_like(path.trial.y), jnp.zeros_like(problem.tol)
        is_local, sizes = problem.is_local, jnp.ones_like(path.trial.duals[0])
        has_no_merit = is_quadratic(problem, rows=1) or is_local
        correction = None if self.has_kinks or is_local else hessians.no_correction(problem, x)
        kinks = KinkState.start(problem) if self.has_kinks else None
        return InteriorState(
            path=path.replace(threshold=kinks.threshold) if kinks else path,
            merit=None if has_no_merit or kinks else Merit.blank(problem, x, path),
            damping=zero if has_no_merit else zero + hessians.FIRST_DAMPING,
            influence=influence_of(zeros, zeros),
            last_move=zeros,
            short_steps=count(0),
            hessian=Hessian.stale(problem, self.renewal, x, old.hessian if old else None),
            correction=old.correction if old else correction,  # the first step clears it
            kinks=kinks,
            filter=Filter.empty(zero, sizes) if is_local else None,
        )

    def step(
        self, problem: FlatProblem, state: InteriorState, situation: Situation
    ) -> tuple[InteriorState, Report]:
        path, tol = state.path, problem.tol
        lifting = Lifting(problem.simple, situation.scales.extent)
        x, multipliers = lifting.recover(path.trial.y), path.multipliers(problem.num_rows)
        scales, weights, planes = situation.scales.visit(x), problem.weights(multipliers), None
        if (kinks := state.kinks) is not None:
            kinks = kinks.guess(problem, x, path)
            planes = kinks.planes(problem, x, weights, path.is_interior)
        at = planes.at if planes else problem.evaluate(x)
        magnitudes = Magnitudes.of(problem, at, multipliers, scales.extent)
        verdict = _judge_trial(problem, state, at, magnitudes)

        smooth = planes.problem if planes else problem
        hessian, work = _hessian(smooth, state, at, weights, scales, verdict.accepted)
        matrix = hessians.convex_part(problem, hessian.matrix)
        scales = scales.replace(curvature=jnp.abs(matrix.diagonal()))
        if planes:
            true, judged = assess_by_planes(problem, planes, multipliers, scales)
        else:
            true, judged = at, assess(problem, at, multipliers, scales, magnitudes)
        residuals = judged.residuals
        accepted = verdict.accepted & ~path.refuses(residuals.worst, tol)
        crosses = ~path.is_interior if kinks else path.crosses_over(residuals.worst, tol)

        state = _learn_correction(state, at, accepted).replace(kinks=kinks)
        if state.correction is not None:
            matrix = hessians.corrected(matrix, ~crosses * state.correction)
        sub = Subproblem.linearized(problem, planes.relaxed if planes else at, x, matrix)
        qp = lifting.program(sub, path.trial.y, problem.structure, path.trial.duals)
        scaling, influence = _measure(problem, qp, state, planes)
        model = Model(
            qp,
            scaling,
            residuals.worst,
            crosses,
            lag=residuals.feasibility / residuals.stationarity,
            damping=hessians.lower_damping(state.damping, state.merit.search)
            if state.merit
            else state.damping,
            least_gap=_least_gap(problem, judged, verdict.model_error, situation),
            push=_PUSH if state.merit or kinks else 1.0,
        )
        if problem.is_local:
            model = local_model(model, scales.extent)
            accepted &= ~has_leapt(state, model, scales.extent)
        if kinks and planes:
            model = with_kinks(problem, model, kinks, planes)
        damping, memory = model.damping, None
        if problem.is_local:
            after, local = advance_locally(problem, state, at, planes, model, lifting, accepted)
            direction, memory = local.direction, local.filter
            damping = jnp.where(local.damping > 0, local.damping, state.damping)
        else:
            after, direction = path.advance(model, lifting)
        is_short = path.descends_to(after, direction) & (direction.length < _SHORT_STEP)
        stepped = state.replace(
            path=after,
            damping=damping,
            filter=memory,
            influence=influence,
            last_move=jnp.abs(after.trial.y - path.trial.y),
            short_steps=jnp.where(is_short, state.short_steps + 1, 0),
            hessian=state.hessian and hessian,
        )
        step = NewtonStep(at, model, lifting, direction, stepped)
        report = Report(
            at=true,
            judged=judged,
            duals=multipliers,
            accepted=accepted,
            conclusive=~(path.is_interior & crosses),
            finite=verdict.finite,
            concave=jnp.asarray(verdict.concave),
            work={**work, "matvecs": PRODUCTS_PER_ITERATION, "newton_steps": 1},
            smoothness=1 + stepped.damping,
            struggles=stepped.short_steps >= _JAMMED_STEPS,
        )
        if planes:
            return finish_with_kinks(problem, state, planes, step, report, situation.idle >= _WAIT)

        # Far out a Hessian may be all rounding, unless it is constant. Secants serve there.
        is_final = has_hessian(problem) & (residuals.worst <= tol) & (hessian.age == 0)
        is_concave = hessians.curves_down(hessian.matrix, model, path.trial.duals, direction)
        is_concave &= accepted & (is_quadratic(problem) or is_final)
        stepped = stepped.replace(merit=state.merit and step.merit(problem, path))
        if state.merit and not has_linear_rows(problem):
            # While the gap falls, curved rows keep the other residuals from falling with it.
            gap, left = (
                jnp.sum(p.slacks * p.duals * qp.inequalities) for p in (path.trial, after.trial)
            )
            narrows = (left < gap / 2) & (left > _GAP_PER_TOLERANCE * tol * judged.scales.objective)
            report = report._replace(narrows=situation.was_stuck & narrows)
        return select(
            accepted, stepped, _backtrack(state, lifting, verdict.cut, tol)
        ), report._replace(
            judged=judged.with_prediction(direction.decrement), concave=verdict.concave | is_concave
        )

    def bends(self, problem: FlatProblem, state: InteriorState, scales: Scales) -> Bends | None:
        """The search for downward curvature at a last point, by factorisations of plain rows."""
        if has_matrices(problem):
            return None
        return functools.partial(bends_by_factors, problem, state, scales)

    def face(self, problem: FlatProblem, state: InteriorState, x: Array, scales: Scales) -> Found:
        kinks = state.kinks
        assert kinks is not None
        return (kinks.face_duals, kinks.active, kinks.sizes), scales.curvature


def _judge_trial(
    problem: FlatProblem, state: InteriorState, at: Evaluation, magnitudes: Magnitudes
) -> Verdict:
    if state.merit is not None:
        return state.merit.judge(problem, state.path, at, magnitudes.sizes)
    finite = jnp.isfinite(jnp.sum(with_objective(at.value, at.rows) + magnitudes.terms))
    return Verdict(finite, finite)


def _hessian(
    problem: FlatProblem,
    state: InteriorState,
    at: Evaluation,
    weights: Array,
    scales: Scales,
    accepted: Array,
) -> tuple[Hessian, dict[str, Any]]:
    # A cold start only chooses the first interior point, which is not worth a costly Hessian.
    wanted = accepted & ~(state.path.is_start & jnp.all(weights[1:] == 0))
    anchor = state.merit.anchor if state.merit else None
    return hessians.at_point(problem, state.hessian, at, weights, anchor, scales, wanted)


def _learn_correction(state: InteriorState, at: Evaluation, accepted: Array) -> InteriorState:
    if (merit := state.merit) is None or state.correction is None:
        return state
    known = jnp.where(state.path.is_start, 0, state.correction)
    correction = hessians.correct(known, merit.anchor, at, merit.search, merit.modelled, accepted)
    return state.replace(correction=correction)


def _measure(
    problem: FlatProblem, qp: QuadraticProgram, state: InteriorState, planes: Planes | None
) -> tuple[Scaling, Array]:
    """The scaling, and its `influence`. Kinks count by the force that they could exert."""
    path, n, forces = state.path, problem.num_variables, qp.cost
    if planes:
        forces = jnp.abs(qp.cost) + jnp.tile(planes.capacity, forces.size // n)
        qp = qp.replace(cost=jnp.abs(qp.cost) + jnp.tile(planes.own_capacity, forces.size // n))
    influence = jnp.maximum(influence_of(forces, qp.curvatures), MEMORY * state.influence)
    reach = jnp.abs(path.trial.y) + state.last_move

    is_geometric = _is_geometric(problem, path)

    def scaling(reach: Array) -> Scaling:
        return measure(qp, influence, reach, path.is_start, is_quadratic(problem), is_geometric)

    def as_far_as_kinks() -> Array:
        assert planes is not None
        lengths = scaling(reach).variables
        return jnp.maximum(reach, lengths * distance_to_kinks(planes, lengths[:n]))

    # At the start the point may say nothing, so a move also goes as far as a typical kink.
    return scaling(when(path.is_start, as_far_as_kinks, reach) if planes else reach), influence


def _is_geometric(problem: FlatProblem, path: Path) -> Array | None:
    """Whether a step measures the variables by `geometric_units`, or None if none does.

    Without an objective nothing else shows their units, and a matrix's first slack must have the
    right shape, or steps jam. A local solve stays by x0.
    """
    if problem.is_local or problem.structure is not None:
        return None
    if problem.objective.degree == 0 and problem.num_rows:
        return jnp.array(True)
    return path.is_start if has_matrices(problem) else None


def _backtrack(
    state: InteriorState, lifting: Lifting, cut: Array | float, tol: Array
) -> InteriorState:
    return state.replace(
        path=state.path.retreat(cut, lifting, tol),
        merit=state.merit and state.merit.shorten(cut, state.path),
        last_move=cut * state.last_move,
    )


def _least_gap(
    problem: FlatProblem, judged: Assessment, model_error: Array | float, situation: Situation
) -> Array | float:
    """The duality gap that the next step may aim at.

    An inactive row adds its Hessian times μ / slack to the Lagrangian's, and steps cross the row if
    the barrier's weight μ is too small. So with curved rows the gap waits for the other residuals,
    for as long as they keep falling. Once the method has been stuck, the gap waits for good and
    stays higher, as in the monotone barrier method.
    """
    has_ball = any(isinstance(each, BallSet) for each in problem.simple.sets)
    if has_linear_rows(problem) and not has_ball:
        return _GAP_PER_ERROR * model_error
    violation = jnp.minimum(judged.residuals.feasibility, 1)
    force = jnp.minimum(
        _GAP_PER_FORCE * judged.residuals.stationarity, _GAP_PER_TOLERANCE * problem.tol
    )
    violation = jnp.where(
        situation.was_stuck, _GAP_PER_ERROR * violation, _GAP_PER_VIOLATION * violation
    )
    waits = situation.was_stuck | (situation.idle < _WAIT)
    share = jnp.where(waits, jnp.maximum(violation, force), 0)
    return jnp.maximum(
        _GAP_PER_ERROR * model_error,
        problem.weights(judged.multipliers)[0] * share * judged.scales.objective,
    )
