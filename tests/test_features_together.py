"""Kinks, balls, sparsity, warm starts and derivatives in one solve, against independent answers."""

import functools
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.nn import relu, softplus
from jax.numpy.linalg import norm
from marks import named, slow
from scipy import sparse

import acgdjax as ax
from experiments import datasets
from experiments.kinks.workloads import least_fuel, trend_filter

# No dense step fits with this many variables, so a solve by Newton steps alone used sparse ones.
VAST = 7000
PENALTIES = {
    "smooth": (lambda d: jnp.sum(d**2), cp.sum_squares),
    "abs": (lambda d: jnp.abs(d).sum(), cp.norm1),
    "hinge": (lambda d: relu(d).sum(), lambda d: cp.sum(cp.pos(d))),
    "maximum": (lambda d: 9 * d.max(), lambda d: 9 * cp.max(d)),
    "norms": (
        lambda d: norm(d.reshape(-1, 2), axis=1).sum(),
        lambda d: cp.sum(cp.norm(cp.vstack([d[::2], d[1::2]]), axis=0)),
    ),
}


def signal(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.normal(size=n), 5)[:n] + 0.3 * rng.normal(size=n)


def denoise(penalty, y, x0, multipliers0):
    def objective(x):
        return jnp.sum((x - y) ** 2) / 2 + PENALTIES[penalty][0](jnp.diff(x)) / 2

    rows = ax.Linear(lambda x: x[1:] + x[:-1], upper=1.0)
    options = {"domain": ax.Box(-1.0, 2.0), "multipliers0": multipliers0, "tol": 1e-8}
    return ax.minimize(objective, x0, rows, **options)


def by_clarabel(penalty, y):
    x = cp.Variable(y.size)
    objective = cp.sum_squares(x - y) / 2 + PENALTIES[penalty][1](cp.diff(x)) / 2
    problem = cp.Problem(cp.Minimize(objective), [x[1:] + x[:-1] <= 1, x >= -1, x <= 2])
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    return problem.solve(cp.CLARABEL, **tight), x.value


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("penalty", "n"),
    [
        (name, n) if (name, n) in [("smooth", 21), ("abs", 301)] else slow(name, n)
        for name in PENALTIES
        for n in (21, 301)
    ],
)
def test_cold_and_warm_solves_and_their_derivatives(penalty, n):
    y, direction = signal(n), np.random.default_rng(1).normal(size=n)
    value, x = by_clarabel(penalty, y)
    ahead, behind = (by_clarabel(penalty, y + step * direction)[1] for step in (1e-4, -1e-4))
    start, steps = (np.zeros(n), np.zeros(n - 1)), []
    for _ in ("cold", "warm"):

        def solve(y, start=start):
            solution = denoise(penalty, y, *start)
            return solution.x, solution

        _, tangent, solution = jax.jvp(solve, [y], [direction], has_aux=True)
        assert solution.success and solution.value == pytest.approx(value, rel=1e-7)
        np.testing.assert_allclose(solution.x, x, atol=1e-5)
        error = np.abs(tangent - (ahead - behind) / 2e-4)
        assert np.median(error) < 1e-3 and error.max() < 0.05  # as near as Clarabel's differences
        start = np.asarray(solution.x), np.asarray(solution.multipliers)
        steps.append(int(solution.stats.steps))
    assert steps[1] <= max(steps[0] // 2, 3)


def rebalance(gains, start):
    def cost(w):
        return 0.1 * w @ w - gains @ w + 0.02 * jnp.abs(w - 1 / w.size).sum()

    return ax.minimize(cost, start, domain=ax.Simplex())


@pytest.mark.slow
def test_weights_that_do_not_trade_stay_exactly_and_a_warm_start_is_short():
    gains = np.array([0.03, 0.05, 0.08, 0.1])
    for start in (np.full(4, 0.25), np.eye(4)[0]):
        solution = rebalance(gains, start)
        np.testing.assert_allclose(solution.x, [0.175, 0.25, 0.25, 0.325], atol=1e-6)
        np.testing.assert_allclose(solution.x[1:3], 0.25, rtol=0, atol=1e-15)
    again = rebalance(gains, np.asarray(solution.x))
    assert again.success and 2 * again.stats.steps <= solution.stats.steps


def test_the_derivative_beside_a_kink():
    def shrunk(p):
        return ax.minimize(lambda x: jnp.sum((x - p) ** 2) / 2 + jnp.abs(x).sum(), 0 * p).x

    for first, slope in [(1.01, 1), (0.99, 0)]:
        jacobian = jax.jacrev(shrunk)(jnp.array([first, 200]))
        np.testing.assert_allclose(jacobian, np.diag([slope, 1]), atol=1e-9)


@pytest.mark.slow
def test_the_second_derivative_on_a_kink_that_moves():
    def place(a):
        return ax.minimize(
            lambda x: jnp.sum((x - 1) ** 2) + 9 * jnp.abs(x[0] - a * x[1]), jnp.zeros(2)
        ).x

    def closed_form(a):
        return (a + 1) / (a * a + 1) * jnp.array([a, 1])

    np.testing.assert_allclose(jax.hessian(place)(2.0), jax.hessian(closed_form)(2.0), atol=1e-7)


@pytest.mark.parametrize(
    ("make", "sizes"), [slow(trend_filter, (20_000, 100)), slow(least_fuel, (600, 3))]
)
def test_long_chains_of_kinks_take_banded_steps(make, sizes):
    workload = make(np.random.default_rng(5), *sizes)
    with jax.numpy_rank_promotion("allow"):
        solve = jax.jit(workload.solve)
        assert "callback" not in solve.lower(*workload.data).as_text()
        solution = solve(*workload.data)
    assert solution.success and solution.stats.newton_steps == solution.stats.steps < 100
    assert solution.value == pytest.approx(workload.models(cp)[0].solve(cp.CLARABEL), rel=1e-6)


@pytest.mark.slow
def test_a_trend_has_exact_segments_and_its_derivative_projects_onto_them():
    n, rng = 2000, np.random.default_rng(0)
    y, direction = np.abs(np.arange(n) - 700) / 100 + rng.normal(size=n), rng.normal(size=n)

    def fit(y):
        return ax.minimize(
            lambda x: jnp.sum((x - y) ** 2) / 2 + 3000 * norm(jnp.diff(x, 2), 1), 0 * y
        ).x

    x, tangent = jax.jvp(fit, [y], [direction])
    knots = np.flatnonzero(np.abs(np.diff(x, 2)) > 1e-11) + 1
    assert 1 <= knots.size <= 10
    lines = np.c_[np.ones(n), np.maximum(np.arange(n)[:, None] - np.r_[0, knots], 0)]
    np.testing.assert_allclose(tangent, lines @ np.linalg.lstsq(lines, direction)[0], atol=1e-6)


@pytest.mark.slow
def test_a_ball_and_an_l1_term_beside_sparse_kinks():
    y, x = signal(VAST), cp.Variable(VAST)
    options = {"domain": ax.Ball(20.0), "regularizer": ax.L1(0.1)}
    solution = ax.minimize(lambda x: jnp.sum((x - y) ** 2) + norm(jnp.diff(x), 1), 0 * y, **options)
    cost = cp.sum_squares(x - y) + cp.tv(x) + 0.1 * cp.norm1(x)
    optimum = cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 20]).solve(cp.CLARABEL)
    assert solution.success and solution.value == pytest.approx(optimum, rel=1e-6)
    assert solution.stats.newton_steps == solution.stats.steps
    assert norm(solution.x) == pytest.approx(20, rel=1e-9)


