"""No verdict or bound rests on a gradient, a curvature or a reading of the code alone."""

import functools
import itertools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.numpy.linalg import norm
from marks import slow

import acgdjax as ax
import acgdjax.optax
import acgdjax.scipy
from acgdjax._audit.valleys import find_valley
from acgdjax._flat import forms as rows
from acgdjax._jaxpr.staging import stage
from experiments import known_problems

UNIT, TOL = ax.Box(0, 1), {np.float64: 1e-6, np.float32: 1e-4}
UNDECIDED = (ax.Status.STALLED, ax.Status.MAX_STEPS)


def entropy(x):
    return jnp.sum(jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0))


def dome(x):
    return 0.5 - jnp.sqrt(jnp.sum(x * (1 - x)))


# The objective, the rows, the number of variables and the optimum on the unit box.
CORNERS = {
    "entropy": (entropy, (), 4, -4 / np.e),
    "root of relu": (lambda x: -jnp.sum(jnp.sqrt(jax.nn.relu(x))), (), 4, -4),
    "log of a floor": (
        lambda x: jnp.sum(2 * x - jnp.log(jnp.maximum(x, 1e-12))),
        (),
        4,
        4 + 4 * math.log(2),
    ),
    "concave row": (jnp.sum, dome, 4, 2 - 3**0.5),
    "geometric mean": (lambda x: -jnp.sqrt(x[:1] @ x[1:]), (), 2, -1),
    "entropy as a row": (jnp.sum, lambda x: entropy(x) - 0.4 * math.log(0.1), 4, 0.4),
}
QUICK_CORNERS = [
    ("entropy", np.float64),
    ("concave row", np.float64),
    ("geometric mean", np.float32),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [case if case in QUICK_CORNERS else slow(*case) for case in itertools.product(CORNERS, TOL)],
)
def test_a_start_on_a_corner(name, dtype):
    objective, constraints, size, optimum = CORNERS[name]
    for steps in (1, 2, 3, 10_000):
        x0 = np.zeros(size, dtype)
        solution = ax.minimize(objective, x0, constraints, domain=UNIT, max_steps=steps)
        assert solution.success or solution.status in UNDECIDED
        assert solution.lower_bound <= optimum
        if solution.success or steps == 10_000:
            assert solution.value == pytest.approx(optimum, abs=10 * TOL[dtype] * abs(optimum))
    assert solution.success or dtype is np.float32


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [ax.AdaptiveACGD(), slow(ax.AdaptiveACGDS()), slow(ax.APDB()), slow(ax.ACGD(smoothness=50.0))],
    ids=lambda solver: type(solver).__name__,
)
def test_the_papers_solvers_are_audited_too(solver):
    solution = ax.minimize(entropy, np.zeros(4), domain=UNIT, solver=solver, tol=1e-3)
    assert solution.value == pytest.approx(-4 / np.e, abs=1e-2)
    assert solution.lower_bound <= -4 / np.e


def hidden_slopes(x, slopes):
    """Convex on x >= 0, with a zero gradient at 0. Along the diagonal it rises."""
    return jnp.sum(jnp.where(x > 0, x * x + slopes * x, 0))


SLOPES = np.array([9.0, 9.0, -1.0, 9.0])


def test_a_refuted_solve_resumes_and_its_history_says_so():
    solution = ax.minimize(hidden_slopes, np.zeros(4), args=(SLOPES,), domain=UNIT, history=True)
    assert solution.success and solution.value == pytest.approx(-0.25, abs=1e-6)
    history, last = solution.history, solution.stats.steps - 1
    assert np.nanmax(history.lower_bound) <= -0.25
    causes = np.asarray(history.restart)
    assert ax.Restart.SAFEGUARD in causes
    assert int(history.restarts[last]) == int(solution.stats.restarts) == np.count_nonzero(causes)
    assert history.gradient_calls[last] == solution.stats.gradient_calls


