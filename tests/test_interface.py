"""What a solve reports, when it compiles, and the solver protocol."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import N, assert_agrees, clarabel_answer, objective, random_qcqp

import acgdjax as ax

DATA = random_qcqp(3)
SLIDING = ax.RestartedACGD(metric="identity", step="sliding")
COLD = [np.zeros(3), np.zeros(2)]


def solve(data=DATA, x0=(0.0,) * N, multipliers0=COLD, tol=1e-6):
    """One compiled program serves every call."""
    return ax.minimize(
        objective,
        np.asarray(x0),
        data.constraints,
        args=(data,),
        domain=ax.Box(-1, 1),
        multipliers0=multipliers0,
        tol=tol,
        max_steps=80,
        history=True,
    )


@pytest.fixture(scope="module")
def solution():
    return solve()


@pytest.fixture(scope="module")
def answer():
    return clarabel_answer(DATA, lambda x: [x >= -1, x <= 1])


def test_a_solution_reports_its_own_point(solution, answer):
    assert_agrees(solution, answer)
    assert solution.value == pytest.approx(float(objective(solution.x, DATA)), rel=1e-12)
    residuals = solution.residuals
    assert max(residuals.stationarity, residuals.feasibility, residuals.complementarity) <= 1e-6
    assert solution.stats.gradient_calls >= solution.stats.steps > 0


def test_the_lower_bound_is_valid_at_every_step_and_tight_at_the_end(solution, answer):
    assert np.nanmax(solution.history.lower_bound) <= answer.value + 1e-8
    assert solution.lower_bound == pytest.approx(answer.value, abs=1e-4)


def test_history_records_each_step(solution):
    history, steps = solution.history, int(solution.stats.steps)
    for name in ("value", "violation", "smoothness"):
        series = getattr(history, name)
        assert series.shape == (80,)
        assert np.isfinite(series[:steps]).all() and np.isnan(series[steps:]).all()
    assert history.value[steps - 1] == solution.value
    assert np.count_nonzero(history.restart) == int(solution.stats.restarts)
    for name in ("gradient_calls", "hessian_calls", "matvecs", "restarts"):
        counts = getattr(history, name)[:steps]
        assert np.all(np.diff(counts) >= 0) and counts[-1] == getattr(solution.stats, name)


def test_a_solution_prints_as_a_short_summary(solution):
    text = str(solution)
    assert "SOLVED" in text and f"{solution.value:.9g}" in text and "Array" not in text
    assert len(str(solution.replace(x=np.ones(10_000)))) < 600


def test_each_status_has_its_own_message(solution):
    assert len({solution.replace(status=jnp.int32(s)).message for s in ax.Status}) == len(ax.Status)


def test_a_warm_start_saves_work(solution):
    again = solve(x0=solution.x, multipliers0=solution.multipliers)
    assert again.success and again.stats.steps <= 3
    nearby = DATA._replace(c=DATA.c + 1e-3)
    warm, cold = solve(nearby, solution.x, solution.multipliers), solve(nearby)
    assert warm.value == pytest.approx(float(cold.value), rel=1e-5)
    assert warm.stats.gradient_calls < cold.stats.gradient_calls


@pytest.mark.parametrize("wrong", [-5.0, 1e9, np.nan])
def test_a_bad_warm_start_does_no_harm(answer, wrong):
    assert_agrees(solve(multipliers0=[np.full(3, wrong), np.full(2, wrong)]), answer)


def test_a_zero_tolerance_runs_every_step(answer):
    solution = solve(tol=0.0)
    assert solution.status == ax.Status.MAX_STEPS and solution.stats.steps == 80
    assert solution.value == pytest.approx(answer.value, rel=1e-7)


def test_new_numbers_compile_nothing_again():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def note(point):
        return point

    class Counted(ax.Solver):
        def start(self, problem, x0):
            return SLIDING.start(problem, note(x0))

        def advance(self, problem, state):
            return SLIDING.advance(problem, state)

    def distance(x, target):
        return jnp.sum((x - target) ** 2)

    for size, max_steps in [(1.0, 1), (2.0, 500), (3.0, 600)]:
        solution = ax.minimize(
            distance,
            np.full(2, -size),
            ax.Linear([size, 0.0], upper=size**2),
            args=(np.full(2, 10 * size),),
            domain=ax.Box(upper=2 * size),
            regularizer=ax.SquaredL2(size),
            solver=Counted(),
            tol=1e-7 * size,
            max_steps=max_steps,
        )
        if max_steps == 1:
            assert solution.status == ax.Status.MAX_STEPS and "max_steps" in solution.message
        else:
            np.testing.assert_allclose(solution.x, [size, 2 * size], atol=1e-5)
            assert solution.history is None


def test_a_captured_array_stays_out_of_the_compiled_program(tmp_path):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(100_000, 5)), rng.normal(size=100_000)
    previous = jax.config.read("jax_dump_ir_to")
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        solution = ax.minimize(lambda x: jnp.mean((A @ x - b) ** 2), np.ones(5), solver=SLIDING)
    finally:
        jax.config.update("jax_dump_ir_to", previous)
    programs = [path.read_text() for path in tmp_path.iterdir()]
    assert any("100000x5" in text for text in programs)
    assert max(map(len, programs)) < A.nbytes / 2
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(A, b)[0], atol=1e-5)
    assert solution.lower_bound == -np.inf


def test_the_solve_is_one_program_with_no_callback():
    program = str(jax.make_jaxpr(lambda c: solve(DATA._replace(c=c)))(DATA.c))
    assert "while" in program and "callback" not in program


@pytest.mark.slow
def test_init_and_step_drive_a_loop_of_ones_own(answer):
    problem = ax.Problem(objective, DATA.constraints, args=(DATA,), domain=ax.Box(-1, 1))
    solver = ax.RestartedACGD()
    state, step = solver.init(problem, np.full(N, 5.0)), jax.jit(solver.step)
    np.testing.assert_array_equal(state.x, np.ones(N))
    first = step(problem, state)
    chex.assert_trees_all_equal(first, step(problem, state))
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.value = 0.0
    while state.error > 1e-7 and state.stats.steps < 200:
        state = step(problem, state)
    np.testing.assert_allclose(state.x, answer.x, atol=1e-3)


class ProximalGradient(ax.Solver):
    step_size: float

    def start(self, problem, x0):
        return ax.State.start(problem, x0)

    def advance(self, problem, state):
        gradient = problem.evaluate(state.point).gradient
        point = problem.prox(state.point - self.step_size * gradient, self.step_size)
        error = jnp.linalg.norm(point - state.point)
        return state.replace(point=point, value=problem.value(point), error=error)


class WithoutBaseClass:
    def init(self, problem, x0):
        return ax.State.start(problem, x0)

    def step(self, problem, state):
        return ProximalGradient(0.5).advance(problem, state)


@pytest.mark.parametrize("solver", [ProximalGradient(0.5), WithoutBaseClass()])
def test_minimize_runs_a_solver_of_ones_own(solver):
    solution = ax.minimize(
        lambda x: (x["a"] - 3) ** 2 / 2 + (x["b"] - 0.5) ** 2 / 2,
        {"a": 0.0, "b": 0.0},
        regularizer=ax.L1(1.0),
        solver=solver,
    )
    assert solution.success and solution.stats.steps == 21  # the move halves from 1
    chex.assert_trees_all_close(solution.x, {"a": 2.0, "b": 0.0}, atol=1e-5)
