"""Sequential quadratic programming with a line search, in a metric that is passed in.

Its subproblem is the paper's, solved by sliding. That needs only a proximal map of the domain and
the regularizer in a diagonal metric.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import count, divide, largest
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._results.status import Restart
from acgdjax._solvers.default.methods.method import (
    IDLE_STEPS,
    Report,
    Situation,
    first_cause,
    growing_patience,
    struggles,
    tally,
)
from acgdjax._solvers.default.metrics.metric import Metric, Trial
from acgdjax._steps.line_search import LineSearch
from acgdjax._steps.subproblem import Subproblem
from acgdjax._termination.residuals import Magnitudes, assess
from acgdjax._termination.secant import Anchor, compare

# In a dense metric, this many steps without progress are a stall.
_NEWTON_PATIENCE = 16
# A step makes this many products with the Jacobian outside its subproblem.
_OWN_PRODUCTS = 6


class SequentialState(Record):
    """The method's own state.

    Attributes:
        trial: Where the next oracle call is made.
        anchor: The last accepted call, with the multipliers of the step from it.
        search: The line search from it.
        modelled: `move @ B @ move` for the first trial of the step.
        memory: The metric's.
        refusals: Their `tally`.
        failures: The subproblems in a row that were not solved.
        dual_curvature: Sliding's last estimate.
    """

    trial: Array
    anchor: Anchor
    search: LineSearch
    modelled: Array
    memory: Any
    refusals: Array
    failures: Array
    dual_curvature: Array


class SequentialQuadratic(NamedTuple):
    """For any domain and regularizer that is not Euclidean only."""

    metric: Metric
    matrix_free: bool = False

    @property
    def forms_hessian(self) -> bool:
        return self.metric.forms_hessian

    def patience(self, steps: Array) -> Array | int:
        return _NEWTON_PATIENCE if self.forms_hessian else growing_patience(IDLE_STEPS, steps)

    def start(
        self, problem: FlatProblem, x: Array, multipliers: Array, old: SequentialState | None = None
    ) -> SequentialState:
        anchor = Anchor.blank(problem, x).replace(weights=problem.weights(multipliers))
        search, one = LineSearch.unconditional(anchor.weights), jnp.ones_like(problem.tol)
        memory = self.metric.start(problem, x, old and old.memory)
        return SequentialState(x, anchor, search, 0 * one, memory, count(0), count(0), one)

    def step(
        self, problem: FlatProblem, state: SequentialState, situation: Situation
    ) -> tuple[SequentialState, Report]:
        anchor, search, x = state.anchor, state.search, state.trial
        at, scales = problem.evaluate(x, self.matrix_free), situation.scales.visit(x)
        # Squares in the regularizer are smooth, so the metric holds them with f.
        sub = Subproblem.linearized(problem, at, x, jnp.ones_like(problem.tol))
        ridge = jnp.zeros_like(problem.tol) if sub.simple.l2 is None else sub.simple.l2
        sub = sub.replace(gradient=sub.gradient + ridge * x, simple=sub.simple.replace(l2=None))
        magnitudes = Magnitudes.of(problem, at, anchor.weights[1:], scales.extent)
        secant = compare(problem, anchor, at, magnitudes.sizes)
        known = jnp.sum(ridge * anchor.move**2) / 2
        if problem.is_local and problem.num_rows:
            known += _overshoot(problem, anchor, at, search)
        accepted, cut = search.judge(secant, known)

        last = search.fraction**2 * state.modelled, state.failures == 0, state.dual_curvature
        trial = Trial(at, accepted, anchor, search, *last, sub, ridge)
        memory, proposal = self.metric.propose(problem, state.memory, trial, scales)
        descent, bounds = proposal.descent, problem.simple.bounds(x)
        step, length, is_sound = descent.step, descent.length, descent.is_sound
        target = jnp.where(length < 1, x + length * (step.point - x), step.point)
        target = jnp.where(is_sound, jnp.clip(target, *bounds), x)
        multipliers = jnp.where(is_sound, step.multipliers, anchor.weights[1:])
        weights, pull = problem.weights(multipliers), at.jacobian.rmatvec(multipliers)
        decrease = jnp.where(is_sound, length * descent.decrease, 0)
        state = state.replace(memory=memory, refusals=tally(state.refusals, accepted))
        stepped = state.replace(
            trial=target,
            anchor=Anchor.of(at, target, weights, pull),
            search=LineSearch.of(decrease, jnp.abs(weights)),
            modelled=jnp.where(is_sound, length**2 * descent.curvature, 0),
            failures=jnp.where(is_sound & step.converged, 0, state.failures + 1),
            dual_curvature=jnp.where(is_sound, descent.dual_curvature, 1),
        )
        shorter = anchor.shorten(cut)
        refused = state.replace(
            trial=jnp.clip(shorter.point + shorter.move, *bounds),
            anchor=shorter,
            search=search.shorten(cut),
        )
        state = select(accepted, stepped, refused)

        scales = scales.replace(curvature=proposal.curvature)
        magnitudes = magnitudes.replace(forces=at.jacobian.column_sums(jnp.abs(multipliers)))
        return state, Report(
            at=at,
            judged=assess(problem, at, multipliers, scales, magnitudes, pull).with_prediction(
                decrease
            ),
            duals=multipliers,
            accepted=accepted,
            conclusive=is_sound | (not self.forms_hessian),
            finite=secant.finite,
            concave=secant.concave & search.is_on & jnp.logical_not(secant.strays),
            work=proposal.work | {"matvecs": step.matvecs + _OWN_PRODUCTS},
            smoothness=proposal.smoothness,
            restart=first_cause(
                (proposal.is_renewed, Restart.METRIC), (accepted & ~is_sound, Restart.SAFEGUARD)
            ),
            struggles=struggles(state.failures, state.refusals),
        )


def _overshoot(problem: FlatProblem, anchor: Anchor, at: Evaluation, search: LineSearch) -> Array:
    """The work of the way back to the linearised rows, at the rate of the step's own.

    Without convexity the Lagrangian may fall for ever off the rows. This augments it.
    """
    planned = jnp.abs(problem.excess(anchor.values[1:] + anchor.rates[1:]))
    misses = jnp.maximum(jnp.abs(problem.excess(at.rows)) - planned, 0)
    squares = at.jacobian.row_squares(anchor.move @ anchor.move)
    return jnp.where(search.is_on, search.decrease * largest(divide(misses**2, squares)), 0)
