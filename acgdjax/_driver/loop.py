"""The one loop that drives every solver."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit.corners import off_false_corner
from acgdjax._audit.verdicts import audit
from acgdjax._core.control import in_any_lane
from acgdjax._core.pytree import Record, static
from acgdjax._driver.progress_bar import ProgressBar
from acgdjax._flat.flat_problem import FlatProblem, without_absent_rows
from acgdjax._flat.on_shards import solve_locally
from acgdjax._results.history import History, amend, empty_history, record
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._solvers.base import Solver, Stage

Carry = tuple[State, History | None]
# The same between two rounds, and whether another is due.
_Round = tuple[State, History | None, Array]


class Schedule(Record):
    """How long the loop runs and what it reports. `history` is a buffer length, or `None`."""

    max_steps: Array
    history: int | None = static()
    progress: bool = static()

    def empty_history(self, state: State) -> History | None:
        """The buffers, if any are wanted."""
        return None if self.history is None else empty_history(state, self.history)


def run(solver: Any, problem: FlatProblem, x0: Array, schedule: Schedule) -> Carry:
    """Step until a verdict or `max_steps`. The last state carries only the kinks' `Face`."""
    return solve_locally(_run, problem, solver, x0, schedule)


def _run(problem: FlatProblem, solver: Any, x0: Array, schedule: Schedule) -> Carry:
    problem = without_absent_rows(problem, problem.simple.project(x0))
    bar = ProgressBar(schedule.max_steps) if schedule.progress else None
    if is_audited(solver):
        state, history = _run_rounds(solver, problem, x0, schedule, bar)
    else:
        state = first_state(solver, problem, x0)
        start = state, schedule.empty_history(state)
        state, history = _run_stages(solver, problem, schedule, bar, start)
        state = state.replace(carry=None)
    if bar is not None:
        bar.close(state)
    return state, history


def _run_rounds(
    solver: Solver, problem: FlatProblem, x0: Array, schedule: Schedule, bar: ProgressBar | None
) -> Carry:
    """Solve, audit the result, and solve again from any point that refutes it."""

    def proceed(carry: _Round) -> Array:
        # XLA would copy the whole solve, many times over, to analyse a test of one flag alone.
        state, _, is_due = carry
        return is_due & (state.stats.steps < jnp.maximum(schedule.max_steps, 1))

    def one_round(carry: _Round) -> _Round:
        last, history, _ = carry
        warm = problem.replace(multipliers0=last.multipliers)
        first = first_state(solver, warm, last.point)
        first = first.replace(stats=last.stats.add(**vars(first.stats)))
        # Under `vmap`, a lane that is done must not hold up those that go round again.
        first = first.conclude(~proceed(carry), Status.STALLED)
        state, history = _run_stages(solver, warm, schedule, bar, (first, history))
        evidence = solver._evidence(warm, state)
        state, resumes = audit(warm, state, evidence, first.point)
        return state.replace(carry=evidence.face), history and amend(history, state), resumes

    state = State.start(problem, x0, solver._blank_face(problem))
    start = state, schedule.empty_history(state), jnp.array(True)
    return lax.while_loop(proceed, one_round, start)[:2]


def _run_stages(
    solver: Any, problem: FlatProblem, schedule: Schedule, bar: ProgressBar | None, carry: Carry
) -> Carry:
    if not isinstance(solver, Solver):
        return _run_stage(Stage(solver.step), problem, schedule, bar, carry)
    for stage in solver._stages(problem):
        carry = _run_stage(stage, problem, schedule, bar, carry)
    return solver.finish(problem, carry[0]), carry[1]


def is_audited(solver: Any) -> bool:
    """Whether the solver is one of the package's, whose verdicts `audit` can test."""
    return isinstance(solver, Solver) and solver._is_audited


def first_state(
    solver: Any, problem: FlatProblem, x0: Array, is_used: Array | bool = True
) -> State:
    """The solver's first state, or `INFEASIBLE` at once if traced bounds cross.

    Unless it `is_used`, no work is spent on testing the start.
    """
    if is_audited(solver):
        x0 = off_false_corner(problem, problem.simple.project(x0), is_used)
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
