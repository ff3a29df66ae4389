"""The subproblem that every ACGD step solves."""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._flat.proximal import SimplePart
from acgdjax._linalg.jacobians import Jacobian


class Subproblem(Record):
    """Minimise `gradient @ y + u(y) + d @ metric @ d / 2` over y in X, where `d = y - center`,
    subject to `lower <= jacobian @ d <= upper`.

    `metric` is a scalar, a diagonal or a matrix. A row with positive `softness` may be violated
    by v, at the price `v**2 / (2 * softness)`.
    """

    center: Array
    gradient: Array
    metric: Array
    jacobian: Jacobian
    lower: Array
    upper: Array
    softness: Array
    simple: SimplePart

    @classmethod
    def linearized(
        cls, problem: FlatProblem, at: Evaluation, center: Array, metric: Array
    ) -> "Subproblem":
        """The step from `center`, with f and the rows linearised at `at`."""
        rows = at.rows if center is at.point else at.rows + at.jacobian.matvec(center - at.point)
        lower, upper = problem.lower - rows, problem.upper - rows
        softness = jnp.zeros_like(rows)
        return cls(center, at.gradient, metric, at.jacobian, lower, upper, softness, problem.simple)


class Step(Record):
    """A subproblem's answer. `point` is in X even when the method has not `converged`.

    `pull` is `multipliers @ jacobian`, if the method has it at hand.
    """

    point: Array
    multipliers: Array
    converged: Array
    matvecs: Array
    pull: Array | None = None
