"""The paper's step in a limited-memory BFGS metric of the Lagrangian, with a line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select, when
from acgdjax._core.numerics import count, divide, epsilon, tiny
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._results.status import Restart
from acgdjax._solvers.default.accelerated import first_smoothness
from acgdjax._solvers.default.diagonal_metric import diagonal_metric
from acgdjax._solvers.default.line_search import JAMMED, LineSearch, tally
from acgdjax._solvers.default.method import Goal, Report, Situation, first_cause
from acgdjax._steps.bfgs import Pairs
from acgdjax._steps.quasi_newton import quasi_newton_step
from acgdjax._steps.sliding import Effort
from acgdjax._steps.subproblem import Subproblem
from acgdjax._termination.residuals import Magnitudes, assess
from acgdjax._termination.secant import Anchor, compare, with_objective

# Sliding stops at this residual beside the step's length, as in the accelerated method.
_ACCURACY, _BUDGET = 2e-2, 500
# The gradient's norm does not fall steadily, and the pauses grow with the run.
_PATIENCE, _STEPS_PER_PATIENCE = 30, 4
# Sliding may miss its accuracy this many times in a row before that counts as trouble.
_MOST_FAILURES = 8
# A step makes this many products with the Jacobian outside its subproblem.
_OWN_PRODUCTS = 6
# A move counts as showing at least this share of the curvature that the model gave it. So the
# metric stays definite where the functions are straight, and steps grow there.
_LEAST_CURVATURE = 0.02
# The record of each variable's curvature fades at this rate. The termination test trusts the
# diagonal up to this multiple of the record, and lets it rise by this factor in a step.
_FADING, _TRUSTED, _RISE = 0.95, 10, 2
# The diagonal is estimated by products if the record shows a typical variable to be this many
# times flatter than the mean one. That is checked at intervals that double, from this one.
_UNEVEN, _FIRST_CHECK = 100, 100


class Curvatures(Record):
    """What the moves have shown about each variable.

    Attributes:
        diagonal: What the BFGS matrix starts from.
        record: A fading sum of `y**2 / (s @ y)`, which follows each variable's units.
        trusted: The estimate that the termination test uses.
    """

    diagonal: Array
    record: Array
    trusted: Array

    def after(self, move: Array, change: Array) -> "Curvatures":
        """Take in a pair whose product is 1, by Gilbert and Lemaréchal's scaled diagonal update."""
        # A variable that rests on a bound says nothing about the length of the next step.
        squares = jnp.where(move != 0, change**2, 0)
        diagonal = self.diagonal * jnp.sum(squares / self.diagonal)
        shares = diagonal * move**2 / (diagonal @ move**2)
        diagonal = diagonal * jnp.maximum(1 - shares, epsilon(move)) + squares
        diagonal = jnp.clip(diagonal, tiny(move), 1 / tiny(move))
        record = _FADING * self.record + change**2
        shown = record * jnp.sum(divide(squares, record))
        ceiling = jnp.where(self.trusted > 0, _RISE * self.trusted, jnp.inf)
        trusted = jnp.minimum(jnp.minimum(diagonal, _TRUSTED * shown), ceiling)
        return Curvatures(diagonal, record, trusted)

    @property
    def is_uneven(self) -> Array:
        """Whether the diagonal misses the variables' units, which its update is slow to learn."""
        ratios = self.record / self.diagonal
        seen = ratios > 0
        typical = jnp.exp(jnp.mean(jnp.log(jnp.where(seen, ratios, 1)), where=seen))
        return jnp.mean(ratios, where=seen) > _UNEVEN * typical


class LimitedMemoryState(Record):
    """The limited-memory method's own state.

    Attributes:
        trial: Where the next oracle call is made.
        anchor: The last accepted call, with the multipliers of the step from it.
        search: The line search from it.
        modelled: `move @ B @ move` for the first trial of the step.
        pairs: The memory.
        curvatures: The diagonal.
        check: The number of pairs at which to check the diagonal's units again.
        refusals: Their `tally`.
        failures: The subproblems in a row that were not solved.
        dual_curvature: Sliding's last estimate.
    """

    trial: Array
    anchor: Anchor
    search: LineSearch
    modelled: Array
    pairs: Pairs
    curvatures: Curvatures
    check: Array
    refusals: Array
    failures: Array
    dual_curvature: Array


