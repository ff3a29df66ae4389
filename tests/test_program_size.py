"""A small problem compiles to one flat loop, and to nothing that cannot run."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax
from acgdjax._jaxpr.reading import read
from acgdjax._jaxpr.staging import stage
from experiments.benchmarks.workloads import qcqp


def operations(solve, *inputs):
    """How often each operation stands in the lowered program."""
    lines = jax.jit(solve).lower(*inputs).as_text().splitlines()
    names = (line.split("stablehlo.")[1] for line in lines if "stablehlo." in line)
    return collections.Counter(name.split()[0].split("(")[0].strip('"') for name in names)


def test_a_small_qcqp_is_one_small_loop_and_its_audit():
    data = qcqp.in_form("quadratic", qcqp.draw(10, 20, 10, seed=0))
    counts = operations(lambda data: ax.minimize(**qcqp.arguments("quadratic", data)).x, data)
    assert counts["while"] == 5  # the steps, the restarts, the rounds, a valley, and its trials
    assert counts.total() <= 4550


def test_a_quadratic_program_has_no_line_search():
    def size(loss):
        def solve(x):
            row, newton = ax.Linear(np.ones(3), upper=1), ax.RestartedACGD(metric="dense")
            return ax.minimize(lambda x: jnp.sum(loss(x)), x, row, solver=newton)

        return operations(solve, np.ones(3))

    assert size(lambda x: x**2).total() < 0.9 * size(lambda x: x**4).total()


def test_each_function_is_traced_once():
    chex.clear_trace_counter()
    objective = chex.assert_max_traces(lambda x: jnp.sum(jnp.exp(x)), n=1)
    rows = chex.assert_max_traces(lambda x: x @ x - 1, n=1)
    assert operations(lambda x: ax.minimize(objective, x, rows), np.ones(3))["while"] >= 1


A = np.arange(9.0).reshape(3, 3)


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: jnp.sum(jnp.exp(A)) + 0.0 * A[0], 0),
        (lambda x: jnp.cumsum(A @ x[::-1] / 3)[np.array([0, 2])], 1),
        (lambda x: jnp.where(A[0] > 1, x, -x).at[1].add(x[0]), 1),
        (lambda x: x @ A @ x + jnp.mean(jnp.square(x)), 2),
        (lambda x: jnp.sum(x**2) * x[0], 3),
        (lambda x: jnp.where(x > 0, x, 0), np.inf),
        (lambda x: x[jnp.argmax(x)], np.inf),
        (lambda x: x.astype(int).astype(float), np.inf),
        (lambda x: 1 / x, np.inf),
        (lambda x: x**-2, np.inf),
        (jax.nn.relu, np.inf),
    ],
)
def test_the_degree_of_a_traced_function(function, degree):
    assert read(stage(function, jnp.ones(3))).degree == degree