# Each spelling, and a plainer one of the same function.
SPELLINGS = {
    "softplus": (
        lambda z: jnp.maximum(z, 0) - z / 3 + jnp.log1p(jnp.exp(-jnp.abs(z))),
        lambda z: softplus(z) - z / 3,
    ),
    "log cosh": (
        lambda z: jnp.abs(z) + jnp.log1p(jnp.exp(-2 * jnp.abs(z))),
        lambda z: jnp.logaddexp(z, -z),
    ),
    "dead zone": (lambda z: jnp.abs(z - jnp.clip(z, -1, 1)), lambda z: relu(jnp.abs(z) - 1)),
    "floor": (lambda z: jnp.maximum(jnp.abs(z), 0.5) ** 2, lambda z: jnp.maximum(z**2, 0.25)),
    "far clip": (lambda z: jnp.abs(jnp.clip(z, -1e12, 1e12)), jnp.abs),
}


@pytest.mark.slow
@pytest.mark.parametrize("losses", named(SPELLINGS, quick=["softplus"]))
def test_another_spelling_has_the_same_solution_and_derivative(losses):
    def fit(loss, b):
        solution = ax.minimize(lambda x: loss(A @ x - b).mean(), np.zeros(4))
        return (solution.value, solution.x), solution.success

    for seed in range(8):
        rng = np.random.default_rng(seed)
        A, (b, direction) = rng.normal(size=(300, 4)), rng.normal(size=(2, 300))
        ours, plain = (
            jax.jvp(functools.partial(fit, loss), [b], [direction], has_aux=True) for loss in losses
        )
        assert ours[2] and plain[2] and ours[0][0] == pytest.approx(float(plain[0][0]), rel=1e-6)
        np.testing.assert_allclose(ours[1][1], plain[1][1], atol=1e-3)


@pytest.mark.slow
def test_many_curved_sparse_rows(data_dir):
    program = datasets.load_program("qcqp_large", "QPLIB_2468", data_dir)
    solution = ax.minimize(**program.arguments())
    assert solution.success and program.judge(solution.x).passes()
    assert solution.value == pytest.approx(-0.936405, abs=2e-6)


@pytest.mark.slow
def test_the_derivative_of_a_stiff_spline():
    n, (y, direction) = 1000, np.random.default_rng(0).normal(size=(2, 1000))

    def fit(y):
        return ax.minimize(
            lambda x: jnp.sum((x - y) ** 2) + 1e8 * jnp.sum(jnp.diff(x, 2) ** 2), 0 * y
        ).x

    second = np.diff(np.eye(n), 2, axis=0)
    expected = np.linalg.solve(np.eye(n) + 1e8 * second.T @ second, direction)
    np.testing.assert_allclose(jax.jvp(fit, [y], [direction])[1], expected, atol=1e-6)


