"""Mehrotra's predictor-corrector method in one loop: a yardstick for the cost of a solver.

It has no line search, no scaling and no verdict, so it suits only well-scaled problems.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_TOLERANCE = 1e-7  # absolute, on stationarity, feasibility and the duality gap
_MOST_STEPS = 60
FRACTION_TO_BOUNDARY = 0.995


class _Point(NamedTuple):
    """An iterate, or a direction in which to move one."""

    x: Array
    slacks: Array
    multipliers: Array

    def moved(self, direction: "_Point", length: Array) -> "_Point":
        return jax.tree.map(lambda here, change: here + length * change, self, direction)

    def room(self, direction: "_Point") -> Array:
        """The longest step, up to 1, that keeps the slacks and the multipliers nonnegative."""
        rates = -jnp.concatenate(direction[1:]) / jnp.concatenate(self[1:])
        return 1 / jnp.maximum(rates.max(), 1)

    def gap(self) -> Array:
        return self.slacks @ self.multipliers


def plain_newton(
    objective: Callable[[Array], Array], rows: Callable[[Array], Array], x0: Array
) -> Array:
    """Minimise `objective(x)` subject to `rows(x) <= 0`."""

    def lagrangian(x: Array, multipliers: Array) -> Array:
        return objective(x) + multipliers @ rows(x)

    def residuals(point: _Point) -> tuple[Array, Array]:
        return jax.grad(lagrangian)(point.x, point.multipliers), rows(point.x) + point.slacks

    def iterate(carry: tuple[_Point, Array, int]) -> tuple[_Point, Array, int]:
        point, _, steps = carry
        x, slacks, multipliers = point
        stationarity, infeasibility = residuals(point)
        jacobian = jax.jacfwd(rows)(x)
        barrier = (jacobian.T * (multipliers / slacks)[None, :]) @ jacobian
        cholesky = jax.scipy.linalg.cho_factor(jax.hessian(lagrangian)(x, multipliers) + barrier)

        def newton(change: Array) -> _Point:
            """The direction that, to first order, adds `change` to slacks * multipliers."""
            weights = (change + multipliers * infeasibility) / slacks
            move = jax.scipy.linalg.cho_solve(cholesky, -stationarity - weights @ jacobian)
            slack_move = -infeasibility - jacobian @ move
            return _Point(move, slack_move, (change - multipliers * slack_move) / slacks)

        products = slacks * multipliers
        predictor = newton(-products)
        shrinkage = point.moved(predictor, point.room(predictor)).gap() / point.gap()
        centre = shrinkage**3 * point.gap() / slacks.size
        corrector = newton(centre - products - predictor.slacks * predictor.multipliers)
        point = point.moved(corrector, FRACTION_TO_BOUNDARY * point.room(corrector))
        return point, jnp.abs(jnp.hstack([*residuals(point), point.gap()])).max(), steps + 1

    def unfinished(carry: tuple[_Point, Array, int]) -> Array:
        _, error, steps = carry
        return (error > _TOLERANCE) & (steps < _MOST_STEPS)

    slacks = jnp.maximum(1, -rows(x0))
    start = _Point(x0, slacks, 1 / slacks), jnp.asarray(jnp.inf, x0.dtype), 0
    return jax.lax.while_loop(unfinished, iterate, start)[0].x
