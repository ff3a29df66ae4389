"""SciPy's constraints, as matrices and functions between limits."""

from typing import Any

import numpy as np
from scipy import optimize, sparse

from acgdjax._model.checks import describe, require_choice, require_ordered
from acgdjax._model.labels import Axis, Pairing, is_table, same_rows
from acgdjax.scipy._differences import LeastStep
from acgdjax.scipy._functions import Function
from acgdjax.scipy._numbers import as_real
from acgdjax.scipy._options import read_least_step
from acgdjax.scipy._variables import Variables


class Rows:
    """One SciPy constraint, `lower <= c(x) <= upper`, where c is a `function` or a `matrix`."""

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

    def weigh(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of the user's own rows, and the gradient of their weighted sum."""
        if self.function is None:
            return self.matrix @ x, weights @ self.matrix
        if not weights.any():
            return self.function.values(x), np.zeros_like(x)
        values, matrix = self.function.linearize(x)
        return values, weights[weights != 0] @ matrix[weights != 0]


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
    return Rows(name, function, None, lower, upper, values.size)


def _by_rows(lower: Any, upper: Any, labels: Axis | None, name: str) -> list[Any]:
    return same_rows({f"{name}.lb": lower, f"{name}.ub": upper}, labels)[0]


def _read_matrix(matrix: Any, name: str) -> Any:
    if not sparse.issparse(matrix):
        return np.atleast_2d(as_real(matrix, name))
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array(
        (as_real(matrix.data, name), matrix.indices, matrix.indptr), matrix.shape
    )
