"""Solve a generated problem, and judge the result in NumPy and in original units."""

from typing import Any, NamedTuple

import numpy as np

import acgdjax as ax
from experiments.known_problems.problem import Problem

TOLERANCES = {"float64": 1e-6, "float32": 1e-4}  # the defaults of `minimize`


class Verdict(NamedTuple):
    """`outcome` is "right", "false" or "undecided". The errors are relative, in original units."""

    outcome: str
    value_error: float
    violation: float


def arguments(problem: Problem, dtype: Any = np.float64) -> dict[str, Any]:
    """The keywords that pose the problem to `minimize`, in its scrambled units."""
    return problem.arguments(dtype)


def in_original_units(problem: Problem, solution: ax.Solution) -> ax.Solution:
    """The result of `minimize(**arguments(...))`, with its point, value and bound unscrambled."""
    units = problem.units
    offset = units.offset_in(solution.x.dtype)
    return solution.replace(
        x=np.asarray(solution.x, float) * units.variables,
        value=float(solution.value) / units.objective - offset,
        lower_bound=float(solution.lower_bound) / units.objective - offset,
    )


def solve(problem: Problem, dtype: Any = np.float64, **options: Any) -> ax.Solution:
    """Run `minimize` on the problem in its scrambled units. `options` go to `minimize`."""
    return in_original_units(problem, ax.minimize(**arguments(problem, dtype), **options))


@np.errstate(all="ignore")  # a wrong answer may lie where the functions overflow
def judge(problem: Problem, solution: ax.Solution, tol: float) -> Verdict:
    """Test a result of `solve` from outside, allowing ten times `tol`."""
    x, status = solution.x, ax.Status(int(solution.status))
    violation = relative_violation(problem, x)
    value_error = overshoot = 0.0
    if problem.solution is not None:
        optimum = problem.objective(problem.solution)[0]
        claims = np.array([solution.value, problem.objective(x)[0]])
        value_error = np.max(np.abs(claims - optimum)) / max(1, abs(optimum))
        overshoot = (float(solution.lower_bound) - optimum) / max(1, abs(optimum))
    elif problem.ray is not None:
        value_error = 0.0 if status == ax.Status.UNBOUNDED else np.inf
        overshoot = 0.0 if solution.lower_bound == -np.inf else np.inf

    if status in (ax.Status.MAX_STEPS, ax.Status.STALLED) and overshoot <= 10 * tol:
        return Verdict("undecided", float(value_error), violation)
    if status == ax.Status.SOLVED:
        right = np.max([value_error, violation, overshoot]) <= 10 * tol
    elif problem.ray is not None:
        right = status == ax.Status.UNBOUNDED and overshoot == 0
    else:
        right = status == ax.Status.INFEASIBLE and problem.solution is None
    return Verdict("right" if right else "false", float(value_error), violation)


def relative_violation(problem: Problem, x: np.ndarray) -> float:
    """The most by which `x` misses a row or the domain, beside the size of the terms there."""
    values, jacobian = problem.rows(x)
    excess = np.maximum(values - problem.upper, problem.lower - values)
    # An entry at zero adds no term, even where the slope is infinite.
    sizes = np.abs(np.where(x == 0, 0, jacobian)) @ np.abs(x)
    outside = np.maximum(x - problem.box[1], problem.box[0] - x) / np.maximum(1, np.abs(x))
    off_total = 0 if problem.total is None else abs(x.sum() - problem.total) / max(1, problem.total)
    return float(np.max([*excess / np.maximum(1, sizes), *outside, off_total]))
