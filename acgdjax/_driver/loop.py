"""The one loop that drives every solver, in pieces.

`Loop.run` joins them in one program. A plain call joins them in Python: see `in_stages.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit.corners import off_false_corner
from acgdjax._audit.culprits import Scene
from acgdjax._audit.verdicts import audit
from acgdjax._core.control import in_any_lane
from acgdjax._core.pytree import Record, static
from acgdjax._driver.progress_bar import ProgressBar
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.log_determinants import started_at, within_cones
from acgdjax._results.history import History, amend, empty_history, record
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._solvers.base import Solver, Stage


class Schedule(Record):
    """How long the loop runs and what it reports. `history` is a buffer length, or `None`."""

    max_steps: Array
    history: int | None = static()
    progress: bool = static()
    keeps_iterates: bool = static(default=False)


class Run(NamedTuple):
    """What the steps change."""

    state: State
    history: History | None


class Origin(NamedTuple):
    """Where a round began, and the fields of the problem that were set for it."""

    point: Array
    changes: dict[str, Any]


class Outcome(NamedTuple):
    """The end of a round, and whether another is due. Its state carries only the `Face`."""

    run: Run
    resumes: Array
    scene: Scene


class Loop:
    """A round runs the stages and audits the result. A point that refutes it begins another.

    A piece that follows `begin` in another program needs a loop with that round's `origin`.
    """

    def __init__(
        self, solver: Any, problem: FlatProblem, schedule: Schedule, bar: ProgressBar | None
    ) -> None:
        self.solver, self.problem, self.schedule, self.bar = solver, problem, schedule, bar
        is_staged = isinstance(solver, Solver)
        self.stages = solver._stages(problem) if is_staged else [Stage(solver.step)]
        self._monitor_calls = solver._monitor_calls if is_staged else 0
        self._kept_rows = problem.row_layout if schedule.keeps_iterates else None

    def run(self, x0: Array) -> Outcome:
        """Step until a verdict or `max_steps`."""
        loop = self.without_absent_rows(x0)

        def one_round(last: Outcome | None) -> Outcome:
            run, origin = loop.begin(x0, last)
            this = loop.within(origin)
            for index in range(len(this.stages)):
                run = this._run_stage(index, run)
            return this.conclude(run, origin)

        def proceed(last: Outcome) -> Array:
            # XLA would copy the whole solve, many times over, to analyse a test of one flag alone.
            return last.resumes & (last.run.state.stats.steps < jnp.maximum(limit, 1))

        limit = self.schedule.max_steps
        if is_audited(self.solver):
            last = lax.while_loop(proceed, one_round, loop._before_any_round(x0))
        else:
            last = one_round(None)
        self.close(last.run.state)
        return last

    def without_absent_rows(self, x0: Array) -> "Loop":
        """The loop for `begin`."""
        x0 = self.problem.simple.project(x0)
        problem = started_at(self.problem, x0)
        return Loop(self.solver, problem, self.schedule, self.bar)

    def within(self, origin: Origin) -> "Loop":
        """The loop for the rest of a round."""
        problem = within_cones(self.problem.replace(**origin.changes), origin.point)
        return Loop(self.solver, problem, self.schedule, self.bar)

    def begin(self, x0: Array, last: Outcome | None) -> tuple[Run, Origin]:
        """Enter the first stage, at `x0` or where the `last` round ended."""
        problem = self.problem
        if last is None:
            first = first_state(self.solver, problem, x0)
            run = Run(first, self._empty_history(first))
        else:
            before = last.run.state
            problem = problem.replace(multipliers0=before.multipliers)
            first = first_state(self.solver, problem, before.point)
            first = first.replace(stats=before.stats.add(**vars(first.stats)))
            # Under `vmap`, a lane that is done must not hold up those that go round again.
            run = last.run._replace(state=first.conclude(~last.resumes, Status.STALLED))
        names = ["multipliers0"] + ["lower", "upper", "absent"] * (problem.absent is not None)
        origin = Origin(first.point, {name: getattr(problem, name) for name in names})
        return self.within(origin).enter(0, run), origin

    def enter(self, index: int, run: Run) -> Run:
        """See `Stage.enter`."""
        return run._replace(state=self.stages[index].enter(self.problem, run.state))

    def leave(self, index: int, run: Run) -> Run:
        """See `Stage.leave`."""
        return run._replace(state=self.stages[index].leave(run.state))

    def advance(self, index: int, start: Run, pause: Array | None = None) -> Run:
        """Take the steps of one stage, until it ends or the solve has taken `pause` in all."""
        stage, limit = self.stages[index], self.schedule.max_steps

        def proceed(run: Run) -> Array:
            goes_on = self.is_open(run.state) & stage.applies(run.state)
            return goes_on if pause is None else goes_on & (run.state.stats.steps < pause)

        def take_step(run: Run) -> Run:
            state = next_state(stage, self.problem, run.state)
            if self.bar is not None:
                self.bar.update(state, limit)
            if run.history is None:
                return Run(state, None)
            return Run(state, record(run.history, state, self._monitor_calls, self._kept_rows))

        return lax.while_loop(proceed, take_step, start)

    def conclude(self, run: Run, origin: Origin) -> Outcome:
        """Let the solver amend the last state, and audit that."""
        (state, history), solver, problem = run, self.solver, self.problem
        scene = Scene(state.point, state.multipliers, origin.point)
        state = solver.finish(problem, state) if isinstance(solver, Solver) else state
        if not is_audited(solver):
            return Outcome(Run(state.replace(carry=None), history), jnp.array(False), scene)
        evidence = solver._evidence(problem, state)
        scene = scene if evidence.witness is None else scene._replace(witness=evidence.witness)
        state, resumes = audit(problem, state, evidence, origin.point)
        run = Run(state.replace(carry=evidence.face), history and amend(history, state, resumes))
        return Outcome(run, resumes & (state.stats.steps < self.schedule.max_steps), scene)

    def close(self, state: State) -> None:
        """Show the outcome on the progress bar."""
        if self.bar is not None:
            self.bar.close(state, self.schedule.max_steps)

    def is_open(self, state: State) -> Array:
        """Whether there is no verdict, and there are steps left."""
        return state.running & (state.stats.steps < self.schedule.max_steps)

    def _run_stage(self, index: int, start: Run) -> Run:
        stage = self.stages[index]

        def is_wanted(run: Run) -> Array:
            is_next = stage.applies(run.state) | stage.is_due(run.state)
            return in_any_lane(self.is_open(run.state) & is_next)

        def steps_and_restart(run: Run) -> Run:
            return self.enter(index, self.advance(index, run))

        def to_the_end(run: Run) -> Run:
            if stage.repeats:
                return self.leave(index, lax.while_loop(is_wanted, steps_and_restart, run))
            return self.leave(index, self.advance(index, run))

        if index == 0:
            return to_the_end(start)
        # XLA moves what it can out of a loop, even one that is never entered.
        return lax.cond(
            is_wanted(start), lambda run: to_the_end(self.enter(index, run)), lambda run: run, start
        )

    def _before_any_round(self, x0: Array) -> Outcome:
        state = State.start(self.problem, x0, self.solver._blank_face(self.problem))
        scene = Scene(x0, state.multipliers, x0)
        return Outcome(Run(state, self._empty_history(state)), jnp.array(True), scene)

    def _empty_history(self, state: State) -> History | None:
        length = self.schedule.history
        return None if length is None else empty_history(state, length, self._kept_rows)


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
    if type(state) is not type(before):
        raise TypeError(
            f"The solver's step turned a {type(before).__name__} into a {type(state).__name__}. "
            "Return state.replace(...), and call ax.assess in both start and advance, or neither."
        )
    # Set here too, so that a solver that does not count cannot loop for ever.
    state = state.replace(stats=state.stats.replace(steps=before.stats.steps + 1))
    return state.conclude((problem.tol > 0) & (state.error <= problem.tol), Status.SOLVED)
