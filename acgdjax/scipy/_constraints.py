"""SciPy's bounds and constraints, sorted into a box, linear rows and convex rows."""

from typing import Any

import numpy as np
from scipy import optimize, sparse

from acgdjax._model.checks import describe, require_choice, require_ordered
from acgdjax._model.domains import Box
from acgdjax.scipy._differences import Differences
from acgdjax.scipy._functions import Function

# Curvature is probed within this fraction of each variable's size, or of 1 if that is more.
_PROBE_RADIUS = 0.05
_PROBES = 3


class Rows:
    """One SciPy constraint, `lower <= c(x) <= upper`.

    Attributes:
        linear: Which rows reach the solver as `matrix @ x + offset`.
        sides: For each other row, 1 if its upper bound is imposed, -1 if its lower, 0 if neither.
    """

    def __init__(
        self, name: str, function: Function | None, matrix: Any, lower: Any, upper: Any, size: int
    ) -> None:
        try:
            self.lower, self.upper = (
                np.broadcast_to(np.asarray(bound, float).ravel(), size) for bound in (lower, upper)
            )
        except ValueError:
            raise ValueError(
                f"{name} has {size} rows, but bounds of shapes {np.shape(lower)} and "
                f"{np.shape(upper)}."
            ) from None
        require_ordered(self.lower, self.upper, name)
        self.name, self.function, self.matrix = name, function, matrix
        self.linear = np.full(size, function is None)
        self.offset = np.zeros(self.linear.sum())
        bounded = np.where(self.upper < np.inf, 1, np.where(self.lower > -np.inf, -1, 0))
        self.sides = np.where(self.linear, 0, bounded)

    def linearize_convex_rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobian of the rows that reach the solver as g(x) <= 0."""
        chosen = self.sides != 0
        if self.function is None or not chosen.any():
            return np.zeros(0), np.zeros((0, x.size))
        values, matrix = self.function.linearize(x)
        bounds, signs = np.where(self.sides > 0, self.upper, self.lower)[chosen], self.sides[chosen]
        return signs * (values[chosen] - bounds), signs[:, None] * matrix[chosen]

    def violations(self, x: np.ndarray) -> np.ndarray:
        """How far each row of the user's own function lies outside its bounds."""
        values = self.matrix @ x if self.function is None else self.function.values(x)
        return np.abs(values - np.clip(values, self.lower, self.upper))

    def confirm(self, x: np.ndarray, tol: float) -> bool:
        """Whether the rows that were simplified hold at `x`. One that is not affine raises."""
        two_sided = np.isfinite(self.upper - self.lower)
        if self.function is None or not two_sided.any():
            return True
        values, matrix = self.function.linearize(x)
        margin = 2 * tol * (np.abs(matrix) @ np.abs(x)) + 1e-9 * (1 + np.abs(values))
        drift = np.abs(values[self.linear] - self.matrix @ x - self.offset)
        if np.any(drift > margin[self.linear]):
            raise _not_affine(self.name)
        dropped = np.where(self.sides > 0, self.lower - values, values - self.upper)
        return not np.any((dropped > margin) & two_sided & ~self.linear)


def read_bounds(bounds: Any, size: int) -> Box:
    """A `Bounds`, pairs with `None` for no bound, or `None`."""
    if isinstance(bounds, optimize.Bounds):
        sides = [bounds.lb, bounds.ub]
    else:
        pairs = [(None, None)] if bounds is None else list(bounds)
        if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
            raise ValueError(f"bounds must be Bounds or (min, max) pairs, but got {bounds!r}.")
        sides = [
            [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs],
            [np.inf if high is None else np.asarray(high).item() for _, high in pairs],
        ]
    if np.size(sides[0]) not in (1, size):
        raise ValueError(f"x0 has {size} entries, but bounds has {np.size(sides[0])}.")
    lower, upper = (np.full(size, np.ravel(side), float) for side in sides)
    require_ordered(lower, upper, "bounds")
    return Box(lower, upper)


