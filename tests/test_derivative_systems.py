"""The linear solve behind a derivative: degenerate solutions, failures, and each size of system."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax
from acgdjax._compile import program as compiled
from acgdjax._derivatives import linear_solve, system

LIGHT = ax.RestartedACGD(metric="identity", step="sliding")
minimize = functools.partial(ax.minimize, solver=LIGHT, tol=1e-10)
assert_close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-6)

# These limits send a small problem down the paths of larger ones.
PATHS = {
    "direct": {},
    "along the rows, then direct": {"_SMALL_VARIABLES": 0},
    "along the rows, then MINRES": {"_SMALL_VARIABLES": 0, "_DENSE_VARIABLES": 0},
    "matrix-free": {"_SMALL_VARIABLES": 0, "_DENSE_ENTRIES": 0},
}
# Minimise curvature·|x|² - 2·p·x with weights·(|x|² - 1) <= 0, A·x <= b and x <= ceiling.
DISC = {
    "p": [2, 1],
    "curvature": 1,
    "weights": [1, 0, 0],
    "A": [[1, 1], [1, -1], [1, 0]],
    "b": [np.inf] * 3,
    "ceiling": [np.inf] * 2,
}
DISC_JACOBIAN = np.array([[1, -2], [-2, 4]]) / 5**1.5
LINEAR = {"curvature": 0, "weights": [0, 0, 0]}


def objective(x, given):
    return given["curvature"] * x @ x - 2 * given["p"] @ x


def discs(x, given):
    return given["weights"] * (x @ x - 1) - (given["weights"] == 0).astype(float)


@pytest.fixture(scope="module", params=PATHS.values(), ids=PATHS)
def differentiate(request):
    """Gives the solution, and the Jacobians of x, the value and the multipliers."""

    def solve(given):
        rows = [discs, ax.Linear(given["A"], upper=given["b"])]
        domain = ax.Box(upper=given["ceiling"])
        solution = minimize(objective, jnp.zeros(2), rows, args=(given,), domain=domain)
        return (solution.x, solution.value, jnp.hstack(solution.multipliers)), solution

    def arrays(changes):
        return {name: np.asarray(value, float) for name, value in (DISC | changes).items()}

    with pytest.MonkeyPatch.context() as patch:
        # An empty cache, or the derivative traced under other limits would be reused.
        patch.setattr(compiled, "_programs", collections.OrderedDict())
        for name, limit in request.param.items():
            patch.setattr(system, name, limit)
        program = jax.jit(jax.jacrev(solve, has_aux=True)).lower(arrays({})).compile()

    def run(**changes):
        jacobians, solution = program(arrays(changes))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jacobians))
        return jax.device_get((solution, *jacobians))

    return run


@pytest.mark.slow
def test_infinite_bounds(differentiate):
    solution, x, value, multipliers = differentiate()
    assert_close(x["p"], DISC_JACOBIAN)
    assert_close(value["p"], -2 * np.array([2, 1]) / 5**0.5)
    assert not np.any(solution.multipliers[1]) and not np.any(multipliers["p"][1:])
    assert not np.any(x["b"]) and not np.any(x["ceiling"])


@pytest.mark.parametrize("weights", [[1, 1, 0], [1, 1, 1], [1, 10, 0.1]])
def test_repeated_rows(differentiate, weights):
    solution, x, _, multipliers = differentiate(weights=weights)
    assert_close(solution.multipliers[0] @ np.array(weights), 5**0.5 - 1)
    assert_close(x["p"], DISC_JACOBIAN)
    assert_close(np.array(weights) @ multipliers["p"][:3], np.array([2, 1]) / 5**0.5)


def test_a_weakly_active_row_gives_the_derivative_from_one_side(differentiate):
    _, x, _, _ = differentiate(p=[1, 0])
    assert any(np.allclose(x["p"], np.diag([side, 1]), atol=1e-6) for side in (0, 1))


def test_a_bound_that_moves(differentiate):
    _, x, value, _ = differentiate(ceiling=[0.8, 5])
    assert_close(x["p"], 0)
    assert_close(x["ceiling"], [[1, 0], [-0.8 / 0.6, 0]])
    assert_close(value["ceiling"], [-4 + 2 * 0.8 / 0.6, 0])


def test_a_vertex_of_a_linear_program(differentiate):
    _, x, value, _ = differentiate(**LINEAR, b=[1, 0, np.inf])
    assert_close(x["p"], 0)
    assert_close(x["b"], [[0.5, 0.5, 0], [0.5, -0.5, 0]])
    assert_close(value["b"], [-3, -1, 0])


def test_a_vertex_with_a_row_too_many(differentiate):
    _, x, _, _ = differentiate(**LINEAR, b=[1, 0, 0.5])
    assert_close(x["p"], 0)
    # Bounds that move together keep the vertex.
    assert_close(x["b"] @ np.array(DISC["A"]), np.eye(2))


@pytest.mark.parametrize(
    ("changes", "status"),
    [({"p": [np.nan, 1]}, ax.Status.NONFINITE), ({"b": [-5, 9, 9]}, ax.Status.INFEASIBLE)],
)
def test_no_solution_gives_zeros(differentiate, changes, status):
    solution, *jacobians = differentiate(**changes)
    assert solution.status == status
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(jacobians))


def chain(x, target, coupling):
    return jnp.sum((x - target) ** 2) / 2 + coupling * jnp.sum(jnp.diff(x) ** 2)


def chain_loss(target, coupling, max_steps):
    row, args = ax.Linear(jnp.ones_like(target), 1.0, 1.0), (target, coupling)
    return jnp.sum(jnp.sin(minimize(chain, 0 * target, row, args=args, max_steps=max_steps).x))


TARGET, DIRECTION = np.random.default_rng(0).normal(size=(2, 20_000))


@pytest.fixture(scope="module")
def large_gradient():
    """Allowed 50 iterations, which suffice for a loose chain and not for a stiff one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear_solve, "_MOST_ITERATIONS", 50)
        return jax.jit(jax.value_and_grad(chain_loss)).lower(TARGET, 1.0, 1).compile()


@pytest.mark.slow
def test_twenty_thousand_variables(large_gradient):
    ahead, behind = (
        large_gradient(TARGET + step * DIRECTION, 0.1, 1000)[0] for step in (1e-3, -1e-3)
    )
    slope = large_gradient(TARGET, 0.1, 1000)[1] @ DIRECTION
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-3, rtol=1e-4)


def test_memory_holds_neither_a_matrix_nor_a_vector_for_each_step(large_gradient):
    assert large_gradient.memory_analysis().temp_size_in_bytes < 300 * TARGET.nbytes


def test_a_linear_solve_that_does_not_converge_gives_nan(large_gradient):
    value, gradient = large_gradient(TARGET, 50.0, 10)
    assert np.isfinite(value) and np.isnan(gradient).all()
