"""The entry point."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from acgdjax._compile.program import Program, compile_call, compile_staged, on_device, program_for
from acgdjax._core.numerics import count, default_tolerance
from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._core.settings import unchecked
from acgdjax._derivatives.central import require_central_path
from acgdjax._derivatives.rule import Result, differentiable
from acgdjax._devices.meshes import explicit_mesh, with_automatic_axes
from acgdjax._driver.loop import Schedule, run
from acgdjax._flat.flat_problem import FlatProblem, with_constant_slopes
from acgdjax._flat.flatten import with_warm_start
from acgdjax._flat.layout import Layout
from acgdjax._flat.on_shards import flatten_on_shards
from acgdjax._flat.snapshot import snapshot
from acgdjax._flat.structure import Structure
from acgdjax._flat.tracing import as_scalar
from acgdjax._jaxpr.staging import detach, is_traced, split, stage
from acgdjax._kinks.obstacles import likely_obstacle
from acgdjax._model.alignment import aligned
from acgdjax._model.checks import as_array, as_arrays, as_count, describe, require_nonnegative
from acgdjax._model.problem import Problem
from acgdjax._model.regularizers import Regularizer
from acgdjax._results.solution import Solution
from acgdjax._solvers.base import Solver, full_precision
from acgdjax._solvers.default.solver import RestartedACGD
from acgdjax._solvers.default.sparsity import structure_of

_DEFAULT_SOLVER = RestartedACGD()


class _Request(Record):
    problem: Any  # a `Problem`, then its `Snapshot`; first, so that its numbers lead the request's
    x0: PyTree
    solver: Any
    tol: Any
    multipliers0: PyTree
    schedule: Schedule
    smoothing: Any
    structure: Structure | None = static(default=None)


@unchecked()
def minimize(
    objective: Any,
    x0: PyTree,
    constraints: Any = (),
    *,
    args: Any = (),
    domain: PyTree = None,
    regularizer: Regularizer | None = None,
    convex: bool | None = None,
    solver: Any = None,
    tol: Any = None,
    max_steps: int = 10_000,
    multipliers0: PyTree = None,
    history: bool = False,
    progress: bool = False,
    derivative_smoothing: Any = 0.0,
) -> Solution:
    """Minimise f(x) + u(x) over x in X, subject to g(x) <= 0.

    f and g must be smooth, but for `abs`, maxima, minima and norms, which the default solver finds.
    This is a pure function that works under `jit`, `vmap`, `grad` and the rest. Each call reads
    the functions and their data anew, and compiles only if their code or shapes are new. It
    computes in the dtype of `x0`. Wrong input raises before the first step; numerical outcomes
    never raise, so check `Solution.success`.

    Args:
        objective: `objective(x, *args)`, which returns a scalar, or an `Oracle`.
        x0: Any pytree of arrays. It is projected onto the domain, and need not be feasible.
        constraints: A function `g(x, *args)` whose every entry must be at most zero, a `Linear`,
            `Nonlinear`, `Quadratic`, `ForEach` or `Oracle`, or a list of these.
        args: Passed to the objective and to every callable constraint. New values of the same
            shapes do not compile again.
        domain: X: a `Box`, `NonNegative`, `Simplex`, `Ball`, `L1Ball` or `Projection`, or a
            pytree of these and `None` that is a prefix of `x0`.
        regularizer: u: an `L1`, `SquaredL2`, `ElasticNet`, `GroupLasso` or `Prox`.
        convex: `True` says that f and g are convex, so that the minimum is global. `False` asks
            for a local minimum. `None` means `True`, unless a `Nonlinear` has both of its limits.
        solver: `RestartedACGD()` by default.
        tol: 1e-6 in float64 and 1e-4 in float32 by default. Zero runs all of `max_steps`.
        max_steps: The most outer steps to take.
        multipliers0: A warm start, shaped like `Solution.multipliers`.
        history: Record each step in `Solution.history`.
        progress: Show a progress bar. When off, the compiled program holds no callback.
        derivative_smoothing: When positive, derivatives are those of the point on the central
            path where each slack times its multiplier is this number. Linear programs and
            inactive rows then pass a gradient. The solution does not change. A traced value
            must be positive.

    Examples:
        >>> import jax.numpy as jnp, acgdjax as ax
        >>> p = jnp.array([3.0, 4.0])
        >>> solution = ax.minimize(lambda x: jnp.sum((x - p) ** 2), [0, 0], lambda x: x @ x - 1)
        >>> [round(float(entry), 3) for entry in solution.x]
        [0.6, 0.8]
    """
    problem = Problem(
        objective, constraints, args=args, domain=domain, regularizer=regularizer, convex=convex
    )
    if isinstance(solver, Solver):
        solver._require_suitable(problem)
    if tol is not None:
        tol = as_array(tol, "tol")
        require_nonnegative(tol, "tol")
    x0 = as_arrays(x0, "x0")
    solver = _DEFAULT_SOLVER if solver is None else _check_solver(solver)
    multipliers0 = None if multipliers0 is None else as_arrays(multipliers0, "multipliers0")
    schedule = _schedule(max_steps, history, progress)
    smoothing = _smoothing(derivative_smoothing)
    with aligned(problem, x0, multipliers0) as given:
        options = solver, tol, given.multipliers0, schedule, smoothing
        return _solve(_Request(given.problem, given.x0, *options))


def _solve(request: _Request) -> Solution:
    numbers, rebuild = split(request)
    if (mesh := explicit_mesh(numbers)) is not None:
        automatic = with_automatic_axes(lambda numbers: _solve(rebuild(numbers)), mesh)
        program, numbers = program_for(compile_call, (detach(stage(automatic, numbers)), numbers))
        return program(numbers)
    layout, solver = Layout.of_variables(request.x0), request.solver
    with snapshot(request.problem, request.x0, layout) as taken:
        may_be_sparse = isinstance(solver, Solver) and solver._uses_structure
        structure = structure_of(taken, layout, numbers) if may_be_sparse else None
        program, numbers = program_for(_build, request.replace(problem=taken, structure=structure))
        return program(numbers)


def _build(request: _Request) -> Program:
    """Trace the solve, as a function of the request's numbers, and attach its derivative."""
    numbers, rebuild_request = split(request)
    layout = Layout.of_variables(request.x0)
    stated, rebuild = split(request.problem)
    others = request.replace(problem=None)

    def flatten(stated: list[Any]) -> FlatProblem:
        problem = flatten_on_shards(rebuild(stated).problem, layout, others)
        return problem.replace(structure=request.structure)

    with full_precision():
        pose = on_device(stage(flatten, stated))

    def solve(numbers: list[Any]) -> Result:
        request = rebuild_request(numbers)
        with full_precision():
            x0 = layout.ravel(request.x0)
            problem = with_constant_slopes(pose(numbers[: len(stated)]), jnp.zeros_like(x0))
            tol = default_tolerance(x0) if request.tol is None else request.tol
            problem = problem.replace(tol=as_scalar(tol, "tol", layout.dtype))
            if request.multipliers0 is not None:
                problem = with_warm_start(problem, request.multipliers0)
            smoothing = request.smoothing
            if smoothing is not None:
                require_central_path(problem)
                smoothing = as_scalar(smoothing, "derivative_smoothing", layout.dtype)
            schedule = request.schedule.replace(max_steps=count(request.schedule.max_steps))
            state, history = run(request.solver, problem, x0, schedule)
            obstacle = likely_obstacle(problem, smooths_kinks=state.carry is not None)
        solution = Solution(
            x=state.x,
            value=state.value,
            multipliers=problem.row_layout.unravel(state.multipliers),
            status=state.status,
            residuals=state.residuals,
            lower_bound=state.lower_bound,
            stats=state.stats,
            history=history,
            obstacle=count(obstacle),
            is_local=problem.is_local,
        )
        return solution, state.carry, smoothing

    return differentiable(compile_staged(stage(solve, numbers)), pose)


def _check_solver(solver: Any) -> Any:
    if isinstance(solver, type) or not (hasattr(solver, "init") and hasattr(solver, "step")):
        raise TypeError(
            "solver must be an instance with init and step methods, such as RestartedACGD(), but "
            f"got {describe(solver)}."
        )
    return solver


def _smoothing(given: Any) -> Any:
    """`None` for zero, so that exact derivatives compile no central path."""
    smoothing = as_array(given, "derivative_smoothing")
    require_nonnegative(smoothing, "derivative_smoothing")
    return smoothing if is_traced(smoothing) or np.any(np.asarray(smoothing)) else None


def _schedule(max_steps: Any, history: bool, progress: bool) -> Schedule:
    if is_traced(max_steps):
        if history:
            raise TypeError(
                "history=True needs a max_steps that is not traced, to size its arrays."
            )
        return Schedule(max_steps, None, bool(progress))
    steps = min(as_count(max_steps, "max_steps"), int(jnp.iinfo(jnp.int32).max))
    return Schedule(steps, steps if history else None, bool(progress))  # type: ignore[arg-type]
