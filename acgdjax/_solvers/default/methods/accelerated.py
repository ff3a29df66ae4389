"""The paper's accelerated step, with L found by backtracking and with adaptive restarts."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select, when
from acgdjax._core.numerics import count, divide, tiny
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._results.status import Restart
from acgdjax._solvers.default.methods.method import (
    Report,
    Situation,
    first_cause,
    growing_patience,
    struggles,
    tally,
)
from acgdjax._solvers.default.metrics.diagonal import diagonal_metric
from acgdjax._steps.exact import exact_step
from acgdjax._steps.line_search import LineSearch
from acgdjax._steps.sliding import ACCURACY, BUDGET, Effort, sliding_step
from acgdjax._steps.subproblem import Step, Subproblem
from acgdjax._termination.residuals import Magnitudes, Scales, assess
from acgdjax._termination.secant import Anchor, Secant, compare, with_objective

# After this many steps without progress sliding is tightened by this factor, at most twice.
_SAFEGUARD_STEPS, _TIGHTENING, _MOST_CAUTION = 50, 0.03, 2
# It is tightened once too when all but feasibility is within this multiple of `tol`.
_FINISHING = 3
# A step makes this many products with the Jacobian outside its subproblem.
_OWN_PRODUCTS = 4
_PATIENCE = 4 * _SAFEGUARD_STEPS
# L rises by at least this factor. It falls gently, or fast if the curvature is below this share.
_RISE, _GENTLE_FALL, _FAST_FALL, _FAR_BELOW = 1.5, 0.9, 0.5, 0.1
# Sizes of terms are measured at the first few steps, at intervals, and within a factor of `tol`.
_FIRST_STEPS, _INTERVAL, _NEAR = 3, 8, 2
# The diagonal metric is renewed at intervals that double, from this one.
_FIRST_RENEWAL = 10


class Momentum(Record):
    """The paper's x, its running mean, and the weight θ of x in the next mean."""

    center: Array
    mean: Array
    theta: Array

    @classmethod
    def at_rest(cls, x: Array) -> "Momentum":
        """After a restart at `x`."""
        return cls(x, x, jnp.ones((), x.dtype))


class AcceleratedState(Record):
    """The accelerated method's own state.

    Attributes:
        trial: Where the next oracle call is made.
        anchor: The last accepted call, with the multipliers of the step from it.
        momentum: The iteration.
        smoothness: L.
        metric: The diagonal of the norm, or 1.
        is_refused: Whether the last trial point was refused.
        refusals: Their `tally`.
        failures: The subproblems in a row that were not solved.
        steps: The accepted steps since the start.
        renewal: The step at which to estimate the diagonal again.
        caution: How often the safeguard has tightened sliding.
        dual_curvature: Sliding's last estimate.
        magnitudes: The last that were measured.
        only_infeasible: Whether nothing but a violation kept the last point from passing.
    """

    trial: Array
    anchor: Anchor
    momentum: Momentum
    smoothness: Array
    metric: Array
    is_refused: Array
    refusals: Array
    failures: Array
    steps: Array
    renewal: Array
    caution: Array
    dual_curvature: Array
    magnitudes: Magnitudes
    only_infeasible: Array


