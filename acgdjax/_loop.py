"""The one loop that drives every solver."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._flat.problem import FlatProblem
from acgdjax._history import History, empty_history, record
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
    """Step until a verdict or `max_steps`. The state returned has no carry."""
    state = solver.init(problem, x0)
    if not isinstance(state, State):
        raise TypeError(f"solver.init must return a State, but returned a {type(state).__name__}.")
    crossed = problem.simple.is_empty() | jnp.any(problem.lower > problem.upper)
    state = state.conclude(crossed, Status.INFEASIBLE)
    history = None if schedule.history is None else empty_history(state, schedule.history)
    built_on_base = isinstance(solver, Solver)
    for stage in solver._stages(problem) if built_on_base else [Stage(solver.step)]:
        state, history = _run_stage(stage, problem, schedule, (state, history))
    if built_on_base:
        state = solver.finish(problem, state)
    return state.replace(carry=None), history


def _run_stage(stage: Stage, problem: FlatProblem, schedule: Schedule, start: Carry) -> Carry:
    def proceed(carry: Carry) -> Array:
        state, _ = carry
        return state.running & (state.stats.steps < schedule.max_steps) & stage.applies(state)

    def take_step(carry: Carry) -> Carry:
        before, history = carry
        state = stage.advance(problem, before)
        # Set here too, so that a solver that does not count cannot loop for ever.
        state = state.replace(stats=state.stats.replace(steps=before.stats.steps + 1))
        state = state.conclude((problem.tol > 0) & (state.error <= problem.tol), Status.SOLVED)
        return state, history and record(history, state)

    return lax.while_loop(proceed, take_step, start)