def read_constraints(constraints: Any, x0: np.ndarray, box: Box) -> list[Rows]:
    """One constraint or a sequence of them, in any of SciPy's styles."""
    if isinstance(constraints, dict) or not np.iterable(constraints):
        constraints = [] if constraints is None else [constraints]
    return [_read(each, f"constraints[{i}]", x0, box) for i, each in enumerate(constraints)]


def _read(constraint: Any, name: str, x0: np.ndarray, box: Box) -> Rows:
    if isinstance(constraint, optimize.LinearConstraint):
        A = sparse.csr_array(constraint.A) if sparse.issparse(constraint.A) else constraint.A
        if A.shape[1] != x0.size:
            raise ValueError(f"{name} has A of shape {A.shape}, but x0 has {x0.size} entries.")
        return Rows(name, None, A, constraint.lb, constraint.ub, A.shape[0])
    if isinstance(constraint, optimize.NonlinearConstraint):
        function = Function(constraint.fun, constraint.jac, (), box, name)
        lower, upper = constraint.lb, constraint.ub
    elif isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        require_choice(kind, f"The 'type' of {name}", ("eq", "ineq"))
        args = tuple(constraint.get("args", ()))
        function = Function(constraint.get("fun"), constraint.get("jac"), args, box, name)
        lower, upper = 0.0, 0.0 if kind == "eq" else np.inf
    else:
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, but got "
            f"{describe(constraint)}."
        )
    values = function.values(x0)
    rows = Rows(name, function, np.zeros((0, x0.size)), lower, upper, values.size)
    if np.isfinite(rows.upper - rows.lower).any():
        _sort_two_sided_rows(rows, function, x0, values)
    return rows


def _sort_two_sided_rows(
    rows: Rows, function: Function, x0: np.ndarray, values: np.ndarray
) -> None:
    """Only an affine row is convex on both sides, so a curved one keeps its convex side alone.

    That solves the problem if the other side holds at the answer, which `Rows.confirm` checks.
    """
    two_sided = np.isfinite(rows.upper - rows.lower)
    radii = _PROBE_RADIUS * np.maximum(np.abs(x0), 1)
    with np.errstate(all="ignore"):
        bends = _bends(function, x0, radii)
    rows.linear = two_sided & (bends == 0)
    if np.any((rows.lower == rows.upper) & ~rows.linear):
        raise _not_affine(rows.name)
    rows.sides = np.where(two_sided, np.where(bends < 0, -1, 1) * ~rows.linear, rows.sides)
    if rows.linear.any():
        rows.matrix = _affine_slopes(function, x0, values, radii, rows.linear)
        rows.offset = values[rows.linear] - rows.matrix @ x0


def _bends(function: Function, x0: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For each row, chords' height above its graph: positive if convex, and zero if affine."""
    box, random = function.box, np.random.default_rng(0)
    low, high = np.maximum(x0 - radii, box.lower), np.minimum(x0 + radii, box.upper)
    total = np.zeros(())
    for a, b in random.uniform(low, high, (_PROBES, 2, x0.size)):
        first, middle, last = (function.values(point) for point in (a, (a + b) / 2, b))
        height = first + last - 2 * middle
        noise = 1e-13 * np.abs(middle) + 1e-9 * np.abs(last - first)
        total = total + np.where(np.abs(height) <= noise, 0, height)
    return total


def _affine_slopes(
    function: Function, x0: np.ndarray, values: np.ndarray, radii: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    if function.has_jacobian:
        return function.linearize(x0)[1][chosen]
    # Long steps are exact on an affine row. The second pass outgrows a large constant term.
    differences = Differences(function.values, x0, values, function.box)
    steepest = np.abs(differences.jacobian(radii)[chosen]).max(axis=1)
    lengths = np.abs(values[chosen])[steepest > 0] / steepest[steepest > 0]
    return differences.jacobian(np.maximum(radii, _PROBE_RADIUS * lengths.max(initial=0)))[chosen]


def _not_affine(name: str) -> ValueError:
    return ValueError(
        f"{name} is an equality or a two-sided constraint on a nonlinear function, which is not "
        "convex. Relax it to an inequality, or use a method for nonconvex problems such as SLSQP."
    )
