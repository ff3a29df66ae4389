"""A primal-dual Newton method: interior-point steps with a line search, then active-set steps.

Each step calls the oracle once and factorises once, so the whole solve is one flat loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._control import select
from acgdjax._flat.problem import (
    Evaluation,
    FlatProblem,
    has_hessian,
    has_linear_rows,
    is_quadratic,
)
from acgdjax._numerics import count, weigh
from acgdjax._pytree import Record
from acgdjax._solvers.default import hessians
from acgdjax._solvers.default.hessians import Hessian, Renewal
from acgdjax._solvers.default.line_search import LineSearch
from acgdjax._solvers.default.method import Goal, Report, Situation
from acgdjax._steps.central_path import Model, Path
from acgdjax._steps.exact import PRODUCTS_PER_ITERATION
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.primal_dual import Direction, Iterate
from acgdjax._steps.quadratic_program import QuadraticProgram
from acgdjax._steps.scaling import influence_of, measure
from acgdjax._termination.residuals import Assessment, Magnitudes, assess
from acgdjax._termination.secant import Anchor, compare, with_objective

# An interior-point method may take this many steps before any residual falls.
_PATIENCE = 24
# It is jammed against the boundary after this many steps in a row that are shorter than this.
_JAMMED_STEPS, _SHORT_STEP = 5, 0.03
# A variable's slope and curvature may vanish by chance, so its unit remembers them at this rate.
_MEMORY = 0.5
# A cold start moves this share of each variable's size off the bounds, unless the model is exact.
_PUSH = 0.1
# The duality gap is kept above this share of the model's last error, which it could not resolve.
_GAP_PER_ERROR = 0.1
# With curved rows the relative gap stays above a share of the violation. It also stays above a
# share of the unbalanced force, up to a share of `tol`. It waits for this many idle steps.
_GAP_PER_VIOLATION, _GAP_PER_FORCE, _GAP_PER_TOLERANCE, _WAIT = 1e-3, 2e-2, 0.1, 3
# Penalties of 1 to 2 times the multipliers give descent, and accept Newton's step near the end.
_PENALTY = 1.5


class Merit(Record):
    """What judges the trial point. The merit function is f, less each slack's logarithm times its
    `barrier`, plus the penalties of `search`.

    Attributes:
        anchor: The last accepted oracle call.
        search: The line search from it.
        barrier: The weights of the logarithms.
        curvature: `move @ hessian @ move` for the first trial of the step.
    """

    anchor: Anchor
    search: LineSearch
    barrier: Array
    curvature: Array

    @property
    def modelled(self) -> Array:
        """The same for the present trial."""
        return self.search.fraction**2 * self.curvature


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


class _Verdict(NamedTuple):
    accepted: Array
    finite: Array
    cut: Array | float = 0.5
    concave: Array | bool = False
    model_error: Array | float = 0.0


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
        anchor, is_exact = Anchor.blank(problem, x), is_quadratic(problem, rows=1)
        search = LineSearch.unconditional(anchor.weights)
        correction = None if is_quadratic(problem) else jnp.zeros((x.size, x.size), x.dtype)
        return NewtonState(
            path=path,
            merit=None if is_exact else Merit(anchor, search, 0 * path.trial.slacks, zero),
            damping=zero if is_exact else zero + hessians.FIRST_DAMPING,
            influence=influence_of(zeros, zeros),
            last_move=zeros,
            short_steps=count(0),
            hessian=Hessian.stale(self.renewal, x, old.hessian if old else None),
            correction=old.correction if old else correction,  # the first step clears it
        )

    def step(
        self, problem: FlatProblem, state: NewtonState, situation: Situation
    ) -> tuple[NewtonState, Report]:
        goal, path, merit, tol = situation.goal, state.path, state.merit, problem.tol
        lifting = Lifting(problem.simple, situation.scales.extent)
        at = problem.evaluate(lifting.recover(path.trial.y))
        multipliers, scales = path.multipliers(problem.num_rows), situation.scales.visit(at.point)
        magnitudes = Magnitudes.of(at, multipliers, scales.extent)
        verdict = _judge_trial(problem, state, at, magnitudes, goal)

        # A cold start only chooses the first interior point, which is not worth a costly Hessian.
        wanted = verdict.accepted & ~(path.is_start & jnp.all(multipliers == 0))
        weights, anchor = with_objective(goal.weight, multipliers), merit.anchor if merit else None
        hessian, work = hessians.at_point(
            problem, state.hessian, at, weights, anchor, scales, wanted
        )
        matrix = hessians.convex_part(problem, hessian.matrix)
        scales = scales.replace(curvature=jnp.abs(jnp.diag(matrix)))
        judged = assess(problem, at, multipliers, scales, magnitudes)
        error = jnp.where(goal.is_restoration, jnp.inf, judged.residuals.worst)
        accepted, crosses = (
            verdict.accepted & ~path.refuses(error, tol),
            path.crosses_over(error, tol),
        )

        if merit is not None and state.correction is not None:
            known = jnp.where(path.is_start, 0, state.correction)
            correction = hessians.correct(
                known, merit.anchor, at, merit.search, merit.modelled, accepted
            )
            state, matrix = state.replace(correction=correction), matrix + ~crosses * correction
        qp = lifting.program(goal.subproblem(problem, at, at.point, matrix), path.trial.y)
        influence = jnp.maximum(influence_of(qp.cost, qp.curvatures), _MEMORY * state.influence)
        reach = jnp.abs(path.trial.y) + state.last_move
        scaling = measure(qp, influence, reach, path.is_start, is_quadratic(problem))
        scaling = goal.rescale(problem, at, scaling)
        damping = state.damping if merit is None else hessians.relieve(state.damping, merit.search)
        model = Model(
            qp,
            scaling,
            error,
            lag=judged.residuals.feasibility / judged.residuals.stationarity,
            damping=damping,
            least_gap=_least_gap(problem, judged, verdict.model_error, situation),
            push=1.0 if merit is None else _PUSH,
        )
        following, direction = path.advance(model, lifting, tol)

        move = direction.move.y
        curvature = move @ qp.hessian_times(move)
        added = damping * scaling.metric + path.shift * jnp.abs(qp.curvatures)
        decrement = jnp.maximum(curvature, 0) + (added * move) @ move
        descends = following.is_interior & ~path.is_start & jnp.isfinite(decrement)
        if merit is not None:
            weights = with_objective(goal.weight, following.multipliers(problem.num_rows))
            search = _line_search(qp, path.trial, direction, decrement, weights)
            # The barrier gains about this much from the first move off the bounds.
            gain = jnp.where(path.is_start & following.is_interior, scaling.work, jnp.inf)
            merit = Merit(
                Anchor.of(at, lifting.recover(following.trial.y), weights),
                select(descends, search, LineSearch.of(gain, jnp.abs(weights))),
                jnp.where(descends, direction.barrier, 0),
                jnp.where(descends, direction.length**2 * curvature, 0),
            )
        is_short = descends & (direction.length < _SHORT_STEP)
        stepped = state.replace(
            path=following,
            merit=merit,
            damping=damping,
            influence=influence,
            last_move=jnp.abs(following.trial.y - path.trial.y),
            short_steps=jnp.where(is_short, state.short_steps + 1, 0),
            hessian=state.hessian and hessian,
        )

        # Far out a Hessian may be all rounding, unless it is constant. Secants serve there.
        trusted = is_quadratic(problem) or (
            has_hessian(problem) & (error <= tol) & (hessian.age == 0)
        )
        bends_down = hessians.bends_down(hessian.matrix, model, path.trial.duals, move, curvature)
        report = Report(
            at=at,
            judged=judged.with_gap(decrement),
            duals=multipliers,
            accepted=accepted,
            conclusive=~(path.is_interior & crosses),
            finite=verdict.finite,
            concave=verdict.concave | (accepted & trusted & bends_down),
            work={**work, "matvecs": PRODUCTS_PER_ITERATION, "newton_steps": 1},
            smoothness=1 + damping,
            struggles=stepped.short_steps >= _JAMMED_STEPS,
        )
        return select(accepted, stepped, _backtrack(state, lifting, verdict.cut, tol)), report


def _judge_trial(
    problem: FlatProblem, state: NewtonState, at: Evaluation, magnitudes: Magnitudes, goal: Goal
) -> _Verdict:
    """Armijo's rule on the merit function."""
    if (merit := state.merit) is None:
        finite = jnp.isfinite(jnp.sum(with_objective(at.value, at.rows) + magnitudes.terms))
        return _Verdict(finite, finite)
    trial, base = state.path.trial, state.path.base
    secant = compare(problem, merit.anchor, at, magnitudes.sizes)
    growth, dual_move = (
        trial.slacks / base.slacks,
        (trial.duals - base.duals)[:, : problem.num_rows],
    )
    known = jnp.sum(weigh(merit.barrier, growth - 1 - jnp.log(growth)))
    known += jnp.sum(goal.softness * dual_move * dual_move) / 2
    accepted, cut = merit.search.judge(secant, known)
    model_error = jnp.abs(jnp.abs(merit.anchor.weights) @ secant.remainders - merit.modelled / 2)
    concave = secant.concave & jnp.any(merit.anchor.move != 0)
    return _Verdict(
        accepted, secant.finite, cut, concave, jnp.where(merit.search.is_on, model_error, 0)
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


def _backtrack(state: NewtonState, lifting: Lifting, cut: Array | float, tol: Array) -> NewtonState:
    path, merit = state.path, state.merit
    if merit is not None:
        anchor = merit.anchor.shorten(jnp.where(path.is_interior, cut, 0))
        merit = merit.replace(anchor=anchor, search=merit.search.shorten(cut))
    return state.replace(
        path=path.retreat(cut, lifting, tol), merit=merit, last_move=cut * state.last_move
    )


def _line_search(
    qp: QuadraticProgram, point: Iterate, direction: Direction, decrement: Array, weights: Array
) -> LineSearch:
    """The merit function's slope along the direction, as a sum of terms that are all negative."""
    move, infeasibility = direction.move, direction.infeasibility
    duals = point.duals + move.duals
    penalties = _PENALTY * jnp.maximum(jnp.abs(duals), jnp.abs(point.duals))
    barrier = point.duals * move.slacks * (move.slacks / point.slacks)
    violation = penalties * jnp.abs(infeasibility) - duals * infeasibility
    decrease = decrement + jnp.sum(barrier + violation + qp.softness * move.duals * move.duals)
    rows = (penalties[0] + penalties[1])[: weights.size - 1]
    return LineSearch.of(direction.length * decrease, with_objective(weights[0], rows))
