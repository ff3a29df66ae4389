"""Sparse problems as users state them, against Clarabel, closed forms and differences."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from marks import slow
from scipy import sparse

import acgdjax as ax
from acgdjax._linalg import general
from experiments import datasets
from experiments.benchmarks.workloads import control

RANDOM = np.random.default_rng(0)
PLANT, HORIZON, N = control.Plant.chain(3), 31, 211
START = control.starts(PLANT, 3, seed=0)
TARGET = RANDOM.normal(size=N)
STEPS = sparse.csr_array(sparse.eye_array(N - 1, N, k=1) - sparse.eye_array(N - 1, N))


def largest_array(function, *inputs):
    module = jax.jit(function).lower(*inputs).as_text()
    return max(np.prod([*map(int, s.split("x"))]) for s in re.findall(r"tensor<([\dx]+)xf", module))


def by_clarabel(start):
    program, x = control.program(PLANT, HORIZON, start), cp.Variable(HORIZON * 7)
    rows = [program.A @ x == program.b, cp.abs(x) <= program.limits]
    return cp.Problem(cp.Minimize(program.weights @ x**2 / 2), rows).solve("CLARABEL")


@pytest.mark.parametrize(("form", "dtype"), [("matrix", np.float32), slow("function", np.float64)])
def test_control_is_a_band_under_vmap_and_export(form, dtype):
    def solve(start):
        solution = control.solve(PLANT, HORIZON, start, form)
        return solution.value, solution.success, solution.stats.newton_steps == solution.stats.steps

    starts = START.astype(dtype)
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(starts)
    values, *flags = exported.call(starts)
    assert np.all(flags) and largest_array(solve, starts[0]) < (7 * HORIZON) ** 2 / 4
    tolerance = 1e-6 if dtype == np.float64 else 1e-3
    np.testing.assert_allclose(values, [by_clarabel(each) for each in START], rtol=tolerance)


@pytest.mark.slow
def test_the_derivative_uses_the_band_and_matches_differences():
    def outcome(scale, start):
        plant = PLANT._replace(drift=scale * PLANT.drift)
        return jnp.sum(jnp.sin(control.solve(plant, HORIZON, start, "function").x[1]))

    value_and_grad, way = jax.jit(jax.value_and_grad(outcome, (0, 1))), START[1]
    by_scale, by_start = value_and_grad(1.0, START[0])[1]
    ahead, behind = (value_and_grad(1 + h, START[0] + h * way)[0] for h in (1e-6, -1e-6))
    assert by_scale + by_start @ way == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-4)
    assert largest_array(value_and_grad, 1.0, START[0]) < (7 * HORIZON) ** 2 / 4


@pytest.mark.slow
def test_a_border_a_simplex_and_curved_rows_that_are_not_quadratic():
    def objective(x):
        return jnp.sum(jnp.diff(x) ** 2) * N + jnp.sum(jnp.exp(x * N - TARGET)) / N

    def rows(x):
        return jnp.logaddexp(N * x[1:], N * x[:-1]) - 2.5

    def solve(x0):
        return ax.minimize(objective, x0, [rows, lambda x: TARGET @ x], domain=ax.Simplex())

    x = cp.Variable(N)  # in units of 1 / N
    cost = cp.sum_squares(cp.diff(x)) + cp.sum(cp.exp(x - TARGET))
    limits = [cp.log_sum_exp(cp.vstack([x[1:], x[:-1]]), axis=0) <= 2.5, TARGET @ x <= 0]
    optimum = cp.Problem(cp.Minimize(cost), [*limits, x >= 0, cp.sum(x) == N]).solve("CLARABEL")
    solution = solve(np.ones(N) / N)
    assert solution.success and solution.value == pytest.approx(optimum / N, rel=1e-6)
    assert largest_array(solve, TARGET) < N * N / 4


@pytest.mark.slow
def test_an_l1_term_and_a_bcoo_matrix_under_jit():
    rows = BCOO.from_scipy_sparse(STEPS)

    def solve(target):
        steps = ax.Linear(rows, -0.3, 0.3)
        return ax.minimize(
            lambda x: jnp.sum((x - target) ** 2), 0 * target, steps, regularizer=ax.L1(0.2)
        )

    x = cp.Variable(N)
    cost = cp.sum_squares(x - TARGET) + 0.2 * cp.norm1(x)
    optimum = cp.Problem(cp.Minimize(cost), [cp.abs(STEPS @ x) <= 0.3]).solve("CLARABEL")
    solution = jax.jit(solve)(TARGET)
    assert solution.success and solution.value == pytest.approx(optimum, rel=1e-6)
    assert largest_array(solve, TARGET) < N * N


@pytest.mark.slow
def test_a_new_pattern_of_the_same_size_is_not_taken_for_the_old():
    def rows(x, partners):
        return x[partners[::2]] + x[partners[1::2]] - 1

    partners = np.arange(200)
    for _ in range(2):
        solution = ax.minimize(
            lambda x, _: jnp.sum((x - TARGET) ** 2), 0 * TARGET, rows, args=(partners,)
        )
        excess = np.maximum(rows(TARGET, partners), 0)
        assert solution.value == pytest.approx(excess @ excess / 2, rel=1e-6)
        RANDOM.shuffle(partners)


def test_an_infeasible_chain():
    rows = [ax.Linear(STEPS, lower=0.1), ax.Linear(lambda x: x[-1] - x[0], upper=20)]
    assert ax.minimize(lambda x: x @ x, TARGET, rows).status == ax.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("is_factored", [False, slow(True)])
def test_sparse_quadratic_rows_are_read_as_they_stand(is_factored):
    pairs = [sparse.eye_array(2, N, k=2 * i, format="csr") for i in range(N // 2)]
    matrices = pairs if is_factored else [sparse.csr_array(each.T @ each) for each in pairs]
    discs = (ax.Quadratic.from_factors if is_factored else ax.Quadratic)(matrices, 0, -0.5)

    def solve(target):
        return ax.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, discs)

    lengths, radii = np.linalg.norm(TARGET[:-1].reshape(-1, 2), axis=1), np.ones(N // 2)
    for radii[0] in (1, 0.01):
        expected = np.sum(np.maximum(lengths - radii, 0) ** 2)
        assert solve(TARGET).value == pytest.approx(expected, rel=1e-6)
        matrices[0].data[:] = 100 if is_factored else 100**2
    assert largest_array(solve, TARGET) < N * N / 4


@pytest.mark.slow
def test_a_sparse_quadratic_with_a_sparse_slope_and_its_mistakes():
    P, q = sparse.csr_array([[2.0, 1], [-1, 2]]), sparse.csr_array([[-2.0, 0]])
    disc = ax.Quadratic(BCOO.from_scipy_sparse(P), q, 0)
    np.testing.assert_allclose(ax.minimize(lambda x: -x[1], np.zeros(2), disc).x, 1, atol=1e-4)
    with pytest.raises(ValueError, match=r"shape \(2, 2\), but x0 has 3"):
        ax.minimize(jnp.sum, np.zeros(3), disc)
    with pytest.raises(TypeError, match="mixes sparse and dense"):
        ax.Quadratic([P, np.eye(2)], 0, 0)
    with pytest.raises(TypeError, match="q is sparse"):
        ax.Quadratic(np.eye(2), q, 0)


@pytest.mark.slow
@pytest.mark.parametrize("has_extra", [True, slow(False)])
def test_a_pattern_that_is_no_band_goes_to_the_host_if_it_can(has_extra, monkeypatch):
    monkeypatch.setattr(general, "is_available", lambda: has_extra)
    n = 1500 + has_extra
    children, target = np.arange(1, n), np.sin(np.arange(n))
    parents = RANDOM.integers(children)
    tree = sparse.eye_array(n, format="csr")
    tree = tree[children] - tree[parents]

    pull, rows = BCOO.from_scipy_sparse(5 * tree), ax.Linear(tree, upper=0.01)

    def solve(target):
        return ax.minimize(
            lambda x: jnp.sum((x - target) ** 2) + jnp.sum((pull @ x) ** 2), 0 * target, rows
        )

    lowered = jax.jit(solve).lower(target)
    assert ("callback" in lowered.as_text()) == has_extra
    x = cp.Variable(n)
    cost = cp.sum_squares(x - target) + 25 * cp.sum_squares(tree @ x)
    optimum = cp.Problem(cp.Minimize(cost), [tree @ x <= 0.01]).solve("CLARABEL")
    assert lowered.compile()(target).value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
def test_a_large_public_problem(data_dir):
    program = datasets.load_program("maros_meszaros_large", "AUG2DQP", data_dir)
    solution = ax.minimize(**program.arguments())
    assert solution.success and program.judge(solution.x).passes()
