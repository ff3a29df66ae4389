"""Local minima together with kinks, sparsity, domains, large sizes and the adapters."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize

import acgdjax as ax
import acgdjax.jaxopt
import acgdjax.optax
from acgdjax._core.settings import full_precision
from acgdjax._flat.layout import Layout
from acgdjax._linalg.banded import BandOfVariables
from acgdjax._linalg.bordered import Bordered
from acgdjax._linalg.saddle import Saddle, Shape
from acgdjax._linalg.sparse import Pattern, SparseMatrix, SparseSymmetric
from acgdjax._solvers.default.sparsity import find_structure
from experiments.benchmarks.workloads import trajectories


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_kink_along_a_curve(dtype):
    solution = ax.minimize(
        lambda x: 8 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2 + 1,
        np.array([-1.2, 1], dtype),
        convex=False,
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, 1, atol=2e-2 if dtype == np.float32 else 2e-3)


@pytest.mark.slow
def test_an_l1_norm_on_a_sphere_ends_on_an_axis():
    x0 = jnp.array([0.3, -0.8, 0.5, 0.1])
    solution = ax.minimize(lambda x: jnp.sum(jnp.abs(x)), x0, ax.Nonlinear(lambda x: x @ x, 1, 1))
    assert solution.success
    np.testing.assert_allclose(solution.x, [0, -1, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_a_concave_kink_is_left():
    solution = ax.minimize(lambda x: jnp.sum(x**2 - jnp.abs(x)), jnp.zeros(2), convex=False)
    assert solution.success
    np.testing.assert_allclose(jnp.abs(solution.x), 0.5, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("start", [(2.0, 2.0), (-3.0, -4.0)])
def test_a_norm_keeps_a_point_outside_a_disc(start):
    """The second start is in line with the furthest point of the circle."""

    def nearest(p):
        row = ax.Nonlinear(jnp.linalg.norm, lower=1)
        return ax.minimize(lambda x: jnp.sum((x - p) ** 2), jnp.array(start), row, convex=False)

    p = jnp.array([0.03, 0.04])
    solution = nearest(p)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.6, 0.8], atol=1e-4)
    expected = jax.jacfwd(lambda p: p / jnp.linalg.norm(p))(p)
    np.testing.assert_allclose(jax.jacrev(lambda p: nearest(p).x)(p), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"domain": ax.Ball(2.0)}, -12),
        ({"domain": ax.Simplex()}, -3),
        ({"domain": ax.L1Ball(2.0)}, -12),
        ({"domain": ax.Box(-1, 1), "regularizer": ax.L1(1.2)}, -2.6),
        ({"domain": ax.Projection(lambda x: x / jnp.maximum(jnp.linalg.norm(x), 1))}, -3),
    ],
)
def test_a_concave_function_on_each_domain(options, least):
    x0, weights = jnp.array([0.1, 0.4, 0.5]), jnp.array([1.0, 2, 3])
    solution = ax.minimize(lambda x: -weights @ x**2, x0, convex=False, **options)
    assert solution.success and solution.value == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
def test_a_group_lasso_with_a_curved_row():
    p, groups = jnp.array([3.0, 4, 0.1, 0.1]), jnp.array([0, 0, 1, 1])
    solution = ax.minimize(
        lambda x: -p @ x,
        jnp.ones(4),
        ax.Nonlinear(lambda x: x @ x, 1, 1),
        regularizer=ax.GroupLasso(1.0, groups),
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.6, 0.8, 0, 0], atol=1e-4)


def defects_by_substeps(z, gravity=9.8):
    def following(state, force):
        def substep(s, _):
            return s + 0.02 * jnp.array([s[1], gravity * jnp.sin(s[0]) + force]), None

        return jax.lax.scan(substep, state, length=3)[0]

    before = jnp.concatenate([jnp.array([[2.0, 0]], z[0].dtype), z[0][:-1]])
    return z[0] - jax.vmap(following)(before, z[1])


def swing_up(gravity, penalty=jnp.square, dtype=np.float64, **options):
    x0 = np.zeros((80, 2), dtype), np.zeros(80, dtype)
    problem = (
        lambda z: jnp.sum(z[0] ** 2) + 0.1 * jnp.sum(penalty(z[1])),
        ax.Nonlinear(lambda z: defects_by_substeps(z, gravity), 0, 0),
    )
    return ax.minimize(problem[0], x0, problem[1], domain=(None, ax.Box(-12, 12)), **options)


def test_multiple_shooting_with_substeps_is_a_band():
    x0 = jnp.zeros((80, 2)), jnp.zeros(80)
    problem = ax.Problem(lambda z: jnp.sum(z[1] ** 2), ax.Nonlinear(defects_by_substeps, 0, 0))
    plan = find_structure(problem, Layout.of_variables(x0)).plan
    assert isinstance(plan, BandOfVariables) and plan.band.block < 20


@pytest.mark.slow
def test_a_sparse_solution_is_stationary_and_has_derivatives():
    def force(gravity):
        solution = swing_up(gravity, tol=1e-9)
        return jnp.sum(solution.x[1] ** 2), solution

    slope, solution = jax.grad(force, has_aux=True)(9.8)
    assert solution.success and solution.stats.newton_steps == solution.stats.steps
    assert slope == pytest.approx(float(force(9.801)[0] - force(9.799)[0]) / 0.002, rel=1e-4)


@pytest.mark.slow
def test_sparse_steps_agree_with_dense_ones_in_both_precisions():
    dense = swing_up(9.8, solver=ax.RestartedACGD(metric="dense"))
    for dtype, error in [(np.float64, 1e-6), (np.float32, 1e-3)]:
        sparse = swing_up(9.8, dtype=dtype)
        assert sparse.success and dense.success
        assert sparse.value == pytest.approx(float(dense.value), rel=error)


@pytest.mark.slow
def test_least_fuel_coasts():
    solution = swing_up(9.8, jnp.abs)
    forces = solution.x[1]
    assert solution.success and jnp.sum(jnp.abs(forces) < 1e-7) > 20
    # Where the force is off, the price of the dynamics is too low to pay for any.
    pulls = jax.grad(lambda z: jnp.vdot(solution.multipliers, defects_by_substeps(z)))(solution.x)
    assert jnp.all(jnp.where(jnp.abs(forces) < 11.999, jnp.abs(pulls[1]), 0) <= 0.1 + 1e-5)


@pytest.mark.slow
def test_a_path_goes_round_an_obstacle_that_is_straight_ahead():
    """The shortest way is two tangents and an arc."""

    def energy(p):
        ends = jnp.array([[-2.0, 0]]), jnp.array([[2.0, 0]])
        return 101 * jnp.sum(jnp.diff(jnp.concatenate([ends[0], p, ends[1]]), axis=0) ** 2)

    line = jnp.stack([jnp.linspace(-2, 2, 102)[1:-1], jnp.full(100, 1e-2)], axis=1)
    rows = ax.Nonlinear(lambda p: jnp.linalg.norm(p, axis=1), lower=1)
    solution = ax.minimize(energy, line, rows, convex=False)
    assert solution.success and solution.stats.steps < 100
    assert np.sqrt(solution.value) == pytest.approx(2 * np.sqrt(3) + np.pi / 3, rel=1e-3)


@pytest.mark.slow
def test_a_free_duration_is_a_border():
    """A mass goes 1 in the least time under a force of 1, which takes 2."""

    def defects(z):
        states, forces, step = z[0], z[1], z[2] / 100
        before = jnp.concatenate([jnp.zeros((1, 2)), states[:-1]])
        rates = jnp.stack([before[:, 1] + step * forces / 2, forces], axis=1)
        return jnp.append(states - before - step * rates, states[-1] - jnp.array([1.0, 0]))

    solution = ax.minimize(
        lambda z: z[2],
        (jnp.zeros((100, 2)), jnp.zeros(100), 5.0),
        ax.Nonlinear(defects, 0, 0),
        domain=(None, ax.Box(-1, 1), ax.Box(0.1, 10)),
    )
    assert solution.success and solution.value == pytest.approx(2, rel=1e-5)


@pytest.mark.slow
def test_memory_grows_with_the_horizon_and_no_faster():
    def working_bytes(horizon):
        task = trajectories.TASKS["vehicle"]
        solve = jax.jit(lambda start: trajectories.solve(task, horizon, start).success)
        compiled = solve.lower(np.array(task.start, float)).compile()
        assert compiled(np.array(task.start, float))
        return compiled.memory_analysis().temp_size_in_bytes

    assert working_bytes(400) < 5 * working_bytes(100)


@pytest.mark.slow
def test_a_network_under_a_constraint_gets_limited_memory_steps():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 30))
    y, group = np.tanh(X[:, 0] * X[:, 1]) + X[:, 2], X[:, 2] > 0
    x0 = 0.3 * rng.normal(size=(30, 20)), 0.3 * rng.normal(size=20)

    def predict(w):
        return jnp.tanh(X @ w[0]) @ w[1]

    def loss(w):
        return jnp.mean((predict(w) - y) ** 2) + 0.01 * optax.tree.vdot(w, w)

    def gap(w):
        return jnp.mean(predict(w), where=group) - jnp.mean(predict(w), where=~group)

    solution = ax.minimize(loss, x0, ax.Nonlinear(gap, -0.5, 0.5))
    assert solution.success and 2 * solution.stats.limited_memory_steps > solution.stats.steps
    assert gap(solution.x) == pytest.approx(0.5, abs=1e-5)
    slope = jax.grad(lambda w: loss(w) + solution.multipliers * gap(w))(solution.x)
    assert optax.tree.norm(slope) < 1e-4


@pytest.mark.slow
def test_a_large_saddle_is_left():
    """All weights zero is stationary. The best product of rank one is the largest singular pair."""
    A = np.random.default_rng(0).normal(size=(4000, 30))
    solution = ax.minimize(
        lambda z: jnp.sum((A - jnp.outer(*z)) ** 2), (np.zeros(4000), np.zeros(30)), convex=False
    )
    best = np.sum(np.linalg.svd(A, compute_uv=False)[1:] ** 2)
    assert solution.success and solution.value == pytest.approx(best, rel=1e-6)


def on_the_circle():
    row = optimize.NonlinearConstraint(lambda x: x @ x, 1, 1)
    return optimize.minimize(optimize.rosen, [0.5, 0.5], constraints=row, tol=1e-12).x


@pytest.mark.slow
def test_optax_takes_convex():
    optimizer, params = ax.optax.acgd(lambda x: x @ x - 1, convex=False), jnp.array([-1.2, 1])
    state = optimizer.init(params, value_fn=rosenbrock)
    update = jax.jit(lambda s, p: optimizer.update(p, s, p, value_fn=rosenbrock))
    for _ in range(100):
        updates, state = update(state, params)
        params = optax.apply_updates(params, updates)
    assert state.status == ax.Status.SOLVED
    np.testing.assert_allclose(params, on_the_circle(), atol=1e-5)


@pytest.mark.slow
def test_jaxopt_takes_convex():
    solver = ax.jaxopt.ACGD(rosenbrock, constraints=lambda x: x @ x - 1, convex=False)
    params, state = solver.run(jnp.array([-1.2, 1]))
    assert state.status == ax.Status.SOLVED
    np.testing.assert_allclose(params, on_the_circle(), atol=1e-5)


@pytest.mark.slow
def test_a_loop_of_the_users_leaves_a_saddle():
    problem = ax.Problem(lambda x: x[0] ** 2 + jnp.cos(x[1]), convex=False)
    solver = ax.RestartedACGD()
    state, step = solver.init(problem, jnp.array([1.0, 0])), jax.jit(solver.step)
    for _ in range(60):
        state = step(problem, state)
    assert state.value == pytest.approx(-1)


@pytest.mark.slow
def test_nonlinear_takes_an_oracle_and_limits_by_label():
    x0, totals = pd.Series([1.0, 2], ["a", "b"]), pd.Series([9.0, 4], ["b", "a"])
    rows = ax.Nonlinear(ax.Oracle(lambda x: (x**2, jnp.diag(2 * x))), totals, totals)
    solution = ax.minimize(jnp.sum, x0, rows)
    np.testing.assert_allclose(solution.x, [2, 3], rtol=1e-6)
    assert pickle.loads(pickle.dumps(solution)).message == solution.message


@pytest.mark.parametrize(("corner", "is_minimum"), [(30.0, True), (5.0, False)])
def test_a_border_shows_the_inertia(corner, is_minimum):
    """An arrow matrix with a unit diagonal is definite if its corner is above 20."""
    n, others = 21, np.arange(20)
    off = Pattern(np.r_[others, 0 * others + 20], np.r_[0 * others + 20, others], (n, n))
    rows = Pattern([], [], (0, n))
    hessian = SparseSymmetric(jnp.ones(n).at[-1].set(corner), SparseMatrix(jnp.ones(40), off))
    plan = Bordered(Shape(off, rows), may_be_indefinite=True)
    with full_precision():
        solve = plan.factorize(Saddle(hessian, SparseMatrix(jnp.zeros(0), rows)), jnp.zeros(()))
        assert jnp.isfinite(solve(jnp.ones(n), jnp.zeros(0))[0]).all() == is_minimum


@pytest.mark.parametrize("reverse", [False, True])
def test_the_pattern_of_a_scan_is_that_of_its_jacobian(reverse):
    def rows(x):
        def turn(carry, row):
            return (row, carry[0] * x[0]), carry[1] + jnp.sin(row)

        first = jnp.zeros(2), jnp.zeros(2)
        return jax.lax.scan(turn, first, x[1:].reshape(-1, 2), reverse=reverse)[1].ravel()

    x = jnp.linspace(0.1, 1, 301)
    problem = ax.Problem(jnp.sum, ax.Nonlinear(rows, 0, 1))
    found = find_structure(problem, Layout.of_variables(x)).shape.rows.graph().toarray()
    true = np.asarray(jax.jacfwd(rows)(x)) != 0
    assert np.all(found >= true) and np.all(found[:, 1:] == true[:, 1:])


@pytest.mark.slow
def test_newton_steps_that_do_not_pay_on_a_network_with_relu_end_soon():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(200, 10))
    targets = np.sin(2 * inputs[:, 0]) + inputs[:, 1] * inputs[:, 2]
    weights = [random.normal(size=shape) / 4 for shape in [(10, 20), (20, 20), (20,)]]

    def loss(weights):
        hidden = jax.nn.relu(jax.nn.relu(inputs @ weights[0]) @ weights[1])
        decay = sum(jnp.sum(each**2) for each in weights)
        return jnp.mean((hidden @ weights[2] - targets) ** 2) + 1e-2 * decay

    solution = ax.minimize(loss, weights, lambda w: w[2] @ w[2] - 1, convex=False)
    assert solution.status == ax.Status.STALLED and solution.value < loss(weights) / 2
    assert 0 < solution.stats.newton_steps <= 30
