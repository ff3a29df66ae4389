"""SciPy's arguments in, and SciPy's result out."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult, OptimizeWarning

from acgdjax.scipy._callback import read_callback
from acgdjax.scipy._constraints import (
    name_constraints,
    read_constraint,
    unused_settings,
)
from acgdjax.scipy._functions import Function
from acgdjax.scipy._options import DEFAULT_MAXITER, read_options
from acgdjax.scipy._run import Run
from acgdjax.scipy._variables import Variables


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: float | None = DEFAULT_MAXITER,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Find a local minimum of a NumPy function, in float64. Pass this as SciPy's `method`.

    Functions are evaluated only within the bounds, and an exception in one reaches the caller.
    Problems with the same numbers of variables and rows share one compilation.

    Args:
        fun: `fun(x, *args)`, which returns a number.
        x0: A vector. It need not be feasible.
        args: Passed to `fun` and `jac`.
        jac: `jac(x, *args)`; `True` if `fun` returns the gradient too; otherwise central
            differences are used.
        hess: Not used: curvature comes from differences of gradients.
        hessp: Not used.
        bounds: A `Bounds`, or `(min, max)` pairs with `None` for no bound, or a table of them.
        constraints: `LinearConstraint`, `NonlinearConstraint` or dicts, where `"ineq"` means
            `fun(x) >= 0`.
        callback: `callback(xk)`, `callback(xk, state)` or `callback(intermediate_result)`, after
            each step. To stop, raise `StopIteration`, or return `True` from the last two.
        tol: As for `acgdjax.minimize`.
        maxiter: The most steps.
        disp: Print the outcome.
        **options: `ftol`, `gtol`, `eps`, `finite_diff_rel_step`, `iprint` and `verbose`, of SLSQP
            and trust-constr. Others are ignored, with an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with the fields of SLSQP, `multipliers` among them, and those of
            trust-constr that do not describe its own method. `status` is a `Status`, or 99 if the
            callback stopped the solve. `v` has each constraint's multipliers and `v_bounds` those
            of the bounds, positive at an upper bound.
    """
    variables = Variables(x0, bounds)
    x0 = variables.start
    settings = read_options(
        x0, {"hess": hess, "hessp": hessp, "tol": tol, "maxiter": maxiter, "disp": disp, **options}
    )
    named = name_constraints(constraints)
    _warn_of_unused(settings.unused, named)
    args = args if isinstance(args, tuple) else (args,)
    objective = Function(fun, jac, args, variables, settings.least_step, "fun")
    if (size := objective.values(x0).size) != 1:
        raise ValueError(f"fun must return one number, but returned {size}.")
    rows = [read_constraint(named[name], name, variables, settings.least_step) for name in named]
    run = Run(objective, rows, read_callback(callback), settings)
    result = run.solve(x0, settings.tol)
    if settings.wish is not None and result.success and run.error > settings.wish:
        result = run.refine(result, settings.wish)
        if result.success and run.error > settings.wish:
            _warn(
                f"ftol or gtol of {settings.wish:g} was not met, in rounding error or within "
                f"maxiter. The result meets tol={settings.tol:g}."
            )
    if settings.verbosity >= 1:
        print(f"{result.message}\nValue {result.fun:.9g} after {result.nit} steps.")
    return result


def _warn_of_unused(options: list[str], constraints: dict[str, Any]) -> None:
    settings = [
        f"{setting} of {name}"
        for name, constraint in constraints.items()
        for setting in unused_settings(constraint)
    ]
    if unused := ", ".join([*options, *settings]):
        advice = " Only bounds hold at every step." if "keep_feasible" in unused else ""
        _warn(f"acgdjax does not use {unused}.{advice}")


def _warn(message: str) -> None:
    """Point at the user's own line, whether or not the call came through SciPy."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith((__name__, "scipy.optimize._")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, OptimizeWarning, stacklevel=level)
