"""The solver protocol."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._audit.claim import Evidence
from acgdjax._core.pytree import PyTree, Record
from acgdjax._core.settings import full_precision
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.flatten import measure_host_oracles
from acgdjax._flat.layout import Layout
from acgdjax._flat.log_determinants import started_at
from acgdjax._flat.on_shards import flatten_on_shards, solve_locally
from acgdjax._flat.structure import Structure
from acgdjax._kinks.face import Face
from acgdjax._model.checks import as_arrays
from acgdjax._model.constraints import Semidefinite
from acgdjax._model.problem import Problem
from acgdjax._results.state import State
from acgdjax._results.status import Restart


class Stage(NamedTuple):
    """One loop of a solve. Those after the first seldom run.

    Attributes:
        advance: One step.
        applies: Whether the next step is this stage's, with no `enter` before it.
        is_due: Whether `enter` is to start the stage, or to start it again.
        enter: Gives the state the form that this loop carries, and starts the stage if that is due.
        leave: Gives it the form that all stages share.
        repeats: Whether the stage can be due after one of its own steps.
    """

    advance: Callable[[FlatProblem, State], State]
    applies: Callable[[State], Array] = lambda state: jnp.array(True)
    is_due: Callable[[State], Array] = lambda state: jnp.array(False)
    enter: Callable[[FlatProblem, State], State] = lambda problem, state: state
    leave: Callable[[State], State] = lambda state: state
    repeats: bool = False


class Solver(Record):
    """The base of all solvers. A subclass is a frozen dataclass and a pytree.

    Write `start` and `advance`, which see vectors. Call `init` and `step`, which accept a
    `Problem` and pytrees, and which count steps and restarts.
    """

    # Whether the loop audits its verdicts. A user's solver has a measure of accuracy of its own.
    _is_audited: ClassVar[bool] = False
    # Whether its steps and its verdicts hold only for convex problems.
    _needs_convexity: ClassVar[bool] = False
    # Whether it knows that some rows form matrices.
    _takes_matrices: ClassVar[bool] = False

    def init(self, problem: Problem | FlatProblem, x0: PyTree) -> State:
        """The state before the first step, with `x0` projected onto the domain."""
        with full_precision():
            x0, solver = as_arrays(x0, "x0"), self
            if isinstance(problem, Problem):
                self._require_suitable(problem)
                layout = Layout.of_variables(x0)
                problem = measure_host_oracles(problem, x0, layout)
                solver, structure = self._by_hand(problem, layout, None)
                problem = flatten_on_shards(problem, layout, (self, x0)).replace(
                    structure=structure
                )
            return solve_locally(_start, problem, solver, problem.layout.ravel(x0))

    def step(self, problem: Problem | FlatProblem, state: State) -> State:
        """The state after one more step."""
        with full_precision():
            solver = self
            if isinstance(problem, Problem):
                solver, structure = self._by_hand(problem, state.layout, state)
                problem = flatten_on_shards(problem, state.layout, (self, state))
                problem = problem.replace(structure=structure)
            return solve_locally(_advance, problem, solver, state)

    def check(self, problem: Problem) -> None:
        """Raise if the problem does not suit. Optional; it sees numbers before they are traced."""

    def start(self, problem: FlatProblem, x0: Array) -> State:
        """Build the first state from a vector in the domain; see `State.start`."""
        raise NotImplementedError

    def advance(self, problem: FlatProblem, state: State) -> State:
        """Take one step. Shapes and dtypes must not change."""
        raise NotImplementedError

    def finish(self, problem: FlatProblem, state: State) -> State:
        """Amend the last state before it becomes the solution. Optional."""
        return state

    def _require_suitable(self, problem: Problem) -> None:
        if problem.is_local and self._needs_convexity:
            raise ValueError(
                f"{type(self).__name__} solves only convex problems, but convex=False, or a "
                "Nonlinear with both limits, asks for a local minimum. Leave out solver=."
            )
        require_plain_rows(self, problem)
        self.check(problem)

    @property
    def _uses_structure(self) -> bool:
        """Whether a sparse problem should come with its structure."""
        return False

    @property
    def _monitor_calls(self) -> int:
        """How many of each step's `gradient_calls` serve only to judge the point it returns."""
        return 0

    def _by_hand(
        self, problem: Problem, layout: Layout, state: State | None
    ) -> tuple["Solver", Structure | None]:
        """What steps in a loop that is the user's, and the structure to give it."""
        return self, None

    def _blank_face(self, problem: FlatProblem) -> Face | None:
        """A placeholder for the `face` of the evidence, if the solver smooths kinks."""
        return None

    def _evidence(self, problem: FlatProblem, state: State) -> Evidence:
        """What the audit needs to know of the last state."""
        raise NotImplementedError

    def _stages(self, problem: FlatProblem) -> list[Stage]:
        """The loops to run in turn."""
        return [Stage(self.step)]


def require_plain_rows(solver: object, problem: Problem) -> None:
    """Refuse a `Semidefinite`, unless the solver takes it. Any other would bound each entry."""
    has_matrices = any(isinstance(form, Semidefinite) for _, form in problem.named_constraints())
    if has_matrices and not getattr(solver, "_takes_matrices", False):
        raise ValueError(
            f"{type(solver).__name__} does not take Semidefinite constraints. Leave out solver=, "
            "or for a matrix variable use domain=PSDCone()."
        )


def _start(problem: FlatProblem, solver: Solver, x0: Array) -> State:
    x0 = problem.simple.project(x0)
    return solver.start(started_at(problem, x0), x0)


def _advance(problem: FlatProblem, solver: Solver, state: State) -> State:
    problem = started_at(problem, state.point)
    return counted(solver.advance(problem, state))


def counted(state: State) -> State:
    """Count the step that produced `state`, and its restart."""
    return state.replace(stats=state.stats.add(steps=1, restarts=state.restart != Restart.NONE))
