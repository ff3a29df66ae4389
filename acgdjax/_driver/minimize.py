"""The entry point."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from acgdjax._compile.program import Program, compile_call, compile_staged, program_for
from acgdjax._core.pytree import PyTree
from acgdjax._core.settings import unchecked
from acgdjax._derivatives.rule import differentiable
from acgdjax._devices.meshes import explicit_mesh, with_automatic_axes
from acgdjax._driver.in_stages import solve_in_stages
from acgdjax._driver.loop import Schedule
from acgdjax._driver.preparation import as_stated, prepared
from acgdjax._driver.request import Request, Template
from acgdjax._jaxpr.staging import detach, is_traced, is_transformed, split, stage
from acgdjax._model.alignment import aligned
from acgdjax._model.checks import as_array, as_arrays, as_count, describe, require_nonnegative
from acgdjax._model.problem import Problem, in_order_of
from acgdjax._model.regularizers import Regularizer
from acgdjax._results.row_report import Naming
from acgdjax._results.solution import Solution
from acgdjax._solvers.base import Solver
from acgdjax._solvers.default.solver import RestartedACGD

DEFAULT_STEPS = 10_000
_DEFAULT_SOLVER = RestartedACGD()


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
    max_steps: int = DEFAULT_STEPS,
    multipliers0: PyTree = None,
    history: bool | Literal["iterates"] = False,
    progress: bool = False,
    derivative_smoothing: Any = 0.0,
    max_seconds: float | None = None,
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
            `Nonlinear`, `Quadratic`, `Semidefinite`, `ForEach` or `Oracle`, or a list or a dict
            of these.
        args: Passed to the objective and to every callable constraint. New values of the same
            shapes do not compile again.
        domain: X: a `Box`, `NonNegative`, `Simplex`, `Ball`, `L1Ball`, `PSDCone` or `Projection`,
            or a pytree of these and `None` that is a prefix of `x0`.
        regularizer: u: an `L1`, `SquaredL2`, `ElasticNet`, `GroupLasso`, `NuclearNorm` or `Prox`.
        convex: `True` says that f and g are convex, so that the minimum is global. `False` asks
            for a local minimum. `None` means `True`, unless a `Nonlinear` has both of its limits.
        solver: `RestartedACGD()` by default.
        tol: 1e-6 in float64 and 1e-4 in float32 by default. Zero runs all of `max_steps`.
        max_steps: The most outer steps to take.
        multipliers0: A warm start, shaped like `Solution.multipliers`.
        history: Record each step in `Solution.history`. `"iterates"` also records the points and
            the multipliers, in arrays of `max_steps` rows.
        progress: Show a progress bar. When off, the compiled program holds no callback.
        derivative_smoothing: When positive, derivatives are those of the point on the central
            path where each slack times its multiplier is this number. Linear programs and
            inactive rows then pass a gradient. The solution does not change. A traced value
            must be positive.
        max_seconds: A limit on the time of the steps, without compilation. The solve then returns
            its best point as `MAX_SECONDS`. It is refused under `jit` and other transformations.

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
    smoothing, max_seconds = _smoothing(derivative_smoothing), _time_limit(max_seconds)
    with aligned(problem, x0, multipliers0) as given:
        options = solver, tol, given.multipliers0, schedule, smoothing
        solution = _solve(Request(given.problem, given.x0, *options), max_seconds)
    return _named(solution, constraints, given.row_labels)


def _solve(request: Request, max_seconds: float | None = None) -> Solution:
    numbers, rebuild = split(request)
    if (mesh := explicit_mesh(numbers)) is not None:
        _refuse_time_limit(max_seconds, "on a mesh with explicit axes")
        automatic = with_automatic_axes(lambda numbers: _solve(rebuild(numbers)), mesh)
        program, numbers = program_for(compile_call, (detach(stage(automatic, numbers)), numbers))
        return program(numbers)
    with prepared(request) as (request, merged):
        if not is_transformed():
            return as_stated(solve_in_stages(request, max_seconds)[0], merged)
        program, numbers = program_for(_build, request)
        return as_stated(program(numbers), merged)


def _named(solution: Solution, constraints: Any, row_labels: tuple[Any, ...]) -> Solution:
    history = solution.history
    if history is not None and history.multipliers is not None:
        history = history.replace(multipliers=in_order_of(constraints, history.multipliers))
    named = solution.replace(
        history=history,
        multipliers=in_order_of(constraints, solution.multipliers),
        constraint_values=in_order_of(constraints, solution.constraint_values),
    )
    keys = tuple(constraints) if isinstance(solution.multipliers, dict) else ()
    if keys or any(labels is not None for labels in row_labels):
        named._set(_naming=Naming(keys, row_labels))
    return named


def _build(request: Request) -> Program:
    """Trace the whole solve, as a function of the request's numbers, and attach its derivative."""
    template = Template(request)
    whole = compile_staged(stage(template.solve, split(request)[0]))
    return differentiable(
        whole, lambda numbers: solve_in_stages(template.rebuild(numbers)), template.pose
    )


def _refuse_time_limit(max_seconds: float | None, where: str) -> None:
    if max_seconds is not None:
        raise TypeError(
            f"max_seconds cannot be used {where}: the solve is then one compiled program, which "
            "cannot read a clock. Use max_steps."
        )


def _time_limit(given: Any) -> float | None:
    if given is None:
        return None
    if is_transformed():
        _refuse_time_limit(given, "under jit, vmap, grad or another transformation")
    if isinstance(given, bool) or np.ndim(given) or np.asarray(given).dtype.kind not in "iuf":
        raise TypeError(f"max_seconds must be a number or None, but got {describe(given)}.")
    if not given >= 0:
        raise ValueError(f"max_seconds must not be negative or NaN, but got {given}.")
    return float(given)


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


def _schedule(max_steps: Any, history: bool | str, progress: bool) -> Schedule:
    if isinstance(history, str) and history != "iterates":
        raise ValueError(f"history must be True, False or 'iterates', but got {history!r}.")
    if is_traced(max_steps):
        if history:
            raise TypeError(
                f"history={history!r} needs a max_steps that is not traced, to size its arrays."
            )
        return Schedule(max_steps, None, bool(progress))
    steps = min(as_count(max_steps, "max_steps"), int(jnp.iinfo(jnp.int32).max))
    length = steps if history else None
    return Schedule(steps, length, bool(progress), history == "iterates")  # type: ignore[arg-type]