class Accelerated(NamedTuple):
    """For any problem. `reuses_sizes` skips most passes that only measure the Jacobian."""

    metric: Literal["identity", "diagonal"]
    subproblem: Literal["sliding", "exact"]
    matrix_free: bool
    reuses_sizes: bool

    @property
    def forms_hessian(self) -> bool:
        return False

    def patience(self, steps: Array) -> Array:
        return growing_patience(_PATIENCE, steps)

    def start(
        self,
        problem: FlatProblem,
        x: Array,
        multipliers: Array,
        old: AcceleratedState | None = None,
    ) -> AcceleratedState:
        one, no, anchor = jnp.ones_like(problem.tol), jnp.array(False), Anchor.blank(problem, x)
        return AcceleratedState(
            trial=x,
            anchor=anchor.replace(weights=with_objective(one, multipliers)),
            momentum=Momentum.at_rest(x),
            smoothness=one,
            metric=jnp.ones_like(x) if self.metric == "diagonal" else one,
            is_refused=no,
            refusals=count(0),
            failures=count(0),
            steps=count(0),
            renewal=count(0),
            caution=count(0),
            dual_curvature=one,
            magnitudes=Magnitudes(jnp.zeros_like(x), anchor.values, anchor.values),
            only_infeasible=no,
        )

    def step(
        self, problem: FlatProblem, state: AcceleratedState, situation: Situation
    ) -> tuple[AcceleratedState, Report]:
        anchor, is_start = state.anchor, state.steps == 0
        at = problem.evaluate(state.trial, self.matrix_free)
        scales = situation.scales.visit(at.point)
        secant = _compare(problem, state, at, scales)

        # With θ = 1 this is Armijo's rule for a gradient step on the Lagrangian.
        length = jnp.sum(state.metric * anchor.move**2)
        decrease = jnp.where(is_start, jnp.inf, state.smoothness * length)
        accepted, cut = LineSearch.of(decrease, jnp.abs(anchor.weights)).judge(secant)
        shorter = anchor.shorten(cut)
        refused = state.replace(
            trial=jnp.clip(shorter.point + shorter.move, *problem.simple.bounds(at.point)),
            anchor=shorter,
            smoothness=state.smoothness / cut,
            is_refused=jnp.array(True),
        )

        slope_change = anchor.slope_change(at)
        scales = scales.observe(anchor.move, slope_change)
        seen = divide(anchor.move @ slope_change, length, state.smoothness)
        adapted = _adapt_smoothness(state, seen, situation.idle)
        first_smoothness = Subproblem.linearized(problem, at, at.point, adapted).first_smoothness
        state = state.replace(smoothness=when(is_start, first_smoothness, adapted))
        renews, calls = jnp.array(False), count(0)
        if self.metric == "diagonal":
            renews = accepted & (state.steps >= state.renewal)
            unchanged = (state, scales, calls)
            state, scales, calls = when(
                renews, lambda: _renew_metric(problem, state, at, scales), unchanged
            )
        old = select(state.is_refused | renews, Momentum.at_rest(at.point), state.momentum)

        metric = state.smoothness * old.theta * state.metric
        sub = Subproblem.linearized(problem, at, old.center, metric)
        step, dual_curvature = self._solve(sub, state, accepted)
        guarded = situation.idle == _SAFEGUARD_STEPS
        momentum, turned = _advance(old, step.point, state.metric, state.caution, guarded)
        trial = momentum.mean + momentum.theta * (momentum.center - momentum.mean)
        trial = jnp.clip(trial, *problem.simple.bounds(trial))

        is_measured = jnp.array(True)
        if self.reuses_sizes:
            is_measured = (state.steps < _FIRST_STEPS) | (state.steps % _INTERVAL == 0)
            is_measured |= situation.error <= _NEAR * problem.tol
        magnitudes = when(
            is_measured,
            lambda: Magnitudes.of(problem, at, step.multipliers, scales.extent),
            state.magnitudes,
        )
        pull = at.jacobian.rmatvec(step.multipliers) if step.pull is None else step.pull
        judged = assess(problem, at, step.multipliers, scales, magnitudes, pull)
        residuals = judged.residuals
        rest = jnp.maximum(residuals.stationarity, residuals.complementarity)
        stepped = state.replace(
            trial=trial,
            anchor=Anchor.of(at, trial, problem.weights(step.multipliers), pull),
            momentum=momentum,
            is_refused=jnp.array(False),
            failures=jnp.where(step.converged, 0, state.failures + 1),
            steps=state.steps + 1,
            caution=jnp.minimum(state.caution + guarded, _MOST_CAUTION),
            dual_curvature=dual_curvature,
            magnitudes=magnitudes,
            only_infeasible=(rest <= _FINISHING * problem.tol) & (residuals.feasibility > rest),
        )
        report = Report(
            at=at,
            judged=judged,
            duals=step.multipliers,
            accepted=accepted,
            conclusive=is_measured,
            finite=secant.finite,
            concave=secant.concave & ~is_start & jnp.logical_not(secant.strays),
            work={
                "gradient_calls": 1 + calls,
                "hessian_calls": renews,
                "matvecs": step.matvecs + _OWN_PRODUCTS,
                "accelerated_steps": 1,
            },
            smoothness=jnp.where(accepted, state.smoothness, refused.smoothness),
            restart=first_cause(
                (~secant.finite, Restart.OVERFLOW),
                (~accepted, Restart.CURVATURE),
                (guarded, Restart.SAFEGUARD),
                (turned, Restart.MOMENTUM),
                (renews & ~is_start, Restart.METRIC),
            ),
            struggles=struggles(stepped.failures, state.refusals),
        )
        refusals = tally(state.refusals, accepted)
        return select(accepted, stepped, refused).replace(refusals=refusals), report

    def _solve(
        self, sub: Subproblem, state: AcceleratedState, enabled: Array
    ) -> tuple[Step, Array]:
        multipliers = state.anchor.weights[1:]
        if self.subproblem == "exact":
            return exact_step(sub, multipliers, enabled), state.dual_curvature
        # A loose step misses the rows a little, which in the end is all that is left.
        level = jnp.maximum(state.caution, state.only_infeasible).astype(multipliers.dtype)
        budget = enabled * BUDGET * (1 + 2 * state.caution)
        return sliding_step(
            sub, multipliers, Effort(ACCURACY * _TIGHTENING**level, budget, state.dual_curvature)
        )


