"""Local minima of smooth problems, against closed forms, published optima and SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow
from scipy import optimize

import acgdjax as ax
import acgdjax.scipy

HS71 = 17.0140173


def hs71(x0, total=40.0, **options):
    return ax.minimize(
        lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        x0,
        [ax.Nonlinear(lambda x: x @ x, total, total), ax.Nonlinear(jnp.prod, lower=25)],
        domain=ax.Box(1, 5),
        **options,
    )


def test_a_curved_equality_gives_a_local_minimum_with_no_bound():
    solution = hs71(jnp.array([1.0, 5, 5, 1]))
    assert solution.success and solution.value == pytest.approx(HS71, rel=1e-6)
    assert solution.lower_bound == -np.inf and "local" in solution.message
    # Hock and Schittkowski's multipliers, signed as those of Linear.
    np.testing.assert_allclose(solution.multipliers, [0.16146857, -0.55229366], rtol=1e-4)


@pytest.mark.slow
def test_a_warm_start_takes_few_steps():
    def solve(x0, multipliers0, total):
        return hs71(x0, total, multipliers0=multipliers0)

    cold = solve(jnp.array([1.0, 5, 5, 1]), [jnp.zeros(()), jnp.zeros(())], 40.0)
    warm = solve(cold.x, cold.multipliers, 40.1)
    assert warm.success and warm.stats.steps <= 4 < cold.stats.steps
    assert warm.value == pytest.approx(HS71 - 0.1 * 0.16146857, abs=1e-4)


@pytest.mark.slow
def test_float32_under_jit_and_vmap():
    starts = np.random.default_rng(0).uniform(-0.1, 0.1, (8, 4)) + np.array([[1.1, 4.8, 4.8, 1.1]])
    solutions = jax.jit(jax.vmap(hs71))(jnp.asarray(starts, jnp.float32))
    assert solutions.success.all() and solutions.x.dtype == jnp.float32
    np.testing.assert_allclose(solutions.value, HS71, rtol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_differences(derivative):
    def point(total):
        return hs71(jnp.array([1.0, 5, 5, 1]), total, tol=1e-10).x

    expected = (point(40.001) - point(39.999)) / 0.002
    np.testing.assert_allclose(derivative(point)(40.0), expected, atol=1e-6)


def floor_plan(**options):
    rows = [lambda z: 10 - z[0] * z[1], lambda z: jnp.sum(z[0]) - 10]
    ones = jnp.ones(2), jnp.ones(2)
    return ax.minimize(lambda z: jnp.sum(z[1]), ones, rows, domain=ax.NonNegative(), **options)


@pytest.mark.slow
def test_a_bilinear_row_needs_convex_false():
    solution = floor_plan(convex=False)
    assert solution.success and solution.value == pytest.approx(4, rel=1e-6)
    refused = floor_plan()
    assert refused.status == ax.Status.NONCONVEX and "convex=False" in refused.message


def swing(state, force):
    return state + 0.1 * jnp.array([state[1], 9.8 * jnp.sin(state[0]) + force])


def pendulum_cost(states, forces):
    return jnp.sum(states**2 @ jnp.array([10, 0.1])) + 0.01 * forces @ forces


@pytest.mark.slow
def test_a_pendulum_has_one_minimum_by_single_and_by_multiple_shooting():
    start, forces = jnp.array([0.2, 0]), jnp.zeros(20)

    def rolled_out(forces):
        states = jax.lax.scan(lambda s, u: (swing(s, u),) * 2, start, forces)[1]
        return pendulum_cost(states, forces)

    def defects(z):
        return z[0] - jax.vmap(swing)(jnp.concatenate([start[None], z[0][:-1]]), z[1])

    single = ax.minimize(rolled_out, forces, domain=ax.Box(-8, 8), convex=False)
    multiple = ax.minimize(
        lambda z: pendulum_cost(*z),
        (jnp.zeros((20, 2)), forces),
        ax.Nonlinear(defects, 0, 0),
        domain=(None, ax.Box(-8, 8)),
    )
    assert single.success and multiple.success
    np.testing.assert_allclose([single.value, multiple.value], 1.365, atol=5e-4)


@pytest.mark.slow
def test_the_largest_sharpe_ratio_is_that_of_the_convex_form():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        returns = rng.normal(0.05, 0.2, (100, 12)) + rng.normal(0, 0.1, (100, 1))
        mean, covariance = returns.mean(0), np.cov(returns.T)
        solution = ax.minimize(
            lambda w, mean, C: -(mean @ w) / jnp.sqrt(w @ C @ w),
            jnp.ones(12) / 12,
            args=(mean, covariance),
            domain=ax.Simplex(),
            convex=False,
        )
        root = np.linalg.cholesky(covariance)
        best = optimize.nnls(root.T, np.linalg.solve(root, mean))[0]
        assert solution.success
        assert -solution.value == pytest.approx(np.sqrt(mean @ best), rel=1e-5)


@pytest.mark.parametrize("start", [100.0, 4.0, 0.0])
@pytest.mark.slow
def test_a_function_that_is_convex_only_where_the_rows_hold(start):
    a = jnp.array([1.0, 2, 3])
    rows = [lambda u: a - u, lambda u: a**2 @ u - 100]
    solution = ax.minimize(lambda u: jnp.sum(a / (u - a)), jnp.full(3, start), rows)
    best = float(jnp.sum(a**1.5) ** 2 / (100 - jnp.sum(a**3)))
    assert best == pytest.approx(1.272547, abs=1e-6)
    assert solution.success and solution.value == pytest.approx(best, rel=1e-5)
    assert not solution.is_local and solution.lower_bound <= best


def test_scipy_leaves_a_maximum():
    result = optimize.minimize(
        lambda x: x[0] * x[1],
        [0, 0],
        method=acgdjax.scipy.minimize,
        bounds=[(0, None)] * 2,
        constraints={"type": "eq", "fun": lambda x: x[0] + x[1] - 5},
    )
    assert result.success and result.fun == pytest.approx(0, abs=1e-8)


@pytest.mark.slow
def test_scipy_takes_a_curved_equality():
    result = optimize.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        method=acgdjax.scipy.minimize,
        bounds=[(1, 5)] * 4,
        constraints=[
            {"type": "eq", "fun": lambda x: x @ x - 40},
            optimize.NonlinearConstraint(np.prod, 25, np.inf),
        ],
    )
    assert result.success and result.fun == pytest.approx(HS71, rel=1e-6)


def quadratic(H, lower, upper, x0=None, **options):
    H, x0 = jnp.array(H, float), jnp.zeros(len(H)) if x0 is None else x0
    box = ax.Box(jnp.array(lower, float), jnp.array(upper, float))
    return ax.minimize(lambda x: x @ H @ x / 2, x0, domain=box, convex=False, **options)


@pytest.mark.parametrize(
    ("H", "lower", "least"),
    [
        (-np.eye(3), [-1, -1, -1], -1.5),
        (np.diag([1, 1e3, -1e-2]), [-1, -1, -1], -5e-3),
        ([[0, -1, 0], [-1, 0, 0], [0, 0, 1]], [0, 0, 0], -1),
        # The direction that curves down most is not feasible.
        ([[1, 5, 0], [5, 1, 0], [0, 0, -0.1]], [0, 0, 0], -0.05),
        # No feasible direction curves down.
        ([[0, 1, 0], [1, 0, 0], [0, 0, 1]], [0, 0, 0], 0),
    ],
)
def test_a_stationary_start_is_left_unless_it_is_a_minimum(H, lower, least):
    solution = quadratic(H, lower, [1, 1, 1])
    assert solution.success and solution.value == pytest.approx(least, rel=1e-5, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["auto", "limited_memory"])
@pytest.mark.parametrize("axis", [0, 1, 2, None])
def test_every_eigenvector_leads_to_the_lowest(metric, axis):
    """At the origin the row has no gradient, and its violation has a maximum."""
    x0 = jnp.zeros(3) if axis is None else jnp.eye(3)[axis]
    solution = ax.minimize(
        lambda x: jnp.array([1.0, 2, 3]) @ x**2,
        x0,
        ax.Nonlinear(lambda x: x @ x, 1, 1),
        solver=ax.RestartedACGD(metric=metric),
    )
    assert solution.success and solution.value == pytest.approx(1, rel=1e-5)


def test_an_inflection_is_no_minimum():
    for start in (0.0, 1.0):
        solution = ax.minimize(lambda x: x**3, start, domain=ax.Box(-1, 2), convex=False)
        assert solution.success and solution.x == -1


@pytest.mark.slow
def test_each_start_keeps_its_own_basin():
    def solve(x0):
        return ax.minimize(lambda x: (x**2 - 1) ** 2 + 0.3 * x, x0, convex=False)

    solutions = ax.sweep(solve, jnp.array([-1.5, -0.7, 0.7, 1.5]))
    left, _, right = np.sort(np.roots([4, 0, -4, 0.3]))
    assert solutions.success.all() and solutions.is_local
    np.testing.assert_allclose(solutions.x, [left, left, right, right], rtol=1e-4)


def test_a_local_minimum_of_the_violation_proves_nothing():
    def solve(x0):
        row = ax.Nonlinear(lambda x: (x**2 - 1) ** 2 + 0.3 * x, -1, 0)
        return ax.minimize(lambda x: (x - 1) ** 2, x0, row, domain=ax.Box(x0 - 0.6, x0 + 0.6))

    stuck, found = solve(1.0), solve(-1.0)
    assert stuck.status == ax.Status.LOCALLY_INFEASIBLE and "x0" in stuck.message
    assert stuck.x == pytest.approx(np.roots([4, 0, -4, 0.3]).max(), rel=1e-2)
    assert stuck.multipliers == 1 and found.success


@pytest.mark.slow
def test_circles_that_do_not_meet_are_locally_infeasible():
    def solve(distance):
        def squares(x):
            return jnp.array([x @ x, (x[0] - distance) ** 2 + x[1] ** 2])

        return ax.minimize(jnp.sum, jnp.array([0.3, 0.8]), ax.Nonlinear(squares, 1, 1))

    assert solve(1.0).success
    for distance in (2.1, 3.0, 30.0):
        assert solve(distance).status == ax.Status.LOCALLY_INFEASIBLE


@pytest.mark.slow
def test_a_function_that_levels_off_is_not_unbounded():
    """The barrier of the bound drives x outwards, and nothing holds it back."""
    solution = ax.minimize(lambda x: 1 + jnp.exp(-(x**2)), 1.0, domain=ax.Box(0.4), convex=False)
    assert solution.status != ax.Status.UNBOUNDED and solution.value == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_a_fall_without_end_is_unbounded():
    row = ax.Nonlinear(lambda x: x[1] - jnp.tanh(x[0]), 0, 0)
    assert ax.minimize(lambda x: -x @ x, jnp.ones(2), row).status == ax.Status.UNBOUNDED


@pytest.mark.parametrize(
    "solver", [None, slow(ax.RestartedACGD(metric="limited_memory")), slow(ax.AdaptiveACGD())]
)
def test_one_limit_keeps_a_solve_convex(solver):
    row = ax.Nonlinear(lambda x: jnp.sum(jnp.log(x)), lower=np.log(4))
    solution = ax.minimize(jnp.sum, jnp.array([3.0, 5]), row, domain=ax.Box(0.1, 9), solver=solver)
    assert solution.success and not solution.is_local
    assert 3.99 < solution.lower_bound <= 4 and solution.value == pytest.approx(4, rel=1e-4)
    assert solution.multipliers == pytest.approx(-2, rel=1e-2)


def test_a_convex_function_above_a_limit_is_not_convex():
    row = ax.Nonlinear(lambda x: x @ x, lower=1)
    solution = ax.minimize(lambda x: jnp.sum((x - 0.1) ** 2), jnp.array([2.0, 1]), row)
    assert solution.status == ax.Status.NONCONVEX


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ax.Nonlinear(3.0, 0, 1), TypeError, "Nonlinear's fn"),
        (lambda: ax.Nonlinear(jnp.sum, 1, 0), ValueError, "lower <= upper"),
        (lambda: hs71(jnp.ones(4), convex="no"), TypeError, "convex must be"),
        (lambda: hs71(jnp.ones(4), solver=ax.AdaptiveACGD()), ValueError, "only convex"),
        (lambda: hs71(jnp.ones(4), jnp.ones(3)), ValueError, r"constraints\[0\]: lower"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
