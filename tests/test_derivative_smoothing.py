"""Derivatives on the central path, against closed forms and a barrier problem solved by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow
from scipy import optimize

import acgdjax as ax


def choose(cost, smoothing):
    return ax.minimize(lambda x: cost * x, 0.5, domain=ax.Box(0, 1), derivative_smoothing=smoothing)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [slow(np.float64), np.float32])
def test_a_linear_program_passes_a_gradient_and_keeps_its_solution(dtype):
    def on_path(cost, smoothing=0.1):  # the root of cost = smoothing * (1 / x - 1 / (1 - x))
        return 0.5 + (smoothing - np.hypot(smoothing, cost / 2)) / cost

    def outcome(cost, smoothing):
        solution = ax.minimize(
            lambda x: cost * x, dtype(0.5), domain=ax.Box(0, 1), derivative_smoothing=smoothing
        )
        return solution.x

    costs = np.array([-2, 0.3, 1], dtype)
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome), (0, None)))(costs, dtype(0.1))
    np.testing.assert_allclose(x, [1, 0, 0], atol=1e-6)
    wide = costs.astype(float)
    np.testing.assert_allclose(slopes, (on_path(wide + 1e-6) - on_path(wide - 1e-6)) / 2e-6, 1e-3)


def test_zero_gives_the_exact_derivative():
    assert jax.grad(lambda cost: choose(cost, 0.0).x)(0.3) == 0


@pytest.mark.slow
def test_curved_rows_and_an_equality_agree_with_the_barrier_problem():
    smoothing, p, direction = 0.05, np.array([1.0, -0.5, 0.2, 2.0]), np.array([0.3, 1, -0.7, 0.5])

    def outcome(p):
        rows = [lambda x: x @ x - p[3], ax.Linear(np.ones(3), lower=p[2], upper=p[2])]
        solution = ax.minimize(
            lambda x: p[:2] @ x[:2] + jnp.exp(x[2]),
            np.zeros(3),
            rows,
            derivative_smoothing=smoothing,
        )
        return jnp.hstack([solution.x, solution.value, solution.multipliers[0]])

    def barrier(p):
        def conditions(z):
            x, row, equality = z[:3], z[3], z[4]
            force = np.r_[p[:2], np.exp(x[2])] + 2 * row * x + equality
            return np.r_[force, row * (p[3] - x @ x) - smoothing, x.sum() - p[2]]

        *x, row, _ = optimize.fsolve(conditions, [-0.7, 1.1, -0.2, 0.4, -0.5], xtol=1e-13)
        assert row > 0
        value = p[:2] @ x[:2] + np.exp(x[2]) - smoothing * np.log(p[3] - np.dot(x, x))
        return np.r_[x, value, row]

    difference = (barrier(p + 1e-5 * direction) - barrier(p - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(jax.jvp(outcome, [p], [direction])[1], difference, atol=1e-6)


@pytest.mark.slow
def test_an_inactive_row_passes_a_gradient_and_an_infeasible_problem_none():
    def nearest(limit):
        options = {"domain": ax.NonNegative(), "derivative_smoothing": 0.1}
        return ax.minimize(lambda x: (x - 1) ** 2, 0.0, lambda x: x - limit, **options).x

    slack, infeasible = jax.vmap(jax.grad(nearest))(jnp.array([2.0, -1.0]))
    x = optimize.brentq(lambda x: 2 * (x - 1) + 0.1 / (2 - x) - 0.1 / x, 0.1, 1.9)
    pull = 0.1 / (2 - x) ** 2
    assert slack == pytest.approx(pull / (2 + pull + 0.1 / x**2), rel=1e-6) and infeasible == 0


def test_what_has_no_central_path_is_refused():
    with pytest.raises(ValueError, match="derivative_smoothing"):
        choose(1.0, -0.1)
    with pytest.raises(ValueError, match="Projection, GroupLasso or Prox"):
        ax.minimize(jnp.sum, np.zeros(2), domain=ax.Projection(jnp.abs), derivative_smoothing=0.1)
    with pytest.raises(ValueError, match="beside other kinks"):
        ax.minimize(jnp.abs, 1.0, regularizer=ax.L1(1.0), derivative_smoothing=0.1)
