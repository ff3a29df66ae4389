"""The subproblem that every ACGD step solves."""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import divide
from acgdjax._core.pytree import Record, static
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._flat.matrix_rows import MatrixRows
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
    matrices: MatrixRows = static(default=MatrixRows())

    @classmethod
    def linearized(
        cls, problem: FlatProblem, at: Evaluation, center: Array, metric: Array
    ) -> "Subproblem":
        """The step from `center`, with f and the rows linearised at `at`."""
        rows = at.rows if center is at.point else at.rows + at.jacobian.matvec(center - at.point)
        lower, upper = problem.lower - rows, problem.upper - rows
        gradient, simple, softness = at.gradient, problem.simple, jnp.zeros_like(rows)
        if problem.weight is not None and problem.softness is not None:
            gradient, softness = problem.weight * gradient, problem.softness
            simple = simple.scale_regularizer(problem.weight)
        limits = lower, upper, softness
        return cls(center, gradient, metric, at.jacobian, *limits, simple, problem.matrices)

    def first_smoothness(self) -> Array:
        """A scalar metric whose step is about as long as x, or reaches the most violated row."""
        excess, one = -jnp.clip(0, self.lower, self.upper), jnp.ones((), self.center.dtype)
        distances = divide(excess**2, self.jacobian.row_squares(one))
        length = jnp.sqrt(jnp.maximum(self.center @ self.center, jnp.max(distances, initial=0)))
        force = jnp.linalg.norm(
            self.gradient + self.jacobian.rmatvec(divide(excess, self.softness))
        )
        return jnp.where(force > 0, force, 1) / jnp.where(length > 0, length, 1)


class Step(Record):
    """A subproblem's answer. `point` is in X even when the method has not `converged`.

    `pull` is `multipliers @ jacobian`, if the method has it at hand.
    """

    point: Array
    multipliers: Array
    converged: Array
    matvecs: Array
    pull: Array | None = None