def _advance(
    old: Momentum, point: Array, metric: Array, caution: Array, restart: Array
) -> tuple[Momentum, Array]:
    """Nesterov's update, and whether the momentum had to be dropped."""
    mean = old.mean + old.theta * (point - old.mean)
    # O'Donoghue and Candès restart when the step turns against the motion.
    overshot = (point - old.center) @ (metric * (mean - old.mean)) < 0
    # Once x has settled, its mean would only creep after it, so the mean jumps there.
    pace, lead = (jnp.sum(metric * (point - behind) ** 2) for behind in (old.center, mean))
    lagging = (pace < lead) & (old.theta < 1) & (caution == 0)
    theta = old.theta * (jnp.sqrt(old.theta**2 + 4) - old.theta) / 2
    at_rest = Momentum.at_rest(jnp.where(lagging, point, mean))
    turned = overshot | lagging
    return select(turned | restart, at_rest, Momentum(point, mean, theta)), turned


def _compare(
    problem: FlatProblem, state: AcceleratedState, at: Evaluation, scales: Scales
) -> Secant:
    """Old sizes serve the line search, but a verdict needs those of this point."""

    def confirm() -> Array:
        sizes = Magnitudes.of(problem, at, state.anchor.weights[1:], scales.extent).sizes
        return compare(problem, state.anchor, at, sizes).concave

    secant = compare(problem, state.anchor, at, state.magnitudes.sizes)
    return secant.replace(concave=when(secant.concave, confirm, secant.concave))


def _adapt_smoothness(state: AcceleratedState, seen: Array, idle: Array) -> Array:
    """Follow the curvature of the Lagrangian that the last move has shown."""
    old = state.smoothness
    fallen = jnp.where(
        seen < _FAR_BELOW * old, _FAST_FALL * old, jnp.maximum(_GENTLE_FALL * old, seen)
    )
    # A smaller L also makes the subproblem harder.
    held = (state.failures > 0) | ((state.caution > 0) & (idle > 0))
    risen = jnp.maximum(seen, _RISE * old)
    return jnp.maximum(jnp.where(seen > old, risen, jnp.where(held, old, fallen)), tiny(old))


def _renew_metric(
    problem: FlatProblem, state: AcceleratedState, at: Evaluation, scales: Scales
) -> tuple[AcceleratedState, Scales, Array]:
    weights = problem.weights(state.anchor.weights[1:])
    metric, curvature, calls = diagonal_metric(problem, at, weights, state.metric)
    # With no curvature anywhere, only the metric's shape is new.
    kept = state.smoothness * jnp.exp(jnp.mean(jnp.log(state.metric / metric)))
    state = state.replace(
        metric=metric,
        smoothness=jnp.where(jnp.any(curvature > 0), 1, kept),
        renewal=2 * state.steps + _FIRST_RENEWAL,
        caution=count(0),
    )
    return state, scales.replace(curvature=curvature), count(calls)
