"""The dual active-set method, which small linear and quadratic programs try first."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax


@jax.jit
def solve(Q, q, G, lower, upper, multipliers=None):
    rows, box = ax.Linear(G, lower, upper), ax.Box(-1.0, 1.0)
    options = {"domain": box, "multipliers0": multipliers}
    return ax.minimize(lambda x: x @ Q @ x / 2 + q @ x, jnp.zeros(6), rows, **options)


def draw(seed, rank=6):
    rng = np.random.default_rng(seed)
    root, G = rng.normal(size=(6, rank)), rng.normal(size=(8, 6))
    G[7] = 2 * G[0]  # an equality that is stated twice
    inside = G @ rng.uniform(-0.5, 0.5, 6)
    room = np.r_[0, rng.uniform(0, 1, 6), 0]
    return (
        root @ root.T + (rank == 6) * np.eye(6),
        9 * rng.normal(size=6),
        G,
        *(inside + [-room, room]),
    )


def optimum(Q, q, G, lower, upper):
    x = cp.Variable(6)
    rows = [G @ x >= lower, G @ x <= upper, cp.abs(x) <= 1]
    return cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(Q)) / 2 + q @ x), rows).solve(
        cp.CLARABEL
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_strictly_convex_program_takes_one_step(seed):
    solution = solve(*draw(seed))
    assert solution.success and solution.value == pytest.approx(optimum(*draw(seed)), abs=1e-5)
    assert solution.stats.steps == solution.stats.active_set_steps == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_program_is_left_to_newtons_method(seed):
    solution = solve(*draw(seed, rank=2))
    assert solution.success and solution.value == pytest.approx(optimum(*draw(seed, 2)), abs=1e-5)
    assert solution.stats.newton_steps > 0


def test_the_verdicts_of_failure_survive_it():
    Q, q, G, lower, upper = draw(0)
    assert solve(Q, q, G, lower + 50, upper + 50).status == ax.Status.INFEASIBLE
    assert solve(-Q, q, G, lower, upper).status == ax.Status.NONCONVEX


@pytest.mark.parametrize("prices", [(0.4, 0.2), (1e-6, 1.0)], ids=["plain", "almost an edge"])
def test_a_linear_program_ends_on_its_vertex(prices):
    rows = ax.Linear(np.array([[1.0, 2.0], [3.0, 1.0]]), upper=np.array([4.0, 6.0]))
    cost = -np.array(prices) @ rows.A
    solution = ax.minimize(lambda x: cost @ x, np.zeros(2), rows, domain=ax.NonNegative())
    assert solution.success and solution.stats.steps == 1
    np.testing.assert_allclose([*solution.x, *solution.multipliers], [1.6, 1.2, *prices], 1e-9)
