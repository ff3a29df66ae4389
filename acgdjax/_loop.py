"""The one loop that drives every solver."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._control import in_any_lane
from acgdjax._flat.on_shards import solve_locally
from acgdjax._flat.problem import FlatProblem
from acgdjax._history import History, empty_history, record
from acgdjax._progress import ProgressBar
from acgdjax._pytree import Record, static
from acgdjax._solvers.base import Solver, Stage
from acgdjax._state import State
from acgdjax._status import Status

Carry = tuple[State, History | None]


class Schedule(Record):
    """How long the loop runs and what it reports. `history` is a buffer length, or `None`."""

    max_steps: Array
    history: int | None = static()
    progress: bool = static()


def run(solver: Any, problem: FlatProblem, x0: Array, schedule: Schedule) -> Carry:
    """Step until a verdict or `max_steps`. The last state carries only the kinks' `Contact`."""
    return solve_locally(_run, problem, solver, x0, schedule)


def _run(problem: FlatProblem, solver: Any, x0: Array, schedule: Schedule) -> Carry:
    state = first_state(solver, problem, x0)
    history = None if schedule.history is None else empty_history(state, schedule.history)
    bar = ProgressBar(schedule.max_steps) if schedule.progress else None
    built_on_base = isinstance(solver, Solver)
    for stage in solver._stages(problem) if built_on_base else [Stage(solver.step)]:
        state, history = _run_stage(stage, problem, schedule, bar, (state, history))
    contact = solver._contact(problem, state) if built_on_base else None
    if built_on_base:
        state = solver.finish(problem, state)
    if bar is not None:
        bar.close(state)
    return state.replace(carry=contact), history


def first_state(solver: Any, problem: FlatProblem, x0: Array) -> State:
    """The solver's first state, or `INFEASIBLE` at once if traced bounds cross."""
    state = solver.init(problem, x0)
    if not isinstance(state, State):
        raise TypeError(f"solver.init must return a State, but returned a {type(state).__name__}.")
    crossed = problem.simple.is_empty() | jnp.any(problem.lower > problem.upper)
    return state.conclude(crossed, Status.INFEASIBLE)


def next_state(stage: Stage, problem: FlatProblem, before: State) -> State:
    """The state after one step, `SOLVED` if it meets the tolerance."""
    state = stage.advance(problem, before)
    # Set here too, so that a solver that does not count cannot loop for ever.
    state = state.replace(stats=state.stats.replace(steps=before.stats.steps + 1))
    return state.conclude((problem.tol > 0) & (state.error <= problem.tol), Status.SOLVED)


def _run_stage(
    stage: Stage, problem: FlatProblem, schedule: Schedule, bar: ProgressBar | None, start: Carry
) -> Carry:
    def proceed(carry: Carry) -> Array:
        state, _ = carry
        return state.running & (state.stats.steps < schedule.max_steps) & stage.applies(state)

    def take_step(carry: Carry) -> Carry:
        before, history = carry
        state = next_state(stage, problem, before)
        if bar is not None:
            bar.update(state)
        return state, history and record(history, state)

    def loop(carry: Carry) -> Carry:
        return lax.while_loop(proceed, take_step, carry)

    if stage.is_fallback:  # XLA moves what it can out of a loop, even one that is never entered
        return lax.cond(in_any_lane(proceed(start)), loop, lambda carry: carry, start)
    return loop(start)