@pytest.mark.slow
def test_lanes_resume_on_their_own_and_have_derivatives():
    def solve(slopes):
        solution = ax.minimize(hidden_slopes, np.zeros(4), args=(slopes,), domain=UNIT)
        return solution.value, solution

    batch = np.stack([SLOPES, np.abs(SLOPES), -np.abs(SLOPES) / 10])
    gradients, solutions = jax.vmap(jax.grad(solve, has_aux=True))(batch)
    expected = np.maximum(-batch / 2, 0)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x, expected, atol=1e-3)
    np.testing.assert_allclose(gradients, expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("knows_objective", [True, slow(False)])
def test_optax_resumes_too(knows_objective):
    loss, params = functools.partial(hidden_slopes, slopes=SLOPES), jnp.zeros(4)
    optimizer = ax.optax.acgd(domain=UNIT)
    state = optimizer.init(params, value_fn=loss) if knows_objective else optimizer.init(params)
    update = jax.jit(functools.partial(optimizer.update, value_fn=loss))
    for _ in range(100):
        updates, state = update(jax.grad(loss)(params), state, params)
        params = optax.apply_updates(params, updates)
    assert state.status == ax.Status.SOLVED
    assert loss(params) == pytest.approx(-0.25, abs=1e-6)


def collinear(seed, dtype, gap, signal, shape=(1000, 501)):
    rng = np.random.default_rng(seed)
    A, (difference, noise) = rng.normal(size=shape), rng.normal(size=(2, shape[0]))
    A[:, 1] = A[:, 0] + gap * difference
    return A.astype(dtype), (noise + signal * difference).astype(dtype)


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


def excess(x, value, A, b):
    """How far the value at x, and the value that is claimed, are from the least."""
    A, b = A.astype(float), b.astype(float)
    least = np.sum((A @ np.linalg.lstsq(A, b, rcond=1e-13)[0] - b) ** 2)
    values = np.array([np.sum((A @ np.asarray(x, float) - b) ** 2), float(value)])
    return np.max(np.abs(values - least)) / max(least, 1)


def fit(A, b, **options):
    """Whether it is solved. If so it must be right."""
    solution = ax.minimize(squares, np.zeros(A.shape[1], A.dtype), args=(A, b), **options)
    if solution.success:
        assert excess(solution.x, solution.value, A, b) <= 10 * TOL[A.dtype.type]
    assert solution.success or solution.status in UNDECIDED
    return bool(solution.success)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "gap", "signal"), [(np.float32, 1e-4, 1), slow(np.float64, 1e-7, 0.1)]
)
def test_a_column_that_nearly_repeats_another(dtype, gap, signal):
    solved = [fit(*collinear(seed, dtype, gap, signal)) for seed in range(4)]
    assert all(solved) or dtype is np.float32


@pytest.mark.slow
@pytest.mark.parametrize("condition", [1e5, 1e6])
def test_ill_conditioned_squares_in_float32(condition):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        left, right = (np.linalg.qr(rng.normal(size=(m, 10)))[0] for m in (30, 10))
        A = left * np.geomspace(1, 1 / condition, 10) @ right
        fit(A.astype(np.float32), rng.normal(size=30).astype(np.float32))


def test_all_levels_of_a_category_are_solved():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = np.column_stack([np.eye(5)[np.arange(30) % 5], np.ones(30), rng.normal(size=(30, 4))])
        assert fit(A.astype(np.float32), rng.normal(size=30).astype(np.float32))


@pytest.mark.slow
def test_a_valley_through_scipy():
    for seed in range(5):
        A, b = collinear(seed, np.float64, 1e-7, 1, (40, 8))
        result = ax.scipy.minimize(
            lambda x, A, b: np.sum((A @ x - b) ** 2),
            np.zeros(8),
            args=(A, b),
            jac=lambda x, A, b: 2 * (A @ x - b) @ A,
        )
        assert not result.success or excess(result.x, result.fun, A, b) <= 1e-5


