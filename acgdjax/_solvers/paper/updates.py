"""Small updates that several of the methods make."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import epsilon
from acgdjax._flat.flat_problem import Evaluation, FlatProblem

T = TypeVar("T")


def blend(mean: T, new: T, share: Array) -> T:
    """A running mean in which `new` has the given share. A share of 1 forgets the past exactly."""
    return jax.tree.map(lambda a, b: jnp.where(share == 1, b, a + share * (b - a)), mean, new)


def inside(problem: FlatProblem, point: Array) -> Array:
    """Undo the rounding that can carry a mean of points in X just past a bound."""
    return jnp.clip(point, *problem.simple.bounds(point))


def ascend(problem: FlatProblem, multipliers: Array, rows: Array, rate: Array) -> Array:
    """`max(0, multipliers + rate * g)`, for rows with two sides."""
    above = jnp.maximum(multipliers + rate * (rows - problem.upper), 0)
    return above + jnp.minimum(multipliers + rate * (rows - problem.lower), 0)


def is_finite(at: Evaluation) -> Array:
    """Whether an oracle call gave no NaN or infinity."""
    columns = at.jacobian.rmatvec(jnp.ones_like(at.rows))
    return jnp.isfinite(at.value + jnp.sum(at.rows) + jnp.sum(at.gradient + columns))


def rounding(size: Array) -> Array:
    """The most that rounding is taken to move a result whose terms have this size."""
    return 1e3 * epsilon(size) * size
