"""SciPy's constraints, sorted into linear rows and convex rows."""

from typing import Any

import numpy as np
from scipy import optimize, sparse

from acgdjax._model.checks import describe, require_choice, require_ordered
from acgdjax._model.labels import Axis, Pairing, is_table, same_rows
from acgdjax.scipy._differences import Differences, LeastStep
from acgdjax.scipy._functions import Function
from acgdjax.scipy._numbers import as_real
from acgdjax.scipy._options import read_least_step
from acgdjax.scipy._variables import Variables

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
        lower, upper = (as_real(bound, f"A bound of {name}") for bound in (lower, upper))
        try:
            self.lower, self.upper = (np.broadcast_to(b.ravel(), size) for b in (lower, upper))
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

    def weigh(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of the user's own rows, and the gradient of their weighted sum."""
        if self.function is None:
            return self.matrix @ x, weights @ self.matrix
        if not weights.any():
            return self.function.values(x), np.zeros_like(x)
        values, matrix = self.function.linearize(x)
        return values, weights[weights != 0] @ matrix[weights != 0]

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


def name_constraints(constraints: Any) -> dict[str, Any]:
    """One constraint or a sequence of them, by the names that messages use."""
    if isinstance(constraints, dict) or not np.iterable(constraints):
        constraints = [] if constraints is None else [constraints]
    return {f"constraints[{i}]": each for i, each in enumerate(constraints)}


def unused_settings(constraint: Any) -> list[str]:
    """The attributes that are set on a constraint, and that the solver cannot honour."""
    hess = getattr(constraint, "hess", None)
    is_set = {
        "keep_feasible": np.any(getattr(constraint, "keep_feasible", False)),
        "hess": not isinstance(hess, optimize.BFGS | None),  # BFGS is SciPy's default
        "finite_diff_jac_sparsity": getattr(constraint, "finite_diff_jac_sparsity", None)
        is not None,
    }
    return [name for name in is_set if is_set[name]]


def read_constraint(constraint: Any, name: str, variables: Variables, step: LeastStep) -> Rows:
    """A constraint in any of SciPy's styles."""
    x0 = variables.start
    if isinstance(constraint, optimize.LinearConstraint):
        A = variables.align(constraint.A, f"{name}.A", axis=-1)
        labels = Axis(f"{name}.A", A.index) if is_table(A) and A.ndim == 2 else None
        A = _read_matrix(A, f"The matrix of {name}")
        if A.shape[1] != x0.size:
            raise ValueError(f"{name} has A of shape {A.shape}, but x0 has {x0.size} entries.")
        lower, upper = _by_rows(constraint.lb, constraint.ub, labels, name)
        return Rows(name, None, A, lower, upper, A.shape[0])
    if isinstance(constraint, optimize.NonlinearConstraint):
        if constraint.finite_diff_rel_step is not None:
            step = read_least_step(None, constraint.finite_diff_rel_step, x0.size)
        function = Function(constraint.fun, constraint.jac, (), variables, step, name)
        lower, upper = constraint.lb, constraint.ub
    elif isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        require_choice(kind, f"The 'type' of {name}", ("eq", "ineq"))
        args = tuple(constraint.get("args", ()))
        function = Function(
            constraint.get("fun"), constraint.get("jac"), args, variables, step, name
        )
        lower, upper = 0.0, 0.0 if kind == "eq" else np.inf
    else:
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, but got "
            f"{describe(constraint)}."
        )
    values = function.values(x0)
    if function.rows is None:  # rows with no labels may still be one for each variable
        lower = variables.align_inside(lower, f"{name}.lb", Pairing.UNLIKELY)
        upper = variables.align_inside(upper, f"{name}.ub", Pairing.UNLIKELY)
    lower, upper = _by_rows(lower, upper, function.rows, name)
    rows = Rows(name, function, np.zeros((0, x0.size)), lower, upper, values.size)
    if np.isfinite(rows.upper - rows.lower).any():
        _sort_two_sided_rows(rows, function, x0, values)
    return rows


def _by_rows(lower: Any, upper: Any, labels: Axis | None, name: str) -> list[Any]:
    return same_rows({f"{name}.lb": lower, f"{name}.ub": upper}, labels)[0]


def _read_matrix(matrix: Any, name: str) -> Any:
    if not sparse.issparse(matrix):
        return np.atleast_2d(as_real(matrix, name))
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array(
        (as_real(matrix.data, name), matrix.indices, matrix.indptr), matrix.shape
    )


def _sort_two_sided_rows(
    rows: Rows, function: Function, x0: np.ndarray, values: np.ndarray
) -> None:
    """Only an affine row is convex on both sides, so a curved one keeps its convex side alone.

    That solves the problem if the other side holds at the answer, which `Rows.confirm` checks.
    """
    two_sided = np.isfinite(rows.upper - rows.lower)
    radii = _PROBE_RADIUS * np.maximum(np.abs(x0), 1)
    with np.errstate(all="ignore"):
        curvatures = _curvatures(function, x0, radii)
    rows.linear = two_sided & (curvatures == 0)
    if np.any((rows.lower == rows.upper) & ~rows.linear):
        raise _not_affine(rows.name)
    rows.sides = np.where(two_sided, np.where(curvatures < 0, -1, 1) * ~rows.linear, rows.sides)
    if rows.linear.any():
        rows.matrix = _affine_slopes(function, x0, values, radii, rows.linear)
        rows.offset = values[rows.linear] - rows.matrix @ x0


def _curvatures(function: Function, x0: np.ndarray, radii: np.ndarray) -> np.ndarray:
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
    steepest = np.abs(differences.chords(radii)[chosen]).max(axis=1)
    lengths = np.abs(values[chosen])[steepest > 0] / steepest[steepest > 0]
    return differences.chords(np.maximum(radii, _PROBE_RADIUS * lengths.max(initial=0)))[chosen]


def _not_affine(name: str) -> ValueError:
    return ValueError(
        f"{name} is an equality or a two-sided constraint on a nonlinear function, which is not "
        "convex. Relax it to an inequality, or use a method for nonconvex problems such as SLSQP."
    )
