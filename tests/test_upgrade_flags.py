"""JAX's new forms of `checkpoint`, `custom_jvp` and `custom_vjp` are read as the present ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import xlogy

import acgdjax as ax
from acgdjax._compile.fingerprint import Fingerprint
from acgdjax._core.settings import unchecked
from acgdjax._flat.flatten import flatten
from acgdjax._flat.layout import Layout
from acgdjax._jaxpr.staging import detach, stage
from acgdjax._kinks.families import Kinks

X = np.array([2.0, -0.25, 0.25])
FLAGS = [
    name
    for name in ("jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3")
    if name in jax.config.values
]


@pytest.fixture(autouse=True)
def upgraded():
    before = {name: jax.config.values[name] for name in FLAGS}
    for name in FLAGS:
        jax.config.update(name, True)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def flat(function):
    with unchecked():
        return flatten(ax.Problem(lambda x: jnp.sum(function(x))), Layout.of_variables(X))


def with_forward_rule(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda xs, ts: (function(xs[0]), slope * ts[0]))
    return function


def with_reverse_rule(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (function(x), None), lambda _, weights: (slope * weights,))
    return function


FOUND = {
    "relu": (jax.nn.relu, 3),
    "relu under vmap": (jax.vmap(jax.nn.relu), 3),
    "checkpoint": (lambda x: jax.checkpoint(jnp.abs)(x), 3),
    "checkpoint with data": (lambda x: jax.checkpoint(lambda y: jnp.abs(y * X - x[0]))(x), 3),
    "both in a loop": (lambda x: lax.map(jax.checkpoint(jax.nn.relu), x), 3),
    "softplus": (jax.nn.softplus, 0),
    "guarded entropy": (lambda x: xlogy(x, jnp.maximum(x, 1e-12)), 0),
    "a rule of one's own": (lambda x: with_reverse_rule(1.0)(x) ** 2, 0),
}


@pytest.mark.parametrize(("function", "count"), FOUND.values(), ids=FOUND)
def test_the_same_kinks_are_found(function, count):
    with unchecked():
        assert sum(family.shape[0] for family in Kinks(flat(function)).families) == count


def test_a_reverse_rule_is_seen_to_have_no_forward_mode():
    assert not flat(with_reverse_rule(1.0)).objective.has_hessian


@pytest.mark.parametrize(
    "make",
    [
        lambda data: lambda x: jax.checkpoint(lambda y: jax.nn.relu(y) ** float(data[0]))(x),
        with_forward_rule,
        with_reverse_rule,
        lambda data: jax.checkpoint(with_forward_rule(data)),
    ],
)
def test_equal_code_has_one_key_and_other_code_another(make):
    def key(data):
        return Fingerprint((detach(stage(make(data), X)).code,)).key

    assert key(X.copy()) == key(X.copy()) != key(X + 1)


@pytest.mark.slow
def test_a_solve_and_its_derivative():
    def solve(target):
        def objective(x):
            kinks = jax.checkpoint(jnp.abs)(x) + jax.nn.relu(x)
            return jnp.sum((x - target) ** 2 + kinks)

        solution = ax.minimize(objective, jnp.zeros(3))
        return solution.x, solution

    slopes, solution = jax.jacrev(solve, has_aux=True)(X)
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 0, 0], atol=1e-4)
    np.testing.assert_allclose(slopes, np.diag([1, 0, 0]), atol=1e-4)
