"""The paper's baseline."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit.claim import Evidence
from acgdjax._core.control import select
from acgdjax._core.numerics import by_precision, count
from acgdjax._core.pytree import static
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._solvers.base import Solver
from acgdjax._solvers.paper import options
from acgdjax._solvers.paper.review import review
from acgdjax._solvers.paper.updates import ascend, blend, inside, is_finite, rounding
from acgdjax._termination.residuals import Scales

_FIRST_STEP = 0.3
_SHRINK = 0.7
# The shares of the step's energy that absorb the change in the rows, and that are held back.
_COUPLING = 0.4
_RESERVE = 0.5


class _Memory(NamedTuple):
    """`step` is τ, `ratio` is γ, `dual_step` is the last σ, and `mass` is the sum of the σ."""

    at: Evaluation
    multipliers: Array
    previous_rows: Array
    step: Array
    ratio: Array
    dual_step: Array
    mass: Array
    mean: Array
    mean_multipliers: Array


class _Trial(NamedTuple):
    at: Evaluation
    multipliers: Array
    step: Array
    accepted: Array
    number: Array


class APDB(Solver):
    """The accelerated primal-dual method with backtracking, which Zhang and Lan compare with.

    From Hamedani and Aybat, SIAM Journal on Optimization 31 (2021), 1299-1329. It needs no
    constants. The error of its mean falls as 1/N, or as 1/N² with a strongly convex regularizer.

    Args:
        last_iterate: Return the last point, not the weighted mean. Nothing is proven for it, but
            it is usually far more accurate.
    """

    last_iterate: bool = static(default=False, kw_only=True)
    _is_audited = _needs_convexity = True

    def __post_init__(self) -> None:
        options.read_all(self)

    def start(self, problem: FlatProblem, x0: Array) -> State:
        at, guess, one = problem.evaluate(x0), problem.multipliers0, jnp.ones((), x0.dtype)
        step = _FIRST_STEP * one
        memory = _Memory(at, guess, at.rows, step, one, step, 0 * one, x0, guess)
        state = State.start(problem, x0, (memory, Scales.start(x0)))
        state = state.replace(stats=state.stats.add(gradient_calls=1))
        return state.conclude(~is_finite(at), Status.NONFINITE)

    def advance(self, problem: FlatProblem, state: State) -> State:
        old, scales = state.carry
        trial = _backtrack(problem, old, state.running)
        memory = select(trial.accepted, _accept(problem, old, trial), old)
        if self.last_iterate:
            answer = memory.at, memory.multipliers
        else:
            answer = problem.evaluate(memory.mean), memory.mean_multipliers
        state = state.conclude(~trial.accepted & ~is_finite(trial.at), Status.NONFINITE)
        state, scales = review(problem, state, scales, answer, (old.at, memory.multipliers))
        calls = trial.number + self._monitor_calls
        return state.conclude(~trial.accepted, Status.STALLED).replace(
            smoothness=1 / memory.step,
            stats=state.stats.add(gradient_calls=calls, matvecs=2 * trial.number),
            carry=(memory, scales),
        )

    @property
    def _monitor_calls(self) -> int:
        return 0 if self.last_iterate else 1

    def _evidence(self, problem: FlatProblem, state: State) -> Evidence:
        return Evidence(state.carry[1])


def _backtrack(problem: FlatProblem, memory: _Memory, enabled: Array) -> _Trial:
    """Shorten the step until the descent test passes, or the step is past all use."""
    old, limit = memory.at, by_precision(memory.step, 200, 100)

    def attempt(last: _Trial) -> _Trial:
        step = jnp.where(last.number == 0, last.step, _SHRINK * last.step)
        dual_step = memory.ratio * step
        ahead = old.rows + memory.dual_step / dual_step * (old.rows - memory.previous_rows)
        multipliers = ascend(problem, memory.multipliers, ahead, dual_step)
        slope = old.gradient + old.jacobian.rmatvec(multipliers)
        new = problem.evaluate(problem.prox(old.point - step * slope, step))

        move, rise = new.point - old.point, new.rows - old.rows
        dual_move = multipliers - memory.multipliers
        remainder = new.value - old.value + multipliers @ rise - slope @ move
        excess = remainder + dual_step * (rise @ rise) / (2 * _COUPLING)
        excess -= (1 - _RESERVE) * (move @ move) / (2 * step)
        excess -= (1 - _COUPLING - _RESERVE) * (dual_move @ dual_move) / (2 * dual_step)
        size = jnp.abs(old.value) + jnp.abs(new.value) + jnp.abs(slope) @ jnp.abs(old.point)
        accepted = jnp.isfinite(excess) & (excess <= rounding(size))
        return _Trial(new, multipliers, step, accepted, last.number + 1)

    start = _Trial(old, memory.multipliers, memory.step, jnp.array(False), count(0))
    return lax.while_loop(lambda t: enabled & ~t.accepted & (t.number < limit), attempt, start)


def _accept(problem: FlatProblem, old: _Memory, trial: _Trial) -> _Memory:
    dual_step = old.ratio * trial.step
    mass = old.mass + dual_step
    growth = 1 + problem.simple.strong_convexity(mass) * trial.step
    return _Memory(
        at=trial.at,
        multipliers=trial.multipliers,
        previous_rows=old.at.rows,
        step=trial.step / jnp.sqrt(growth),
        ratio=old.ratio * growth,
        dual_step=dual_step,
        mass=mass,
        mean=inside(problem, blend(old.mean, trial.at.point, dual_step / mass)),
        mean_multipliers=blend(old.mean_multipliers, trial.multipliers, dual_step / mass),
    )