class LimitedMemory(NamedTuple):
    """For any domain and regularizer that has a proximal map in a diagonal metric."""

    pairs: int
    holds_rows: bool
    matrix_free: bool

    def patience(self, steps: Array) -> Array:
        return _PATIENCE + steps // _STEPS_PER_PATIENCE

    def start(
        self,
        problem: FlatProblem,
        x: Array,
        multipliers: Array,
        old: LimitedMemoryState | None = None,
    ) -> LimitedMemoryState:
        one, zeros = jnp.ones_like(problem.tol), jnp.zeros_like(x)
        anchor = Anchor.blank(problem, x).replace(weights=with_objective(one, multipliers))
        return LimitedMemoryState(
            trial=x,
            anchor=anchor,
            search=LineSearch.unconditional(anchor.weights),
            modelled=0 * one,
            pairs=old.pairs.replace(added=count(0)) if old else Pairs.empty(self.pairs, x),
            curvatures=Curvatures(jnp.ones_like(x), zeros, zeros),
            check=count(_FIRST_CHECK),
            refusals=count(0),
            failures=count(0),
            dual_curvature=one,
        )

    def step(
        self, problem: FlatProblem, state: LimitedMemoryState, situation: Situation
    ) -> tuple[LimitedMemoryState, Report]:
        goal, anchor, x = situation.goal, state.anchor, state.trial
        at, scales = problem.evaluate(x, self.matrix_free), situation.scales.visit(x)
        # Squares in the regularizer are smooth, so the metric learns them with f.
        ridge = goal.weight * (0 if problem.simple.l2 is None else problem.simple.l2)
        magnitudes = Magnitudes.of(at, anchor.weights[1:], scales.extent)
        secant = compare(problem, anchor, at, magnitudes.sizes)
        accepted, cut = state.search.judge(secant, jnp.sum(ridge * anchor.move**2) / 2)

        state = _learn(problem, state, at, goal, ridge, accepted)
        state, renews, calls = _renew_if_uneven(problem, state, at, ridge, accepted)
        curvatures = state.curvatures
        sub = _with_ridge(goal.subproblem(problem, at, x, curvatures.diagonal), ridge)
        effort = Effort(_ACCURACY + 0 * cut, accepted * count(_BUDGET), state.dual_curvature)
        descent = quasi_newton_step(sub, state.pairs, anchor.weights[1:], effort, self.holds_rows)
        step, length = descent.step, descent.length
        is_sound = jnp.isfinite(descent.gain + jnp.sum(step.multipliers)) & (descent.decrease >= 0)

        target = jnp.where(length < 1, x + length * (step.point - x), step.point)
        target = jnp.where(is_sound, jnp.clip(target, *problem.simple.bounds(x)), x)
        multipliers = jnp.where(is_sound, step.multipliers, anchor.weights[1:])
        weights = with_objective(goal.weight, multipliers)
        decrease = jnp.where(is_sound, length * descent.decrease, 0)
        pull = at.jacobian.rmatvec(multipliers)
        stepped = state.replace(
            trial=target,
            anchor=Anchor.of(at, target, weights, pull),
            search=LineSearch.of(decrease, jnp.abs(weights)),
            modelled=length**2 * descent.curvature,
            pairs=state.pairs.replace(added=jnp.where(is_sound, state.pairs.added, 0)),
            failures=jnp.where(is_sound & step.converged, 0, state.failures + 1),
            dual_curvature=jnp.where(is_sound, descent.dual_curvature, 1),
        )
        shorter = anchor.shorten(cut)
        refused = state.replace(
            trial=jnp.clip(shorter.point + shorter.move, *problem.simple.bounds(x)),
            anchor=shorter,
            search=state.search.shorten(cut),
        )
        state = select(accepted, stepped, refused).replace(refusals=tally(state.refusals, accepted))

        scales = scales.replace(curvature=jnp.maximum(curvatures.trusted - ridge, 0))
        magnitudes = magnitudes.replace(forces=at.jacobian.column_sums(jnp.abs(multipliers)))
        report = Report(
            at=at,
            judged=assess(problem, at, multipliers, scales, magnitudes, pull).with_gap(decrease),
            duals=multipliers,
            accepted=accepted,
            conclusive=jnp.array(True),
            finite=secant.finite,
            concave=secant.concave & state.search.is_on,
            work={
                "gradient_calls": 1 + calls,
                "hessian_calls": renews,
                "matvecs": step.matvecs + _OWN_PRODUCTS,
                "limited_memory_steps": 1,
            },
            smoothness=jnp.mean(curvatures.diagonal),
            restart=first_cause(
                (renews, Restart.METRIC), (accepted & ~is_sound, Restart.SAFEGUARD)
            ),
            struggles=(state.failures >= _MOST_FAILURES) | (state.refusals >= JAMMED),
        )
        return state, report


def _learn(
    problem: FlatProblem,
    state: LimitedMemoryState,
    at: Evaluation,
    goal: Goal,
    ridge: Array,
    accepted: Array,
) -> LimitedMemoryState:
    """Remember the move that led to `at`, with the damping of Li and Fukushima."""
    move, old = state.anchor.move, state.curvatures
    change = state.anchor.slope_change(at) + ridge * move
    least = _LEAST_CURVATURE * state.search.fraction**2 * state.modelled
    stiffness = old.diagonal * move
    change += divide(jnp.maximum(least - move @ change, 0), move @ stiffness) * stiffness
    norm = jnp.sqrt(move @ change)
    move, change = move / norm, change / norm
    learns = accepted & state.search.is_on & jnp.isfinite(move @ move + change @ change)
    first = when(
        ~state.search.is_on, lambda: first_smoothness(problem, at, goal), jnp.ones_like(norm)
    )
    kept = old.replace(diagonal=jnp.where(state.search.is_on, old.diagonal, first))
    return state.replace(
        pairs=state.pairs.add(move, change, learns),
        curvatures=select(learns, old.after(move, change), kept),
    )


def _renew_if_uneven(
    problem: FlatProblem, state: LimitedMemoryState, at: Evaluation, ridge: Array, accepted: Array
) -> tuple[LimitedMemoryState, Array, Array]:
    """Also return whether the diagonal was renewed, and the gradient calls that this took."""
    old, due = state.curvatures, accepted & (state.pairs.added >= state.check)

    def renew() -> tuple[Array, Array]:
        diagonal, _, calls = diagonal_metric(problem, at, state.anchor.weights, old.diagonal)
        return jnp.clip(diagonal + ridge, tiny(diagonal), 1 / tiny(diagonal)), count(calls)

    renews = when(due, lambda: due & old.is_uneven, jnp.array(False))
    diagonal, calls = when(renews, renew, (old.diagonal, count(0)))
    state = state.replace(
        curvatures=old.replace(diagonal=diagonal, record=jnp.where(renews, 0, old.record)),
        check=jnp.where(due, 2 * state.check + _FIRST_CHECK, state.check),
    )
    return state, renews, calls


def _with_ridge(sub: Subproblem, ridge: Array) -> Subproblem:
    gradient = sub.gradient + ridge * sub.center
    return sub.replace(gradient=gradient, simple=sub.simple.replace(l2=None))
