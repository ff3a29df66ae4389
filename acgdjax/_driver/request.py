"""The arguments of a solve: how their numbers become a loop, and its end a `Solution`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from acgdjax._audit.culprits import HAS_CULPRIT, find_culprits
from acgdjax._audit.standing import report_rows
from acgdjax._compile.program import on_device
from acgdjax._core.control import when
from acgdjax._core.numerics import count, default_tolerance
from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._derivatives.central import require_central_path
from acgdjax._derivatives.rule import Result
from acgdjax._driver.loop import Loop, Run, Schedule
from acgdjax._driver.progress_bar import ProgressBar
from acgdjax._flat.flat_problem import FlatProblem, with_constant_slopes, with_only
from acgdjax._flat.flatten import with_warm_start
from acgdjax._flat.layout import Layout
from acgdjax._flat.on_shards import flatten_on_shards, solve_locally
from acgdjax._flat.structure import Structure
from acgdjax._flat.tracing import as_scalar
from acgdjax._jaxpr.staging import split, stage
from acgdjax._kinks.obstacles import likely_obstacle
from acgdjax._results.row_report import RowReport
from acgdjax._results.solution import Solution
from acgdjax._solvers.base import full_precision


class Request(Record):
    """What `minimize` was given, once it has been checked."""

    problem: Any  # a `Problem`, then its `Snapshot`; first, so that its numbers lead the request's
    x0: PyTree
    solver: Any
    tol: Any
    multipliers0: PyTree
    schedule: Schedule
    smoothing: Any
    kept: Any = None  # a mask of the rows that count, if not all do
    structure: Structure | None = static(default=None)


class Template:
    """A request without its numbers, which its methods take as they are traced.

    Attributes:
        pose: Makes the flat problem from the first of those.
        rebuild: Makes a request from all of them.
        bar: The progress bar, if one is wanted.
    """

    def __init__(self, request: Request) -> None:
        self.rebuild = split(request)[1]
        self.bar = ProgressBar() if request.schedule.progress else None
        self._layout = layout = Layout.of_variables(request.x0)
        (stated, rebuild), others = split(request.problem), request.replace(problem=None)

        def flatten(stated: list[Any]) -> FlatProblem:
            problem = flatten_on_shards(rebuild(stated).problem, layout, others)
            return problem.replace(structure=request.structure)

        with full_precision():
            self.pose = on_device(stage(flatten, stated))

    @full_precision()
    def solve(self, numbers: list[Any]) -> Result:
        """The whole solve, in one program."""

        def run(problem: FlatProblem, solver: Any, x0: Array, schedule: Schedule) -> PyTree:
            run, _, scene = Loop(solver, problem, schedule, self.bar).run(x0)
            (values, rows), status = report_rows(problem, run.state), run.state.status
            has_culprit = jnp.isin(status, count(HAS_CULPRIT))
            found = when(has_culprit, lambda: find_culprits(problem, status, scene), rows.culprits)
            return run, values, rows.replace(culprits=found)

        problem, *inputs = self._inputs(numbers)
        return self.result(numbers, problem, *solve_locally(run, problem, *inputs))

    def loop(self, numbers: list[Any]) -> tuple[Loop, Array]:
        """The loop and its start."""
        problem, solver, x0, schedule = self._inputs(numbers)
        return Loop(solver, problem, schedule, self.bar), x0

    def result(
        self, numbers: list[Any], problem: FlatProblem, run: Run, values: Array, rows: RowReport
    ) -> Result:
        """The solution, and what else its derivative needs."""
        (state, history), smoothing = run, self.rebuild(numbers).smoothing
        if smoothing is not None:
            smoothing = as_scalar(smoothing, "derivative_smoothing", self._layout.dtype)
        solution = Solution(
            x=state.x,
            value=state.value,
            multipliers=problem.row_layout.unravel(state.multipliers),
            status=state.status,
            residuals=state.residuals,
            lower_bound=state.lower_bound,
            stats=state.stats,
            history=history,
            obstacle=count(likely_obstacle(problem, smooths_kinks=state.carry is not None)),
            is_local=problem.is_local,
            constraint_values=problem.row_layout.unravel(problem.matrices.negated(values)),
            _rows=rows,
        )
        return solution, state.carry, smoothing

    def _inputs(self, numbers: list[Any]) -> tuple[FlatProblem, Any, Array, Schedule]:
        request, layout = self.rebuild(numbers), self._layout
        x0, stated = layout.ravel(request.x0), numbers[: len(self.pose.jaxpr.invars)]
        problem = with_constant_slopes(self.pose(stated), jnp.zeros_like(x0))
        tol = default_tolerance(x0) if request.tol is None else request.tol
        problem = problem.replace(tol=as_scalar(tol, "tol", layout.dtype))
        if request.kept is not None:
            problem = with_only(problem, request.kept)
        if request.multipliers0 is not None:
            problem = with_warm_start(problem, request.multipliers0)
        if request.smoothing is not None:
            require_central_path(problem)
        schedule = request.schedule.replace(max_steps=count(request.schedule.max_steps))
        return problem, request.solver, x0, schedule
