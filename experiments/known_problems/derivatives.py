"""Differentiate a generated problem's solution, and judge that in NumPy and in original units.

The parameter is t, where `t * tilt @ x` is added to the objective. The linear system is symmetric,
so this is also the work of a reverse pass.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg

import acgdjax as ax
from experiments.known_problems.least_squares import LeastSquares
from experiments.known_problems.problem import Problem, cast
from experiments.known_problems.verdicts import TOLERANCES, in_original_units

# A value within `tol` puts x within about its root, and a derivative is no better than its point.
_ROOTS = 10
# The reference calls a slack, a multiplier or a singular value zero below this share of its kind,
# and gives up on those between that and the next, for which a solve's own error decides.
_ZERO, _CLEAR = 1e-9, 1e-3
# A slack is clear from this many of those roots on.
_CLEAR_SLACK = 3
_DIFFERENCE = 1e-7


class Derivative(NamedTuple):
    """The solver's derivative of x, and the true one. That is None if it does not clearly exist."""

    found: np.ndarray
    expected: np.ndarray | None
    size: float  # of a derivative that no row or bound holds back

    def error(self) -> float:
        """The relative error, or NaN."""
        if self.expected is None:
            return np.nan
        size = max(float(np.linalg.norm(self.expected)), self.size)
        return float(np.linalg.norm(self.found - self.expected) / size)

    def outcome(self, tol: float) -> str:
        """As for a verdict, with "undecided" for NaN, and "none" if there is no reference."""
        if self.expected is None:
            return "none"
        if not np.isfinite(self.found).all():
            return "undecided"
        return "right" if self.error() <= _ROOTS * tol**0.5 else "false"


def differentiate(problem: Problem, dtype: Any, seed: int) -> tuple[ax.Solution, Derivative]:
    """`verdicts.solve`, with the derivative along a random tilt."""
    given, units, rng = problem.arguments(dtype), problem.units, np.random.default_rng(seed)
    squares = problem if isinstance(problem, LeastSquares) else None
    tilt = squares.tilt(rng) if squares else rng.normal(size=problem.start.size)
    (scrambled,) = cast(dtype, units.objective * tilt * units.variables)
    tilt = scrambled.astype(float) / units.objective / units.variables
    untilted = given.pop("objective")

    def solve(t: Any) -> tuple[Any, ax.Solution]:
        def objective(x: Any, *args: Any) -> Any:
            return untilted(x, *args) + t * (scrambled @ x)

        solution = ax.minimize(objective, **given)
        return solution.x, solution

    _, found, solution = jax.jvp(solve, cast(dtype, 0), cast(dtype, 1), has_aux=True)
    tol = TOLERANCES[np.dtype(dtype).name]
    expected, size = (squares.sensitivity(tilt), 0.0) if squares else _reference(problem, tilt, tol)
    found = np.asarray(found, float) * units.variables
    return in_original_units(problem, solution), Derivative(found, expected, size)


@np.errstate(all="ignore")
def _reference(problem: Problem, tilt: np.ndarray, tol: float) -> tuple[np.ndarray | None, float]:
    """From the optimality conditions at the known solution, if that is plainly regular."""
    if (x := problem.solution) is None:
        return None, 0.0
    (_, gradient), (values, jacobian) = problem.objective(x), problem.rows(x)
    normals = np.vstack([jacobian, np.eye(x.size)])
    lower, upper = np.r_[problem.lower, problem.box[0]], np.r_[problem.upper, problem.box[1]]
    lengths, reach = np.linalg.norm(normals, axis=1), np.abs(x).max()
    slacks = np.minimum(np.r_[values, x] - lower, upper - np.r_[values, x]) / lengths / reach
    is_active = slacks <= _ZERO
    held = normals[is_active] / lengths[is_active, None]
    if problem.total is not None:
        held = np.vstack([held, np.full(x.size, x.size**-0.5)])
    if not (np.isfinite(held).all() and np.isfinite(gradient).all() and reach > 0):
        return None, 0.0
    forces = np.linalg.lstsq(held.T, -gradient, rcond=None)[0][: is_active.sum()]
    is_firm = (np.abs(forces) > _CLEAR * np.linalg.norm(gradient)) | (lower == upper)[is_active]
    is_firm &= np.abs(forces) > _ZERO
    is_regular = np.linalg.matrix_rank(held, _CLEAR) == len(held) if len(held) else True
    if not (
        is_regular and is_firm.all() and np.all(is_active | ~(slacks < _CLEAR_SLACK * tol**0.5))
    ):
        return None, 0.0

    multipliers = np.zeros(len(normals))
    multipliers[is_active] = forces / lengths[is_active]

    def slope(point: np.ndarray) -> np.ndarray:
        return problem.objective(point)[1] + multipliers[: len(values)] @ problem.rows(point)[1]

    size = _CLEAR * reach * np.linalg.norm(tilt) / max(float(np.linalg.norm(gradient)), 1)
    free = linalg.null_space(held) if len(held) else np.eye(x.size)
    if not free.size:
        return np.zeros_like(x), size
    moves = _DIFFERENCE * reach * np.where(is_active[len(values) :], 0, free.T)
    hessian = np.array([slope(x + move) - slope(x - move) for move in moves]) @ free
    hessian /= 2 * _DIFFERENCE * reach
    least = np.linalg.eigvalsh(hessian)[0] if np.isfinite(hessian).all() else 0
    if least * reach <= _CLEAR * max(float(np.linalg.norm(gradient)), 1):
        return None, 0.0
    return -free @ np.linalg.solve(hessian, tilt @ free), size
