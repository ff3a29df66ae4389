"""One compiled step at a time, with the loop's verdicts, for adapters whose users own the loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._audit.verdicts import Audit, audit
from acgdjax._compile.program import compile_call, program_for
from acgdjax._core.control import select, when
from acgdjax._core.numerics import PRODUCT_ROUNDING, count, default_tolerance, epsilon, largest
from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._core.settings import unchecked
from acgdjax._driver.loop import first_state, is_audited, next_state
from acgdjax._driver.watch import (
    Watch,
    take_sample,
    watched,
    with_watch,
    with_watch_like,
)
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.layout import Layout
from acgdjax._flat.log_determinants import started_at
from acgdjax._flat.on_shards import flatten_on_shards, solve_locally
from acgdjax._flat.snapshot import Snapshot, snapshot
from acgdjax._flat.structure import Structure
from acgdjax._flat.tracing import as_scalar
from acgdjax._model.alignment import aligned
from acgdjax._model.checks import as_arrays
from acgdjax._model.problem import Problem
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._solvers.base import Solver, Stage, full_precision
from acgdjax._solvers.default.lost_carry import LostCarry, have_same_form, with_carry_like
from acgdjax._solvers.default.solver import RestartedACGD
from acgdjax._solvers.default.sparsity import structure_of


class Stepper(Record):
    """A problem, a solver and a tolerance. `None` stands for the defaults of `minimize`."""

    problem: Problem
    solver: Solver | None
    tol: Any

    @unchecked()
    def start(self, x0: PyTree) -> tuple[State, PyTree]:
        """The state before the first step, and its multipliers shaped as in a `Solution`."""
        if self.solver is not None:
            self.solver._require_suitable(self.problem)
        return self.step(x0, None)

    @unchecked()
    def step(self, x0: PyTree, state: State | None) -> tuple[State, PyTree]:
        """The next state and its multipliers.

        The first step starts afresh from `x0`. After a verdict the state rests for as long as the
        problem is the same and `x0` is its point. Otherwise the solver starts again from `x0`.
        """
        with aligned(self.problem, as_arrays(x0, "params"), follow_x0=False) as given:
            x0, before = _strong(given.x0), state and with_watch(state)
            layout, solver = Layout.of_variables(x0), self.solver or RestartedACGD()
            with snapshot(given.problem, x0, layout) as taken:
                structure = structure_of(taken, layout, x0) if solver._uses_structure else None
                call = (_advance, _Posed(taken, structure), solver, self.tol, x0, before)
                program, numbers = program_for(compile_call, call)
                after, multipliers = program(numbers)
        return after if state is None else with_watch_like(after, state), multipliers


class _Posed(Record):
    snapshot: Snapshot
    structure: Structure | None = static()


def _advance(
    posed: _Posed, solver: Solver, tol: Any, x0: PyTree, before: State | None
) -> tuple[State, PyTree]:
    with full_precision():
        layout = Layout.of_variables(x0)
        tol = default_tolerance(layout) if tol is None else tol
        problem = flatten_on_shards(posed.snapshot.problem, layout, (solver, tol, x0, before))
        problem = problem.replace(
            tol=as_scalar(tol, "tol", layout.dtype), structure=posed.structure
        )
        state = solve_locally(_step, problem, solver, x0, before)
    return _strong(state), problem.row_layout.unravel(state.multipliers)


def _step(problem: FlatProblem, solver: Solver, params: PyTree, last: State | None) -> State:
    x0 = problem.layout.ravel(params)
    inside = problem.simple.project(x0)
    problem = started_at(problem, inside)
    if last is None:
        return watched(first_state(solver, problem, x0, is_used=False))
    watch: Watch = last.carry
    own = _with_steps(last, last.stats.steps - watch.earlier_steps).replace(carry=watch.carry)
    changed = watch.sees_change(problem) & (watch.has_sample | ~own.running)
    moved = largest(x0 - own.point) > PRODUCT_ROUNDING * _coarsest(params, x0) * watch.reach
    afresh = (own.stats.steps == 0) | (~own.running & (changed | moved))
    warm = problem.replace(multipliers0=problem.admissible(_worth_keeping(own)))
    first = first_state(solver, warm, x0, afresh)
    # optax makes the state before it knows the objective, by which the default solver chooses its
    # methods. A loop's carry cannot change shape, so with no room for theirs a step is a solve.
    has_room = not isinstance(solver, RestartedACGD) or have_same_form(first.carry, own.carry)
    own = own if has_room else own.replace(carry=LostCarry())
    before = select(afresh, with_carry_like(first, own), own)

    def conclude(state: State) -> Audit:
        state, start = solver.finish(problem, state), jnp.where(afresh, before.point, watch.anchor)
        if not is_audited(solver):
            return Audit.passed(state)
        return audit(problem, state, solver._evidence(problem, state), start)

    def advance() -> Audit:
        state = next_state(Stage(solver.step), problem, before)
        return when(~state.running, lambda: conclude(state), Audit.passed(state))

    state, resumes = when(before.running, advance, Audit.passed(before))
    steps = jnp.where(afresh, last.stats.steps, watch.earlier_steps) + state.stats.steps
    outdated = ~afresh & (watch.outdated | changed)
    # What the solver remembers is partly of another problem, so its verdict is not trusted.
    reopened = _with_steps(state, count(0)).replace(
        status=count(Status.MAX_STEPS),
        error=jnp.full_like(state.error, jnp.inf),
        multipliers=_worth_keeping(state),
    )
    state = select(resumes | (outdated & ~state.running), reopened, state)

    active = afresh | own.running
    anchor, sample = when(
        afresh | (active & ~state.running) | ~watch.has_sample,
        lambda: (state.point, take_sample(problem, state.point)),
        (watch.anchor, watch.sample),
    )
    reach = jnp.where(active, jnp.maximum(largest(x0), largest(state.point)), watch.reach)
    earlier = steps - state.stats.steps
    carry = state.carry if has_room else watch.carry
    watch = Watch(carry, anchor, sample, jnp.array(True), outdated, reach, earlier)
    return _with_steps(state, steps).replace(carry=watch)


def _worth_keeping(state: State) -> Array:
    """The multipliers, unless the solve failed: those of an infeasible problem grow for ever."""
    return jnp.where(state.running | (state.status == Status.SOLVED), state.multipliers, 0)


def _with_steps(state: State, steps: Array) -> State:
    return state.replace(stats=state.stats.replace(steps=steps))


def _coarsest(params: PyTree, vector: Array) -> float:
    """The largest machine epsilon among the parameters."""
    floats = [each for each in jax.tree.leaves(params) if jnp.issubdtype(each.dtype, jnp.floating)]
    return max(map(epsilon, [vector, *floats]))


def _strong(tree: PyTree) -> PyTree:
    """Drop weak types, which would make the second step compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)
