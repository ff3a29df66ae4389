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


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_curvature_that_changes_over_the_error_in_x(dtype):
    """The root of 8·x⁷ = p lies where the value is far flatter than `tol`."""

    def root(p):
        def objective(x):
            return jnp.sum(x**8 - p * x) + 1

        return ax.minimize(objective, jnp.ones(2, dtype), lambda x: x @ x - 9).x

    for small in 10.0 ** np.arange(-7, -2):
        p = np.array([small, 1], dtype)
        found = jax.jvp(root, [p], [np.ones_like(p)])[1]
        np.testing.assert_allclose(found, (p / 8) ** (1 / 7) / (7 * p), rtol=0.02)


@pytest.mark.parametrize("domain", [pytest.param(ax.Box(0), marks=pytest.mark.slow), ax.Simplex()])
def test_infinite_curvature_on_a_bound_leaves_the_other_entries_their_derivative(domain):
    def solve(p):
        return ax.minimize(lambda x: jnp.sum(x**1.5) - p @ x, jnp.ones(3) / 3, domain=domain).x

    p = np.array([0.9, 1.2, -1])  # so that the entries sum to 1 on either domain
    np.testing.assert_allclose(solve(p), [0.36, 0.64, 0], atol=1e-5)
    compliances = np.array([0.6, 0.8, 0]) / 0.75
    expected = np.diag(compliances)
    if isinstance(domain, ax.Simplex):
        expected -= np.outer(compliances, compliances) / compliances.sum()
    np.testing.assert_allclose(jax.jacrev(solve)(p), expected, atol=1e-5)
