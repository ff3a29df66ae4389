"""What one oracle call and one product with the Jacobian cost, and how fast memory is."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

import acgdjax as ax
from experiments.benchmarks.isolation import Findings
from experiments.benchmarks.speed.config import Case
from experiments.benchmarks.speed.timing import median_seconds
from experiments.benchmarks.workloads import qcqp

_LOOP_LENGTH = 20
# 512 MB of float64, which no processor's cache holds.
_STREAM_SHAPE = (8192, 8192)


class _OracleCalls(ax.Solver):
    """Calls the oracle as a solver does, and uses the Jacobian in two products."""

    def start(self, problem: ax.FlatProblem, x0: jax.Array) -> ax.State:
        return ax.State.start(problem, x0)

    def advance(self, problem: ax.FlatProblem, state: ax.State) -> ax.State:
        at = problem.evaluate(state.point)
        # The next point depends on every result, so that the compiler can drop or hoist none.
        pull = at.jacobian.rmatvec(jnp.tanh(at.rows + at.jacobian.matvec(at.gradient)))
        return state.replace(point=jnp.sin(pull + at.value))


def measure(case: Case, seed: int) -> Iterator[Findings]:
    """Time each inside a compiled loop, where the solver runs them."""
    data = jax.device_put(qcqp.in_form(case.form, qcqp.draw(*case.size, seed)))
    matrix = data.d  # as large as the Jacobian
    stream = jnp.ones(_STREAM_SHAPE)
    both_products = _seconds_per_turn(_both_products, data.c, matrix)
    yield {
        "outcome": "ok",
        "oracle_seconds": _seconds_per_step(case, data) - both_products,
        "product_seconds": both_products / 2,
        "jacobian_bytes": matrix.nbytes,
        "memory_bytes_per_second": stream.nbytes / _seconds_per_turn(_product, stream[0], stream),
    }


def _seconds_per_step(case: Case, data: qcqp.Data) -> float:
    """The difference between a long and a short loop leaves out the cost of starting one."""
    solve = functools.partial(ax.minimize, **qcqp.arguments(case.form, data), solver=_OracleCalls())
    short = _seconds(lambda: solve(max_steps=1))
    long = _seconds(lambda: solve(max_steps=1 + _LOOP_LENGTH))
    return (long - short) / _LOOP_LENGTH


def _both_products(x: jax.Array, matrix: jax.Array) -> jax.Array:
    return jnp.tanh((matrix @ x) @ matrix)


def _product(x: jax.Array, matrix: jax.Array) -> jax.Array:
    return jnp.tanh(matrix @ x)


def _seconds_per_turn(turn: Callable[[Any, Any], Any], start: Any, data: Any) -> float:
    @jax.jit
    def loop(start: Any, data: Any) -> Any:
        return jax.lax.fori_loop(0, _LOOP_LENGTH, lambda _, carry: turn(carry, data), start)

    return _seconds(lambda: loop(start, data)) / _LOOP_LENGTH


def _seconds(call: Callable[[], Any]) -> float:
    def sample() -> float:
        began = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - began

    sample()
    return median_seconds(sample)
