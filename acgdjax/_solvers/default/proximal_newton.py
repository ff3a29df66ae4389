"""The paper's step in the metric of the Lagrangian's Hessian, solved by sliding.

This is sequential quadratic programming with a line search. It needs only a proximal map of the
domain and the regularizer, so it serves those that are not polyhedral.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import count, epsilon
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import FlatProblem, is_quadratic
from acgdjax._flat.proximal import SimplePart
from acgdjax._flat.sets import BoxSet
from acgdjax._linalg.dense import add_diagonal
from acgdjax._solvers.default import hessians
from acgdjax._solvers.default.hessians import Hessian, Renewal
from acgdjax._solvers.default.line_search import LineSearch
from acgdjax._solvers.default.method import Report, Situation
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.scaling import influence_of, measure
from acgdjax._steps.sliding import Effort, sliding_step
from acgdjax._termination.residuals import Magnitudes, assess
from acgdjax._termination.secant import Anchor, compare, with_objective

_PATIENCE = 16
# Sliding is cheap beside a Hessian, so the step is solved almost exactly.
_ACCURACY, _BUDGET = 1e-5, 5000
# Dual ascent crawls in an ill-conditioned metric. If it fails, the damping rises by this factor,
# which is more than a whole step relieves it by.
_UNSOLVED_DAMPING = 300


class ProximalNewtonState(Record):
    """The method's own state. The fields are as in `NewtonState` and `Merit`."""

    trial: Array
    anchor: Anchor
    search: LineSearch
    damping: Array
    dual_curvature: Array
    hessian: Hessian | None
    correction: Array
    curvature: Array


class ProximalNewton(NamedTuple):
    """For any domain and regularizer that has a proximal map in a diagonal metric."""

    renewal: Renewal

    def patience(self, steps: Array) -> int:
        return _PATIENCE

    def start(
        self,
        problem: FlatProblem,
        x: Array,
        multipliers: Array,
        old: ProximalNewtonState | None = None,
    ) -> ProximalNewtonState:
        one = jnp.ones_like(problem.tol)
        anchor = Anchor.blank(problem, x).replace(weights=with_objective(one, multipliers))
        search, damping = LineSearch.unconditional(anchor.weights), one * hessians.FIRST_DAMPING
        hessian = Hessian.stale(problem, self.renewal, x, old.hessian if old else None)
        correction = old.correction if old else jnp.zeros((x.size, x.size), x.dtype)
        return ProximalNewtonState(x, anchor, search, damping, one, hessian, correction, 0 * one)

    def step(
        self, problem: FlatProblem, state: ProximalNewtonState, situation: Situation
    ) -> tuple[ProximalNewtonState, Report]:
        goal, anchor, x = situation.goal, state.anchor, state.trial
        is_start, multipliers = ~state.search.is_on, anchor.weights[1:]
        at, scales = problem.evaluate(x), situation.scales.visit(x)
        secant = compare(problem, anchor, at, Magnitudes.of(at, multipliers, scales.extent).sizes)
        accepted, cut = state.search.judge(secant)

        weights = with_objective(goal.weight, multipliers)
        hessian, work = hessians.at_point(
            problem, state.hessian, at, weights, anchor, scales, accepted
        )
        matrix = hessians.convex_part(problem, hessian.matrix)
        curvature = jnp.abs(jnp.diag(matrix))
        known, modelled = (
            jnp.where(is_start, 0, state.correction),
            state.search.fraction**2 * state.curvature,
        )
        correction = hessians.correct(known, anchor, at, state.search, modelled, accepted)
        sub = goal.subproblem(problem, at, x, matrix + correction)
        # The box around the domain is enough to measure the problem by.
        box = SimplePart([BoxSet(x.size, *problem.simple.bounds(x))])
        qp = Lifting(box, x).program(sub.replace(simple=box), x)
        influence, reach = influence_of(qp.cost, curvature), jnp.abs(x) + jnp.abs(anchor.move)
        scaling = goal.rescale(
            problem, at, measure(qp, influence, reach, is_start, is_quadratic(problem))
        )
        damping = hessians.relieve(state.damping, state.search) / state.search.fraction
        damping = jnp.clip(damping, epsilon(x) ** 0.5, 1 / epsilon(x) ** 0.5)
        metric = add_diagonal(sub.metric, damping * scaling.metric)

        effort = Effort(
            jnp.full_like(damping, _ACCURACY), accepted * count(_BUDGET), state.dual_curvature
        )
        step, dual_curvature = sliding_step(sub.replace(metric=metric), multipliers, effort)
        move, solved = step.point - x, jnp.isfinite(jnp.sum(step.point) + jnp.sum(step.multipliers))
        decrement = jnp.where(solved, move @ metric @ move, jnp.inf)
        target, multipliers = select(solved, (step.point, step.multipliers), (x, multipliers))
        weights = with_objective(goal.weight, multipliers)
        search = LineSearch.of(jnp.where(solved, decrement, 0), jnp.abs(weights))
        stepped = ProximalNewtonState(
            trial=target,
            anchor=Anchor.of(at, target, weights),
            search=search,
            damping=jnp.where(solved & step.converged, damping, _UNSOLVED_DAMPING * damping),
            dual_curvature=dual_curvature,
            hessian=state.hessian and hessian,
            correction=correction,
            curvature=jnp.where(solved, move @ sub.metric @ move, 0),
        )
        anchor = anchor.shorten(cut)
        shortened = state.replace(
            trial=jnp.clip(anchor.point + anchor.move, *problem.simple.bounds(x)),
            anchor=anchor,
            search=state.search.shorten(cut),
            correction=correction,
        )

        magnitudes = Magnitudes.of(at, multipliers, scales.extent)
        judged = assess(problem, at, multipliers, scales.replace(curvature=curvature), magnitudes)
        report = Report(
            at=at,
            judged=judged.with_gap(decrement),
            duals=multipliers,
            accepted=accepted,
            conclusive=jnp.array(True),
            finite=secant.finite,
            concave=secant.concave & ~is_start,
            work={**work, "matvecs": step.matvecs, "newton_steps": 1},
            smoothness=1 + damping,
        )
        return select(accepted, stepped, shortened), report
