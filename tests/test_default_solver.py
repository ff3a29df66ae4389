"""The default solver's paths that only larger or harder problems take."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import acgdjax as ax
from acgdjax._termination.refutation import refute_by_probes
from acgdjax._termination.residuals import Magnitudes, Scales, assess
from experiments import known_problems
from experiments.known_problems.verdicts import relative_violation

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


def steps_to_the_largest_load(seed):
    """The load that discs can carry. Most stay slack, so the solution is not unique."""
    discs, rng = 260, np.random.default_rng(seed)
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
    assert solution.success, solution
    assert solution.value == pytest.approx(optimum, rel=1e-5)
    assert np.mean(solution.multipliers[1] < 1e-6) > 0.5
    return solution.stats.steps


@pytest.mark.slow
def test_many_curved_rows_with_no_multiplier():
    # About 25 steps are usual, and now and then one problem takes twice as many.
    assert np.median([steps_to_the_largest_load(seed) for seed in range(3)]) <= 40


@pytest.mark.parametrize("seed", range(3))
def test_a_costly_hessian_is_reused(seed):
    rng = np.random.default_rng(seed)
    X, units = rng.normal(size=(3000, 50)), 10 ** rng.uniform(-3, 3, 50)
    X *= np.sign(X[:, :5].sum(axis=1) + rng.logistic(size=len(X)))[:, None]

    def loss(w, X):
        return jnp.mean(jax.nn.softplus(-X @ w))

    solution = ax.minimize(loss, np.zeros(50), args=(X * units,))
    reference = optimize.minimize(jax.jit(jax.value_and_grad(loss)), np.zeros(50), (X,), jac=True)
    assert solution.success
    assert solution.value == pytest.approx(reference.fun, rel=1e-6)
    assert 0 < solution.stats.hessian_calls <= solution.stats.steps // 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_solve_that_strays_in_the_identity_metric_starts_again(seed):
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
            problem.start / d * np.random.default_rng(seed).uniform(0.999, 1.001, d.size),
        )
    )
    # An oracle has no second derivative, so `auto` starts with first-order steps.
    objective = ax.Oracle(lambda x: (cost @ x, cost))
    solution = ax.minimize(objective, start, ax.Linear(*linear), history=True)
    history, first_order = solution.history, int(solution.stats.accelerated_steps)
    assert history.hessian_calls[0] == 0 < solution.stats.hessian_calls
    assert history.violation[first_order - 1] > 1000 * history.violation[0]
    assert history.value[first_order] == pytest.approx(cost @ start, rel=1e-4)
    # The solutions form a ray. Far along it the terms cancel, and their rounding is the error.
    x, optimum = np.asarray(solution.x, float) * d, problem.c @ problem.solution
    rounding = np.finfo(np.float32).eps * np.abs(problem.c) @ np.abs(x)
    error = abs(problem.c @ x - optimum)
    assert relative_violation(problem, x) < 1e-4 and error <= 1e-3 + 2 * rounding < 0.1
    assert solution.status == ax.Status.STALLED or (solution.success and error <= 1e-3)


def test_each_method_counts_its_steps_and_only_the_hand_over_is_marked():
    weights = np.logspace(-3, 3, 5)
    # An oracle has no second derivative, so `auto` starts with accelerated steps.
    objective = ax.Oracle(lambda x: (weights @ (x - 1) ** 2, 2 * weights * (x - 1)))
    solution = ax.minimize(objective, np.zeros(5), max_steps=100, history=True)
    stats, restarts = solution.stats, solution.history.restart
    assert solution.success and solution.value <= 1e-8
    assert stats.accelerated_steps > 0 and stats.newton_steps > 0
    assert stats.accelerated_steps + stats.newton_steps == stats.steps
    assert restarts[stats.accelerated_steps - 1] == ax.Restart.METRIC
    assert not np.any(restarts[stats.accelerated_steps :])


def log_cosh(x, A, b):
    return jnp.sum(jnp.logaddexp(A @ x - b, b - A @ x))


@pytest.mark.slow
@pytest.mark.parametrize("step", ["exact", "sliding"])
def test_every_newton_step_descends_where_the_hessian_vanishes(step):
    """With no constraints the merit function is the objective."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, x = rng.normal(size=(12, 4)), 300 * rng.normal(size=4)
        solver, args = ax.RestartedACGD("dense", step), (A, A @ x)
        solution = ax.minimize(
            log_cosh, np.zeros(4), args=args, solver=solver, max_steps=300, history=True
        )
        values = np.asarray(solution.history.value[: solution.stats.steps])
        assert solution.success and solution.value == pytest.approx(12 * np.log(2), rel=1e-6)
        assert np.all(np.diff(values) <= 1e-12 * values[1:])
        assert solution.stats.restarts == 0


def test_newton_steps_end_exactly_on_the_bounds():
    target = np.array([-2.0, 0.1, 0.5, 3.0])
    solution = ax.minimize(
        distance,
        np.zeros(4),
        ax.Linear(np.ones(4), upper=5),
        args=(target,),
        domain=ax.Box(-1, 1),
        regularizer=ax.L1(0.4),
    )
    assert solution.success and solution.multipliers[0] == 0
    assert [float(solution.x[i]) for i in (0, 1, 3)] == [-1, 0, 1]
    assert solution.x[2] == pytest.approx(0.3, abs=1e-9)


class Standing(ax.Solver):
    """Judges its start, as if the curvature there were vast."""

    probes: bool = False

    def start(self, problem, x0):
        return ax.State.start(problem, x0)

    def advance(self, problem, state):
        at, scales = problem.evaluate(state.point), Scales.start(state.point)
        scales = scales.replace(curvature=scales.curvature + 1e20)
        magnitudes = Magnitudes.of(problem, at, state.multipliers, scales.extent)
        judged = assess(problem, at, state.multipliers, scales, magnitudes)
        return state.replace(
            error=refute_by_probes(problem, at, judged, self.probes).residuals.worst
        )


def test_probes_refute_a_point_that_local_curvature_would_pass():
    def passes(x0, probes):
        objective, solver = lambda x: jnp.sum(jnp.cosh(x - 2)), Standing(np.array(probes))
        return ax.minimize(objective, np.array([x0]), solver=solver, max_steps=1).success

    assert passes(3.0, probes=False) and not passes(3.0, probes=True)
    assert passes(2.0, probes=True)
