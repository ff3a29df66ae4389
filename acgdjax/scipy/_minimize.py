"""SciPy's arguments in, and SciPy's result out."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from acgdjax._numerics import default_tolerance
from acgdjax._solution import Solution
from acgdjax._status import MESSAGES, Status
from acgdjax.scipy._bridge import Call
from acgdjax.scipy._constraints import Rows, read_bounds, read_constraints
from acgdjax.scipy._functions import Function

# SciPy's own code for a callback that raised StopIteration.
_STOPPED = 99
_MESSAGES: dict[int, str] = {
    **{int(status): message for status, message in MESSAGES.items()},
    Status.MAX_STEPS: "The tolerance was not met within maxiter steps. Raise maxiter or tol.",
    Status.NONCONVEX: (
        "The problem is not convex. fun must be convex, as must a function with an upper bound. "
        "One with a lower bound, such as an 'ineq' dict (fun(x) >= 0), must be concave. Check "
        "each sign, and any jac."
    ),
    _STOPPED: "The callback raised StopIteration.",
}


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
    maxiter: int = 10_000,
    disp: bool = False,
    **unknown_options: Any,
) -> OptimizeResult:
    """Minimise a convex NumPy function, in float64. Pass this as SciPy's `method`, or call it.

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
        bounds: A `Bounds`, or `(min, max)` pairs with `None` for no bound.
        constraints: `LinearConstraint`, `NonlinearConstraint` or dicts, where `"ineq"` means
            `fun(x) >= 0`. An equality must be affine.
        callback: `callback(x)` or `callback(intermediate_result)`, after each step. It may raise
            `StopIteration`.
        tol: As for `acgdjax.minimize`.
        maxiter: The most steps.
        disp: Print the outcome.
        **unknown_options: Ignored, with an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `message`, `nit`, `nfev`, `njev`,
            `status` (a `Status`, or 99 if the callback stopped the solve), `maxcv` (the largest
            violation) and `v` (each constraint's multipliers, positive at an upper bound).
    """
    unused = [name for name, given in {"hess": hess, "hessp": hessp}.items() if given is not None]
    if unused := [*unused, *unknown_options]:
        warnings.warn(f"acgdjax does not use {', '.join(unused)}.", OptimizeWarning, stacklevel=3)
    x0 = np.atleast_1d(np.asarray(x0, float))
    if x0.ndim != 1 or not x0.size or not np.isfinite(x0).all():
        raise ValueError(f"x0 must be a vector of finite numbers, but got {x0!r}.")
    box = read_bounds(bounds, x0.size)
    x0 = np.clip(x0, box.lower, box.upper)
    objective = Function(fun, jac, args if isinstance(args, tuple) else (args,), box, "fun")
    if (size := objective.values(x0).size) != 1:
        raise ValueError(f"fun must return one number, but returned {size}.")
    call = Call(objective, read_constraints(constraints, x0, box), callback)
    tol = default_tolerance(x0) if tol is None else float(tol)
    result = _result(call, call.solve(x0, tol=tol, max_steps=maxiter), tol)
    if disp:
        print(f"{result.message}\nValue {result.fun:.9g} after {result.nit} steps.")
    return result


def _result(call: Call, solution: Solution, tol: float) -> OptimizeResult:
    x = np.array(solution.x)
    status = _STOPPED if call.stopped else Status(int(solution.status))
    confirmed = [rows.confirm(x, tol) for rows in call.constraints]
    if not all(confirmed) and status in (Status.SOLVED, Status.UNBOUNDED):
        status = Status.NONCONVEX
    values, matrix = call.objective.linearize(x)
    violations = np.concatenate([[0.0], *(rows.violations(x) for rows in call.constraints)])
    return OptimizeResult(
        x=x,
        fun=values.item(),
        jac=matrix[0],
        success=status == Status.SOLVED,
        status=status,
        message=_MESSAGES[status],
        nit=int(solution.stats.steps),
        nfev=call.objective.calls,
        njev=call.objective.jacobian_calls,
        maxcv=float(violations.max()),
        v=_multipliers(call.constraints, *solution.multipliers),
    )


def _multipliers(constraints: list[Rows], linear: Any, convex: Any) -> list[np.ndarray]:
    """Deal the solver's two arrays of multipliers back to the user's constraints."""
    dealt = []
    for rows in constraints:
        own, chosen = np.zeros(rows.linear.size), rows.sides != 0
        own[rows.linear], linear = np.split(linear, [rows.linear.sum()])
        own[chosen], convex = np.split(convex, [chosen.sum()])
        own[chosen] *= rows.sides[chosen]
        dealt.append(own)
    return dealt
