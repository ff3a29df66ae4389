"""Problems with kinks, against closed forms, Clarabel and differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm
from jax.scipy.special import xlogy
from marks import slow

import acgdjax as ax
from experiments.kinks.problems import Problem
from experiments.kinks.workloads import cones

POINTS = np.array([1.0, 2.0, 7.0])
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(12, 3))
B = A @ POINTS + RANDOM.normal(size=12)


def clarabel(model):
    x = cp.Variable(3)
    objective, rows = model(x)
    return cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "x", "value"),
    [
        (lambda x: jnp.abs(x - 100), 100.0, 0),
        (lambda x: norm(x - POINTS[:2]), POINTS[:2], 0),
        slow(lambda x: jnp.abs(x - POINTS).sum(), 2.0, 6),
        (lambda x: jnp.abs(x - POINTS).max(), 4.0, 3),
    ],
    ids=["abs", "norm", "median", "midrange"],
)
def test_the_nearest_point(objective, x, value):
    solution = ax.minimize(objective, np.zeros_like(x))
    assert solution.success and solution.value == pytest.approx(value, abs=1e-5)
    assert solution.value == pytest.approx(float(objective(solution.x)), abs=1e-14)
    np.testing.assert_allclose(solution.x, x, atol=1e-5)


@pytest.mark.slow
def test_a_turnover_limit_and_one_that_cannot_be_met():
    def solve(previous):
        def turnover(w):
            return jnp.abs(w - previous).sum() - 0.2

        gains = np.array([0.1, 0.2, 0.3])
        return ax.minimize(lambda w: -w @ gains, np.ones(3) / 3, turnover, domain=ax.Simplex())

    solution = solve(1 / 3)
    assert solution.success and solution.lower_bound <= -0.22 < solution.lower_bound + 1e-5
    assert solution.value == pytest.approx(-0.22, abs=1e-6)
    assert solution.multipliers.shape == () and solution.multipliers == pytest.approx(0.1, rel=1e-4)
    assert solve(0.41).status == ax.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [slow(np.float64), np.float32])
def test_a_batch_of_projections_onto_a_cone(dtype):
    def project(target, start):
        return ax.minimize(lambda x: norm(x - target) ** 2, start, lambda x: norm(x[:2]) - x[2])

    targets = np.array([[3, 4, 0], [1, 0, -2], [1, 0, 2]], dtype)
    starts = np.array([[0, 0, 0], [1, 1, 1], [1, 0, 2]], dtype)
    batch = jax.vmap(project)(targets, starts)
    assert batch.success.all() and batch.x.dtype == dtype
    expected = [[1.5, 2, 2.5], [0, 0, 0], [1, 0, 2]]
    np.testing.assert_allclose(batch.x, expected, atol=1e-5 if dtype == np.float64 else 2e-3)


@pytest.mark.parametrize(
    "family",
    [
        "absolute_error",
        *map(slow, ["quantile", "minimax", "hinge", "cvar", "robust_rows", "stock"]),
    ],
)
def test_against_clarabel_in_mixed_units(family):
    for seed in range(6):
        problem = Problem.draw(family, seed, 4)
        with jax.numpy_dtype_promotion("standard"):
            solution = ax.minimize(**problem.arguments())
            assert problem.judge(solution, problem.optimum()).outcome == "right"


@pytest.mark.slow
def test_no_cone_program_of_a_batch_drifts_away_from_its_rows():
    # A few first steps land far outside the cones. A batch waits for the slowest to return.
    batch = cones(np.random.default_rng(1), 256, 20)
    solutions = batch.solve(*batch.data)
    steps = np.asarray(solutions.stats.steps)
    assert solutions.success.all() and steps.max() < 2 * np.median(steps)


@pytest.mark.slow
def test_for_each_masks_and_an_l1_term():
    counted = B > 0

    def worst_error(x):
        return jnp.max(jnp.abs(A @ x - B), where=counted, initial=-jnp.inf)

    rows = ax.ForEach(lambda x, a: a @ x + jnp.hypot(x[0], x[1]) - 6, A)
    solution = ax.minimize(worst_error, np.zeros(3), rows, regularizer=ax.L1(0.1))
    value = clarabel(
        lambda x: (
            cp.norm_inf((A @ x - B)[counted]) + 0.1 * cp.norm1(x),
            [A @ x + cp.norm(x[:2]) <= 6],
        )
    )
    assert solution.success and solution.value == pytest.approx(value, rel=1e-5)
    assert solution.multipliers.shape == (12,) and solution.multipliers.max() > 0.01


def test_the_method_of_multipliers_takes_any_domain():
    domain = ax.Projection(lambda x: jnp.clip(x, 0, 5))
    solution = ax.minimize(lambda x: norm(A @ x - B, 1) + x.max(), np.zeros(3), domain=domain)
    value = clarabel(lambda x: (cp.norm1(A @ x - B) + cp.max(x), [x >= 0, x <= 5]))
    assert solution.success and solution.value == pytest.approx(value, rel=1e-5)
    assert solution.stats.newton_steps == 0


def denoise(x, signal, budget):
    return jnp.sum((x - signal) ** 2) / 2 + 0.5 * jnp.sum(jnp.abs(jnp.diff(x)))


@pytest.mark.slow
def test_the_method_of_multipliers_keeps_the_units_of_its_variables():
    """Columns that span four decades cost a few times the steps, and not a new start each round."""

    def solve(A, b):
        solver = ax.RestartedACGD("limited_memory")
        return ax.minimize(absolute_errors, np.zeros(100, np.float32), args=(A, b), solver=solver)

    def absolute_errors(x, A, b):
        return jnp.sum(jnp.abs(A @ x - b))

    steps = np.zeros(2)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(600, 100)), rng.normal(size=600)
        even, uneven = solve(A, b), solve(A * 10 ** rng.uniform(-2, 2, 100), b)
        assert even.success and uneven.success
        np.testing.assert_allclose(uneven.value, even.value, rtol=1e-3)
        steps += [even.stats.steps, uneven.stats.steps]
    assert steps[1] < 4 * steps[0]


def overspend(x, signal, budget):
    return jnp.sum(jnp.abs(x)) - budget


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, slow(1)])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), slow(np.float32, 1e-4)])
def test_a_large_problem_without_factorizations_gets_the_method_of_multipliers(dtype, tol, seed):
    """Total variation under an L1 budget, in too many variables for a dense Newton step."""
    n, rng = 3000, np.random.default_rng(seed)
    signal = np.repeat(rng.normal(size=n // 30), 30) + 0.3 * rng.normal(size=n)
    budget = np.abs(signal).sum() / 2
    solver = ax.RestartedACGD(jacobian="matrix_free")
    solution = ax.minimize(
        denoise, np.zeros(n, dtype), overspend, args=(signal, budget), solver=solver
    )
    assert solution.success, solution
    assert solution.stats.limited_memory_steps == solution.stats.steps

    y = cp.Variable(n)
    row = cp.norm1(y) <= budget
    cost = cp.sum_squares(y - signal) / 2 + 0.5 * cp.tv(y)
    optimum = cp.Problem(cp.Minimize(cost), [row]).solve(cp.CLARABEL)
    y.value = np.asarray(solution.x, float)
    np.testing.assert_allclose([solution.value, cost.value], optimum, rtol=10 * tol)
    assert row.violation() <= 10 * tol * budget
    assert float(solution.lower_bound) <= optimum * (1 + tol)
    assert float(solution.multipliers) == pytest.approx(row.dual_value, rel=10 * tol**0.5)


def test_wide_kinks_hide_no_gap_in_rounding():
    def solve(start):
        return ax.minimize(lambda x: 1e9 * jnp.abs(x - 1e-9 * POINTS.astype("f")).sum(), start)

    for solution in map(solve, np.float32([0, 1])):
        assert not solution.success or solution.value == pytest.approx(6, rel=1e-3)
    assert solve(np.float32(0)).success


@pytest.mark.slow
def test_the_derivative_on_a_kink():
    def fused(p):
        return ax.minimize(lambda x: jnp.sum((x - p) ** 2) / 2 + jnp.abs(x[0] - x[1]), 0 * p).x

    jacobian = jax.jacrev(fused)
    np.testing.assert_allclose(jacobian(jnp.array([0.0, 1.0])), np.full((2, 2), 0.5), atol=1e-5)
    np.testing.assert_allclose(jacobian(jnp.array([0.0, 3.0])), np.eye(2), atol=1e-5)


@pytest.mark.slow
def test_derivatives_at_an_apex_a_tie_and_a_limit_agree_with_differences():
    def outcome(p):
        def objective(x):
            return jnp.sum((x - p) ** 2) + p[0] * norm(x[:2] - p[4] ** 2) + x[2:].max()

        solution = ax.minimize(objective, 0 * p, lambda x: norm(x[2:], 1) - p[3], tol=1e-10)
        return jnp.hstack([solution.x, solution.value, solution.multipliers])

    p, direction = jnp.array([0.3, 0.2, 2.1, 2.0, 0.5]), RANDOM.normal(size=5)
    answer, tangent = jax.jvp(outcome, [p], [direction])
    np.testing.assert_allclose(answer[:5], [0.25, 0.25, 1, 1, 0], atol=1e-7)
    difference = (outcome(p + 1e-4 * direction) - outcome(p - 1e-4 * direction)) / 2e-4
    np.testing.assert_allclose(tangent, difference, atol=1e-4)


@pytest.mark.slow
def test_a_start_on_a_pole_moves_inside():
    budget, positive = ax.Linear(np.ones(2), upper=1), ax.NonNegative()
    solution = ax.minimize(lambda x: jnp.sum(1 / x), np.zeros(2), budget, domain=positive)
    assert solution.success and solution.value == pytest.approx(4, rel=1e-6)
    solution = ax.minimize(lambda p: xlogy(p, p).sum(), np.eye(3)[0], domain=ax.Simplex())
    assert solution.success and solution.value == pytest.approx(-np.log(3), rel=1e-6)


def test_a_kink_that_cannot_be_handled_is_named():
    solution = ax.minimize(lambda x: jnp.where(A @ x > B, A @ x - B, B - A @ x).sum(), np.zeros(3))
    assert solution.status == ax.Status.STALLED
    assert "where" in solution.message and "jnp.maximum" in solution.message


def test_a_kink_of_the_wrong_sign_proves_nothing():
    # The smoothed slope is zero at the start, which is a peak.
    solution = ax.minimize(lambda x: x**2 - jnp.abs(x), 0.0)
    assert not solution.success or solution.value == pytest.approx(-0.25)


@pytest.mark.slow
def test_restoration_leaves_no_false_lower_bound():
    problem = Problem.draw("worst_return", 10_003, 30)
    arguments, solver, optimum = problem.arguments(), ax.RestartedACGD(), problem.optimum()
    x0, step = arguments.pop("x0"), jax.jit(solver.step)
    state = solver.init(stated := ax.Problem(**arguments), x0)
    due = state.carry.restoration.replace(is_due=jnp.array(True))
    state, restarts = state.replace(carry=state.carry.replace(restoration=due)), []
    while state.running and state.error > 1e-6:
        state = step(stated, state)
        restarts.append(int(state.restart))
        assert state.lower_bound / problem.units.objective <= optimum + 1e-6
    assert restarts.count(ax.Restart.FEASIBILITY) == 2 and state.error <= 1e-6
