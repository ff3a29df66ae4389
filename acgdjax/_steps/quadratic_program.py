"""A dense quadratic program, and the linear systems that Newton methods on it solve."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from acgdjax._linalg import cholesky, solve_factored
from acgdjax._numerics import by_precision, largest, tiny
from acgdjax._pytree import Record
from acgdjax._steps.rows import Rows

NewtonSolve = Callable[[Array, Array], tuple[Array, Array]]


class QuadraticProgram(Record):
    """Minimise `x @ hessian @ x / 2 + cost @ x` subject to `lower <= C @ x <= upper`.

    C stacks `rows` on the identity, so the bounds, the `softness` and the duals have m + n
    entries. `hessian` is a matrix or a diagonal. `origin` is how far x = 0 is from the true zero
    of the variables, which sets the level of rounding.
    """

    hessian: Array
    cost: Array
    rows: Rows
    lower: Array
    upper: Array
    softness: Array
    origin: Array

    def bend(self, x: Array) -> Array:
        """`hessian @ x`."""
        return self.hessian @ x if self.hessian.ndim == 2 else self.hessian * x

    def apply(self, x: Array) -> Array:
        """`C @ x`."""
        return jnp.concatenate([self.rows.matvec(x), x])

    def pull(self, duals: Array) -> Array:
        """`duals @ C`."""
        m = len(self.rows.matrix)
        return self.rows.rmatvec(duals[:m]) + duals[m:]

    @property
    def curvatures(self) -> Array:
        """The Hessian's diagonal."""
        return jnp.diag(self.hessian) if self.hessian.ndim == 2 else self.hessian

    @property
    def violation(self) -> Array:
        """The worst violation at x = 0."""
        return largest(jnp.clip(0, self.lower, self.upper))

    def scales(self) -> tuple[Array, Array]:
        """Typical sizes of the variables and of the forces on them, known before solving."""
        stiffness = largest(self.curvatures)
        force = jnp.maximum(largest(self.cost), stiffness * self.violation) + tiny(self.cost)
        length = jnp.maximum(largest(self.origin), self.violation)
        distances = jnp.abs(jnp.concatenate([self.lower, self.upper]))
        known = (distances > 0) & (distances < jnp.inf)
        typical = jnp.exp(
            jnp.sum(jnp.log(jnp.where(known, distances, 1)))
            / jnp.maximum(jnp.sum(known, dtype=force.dtype), 1)
        )
        free = force / (stiffness + tiny(force))
        return jnp.maximum(
            length, jnp.where(jnp.any(known), jnp.minimum(typical, free), free)
        ), force

    def stiffest(self, length: Array, force: Array) -> Array:
        """The largest weight on a row that leaves the Newton system solvable in this dtype."""
        return by_precision(force, 1e8, 1e3) * jnp.maximum(
            force / length, 1e-3 * largest(self.curvatures)
        )

    def factor(self, weights: Array) -> NewtonSolve:
        """A solver of `H dx + C.T dy = a` and `C dx - dy / weights = b`, for any `(a, b)`."""
        m, n = self.rows.matrix.shape
        if self.hessian.ndim == 1 and m < n:
            return self._factor_over_rows(weights)
        hessian = self.hessian if self.hessian.ndim == 2 else jnp.diag(self.hessian)
        factor = cholesky(self.rows.add_gram(hessian, weights[:m]), weights[m:])

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            dx = solve_factored(factor, a + self.pull(weights * b))
            return dx, weights * (self.apply(dx) - b)

        return solve

    def _factor_over_rows(self, weights: Array) -> NewtonSolve:
        """Eliminate the variables, which leaves an m × m system."""
        m = len(self.rows.matrix)
        diagonal = self.hessian + weights[m:]
        # A linear program has no curvature of its own; the lift acts as a proximal term.
        diagonal = jnp.maximum(
            diagonal, by_precision(weights, 1e-16, 1e-7) * largest(weights[:m]) + tiny(weights)
        )
        roots = jnp.sqrt(weights[:m])
        scaled = roots[:, None] * self.rows.matrix
        gram = (scaled / diagonal) @ scaled.T
        factor = cholesky(gram, jnp.ones_like(roots)) if m else gram

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            free = (a + weights[m:] * b[m:]) / diagonal
            rows = roots * solve_factored(factor, scaled @ free - roots * b[:m]) if m else b[:0]
            dx = free - self.rows.rmatvec(rows) / diagonal
            return dx, jnp.concatenate([rows, weights[m:] * (dx - b[m:])])

        return solve


class Iterate(Record):
    """A primal and dual point of a quadratic program, with the work that it took."""

    x: Array
    duals: Array
    converged: Array
    factorizations: Array
