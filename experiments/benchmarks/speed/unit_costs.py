"""What one oracle call and one product with the Jacobian cost, and how fast memory is."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from experiments.benchmarks.isolation import Findings
from experiments.benchmarks.speed.config import Case
from experiments.benchmarks.speed.timing import median_seconds
from experiments.benchmarks.workloads import qcqp

_LOOP_LENGTH = 10
# 512 MB of float64, which no processor's cache holds.
_STREAM_SHAPE = (8192, 8192)


def measure(case: Case, seed: int) -> Iterator[Findings]:
    """Time each inside a compiled loop, where the solver runs them."""
    data = jax.device_put(qcqp.draw(*case.size, seed))
    matrix = data.d  # as large as the Jacobian
    stream = jnp.ones(_STREAM_SHAPE)
    yield {
        "outcome": "ok",
        "oracle_seconds": _seconds_per_turn(_oracle, (data.c, matrix), data),
        "product_seconds": _seconds_per_turn(_both_products, data.c, matrix) / 2,
        "jacobian_bytes": matrix.nbytes,
        "memory_bytes_per_second": stream.nbytes / _seconds_per_turn(_product, stream[0], stream),
    }


def _oracle(carry: tuple[jax.Array, jax.Array], data: qcqp.Data) -> tuple[jax.Array, jax.Array]:
    x, previous = carry
    value, gradient = jax.value_and_grad(qcqp.objective)(x, data)
    # The next point depends on every result, so that the compiler can drop or hoist none.
    following = jnp.sin(gradient + value + qcqp.rows(x, data).sum() + previous[0])
    return following, qcqp.jacobian(x, data)


def _both_products(x: jax.Array, matrix: jax.Array) -> jax.Array:
    return jnp.tanh((matrix @ x) @ matrix)


def _product(x: jax.Array, matrix: jax.Array) -> jax.Array:
    return jnp.tanh(matrix @ x)


def _seconds_per_turn(turn: Callable[[Any, Any], Any], start: Any, data: Any) -> float:
    @jax.jit
    def loop(start: Any, data: Any) -> Any:
        return jax.lax.fori_loop(0, _LOOP_LENGTH, lambda _, carry: turn(carry, data), start)

    def sample() -> float:
        began = time.perf_counter()
        jax.block_until_ready(loop(start, data))
        return time.perf_counter() - began

    sample()
    return median_seconds(sample) / _LOOP_LENGTH
