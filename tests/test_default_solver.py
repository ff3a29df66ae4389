"""The default solver's paths that only larger or harder problems take."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import acgdjax as ax
from experiments import known_problems

FIRST_ORDER = ax.RestartedACGD("identity", "sliding")


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def test_only_the_symmetric_part_of_a_large_quadratic_matters():
    m, n, rng = 3, 200, np.random.default_rng(0)
    factors, twist = rng.normal(size=(2, m, n, n)) / np.sqrt(n)
    P, target = factors.mT @ factors, rng.normal(size=n)
    # One skewed pair is enough to move the answer.
    slight = np.zeros_like(P)
    slight[1, 0, 1] = 0.1
    symmetric, *skewed = (
        ax.minimize(
            distance,
            np.zeros(n),
            ax.Quadratic(P + skew - skew.mT, 0.0, -1.0),
            args=(target,),
            solver=FIRST_ORDER,
            tol=1e-9,
        )
        for skew in (0 * P, twist, slight)
    )
    x, multipliers = np.asarray(symmetric.x), np.asarray(symmetric.multipliers)
    np.testing.assert_allclose(2 * (x - target) + multipliers @ (P @ x), 0, atol=1e-6)
    for solution in skewed:
        assert solution.success
        np.testing.assert_allclose(solution.x, x, atol=1e-7)


def test_many_curved_rows_with_no_multiplier():
    """The largest load that discs can carry. Most stay slack, so the solution is not unique."""
    discs, rng = 260, np.random.default_rng(0)
    n = 2 * discs + 1
    balance = sparse.random_array(
        (300, n - 1), density=0.01, rng=rng, data_sampler=rng.standard_normal
    )
    load = balance @ (rng.normal(size=n - 1) * np.repeat(rng.random(discs) < 0.2, 2))
    A = sparse.hstack([balance, -load[:, None]], format="csr")
    solution = ax.minimize(
        lambda x: -x[-1],
        np.zeros(n),
        [ax.Linear(A, 0, 0), lambda x: jnp.sum(x[:-1].reshape(-1, 2) ** 2, axis=1) - 1],
        solver=ax.RestartedACGD("dense"),
    )
    y = cp.Variable(n)
    inside = cp.norm(cp.reshape(y[:-1], (discs, 2), order="C"), axis=1) <= 1
    optimum = cp.Problem(cp.Minimize(-y[-1]), [A @ y == 0, inside]).solve(cp.CLARABEL)
    assert solution.success and solution.stats.steps <= 40, solution
    assert solution.value == pytest.approx(optimum, rel=1e-5)
    assert np.mean(solution.multipliers[1] < 1e-6) > 0.5


def test_a_costly_hessian_is_reused():
    rng = np.random.default_rng(0)
    X, units = rng.normal(size=(3000, 50)), 10 ** rng.uniform(-3, 3, 50)
    X *= np.sign(X[:, :5].sum(axis=1) + rng.logistic(size=len(X)))[:, None]

    def loss(w, X):
        return jnp.mean(jax.nn.softplus(-X @ w))

    solution = ax.minimize(loss, np.zeros(50), args=(X * units,))
    reference = optimize.minimize(jax.jit(jax.value_and_grad(loss)), np.zeros(50), (X,), jac=True)
    assert solution.success
    assert solution.value == pytest.approx(reference.fun, rel=1e-6)
    assert 0 < solution.stats.hessian_calls <= solution.stats.steps // 2


def test_a_solve_that_strays_in_the_identity_metric_starts_again():
    """With no curvature L keeps falling, and float32 cannot find the way back from far out."""
    problem = known_problems.build(known_problems.Recipe.from_seed(372))
    d, rows = problem.units.variables, problem.units.rows
    cost, *linear, start = (
        np.float32(each)
        for each in (
            problem.c * d,
            rows[:, None] * problem.A * d,
            rows * problem.lower,
            rows * problem.upper,
            problem.start / d,
        )
    )
    # An oracle has no second derivative, so `auto` starts with first-order steps.
    objective = ax.Oracle(lambda x: (cost @ x, cost))
    solution = ax.minimize(objective, start, ax.Linear(*linear), history=True)
    assert solution.history.hessian_calls[0] == 0 < solution.stats.hessian_calls
    assert solution.value == pytest.approx(problem.c @ problem.solution, rel=1e-2)
