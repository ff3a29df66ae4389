"""A primal-dual Newton method: interior-point steps with a line search, then active-set steps.

Each step calls the oracle once and factorises once, so the whole solve is one flat loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import count
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import (
    Evaluation,
    FlatProblem,
    has_hessian,
    has_linear_rows,
    is_quadratic,
)
from acgdjax._solvers.default import hessians
from acgdjax._solvers.default.hessians import Hessian, Renewal
from acgdjax._solvers.default.merit import Merit, Verdict
from acgdjax._solvers.default.method import Goal, Report, Situation
from acgdjax._steps.central_path import Model, Path
from acgdjax._steps.exact import PRODUCTS_PER_ITERATION
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.primal_dual import Direction
from acgdjax._steps.scaling import influence_of, measure
from acgdjax._termination.residuals import Assessment, Magnitudes, Scales, assess
from acgdjax._termination.secant import Anchor, with_objective

# An interior-point method may take this many steps before any residual falls.
_PATIENCE = 24
# It is jammed against the boundary after this many steps in a row that are shorter than this.
JAMMED_STEPS, SHORT_STEP = 5, 0.03
# A variable's slope and curvature may vanish by chance, so its unit remembers them at this rate.
MEMORY = 0.5
# A cold start moves this share of each variable's size off the bounds, unless the model is exact.
PUSH = 0.1
# The duality gap is kept above this share of the model's last error, which it could not resolve.
_GAP_PER_ERROR = 0.1
# With curved rows the relative gap stays above a share of the violation. It also stays above a
# share of the unbalanced force, up to a share of `tol`. It waits for this many idle steps.
_GAP_PER_VIOLATION, _GAP_PER_FORCE, _GAP_PER_TOLERANCE, _WAIT = 1e-3, 2e-2, 0.1, 3


class NewtonState(Record):
    """The Newton method's own state.

    Attributes:
        path: The trial point and the last interior point.
        merit: The line search. A quadratic program is its own model, and needs none.
        damping: Levenberg and Marquardt's multiple of the scaling's metric.
        influence: What sets the variables' units.
        last_move: Its size in each lifted variable.
        short_steps: How many there have been in a row.
        hessian: The last one, if later steps may use it.
        correction: The curvature that trial points showed and the Hessian did not.
    """

    path: Path
    merit: Merit | None
    damping: Array
    influence: Array
    last_move: Array
    short_steps: Array
    hessian: Hessian | None
    correction: Array | None


class Newton(NamedTuple):
    """For polyhedral domains and regularizers."""

    renewal: Renewal

    def patience(self, steps: Array) -> int:
        return _PATIENCE

    def start(
        self, problem: FlatProblem, x: Array, multipliers: Array, old: NewtonState | None = None
    ) -> NewtonState:
        path = Path.start(Lifting(problem.simple, x), x, multipliers)
        zeros, zero = jnp.zeros_like(path.trial.y), jnp.zeros_like(problem.tol)
        is_exact = is_quadratic(problem, rows=1)
        correction = hessians.no_correction(problem, x)
        return NewtonState(
            path=path,
            merit=None if is_exact else Merit.blank(problem, x, path),
            damping=zero if is_exact else zero + hessians.FIRST_DAMPING,
            influence=influence_of(zeros, zeros),
            last_move=zeros,
            short_steps=count(0),
            hessian=Hessian.stale(problem, self.renewal, x, old.hessian if old else None),
            correction=old.correction if old else correction,  # the first step clears it
        )

    def step(
        self, problem: FlatProblem, state: NewtonState, situation: Situation
    ) -> tuple[NewtonState, Report]:
        goal, path, tol = situation.goal, state.path, problem.tol
        lifting = Lifting(problem.simple, situation.scales.extent)
        at = problem.evaluate(lifting.recover(path.trial.y))
        multipliers, scales = path.multipliers(problem.num_rows), situation.scales.visit(at.point)
        magnitudes = Magnitudes.of(at, multipliers, scales.extent)
        verdict = _judge_trial(problem, state, at, magnitudes, goal)

        hessian, work = _hessian(problem, state, at, scales, goal, verdict.accepted)
        matrix = hessians.convex_part(problem, hessian.matrix)
        scales = scales.replace(curvature=jnp.abs(matrix.diagonal()))
        judged = assess(problem, at, multipliers, scales, magnitudes)
        error = jnp.where(goal.is_restoration, jnp.inf, judged.residuals.worst)
        accepted = verdict.accepted & ~path.refuses(error, tol)
        crosses = path.crosses_over(error, tol)

        state = _learn_correction(state, at, accepted)
        if state.correction is not None:
            matrix = hessians.corrected(matrix, ~crosses * state.correction)
        sub = goal.subproblem(problem, at, at.point, matrix)
        qp = lifting.program(sub, path.trial.y, problem.structure)
        influence = jnp.maximum(influence_of(qp.cost, qp.curvatures), MEMORY * state.influence)
        reach = jnp.abs(path.trial.y) + state.last_move
        scaling = measure(qp, influence, reach, path.is_start, is_quadratic(problem))
        model = Model(
            qp,
            goal.rescale(problem, at, scaling),
            error,
            lag=judged.residuals.feasibility / judged.residuals.stationarity,
            damping=hessians.relieve(state.damping, state.merit.search)
            if state.merit
            else state.damping,
            least_gap=_least_gap(problem, judged, verdict.model_error, situation),
            push=PUSH if state.merit else 1.0,
        )
        stepped, direction = _step_forward(problem, state, at, model, lifting, goal)
        stepped = stepped.replace(influence=influence, hessian=state.hessian and hessian)

        # Far out a Hessian may be all rounding, unless it is constant. Secants serve there.
        is_final = has_hessian(problem) & (error <= tol) & (hessian.age == 0)
        bends_down = hessians.bends_down(hessian.matrix, model, path.trial.duals, direction)
        report = Report(
            at=at,
            judged=judged.with_gap(direction.decrement),
            duals=multipliers,
            accepted=accepted,
            conclusive=~(path.is_interior & crosses),
            finite=verdict.finite,
            concave=verdict.concave | (accepted & (is_quadratic(problem) or is_final) & bends_down),
            work={**work, "matvecs": PRODUCTS_PER_ITERATION, "newton_steps": 1},
            smoothness=1 + stepped.damping,
            struggles=stepped.short_steps >= JAMMED_STEPS,
        )
        return select(accepted, stepped, _backtrack(state, lifting, verdict.cut, tol)), report


def _judge_trial(
    problem: FlatProblem, state: NewtonState, at: Evaluation, magnitudes: Magnitudes, goal: Goal
) -> Verdict:
    if state.merit is not None:
        return state.merit.judge(problem, state.path, at, magnitudes.sizes, goal)
    finite = jnp.isfinite(jnp.sum(with_objective(at.value, at.rows) + magnitudes.terms))
    return Verdict(finite, finite)


def _hessian(
    problem: FlatProblem,
    state: NewtonState,
    at: Evaluation,
    scales: Scales,
    goal: Goal,
    accepted: Array,
) -> tuple[Hessian, dict[str, Any]]:
    multipliers = state.path.multipliers(problem.num_rows)
    # A cold start only chooses the first interior point, which is not worth a costly Hessian.
    wanted = accepted & ~(state.path.is_start & jnp.all(multipliers == 0))
    weights = with_objective(goal.weight, multipliers)
    anchor = state.merit.anchor if state.merit else None
    return hessians.at_point(problem, state.hessian, at, weights, anchor, scales, wanted)


def _learn_correction(state: NewtonState, at: Evaluation, accepted: Array) -> NewtonState:
    if (merit := state.merit) is None or state.correction is None:
        return state
    known = jnp.where(state.path.is_start, 0, state.correction)
    correction = hessians.correct(known, merit.anchor, at, merit.search, merit.modelled, accepted)
    return state.replace(correction=correction)


def _step_forward(
    problem: FlatProblem,
    state: NewtonState,
    at: Evaluation,
    model: Model,
    lifting: Lifting,
    goal: Goal,
) -> tuple[NewtonState, Direction]:
    before = state.path
    after, direction = before.advance(model, lifting, problem.tol)
    if state.merit is not None:
        weights = with_objective(goal.weight, after.multipliers(problem.num_rows))
        anchor = Anchor.of(at, lifting.recover(after.trial.y), weights)
        state = state.replace(merit=Merit.along(anchor, model, before, after, direction))
    is_short = before.descends_to(after, direction) & (direction.length < SHORT_STEP)
    state = state.replace(
        path=after,
        damping=model.damping,
        last_move=jnp.abs(after.trial.y - before.trial.y),
        short_steps=jnp.where(is_short, state.short_steps + 1, 0),
    )
    return state, direction


def _backtrack(state: NewtonState, lifting: Lifting, cut: Array | float, tol: Array) -> NewtonState:
    return state.replace(
        path=state.path.retreat(cut, lifting, tol),
        merit=state.merit and state.merit.shorten(cut, state.path),
        last_move=cut * state.last_move,
    )


def _least_gap(
    problem: FlatProblem, judged: Assessment, model_error: Array | float, situation: Situation
) -> Array | float:
    """The duality gap that the next step may aim at.

    A slack row lends curvature in proportion to the gap, and steps cross it if that is too small.
    So with curved rows the gap waits for the other residuals, for as long as they keep falling.
    """
    if has_linear_rows(problem):
        return _GAP_PER_ERROR * model_error
    violation = _GAP_PER_VIOLATION * jnp.minimum(judged.residuals.feasibility, 1)
    force = jnp.minimum(
        _GAP_PER_FORCE * judged.residuals.stationarity, _GAP_PER_TOLERANCE * problem.tol
    )
    share = jnp.where(situation.idle < _WAIT, jnp.maximum(violation, force), 0)
    return jnp.maximum(
        _GAP_PER_ERROR * model_error, situation.goal.weight * share * judged.scales.objective
    )
