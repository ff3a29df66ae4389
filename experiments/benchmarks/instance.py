"""One problem, in the forms that the other solvers take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Derivatives:
    """An objective and its rows as NumPy functions, with their derivatives."""

    #: The rows and columns of a sparse Jacobian's entries; None when it is dense.
    pattern: tuple[np.ndarray, np.ndarray] | None = None
    #: The same for the lower triangle of the Hessian.
    hessian_pattern: tuple[np.ndarray, np.ndarray] | None = None

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        raise NotImplementedError

    def rows(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def jacobian(self, x: np.ndarray) -> Any:
        raise NotImplementedError

    def hessian(self, x: np.ndarray, weight: float, multipliers: np.ndarray) -> Any:
        """That of `weight * objective + multipliers @ rows`."""
        raise NotImplementedError

    def pull_back(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`weights @ jacobian(x)`."""
        return weights @ self.jacobian(x)

    def augmented(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, penalty: float
    ) -> tuple[float, np.ndarray]:
        """The objective plus `penalty / 2` times the rows' squared excess, and its gradient."""
        value, gradient = self.objective(x)
        rows = self.rows(x)
        excess = rows - rows.clip(lower, upper)
        return value + penalty / 2 * excess @ excess, gradient + self.pull_back(x, penalty * excess)


class Traceable(NamedTuple):
    """JAX functions of `(x, data)`. Without a `jacobian`, autodiff supplies it."""

    objective: Callable[..., Any]
    rows: Callable[..., Any]
    data: Any
    jacobian: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Instance:
    """Minimise the objective subject to `lower <= rows <= upper` and `lb <= x <= ub`, from `x0`.

    Attributes:
        derivatives: What SLSQP, IPOPT and the augmented Lagrangian are given.
        traceable: What the JAX solvers are given.
        conic: Maps a CVXPY variable to the objective and the constraints other than bounds.
        program: The same as `derivatives`, if the objective is quadratic and the rows are linear.
    """

    x0: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    derivatives: Derivatives
    traceable: Traceable | None = None
    conic: Callable[[Any], tuple[Any, list[Any]]] | None = None
    program: Derivatives | None = None

    def violation(self, x: np.ndarray) -> float:
        """The largest absolute violation of a row or a bound."""
        rows = self.derivatives.rows(x)
        excess = [rows - self.upper, self.lower - rows, x - self.ub, self.lb - x]
        return float(np.max(np.concatenate(excess), initial=0.0))

    def standard_form(self) -> tuple["Selection", "Selection"]:
        """The rows as equalities `h(x) = 0` and inequalities `g(x) >= 0`."""
        equal = self.lower == self.upper
        below = np.flatnonzero(np.isfinite(self.lower) & ~equal)
        above = np.flatnonzero(np.isfinite(self.upper) & ~equal)
        return Selection(np.flatnonzero(equal), np.ones(equal.sum()), self.upper[equal]), Selection(
            np.r_[below, above],
            np.r_[np.ones(below.size), -np.ones(above.size)],
            np.r_[self.lower[below], self.upper[above]],
        )


class Selection(NamedTuple):
    """The functions `sign * (rows[chosen] - bound)`."""

    chosen: np.ndarray
    sign: np.ndarray
    bound: np.ndarray

    def values(self, rows: Any) -> Any:
        return self.sign * (rows[self.chosen] - self.bound)

    def jacobian(self, jacobian: Any) -> Any:
        return self.sign[:, None] * jacobian[self.chosen]


def remember_last(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    """Skip a repeated call at the same point, as when a solver asks for a value, then a slope."""
    last: list[Any] = [None, None]

    def remembering(x: np.ndarray) -> Any:
        key = x.tobytes()
        if key != last[0]:
            last[:] = key, function(x)
        return last[1]

    return remembering
