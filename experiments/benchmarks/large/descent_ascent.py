"""Adam down the Lagrangian in x and up it in the multipliers, as deep-learning code does it."""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from experiments.benchmarks.workloads.correlated import Correlated

# The second rates are multiples of the largest optimal multiplier, which a user would not know.
_RATES, _DUAL_RATES = (1e-3, 1e-2, 1e-1), (1e-2, 1e-1, 1.0)
# Each pair of rates gets this share of the steps that fit in the time limit.
_PILOT_SHARE = 0.04
_TIMED_STEPS = 20


class Run(NamedTuple):
    """Where the loop ended."""

    x: Array
    error: float
    steps: int
    seconds: float


def tuned_descent_ascent(
    problem: Correlated,
    error_of: Callable[[Array, Array], Array],
    accuracy: float,
    dual_size: float,
    time_limit: float,
) -> Run:
    """The best rates of short pilot runs, decayed by a cosine over the whole time limit."""
    data = jax.device_put(problem.data)
    loop = jax.jit(lambda *inputs: _loop(problem, error_of, accuracy, *inputs))

    def run(rate: float, dual_rate: float, steps: int) -> Run:
        start = time.perf_counter()
        x, error, taken = jax.block_until_ready(loop(data, rate, dual_rate * dual_size, steps))
        return Run(
            x, float(jnp.nan_to_num(error, nan=jnp.inf)), int(taken), time.perf_counter() - start
        )

    run(0.0, 0.0, 1)
    steps = int(time_limit * _TIMED_STEPS / run(0.0, 0.0, _TIMED_STEPS).seconds)
    pilot = max(1, int(_PILOT_SHARE * steps))
    pilots = {rates: run(*rates, pilot) for rates in itertools.product(_RATES, _DUAL_RATES)}
    best = min(pilots, key=lambda rates: (max(pilots[rates].error, accuracy), pilots[rates].steps))
    return pilots[best] if pilots[best].error <= accuracy else run(*best, steps)


def _loop(
    problem: Correlated,
    error_of: Callable[[Array, Array], Array],
    accuracy: float,
    data: Any,
    rate: Array,
    dual_rate: Array,
    steps: Array,
) -> tuple[Any, ...]:
    adam = optax.scale_by_adam()

    def lagrangian(x: Array, multipliers: Array) -> tuple[Array, Array]:
        value = problem.objective(x, data) + problem.l1 * jnp.sum(jnp.abs(x))
        rows = problem.rows(x, data)
        return value + multipliers @ rows, error_of(value, jnp.max(rows))

    def step(carry: Any) -> Any:
        _, _, taken, (x, multipliers), moments = carry
        gradients, error = jax.grad(lagrangian, (0, 1), has_aux=True)(x, multipliers)
        updates: Any
        updates, moments = adam.update(gradients, moments)
        decay = (1 + jnp.cos(jnp.pi * taken / steps)) / 2
        moved = jnp.clip(x - decay * rate * updates[0], *(problem.bounds or ()))
        multipliers = jnp.maximum(multipliers + decay * dual_rate * updates[1], 0)
        return x, error, taken + 1, (moved, multipliers), moments

    x = jnp.zeros(problem.size)
    start = x, jnp.zeros_like(problem.rows(x, data))
    first = x, jnp.inf, 0, start, adam.init(start)
    return lax.while_loop(lambda carry: (carry[1] > accuracy) & (carry[2] < steps), step, first)[:3]