def _explicit_abs(p, **options):
    def cost(z):
        return jnp.sum((z[0] - p) ** 2) / 2 + z[1].sum()

    return ax.minimize(
        cost, (0 * p, 0 * p), lambda z: jnp.stack([z[0] - z[1], -z[0] - z[1]]), **options
    ).x[0]


def _nearest(penalty, *rows, **domain):
    def solve(p, **options):
        return ax.minimize(
            lambda x: jnp.sum((x - p) ** 2) / 2 + penalty(x), 0 * p, *rows, **domain, **options
        ).x

    return solve


def _barrier_of_a_norm(x, weight=3, barrier=0.01):
    top = barrier / weight + jnp.sqrt((barrier / weight) ** 2 + x @ x)
    return weight * top - barrier * jnp.log(top)


SMOOTHED = {
    "abs": (_nearest(lambda x: jnp.abs(x).sum()), _explicit_abs),
    "ball": (_nearest(jnp.sum, domain=ax.Ball(2.3)), _nearest(jnp.sum, lambda x: x @ x - 2.3**2)),
    "apex": (_nearest(lambda x: 3 * norm(x)), _nearest(_barrier_of_a_norm)),
}


@pytest.mark.parametrize("solves", named(SMOOTHED, quick=[]))
def test_a_smoothed_derivative_is_that_of_the_cones_barrier(solves):
    p = jnp.array([0.5, 2, -0.9])
    ours, explicit = (
        jax.jacrev(functools.partial(f, derivative_smoothing=0.01))(p) for f in solves
    )
    assert np.diag(ours).min() > 1e-3
    np.testing.assert_allclose(ours, explicit, atol=1e-5)


def chain(n=VAST):
    """Isotonic regression, with its rows as a sparse matrix. Also its optimum."""
    y, x = np.linspace(0, 9, n) + signal(n), cp.Variable(n)
    rows = ax.Linear(sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1), upper=0.0)
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.diff(x) >= 0]).solve(cp.CLARABEL)
    return lambda x: jnp.sum((x - y) ** 2), rows, optimum


@pytest.mark.slow
def test_steps_by_hand_are_sparse_and_their_state_can_be_stored():
    objective, rows, optimum = chain()
    problem, solver = ax.Problem(objective, rows), ax.RestartedACGD()
    state, step = solver.init(problem, np.zeros(VAST)), jax.jit(solver.step)
    while state.running and state.error > 1e-6:
        content = pickle.dumps(step(problem, state))
        state = pickle.loads(content)
    assert b"acgdjax._" not in content
    assert 1 < state.stats.steps == state.stats.newton_steps < 60
    assert state.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:JAXopt")
def test_optax_and_jaxopt_are_sparse():
    objective, rows, optimum = chain()
    optimizer, params = ax.optax.acgd(rows), jnp.zeros(VAST)
    state = optimizer.init(params, value_fn=objective)
    while state.running:
        updates, state = optimizer.update(params, state, params, value_fn=objective)
        params = optax.apply_updates(params, updates)
    assert state.status == ax.Status.SOLVED and state.count < 60
    assert objective(params) == pytest.approx(optimum, rel=1e-6)

    solver, params = ax.jaxopt.ACGD(objective, constraints=rows), jnp.zeros(VAST)
    state = solver.init_state(params)
    for _ in range(60):
        params, state = solver.update(params, state)
    assert state.status == ax.Status.SOLVED and objective(params) == pytest.approx(
        optimum, rel=1e-6
    )


RNG = np.random.default_rng(0)
DATA, RESPONSES = RNG.normal(size=(12, 3)), RNG.normal(size=12)
TWINS = np.c_[DATA, DATA[:, 0] + 1e-5 * RNG.normal(size=12)]
BY_HAND = {
    "a hidden kink": (
        lambda x: jnp.where(DATA @ x > RESPONSES, DATA @ x - RESPONSES, RESPONSES - DATA @ x).sum(),
        3,
        "auto",
    ),
    "a flat valley": (lambda x: jnp.sum((TWINS @ x - RESPONSES) ** 2), 4, "identity"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", named(BY_HAND, quick=["a hidden kink"]))
def test_steps_by_hand_reach_the_verdict_of_minimize(case):
    objective, n, metric = case
    problem, solver = ax.Problem(objective), ax.RestartedACGD(metric)
    solution = ax.minimize(objective, np.zeros(n), solver=solver)
    state = jax.lax.while_loop(
        lambda state: state.running & (state.error > 1e-6) & (state.stats.steps < 10_000),
        functools.partial(solver.step, problem),
        solver.init(problem, np.zeros(n)),
    )
    assert (state.error <= 1e-6) == solution.success
    assert solution.success or state.status == solution.status
    assert not solution.success or state.value == pytest.approx(float(solution.value), rel=1e-5)
