"""Smooth problems on which the curvature at one point says little, with default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import xlogy
from scipy import optimize, special

import acgdjax as ax


def assert_value(solution, optimum, tol=1e-6):
    assert solution.success, solution
    assert abs(float(solution.value) - optimum) <= 10 * tol * max(1, abs(optimum))


@pytest.mark.slow
def test_a_loss_that_is_flat_at_the_start():
    solution = ax.minimize(lambda x: jnp.logaddexp(x - 100, 100 - x), 0.0)
    assert_value(solution, np.log(2))
    assert solution.x == pytest.approx(100, abs=1e-4)


@pytest.mark.slow
def test_huber_regression_with_an_outlier():
    t, y = np.arange(1.0, 6.0), np.array([210.0, 390, 620, 790, 5000])
    solution = ax.minimize(lambda w: jnp.sum(optax.huber_loss(w[0] + w[1] * t - y)), np.zeros(2))
    assert_value(solution, 4028)


@pytest.mark.slow
def test_a_sharp_soft_maximum():
    t = np.linspace(-1, 1, 21)

    def largest_error(w):
        errors = np.vander(t, 4) @ w - np.exp(t)
        return 1e-3 * jax.nn.logsumexp(jnp.concatenate([errors, -errors]) / 1e-3)

    solution = ax.minimize(largest_error, np.zeros(4))
    assert solution.success
    assert solution.value == pytest.approx(0.00765825, rel=1e-5)


def free_energy(p, costs, guard):
    return costs @ p + jnp.sum(p * jnp.log(p + guard))


@pytest.mark.parametrize("x0", [(0.5, 0.5), (1.0, 0.0), (0.0, 1.0)])
def test_a_guarded_entropy(x0):
    args = (np.array([0.0, 3.0]), 1e-15)
    solution = ax.minimize(free_energy, np.array(x0), args=args, domain=ax.Simplex())
    assert_value(solution, -np.log1p(np.exp(-3)))


def test_softmax_in_float32():
    for costs in np.random.default_rng(0).normal(size=(50, 6)) * 3:
        x0, args = np.full(6, 1 / 6, np.float32), (np.float32(costs), 1e-12)
        solution = ax.minimize(free_energy, x0, args=args, domain=ax.Simplex())
        assert_value(solution, -special.logsumexp(-costs), tol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, ax.RestartedACGD("identity", "sliding")], ids=str)
def test_a_start_where_the_curvature_blows_up(solver):
    row, x0 = ax.Linear([1, 1], 1e5, 1e5), np.array([1e5, 0.0])
    solution = ax.minimize(lambda x: x @ jnp.log(x), x0, row, domain=ax.Box(1e-9), solver=solver)
    assert_value(solution, 1e5 * np.log(5e4))


@pytest.mark.slow
def test_the_most_entropy_at_an_extreme_mean():
    mean = ax.Linear(np.arange(1.0, 7.0), 5.999, 5.999)
    solution = ax.minimize(
        lambda p: jnp.sum(xlogy(p, p)), np.ones(6) / 6, mean, domain=ax.Simplex()
    )
    assert solution.success
    assert solution.value == pytest.approx(-0.00790826, rel=1e-4)


@pytest.mark.slow
def test_entropic_transport_in_float32():
    t, smoothing = np.linspace(0, 1, 30), 0.01
    source, target = (special.softmax(-((t - centre) ** 2) / 0.02) for centre in (0.3, 0.7))
    cost = (t[:, None] - t) ** 2
    kernel, right = np.exp(-cost / smoothing), np.ones(30)
    for _ in range(2000):  # Sinkhorn's iteration
        left = source / (kernel @ right)
        right = target / (left @ kernel)
    plan = left[:, None] * kernel * right
    optimum = np.sum(cost * plan + smoothing * special.xlogy(plan, plan))

    margins = np.float32(np.r_[source, target])
    solution = ax.minimize(
        lambda plan, cost: jnp.sum(cost * plan + smoothing * xlogy(plan, plan)),
        np.float32(np.outer(source, target)),
        ax.Linear(lambda plan, _: jnp.concatenate([plan.sum(1), plan.sum(0)]), margins, margins),
        args=(np.float32(cost),),
        domain=ax.NonNegative(),
    )
    assert solution.success, solution
    assert solution.value == pytest.approx(optimum, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, ax.RestartedACGD("identity", "sliding")], ids=str)
@pytest.mark.parametrize("distance", [2.01, 2.5, 3.0])
def test_disjoint_discs(distance, solver):
    centres = np.array([[0.0, 0.0], [distance, 0.0]])
    solution = ax.minimize(
        lambda x: jnp.sum((x - np.array([2.0, 1.0])) ** 2),
        np.zeros(2),
        lambda x: jnp.sum((x[None] - centres) ** 2, axis=1) - 1,
        solver=solver,
    )
    assert solution.status == ax.Status.INFEASIBLE, solution
    # The weighted sum of the rows is least at the weighted mean of the centres, and positive there.
    weights = np.asarray(solution.multipliers)
    assert weights @ np.sum((weights @ centres - centres) ** 2, axis=1) > 1


@pytest.mark.parametrize("offset", [1e3, 1e7])
@pytest.mark.slow
def test_a_distant_robust_fit_is_not_unbounded_in_float32(offset):
    y = np.float32(offset * np.array([0.9, 1.0, 1.1, 1.2, 5.0]))

    def loss(x, y, width):
        return jnp.sum(optax.huber_loss(x - y, delta=width))

    solution = ax.minimize(loss, np.float32(0), args=(y, offset / 100))
    reference = optimize.minimize_scalar(
        lambda x: np.sum(special.huber(offset / 100, x - y.astype(float))), (0, offset)
    )
    assert_value(solution, reference.fun, tol=1e-4)
