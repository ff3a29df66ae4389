"""Calls from the compiled solve back to the user's functions.

The program knows a call only by its number, so all problems of the same sizes share one
compilation. An exception cannot cross compiled code; it is kept, ends the solve, and is raised.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from acgdjax._audit.claim import Evidence
from acgdjax._devices.placement import in_float64
from acgdjax._driver.minimize import minimize
from acgdjax._flat import host
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._model.constraints import Linear, Nonlinear
from acgdjax._model.oracle import Oracle
from acgdjax._results.solution import Solution
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._solvers.base import Solver, Stage
from acgdjax._solvers.default.solver import RestartedACGD
from acgdjax.scipy._constraints import Rows
from acgdjax.scipy._functions import Function

_numbers = itertools.count()
_active: dict[int, "Call"] = {}


class Call:
    """One solve. `on_step(x, multipliers, steps)` tells whether to stop, as `stopped` records."""

    def __init__(
        self,
        objective: Function,
        constraints: list[Rows],
        on_step: Callable[[np.ndarray, Any, int], bool],
    ) -> None:
        self.objective, self.constraints, self.on_step = objective, constraints, on_step
        self.stopped = False
        self._error: BaseException | None = None

    def solve(self, x0: np.ndarray, **options: Any) -> Solution:
        """The solution in NumPy arrays. Its multipliers are the linear rows', then the others'."""
        number = np.int32(next(_numbers) % 2**31)
        # The shape of this argument keeps programs with different numbers of rows apart.
        lower, upper = _limits([each for each in self.constraints if each.function])
        rows, curved = np.zeros(lower.size), Nonlinear(Oracle(_functions, host=True), lower, upper)
        _active[int(number)] = self
        try:
            with in_float64():
                solution = minimize(
                    Oracle(_objective, host=True),
                    x0,
                    [_linear_rows(self.constraints, x0.size), curved],
                    args=(number, rows),
                    domain=self.objective.box,
                    convex=False,
                    solver=_Watched(RestartedACGD(), number),
                    **options,
                )
                solution = jax.device_get(solution)
        finally:
            del _active[int(number)]
        if self._error is not None:
            raise self._error
        return solution

    def guard(self, compute: Callable[[], Any], otherwise: Any) -> Any:
        """`compute()`, or `otherwise` once anything has raised."""
        if self._error is None:
            try:
                return compute()
            except BaseException as error:  # Ctrl-C included
                self._error = error
        return otherwise


class _Watched(Solver):
    """A solver that reports each step to the host, which may end the solve."""

    inner: Solver
    number: Any
    _is_audited = True

    def start(self, problem: FlatProblem, x0: Array) -> State:
        return self.inner.start(problem, x0)

    def finish(self, problem: FlatProblem, state: State) -> State:
        return self.inner.finish(problem, state)

    def _evidence(self, problem: FlatProblem, state: State) -> Evidence:
        return self.inner._evidence(problem, state)

    def _stages(self, problem: FlatProblem) -> list[Stage]:
        report = Oracle(_after_step, host=True).replace(_value_shape=())

        def watch(stage: Stage) -> Stage:
            def advance(problem: FlatProblem, before: State) -> State:
                state = stage.advance(problem, before)
                multipliers = problem.row_layout.unravel(state.multipliers)
                news = (self.number, multipliers, state.stats.steps)
                stop, _ = host.call(report, state.point, news, problem.layout)
                return state.conclude(jnp.any(stop > 0), Status.STALLED)

            return stage._replace(advance=advance)

        return [watch(stage) for stage in self.inner._stages(problem)]


def _objective(x: np.ndarray, number: Any, rows: np.ndarray) -> tuple[Any, np.ndarray]:
    call = _active[int(number)]

    def compute() -> tuple[Any, np.ndarray]:
        values, matrix = call.objective.linearize(x)
        return values.item(), matrix[0]

    return call.guard(compute, (np.nan, np.full_like(x, np.nan)))


def _functions(x: np.ndarray, number: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    call = _active[int(number)]

    def compute() -> tuple[np.ndarray, np.ndarray]:
        parts = [each.function.linearize(x) for each in call.constraints if each.function]
        values, matrices = zip((np.zeros(0), np.zeros((0, x.size))), *parts, strict=True)
        return np.concatenate(values), np.concatenate(matrices)

    return call.guard(compute, (rows + np.nan, np.full((rows.size, x.size), np.nan)))


def _after_step(
    x: np.ndarray, number: Any, multipliers: Any, steps: Any
) -> tuple[float, np.ndarray]:
    """Shaped as an oracle, whose transport keeps float64 intact."""
    call = _active[int(number)]
    call.stopped = call.guard(lambda: call.on_step(x, multipliers, int(steps)), True)
    return float(call.stopped), np.zeros_like(x)


def _linear_rows(constraints: list[Rows], size: int) -> Linear:
    constraints = [each for each in constraints if not each.function]
    matrices = [np.zeros((0, size)), *(each.matrix for each in constraints)]
    if any(map(sparse.issparse, matrices)):
        A = sparse.vstack([*map(sparse.csr_array, matrices)], dtype=float)
    else:
        A = np.vstack(matrices)
    return Linear(A, *_limits(constraints))


def _limits(constraints: list[Rows]) -> tuple[np.ndarray, np.ndarray]:
    lower = np.concatenate([[], *(each.lower for each in constraints)])
    return lower, np.concatenate([[], *(each.upper for each in constraints)])
