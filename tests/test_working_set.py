"""Quadratic programs on a simplex, which are solved over a few variables at a time."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax

N = 260  # too many for the dual method alone, so one step shows that working sets solved it


@jax.jit
def solve(Q, q, G, lower, upper):
    rows, start = ax.Linear(G, lower, upper), jnp.zeros_like(q)
    return ax.minimize(lambda x: x @ Q @ x / 2 + q @ x, start, rows, domain=ax.Simplex(3.0))


def draw(seed, rank=2 * N, n=N):
    """An equality that few sets can meet, a one-sided row and a range, in units of their own."""
    rng = np.random.default_rng(seed)
    root, G = rng.normal(size=(n, rank)), rng.normal(size=(3, n))
    unit, units = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-3, 3, 3)
    level = 3 * np.sort(G[0])[-6]
    lower, upper = units * [level, -np.inf, 0.5], units * [level, -0.5, 1]
    return unit * root @ root.T / rank, unit * rng.normal(size=n), units[:, None] * G, lower, upper


def optimum(Q, q, G, lower, upper):
    x, unit, units = cp.Variable(len(q), nonneg=True), np.abs(q).max(), np.abs(G).max(axis=1)
    values = G / units[:, None] @ x
    rows = [values <= upper / units, values[::2] >= (lower / units)[::2], cp.sum(x) == 3]
    goal = cp.Minimize(cp.quad_form(x, cp.psd_wrap(Q / unit)) / 2 + q / unit @ x)
    return unit * cp.Problem(goal, rows).solve(cp.CLARABEL)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "rank"), [(0, 2 * N), (1, 2 * N), (2, 2 * N), (3, 60), (4, 60)])
def test_a_sparse_solution_takes_one_step(seed, rank):
    solution = solve(*draw(seed, rank))
    assert solution.success and solution.value == pytest.approx(optimum(*draw(seed, rank)), 1e-6)
    assert solution.stats.steps == solution.stats.active_set_steps == 1


def spread_out(n):
    Q, q, G, lower, upper = draw(0, n=n)
    return 100 * np.diag(np.diag(Q)), q, G, lower * [0, 1, 1], upper * [0, 1, 1]


@pytest.mark.slow
def test_a_solution_that_no_set_holds_is_left_to_newtons_method():
    solution = solve(*spread_out(N))
    assert solution.success and solution.value == pytest.approx(optimum(*spread_out(N)), 1e-6)
    assert np.count_nonzero(solution.x) > N / 4 and solution.stats.newton_steps > 0


@pytest.mark.slow
def test_or_to_the_dual_method_where_that_fits():
    solution = solve(*spread_out(100))
    assert solution.success and solution.value == pytest.approx(optimum(*spread_out(100)), 1e-6)
    assert np.count_nonzero(solution.x) > 50 and solution.stats.steps == 1


def test_the_verdicts_of_failure_survive_it():
    Q, q, G, lower, upper = draw(0)
    beyond = np.array([3.001 * G[0].max(), 0, 0])
    lower_beyond, upper_beyond = (np.where(beyond, beyond, side) for side in (lower, upper))
    assert solve(Q, q, G, lower_beyond, upper_beyond).status == ax.Status.INFEASIBLE
    assert solve(-Q, q, G, lower, upper).status == ax.Status.NONCONVEX
