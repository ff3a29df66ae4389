"""A derivative along a nearly flat direction is right or NaN, by every method."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax
from acgdjax._compile import program
from acgdjax._derivatives import system

PATHS = {
    "direct": {},
    "along the rows, then direct": {"_SMALL_VARIABLES": 0},
    "along the rows, then MINRES": {"_SMALL_VARIABLES": 0, "_DENSE_VARIABLES": 0},
    "matrix-free": {"_SMALL_VARIABLES": 0, "_DENSE_ENTRIES": 0},
}


def fit(b, A):
    return ax.minimize(lambda x: jnp.sum((A @ x - b) ** 2), jnp.zeros_like(A[0])).x


def line(gap, dtype):
    return np.array([1, 2, 4], dtype), np.array([[1, 1], [1, 1 + gap], [1, 1 - gap]], dtype)


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_nearly_singular_fit_in_float32(jacobian):
    b, A = line(0.003, np.float32)
    np.testing.assert_allclose(jacobian(fit)(b, A)[:, 1], [-166.3, 166.7], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("limits", PATHS.values(), ids=PATHS)
@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 5), (np.float64, 10)])
def test_no_method_drops_a_small_eigenvalue(monkeypatch, limits, dtype, decades):
    monkeypatch.setattr(program, "_programs", collections.OrderedDict())
    for name, limit in limits.items():
        monkeypatch.setattr(system, name, limit)
    finite = []
    for gap in 0.3 * 0.1 ** np.arange(decades):
        b, A = line(gap, dtype)
        expected = np.linalg.pinv(A.astype(float))
        for jacobian in (jax.jacfwd, jax.jacrev):
            found = np.asarray(jacobian(fit)(b, A))
            finite.append(np.isfinite(found).all())
            assert not np.any(np.abs(found - expected) > 0.05 * np.abs(expected).max()), gap
    assert all(finite[:2])


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_many_solutions_share_the_derivative_of_their_predictions(dtype):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A = np.column_stack([np.eye(4)[np.arange(20) % 4], np.ones(20), rng.normal(size=20)])
        A, (b, weights) = A.astype(dtype), rng.normal(size=(2, 20)).astype(dtype)
        found = jax.vjp(lambda b, A=A: fit(b, A), b)[1](weights @ A)[0]
        expected = weights @ A @ np.linalg.pinv(A.astype(float))
        np.testing.assert_allclose(found, expected, atol=1e-3)
    # One level's own coefficient is not determined, and has no derivative.
    assert np.isnan(jax.grad(lambda b: fit(b, A)[0])(b)).all()


def test_python_numbers_as_primals_and_tangents():
    def nearest(p):
        return ax.minimize(lambda x: jnp.sum((x - p) ** 2), jnp.zeros(3)).x

    np.testing.assert_allclose(jax.jvp(nearest, (1.0,), (1.0,)), np.ones((2, 3)), atol=1e-6)
