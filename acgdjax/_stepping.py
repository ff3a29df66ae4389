"""One compiled step at a time, with the loop's verdicts, for adapters whose users own the loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._control import select, when
from acgdjax._flat.layout import Layout
from acgdjax._flat.on_shards import flatten_on_shards, solve_locally
from acgdjax._flat.problem import FlatProblem
from acgdjax._flat.tracing import as_scalar
from acgdjax._loop import first_state, next_state
from acgdjax._model.checks import as_arrays
from acgdjax._model.problem import Problem
from acgdjax._numerics import default_tolerance
from acgdjax._program import Program, compile_staged, program_for
from acgdjax._pytree import PyTree, Record
from acgdjax._settings import unchecked
from acgdjax._solvers.base import Solver, Stage, full_precision
from acgdjax._solvers.restarted.solver import RestartedACGD
from acgdjax._staging import split, stage
from acgdjax._state import State


class Stepper(Record):
    """A problem, a solver and a tolerance. `None` stands for the defaults of `minimize`."""

    problem: Problem
    solver: Solver | None
    tol: Any

    @unchecked()
    def start(self, x0: PyTree) -> tuple[State, PyTree]:
        """The state before the first step, and its multipliers shaped as in a `Solution`."""
        if self.solver is not None:
            self.solver.check(self.problem)
        return self.step(x0, None)

    @unchecked()
    def step(self, x0: PyTree, state: State | None) -> tuple[State, PyTree]:
        """The next state and its multipliers.

        The first step starts afresh from `x0`. After a verdict the state no longer changes.
        """
        program, numbers = program_for(_build, (self, _strong(as_arrays(x0, "params")), state))
        return program(numbers)


_Request = tuple[Stepper, PyTree, State | None]


def _build(request: _Request) -> Program:
    numbers, rebuild = split(request)
    return compile_staged(stage(lambda numbers: _advance(rebuild(numbers)), numbers))


def _advance(request: _Request) -> tuple[State, PyTree]:
    stepper, x0, before = request
    solver = RestartedACGD() if stepper.solver is None else stepper.solver
    with full_precision():
        layout = Layout.of_variables(x0)
        tol = default_tolerance(layout) if stepper.tol is None else stepper.tol
        problem = flatten_on_shards(stepper.problem, layout, (solver, tol, x0, before))
        problem = problem.replace(tol=as_scalar(tol, "tol", layout.dtype))
        state = solve_locally(_step, problem, solver, layout.ravel(x0), before)
    return _strong(state), problem.row_layout.unravel(state.multipliers)


def _step(problem: FlatProblem, solver: Solver, x0: Array, last: State | None) -> State:
    first = first_state(solver, problem, x0)
    if last is None:
        return first
    before = select(last.stats.steps == 0, first, last)

    def advance() -> State:
        state = next_state(Stage(solver.step), problem, before)
        return when(~state.running, lambda: solver.finish(problem, state), state)

    return when(before.running, advance, before)


def _strong(tree: PyTree) -> PyTree:
    """Drop weak types, which would make the second step compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)
