"""A loss to minimise on a box or a simplex, under linear, quadratic and loss rows.

Each size and dtype compiles five times: a box with no rows, linear rows or curved rows too, and a
simplex with no rows or all of them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import acgdjax as ax
from experiments.known_problems import losses
from experiments.known_problems.losses import Loss
from experiments.known_problems.problem import Units, cast


@dataclass(frozen=True)
class LossProblem:
    """Minimise `loss + constant`. The rows are Ax, then |B[i]x|²/2 + q[i]x, then `limited`.

    `point` is the minimiser, or where the rows' conflict is least, or where the ray begins.
    `multipliers` weigh the rows there: positive at `upper`, and negative at `lower`.
    """

    loss: Loss
    constant: float
    A: np.ndarray
    B: np.ndarray
    q: np.ndarray
    limited: Loss | None
    lower: np.ndarray
    upper: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    total: float | None
    start: np.ndarray
    units: Units
    point: np.ndarray
    multipliers: np.ndarray
    solution: np.ndarray | None
    ray: np.ndarray | None = None

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        value, gradient = losses.in_numpy(self.loss, x)
        return value + self.constant, gradient

    def rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobian."""
        images = self.B @ x
        parts: list[tuple[Any, np.ndarray]] = [
            (self.A @ x, self.A),
            (
                np.sum(images**2, 1) / 2 + self.q @ x,
                np.einsum("mk,mkn->mn", images, self.B) + self.q,
            ),
        ]
        if self.limited is not None:
            parts.append(losses.in_numpy(self.limited, x))
        values, jacobians = zip(*parts, strict=True)
        return np.hstack(values), np.vstack(jacobians)

    def arguments(self, dtype: Any) -> dict[str, Any]:
        """The keywords for `minimize`, in scrambled units."""
        units, d = self.units, self.units.variables
        lower, upper = units.rows * self.lower, units.rows * self.upper
        linear, quadratic = slice(len(self.A)), slice(len(self.A), -1)
        shift = self.constant + units.offset_in(dtype)
        args = [*cast(dtype, d), (self.loss.astype(dtype), *cast(dtype, units.objective, shift))]
        constraints: list[Any] = []
        if len(self.A):
            A = units.rows[linear, None] * self.A * d
            constraints.append(ax.Linear(*cast(dtype, A, lower[linear], upper[linear])))
        if self.limited is not None:
            B = np.sqrt(units.rows[quadratic, None, None]) * self.B * d
            q = units.rows[quadratic, None] * self.q * d
            constraints += [ax.Quadratic.from_factors(*cast(dtype, B, q, -upper[quadratic])), _row]
            args.append((self.limited.astype(dtype), *cast(dtype, units.rows[-1], -self.upper[-1])))
        return {
            "objective": _objective,
            "x0": np.asarray(self.start / d, dtype),
            "constraints": constraints,
            "args": tuple(args),
            "domain": ax.Box(*cast(dtype, self.box[0] / d, self.box[1] / d))
            if self.total is None
            else ax.Simplex(*cast(dtype, self.total / d[0])),
        }


def _objective(x: Any, variables: Any, objective: Any, *row: Any) -> Any:
    return _scaled(x * variables, *objective)


def _row(x: Any, variables: Any, objective: Any, row: Any) -> Any:
    return _scaled(x * variables, *row)


def _scaled(x: Any, loss: Loss, unit: Any, shift: Any) -> Any:
    return unit * (losses.in_jax(loss, x) + shift)
