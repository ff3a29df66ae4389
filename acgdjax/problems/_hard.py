"""The instances on which no first-order method can be fast.

Both are chains: a gradient at a point that is zero past entry t is zero past entry t + 1.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from acgdjax._model.problem import Problem
from acgdjax._model.regularizers import SquaredL2
from acgdjax.problems._instance import Instance


class HardInstance(Instance):
    """An instance with a known solution. It has no domain; adaptive solvers take a large `Box`.

    Attributes:
        minimizer: x*.
        multipliers: λ*.
        optimum: F*.
        smoothness: An L for which the theorems hold.
        error_floor: Entry t bounds the error from below after t oracle calls, for any method that
            stays in the span of the gradients that it has seen. The error is the violation on the
            convex instance, and the squared distance to x* on the strongly convex one.
    """

    minimizer: Array
    multipliers: Array
    optimum: Array
    smoothness: Array
    error_floor: Array


def hard_convex(
    steps: int,
    smoothness: float = 1.0,
    distance: float = 1.0,
    multiplier: float = 1.0,
    feasibility_weight: float = 1.0,
) -> HardInstance:
    """The convex instance, in `2 * steps + 1` variables. Only its minimiser is feasible.

    After `steps` oracle calls the violation is still at least
    `smoothness * distance**2 / (24 * feasibility_weight * (steps + 1)**2)`.

    Args:
        steps: The paper's k.
        smoothness: Its L̄, which covers multipliers within `feasibility_weight` of λ*.
        distance: Its R₀, a bound on the norm of x*; at least 1.
        multiplier: Its l, the norm of λ*; at least 1.
        feasibility_weight: Its c, at least 1.
    """
    _require(1, steps=steps, distance=distance, multiplier=multiplier)
    _require(1, feasibility_weight=feasibility_weight)
    _require(math.ulp(0), smoothness=smoothness)
    n = 2 * steps + 1
    scale = smoothness / (48 * multiplier * feasibility_weight)
    height = distance / math.sqrt(steps + 1)
    level = height**2 * n / (n + 1)
    index = jnp.arange(1, n + 1, dtype=float)
    return HardInstance(
        Problem(_convex_objective, _convex_rows, args=(scale, height, level, float(multiplier))),
        x0=jnp.zeros(n),
        minimizer=height * (1 - index / (n + 1)),
        multipliers=jnp.array([multiplier, 0.0]),
        optimum=jnp.asarray(-2 * multiplier * scale * level),
        smoothness=jnp.asarray(smoothness, float),
        error_floor=4 * multiplier * scale * height**2 * (1 / index - 1 / (n + 1)),
    )


def hard_strongly_convex(
    num_variables: int, smoothness: float = 100.0, alpha: float = 1.0, multiplier: float = 1.0
) -> HardInstance:
    """The strongly convex instance, whose minimiser has geometrically falling entries.

    The paper's has infinitely many variables. Here the chain's last link is weakened by just the
    amount that keeps the paper's solution exact.

    Args:
        num_variables: n.
        smoothness: The paper's L̄, which covers multipliers within 1 of λ*; at least `2 * alpha`.
        alpha: The strong convexity of the regularizer.
        multiplier: The paper's l, which is λ*; at least 1.
    """
    _require(1, num_variables=num_variables, multiplier=multiplier)
    _require(math.ulp(0), alpha=alpha)
    _require(2 * alpha, smoothness=smoothness)
    scale = multiplier * smoothness / (4 * (multiplier + 1))
    root = math.sqrt(alpha / (alpha + 4 * scale))
    decay = (1 - root) / (1 + root)
    minimizer = decay ** jnp.arange(1, num_variables + 1, dtype=float)
    level = scale * decay - alpha * minimizer @ minimizer
    problem = Problem(
        _strongly_convex_objective,
        _strongly_convex_row,
        args=(scale, decay, level, float(multiplier)),
        regularizer=SquaredL2(float(alpha)),
    )
    return HardInstance(
        problem,
        x0=jnp.zeros(num_variables),
        minimizer=minimizer,
        multipliers=jnp.array([multiplier], float),
        optimum=-scale * decay + alpha * minimizer @ minimizer / 2,
        smoothness=jnp.asarray(smoothness, float),
        error_floor=jnp.cumsum(minimizer[::-1] ** 2)[::-1],
    )


def _chain(x: Array) -> Array:
    """`x @ B @ x`, where B has 2 on its diagonal and -1 beside it."""
    return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2)


def _convex_objective(x: Array, scale: Any, height: Any, level: Any, multiplier: Any) -> Array:
    return -2 * multiplier * height * scale * x[0]


def _convex_rows(x: Array, scale: Any, height: Any, level: Any, multiplier: Any) -> Array:
    energy = _chain(x)
    return scale * jnp.stack(
        [energy - level, 4 * multiplier * (energy - 2 * height * x[0] + level)]
    )


def _strongly_convex_objective(x: Array, scale: Any, *_: Any) -> Array:
    return -scale * x[0]


def _strongly_convex_row(x: Array, scale: Any, decay: Any, level: Any, multiplier: Any) -> Array:
    energy = _chain(x) - decay * x[-1] ** 2
    return jnp.atleast_1d((scale * energy - level) / (2 * multiplier))


def _require(least: float, **values: float) -> None:
    for name, value in values.items():
        if not least <= value < math.inf:
            demand = "positive" if least == math.ulp(0) else f"at least {least}"
            raise ValueError(f"{name} must be finite and {demand}, but got {value}.")