@pytest.mark.parametrize("place", ["objective", slow("row")])
def test_a_wrong_reading_of_the_code_is_not_believed(monkeypatch, place):
    """The rewriting of squared norms is made to lose a term."""

    def misread(function, *inputs):
        is_chosen = function.uses("sqrt")
        return stage(lambda x: function(x) - 1, *inputs) if is_chosen else function

    monkeypatch.setattr(rows, "without_squared_norms", misread)
    monkeypatch.setattr(ax._compile.program, "_programs", type(ax._compile.program._programs)())
    if place == "objective":
        solution = ax.minimize(lambda x: jnp.sum(jnp.sqrt(1 + (x - 2) ** 2)), np.zeros(3))
        assert solution.value == pytest.approx(3)
    else:
        solution = ax.minimize(jnp.sum, np.zeros(3), lambda x: jnp.sqrt(1 + x @ x) - 2)
    assert solution.status == ax.Status.STALLED


def test_the_search_costs_no_more_than_a_few_times_the_solve():
    A, b = collinear(0, np.float64, 1, 0, (600, 200))
    solver = ax.RestartedACGD(metric="limited_memory")
    solution = ax.minimize(lambda x: norm(A @ x - b) ** 2, np.zeros(200), solver=solver)
    assert solution.success
    assert solution.stats.steps < solution.stats.gradient_calls <= 3 * solution.stats.steps


@pytest.mark.slow
def test_a_drift_along_a_level_ray_is_not_unbounded():
    problem = known_problems.build(known_problems.Recipe(688, "lp", "scaled"))
    d, units = problem.units.variables, problem.units.rows
    data = (
        problem.c * d,
        units[:, None] * problem.A * d,
        units * problem.lower,
        units * problem.upper,
    )
    c, *row = map(np.float32, data)
    for seed in range(10):
        x0 = problem.start / d * (1 + 1e-3 * seed)
        solution = ax.minimize(ax.Oracle(lambda x: (c @ x, c)), np.float32(x0), ax.Linear(*row))
        assert solution.success or solution.status in UNDECIDED


def test_the_search_finds_most_of_a_valley_beside_a_stiff_row():
    """In float32, at a condition of 1e4, where conjugate gradients soon lose their conjugacy."""
    n, rng = 20, np.random.default_rng(0)

    @jax.jit
    def search(A, force):
        model = types.SimpleNamespace(
            force=force,
            work=jnp.float32(n),
            units=types.SimpleNamespace(step=jnp.ones_like(force), forces=jnp.abs(force)),
            product=lambda direction: A @ direction @ A,
            preconditioner=lambda enabled: lambda residual: residual,
            tangential=lambda residual: residual,
            most_fall=lambda residual: jnp.inf,
        )
        with jax.numpy_rank_promotion("allow"):
            return find_valley(model, jnp.float32(1e-3), jnp.int32(1)).moves[-1]

    shares = []
    for _ in range(20):
        values, axes = np.logspace(0, -4, n), np.linalg.qr(rng.normal(size=(n, n)))[0]
        A = np.linalg.qr(rng.normal(size=(n, n)))[0] * values @ axes
        A = np.vstack([A, 20 * rng.normal(size=n) @ A]).astype(np.float32)
        force = (rng.normal(size=n) * np.minimum(values, 1e-3) @ axes).astype(np.float32)
        move, A = np.asarray(search(A, force), float), A.astype(float)
        most = np.sum(np.linalg.lstsq(A.T, force)[0] ** 2) / 2
        shares.append((force @ move - np.sum((A @ move) ** 2) / 2) / most)
    assert np.median(shares) > 0.95 and np.min(shares) > 0.5, np.round(np.sort(shares), 2).tolist()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_far_start_does_not_loosen_a_row_in_small_units(dtype):
    """A row is missed by twenty tolerances of its terms, after a point 300 times as far out."""
    miss = 40 * TOL[dtype]

    class Jump(ax.Solver):
        def start(self, problem, x0):
            return ax.assess(problem, ax.State.start(problem, x0))

        def advance(self, problem, state):
            return ax.assess(problem, state.replace(point=jnp.array([1, 1 + miss], dtype)))

    problem = ax.Problem(lambda x: 0 * x[0], lambda x: 1e-6 * (x[0] + x[1] - 2))
    solver = Jump()
    state = solver.step(problem, solver.init(problem, np.full(2, 300, dtype)))
    assert state.residuals.feasibility == pytest.approx(miss / 2, rel=0.01)
