"""The residuals of a user's solver, the iterates, the calls that only monitor, and the figure."""

import functools
import pickle

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from marks import slow
from matplotlib import pyplot
from primal_dual import PrimalDual

import acgdjax as ax
from acgdjax._results.history import amend

matplotlib.use("agg")

# The nearest point of the unit disc to (3, 4), its multiplier, and half its squared distance.
TARGET, ANSWER, MULTIPLIER, OPTIMUM = np.array([3.0, 4.0]), np.array([0.6, 0.8]), 2.0, 8.0
STEPS = 30


def distance(x):
    return jnp.sum((x - TARGET.astype(x.dtype)) ** 2) / 2


def disc(x):
    return x @ x - 1


def solve(solver, x0=(0.0, 0.0), objective=distance, **options):
    options = {"history": "iterates", "max_steps": 500, "domain": ax.Box(-2, 2)} | options
    return ax.minimize(objective, jnp.asarray(x0), disc, solver=solver, **options)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def solves():
    acgd = solve(ax.ACGDS(6.0), max_steps=STEPS)
    return {"mine": solve(PrimalDual(0.1)), "ACGDS": acgd}


def test_a_users_solver_stops_on_the_residuals(solves):
    solution = solves["mine"]
    assert solution.success and solution.residuals.worst <= 1e-6
    np.testing.assert_allclose(solution.x, ANSWER, atol=1e-5)
    np.testing.assert_allclose(solution.multipliers, MULTIPLIER, atol=1e-4)
    assert OPTIMUM - 1e-3 < solution.lower_bound <= OPTIMUM
    assert solution.stats.gradient_calls == solution.stats.steps


class Replay(ax.Solver):
    """Visits the given points."""

    points: jax.Array
    multipliers: jax.Array

    def start(self, problem, x0):
        return ax.assess(problem, ax.State.start(problem, x0))

    def advance(self, problem, state):
        point, multiplier = self.points[state.stats.steps], self.multipliers[state.stats.steps]
        state = state.replace(point=point, multipliers=multiplier[None])
        return ax.assess(problem, state, problem.evaluate(point))


def test_the_residuals_are_those_of_a_built_in_solver(solves):
    theirs = solves["ACGDS"].history
    ours = solve(Replay(theirs.x, theirs.multipliers), max_steps=STEPS).history
    for name in ("value", "violation", "feasibility"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12)
    # Each estimates the curvature from its own pairs of points.
    for name in ("stationarity", "complementarity"):
        np.testing.assert_allclose(getattr(ours, name)[5:], getattr(theirs, name)[5:], rtol=0.5)


def test_only_an_optimal_pair_passes_and_nan_ends_the_solve():
    def status(point, multiplier):
        solver = Replay(np.tile(point, (STEPS, 1)), np.full(STEPS, multiplier))
        return solve(solver, max_steps=STEPS).status

    assert status(ANSWER, MULTIPLIER) == ax.Status.SOLVED
    wrong = [(ANSWER, 0.0), (ANSWER, -MULTIPLIER), (ANSWER[::-1], MULTIPLIER), (TARGET, 0.0)]
    assert [status(*pair) for pair in wrong] == [ax.Status.MAX_STEPS] * len(wrong)
    assert status(np.nan * ANSWER, 0.0) == status(ANSWER, np.nan) == ax.Status.NONFINITE


def test_a_minimum_where_everything_vanishes_is_solved_in_any_units():
    def steps(unit):
        objective, solver = lambda x: (x @ x) / unit**2, PrimalDual(0.1 * unit**2)
        solution = ax.minimize(objective, np.full(2, unit), solver=solver)
        assert solution.success and np.max(np.abs(solution.x)) < 1e-5 * unit
        return int(solution.stats.steps)

    assert steps(2.0**-20) == steps(1.0) < 200


def test_pytrees_in_float32_under_jit_and_vmap():
    def one(target):
        x0 = {"a": jnp.zeros((1, 1), jnp.float32), "b": jnp.float32(0)}
        rows = [lambda x: x["a"][0, 0] ** 2 + x["b"] ** 2 - 1, lambda x: x["a"][0] - 5]

        def objective(x):
            return ((x["a"][0, 0] - target[0]) ** 2 + (x["b"] - target[1]) ** 2) / 2

        options = {"solver": PrimalDual(np.float32(0.1)), "history": "iterates", "max_steps": 300}
        return ax.minimize(objective, x0, rows, **options)

    batch = jax.jit(jax.vmap(one))(jnp.array([[3, 4], [0, -2]], jnp.float32))
    history, steps = batch.history, np.asarray(batch.stats.steps)
    assert batch.success.all() and steps[0] != steps[1]
    np.testing.assert_allclose(batch.x["b"], [0.8, -1], atol=1e-3)
    assert history.x["a"].shape == (2, 300, 1, 1) and history.x["a"].dtype == jnp.float32
    assert [each.shape for each in history.multipliers] == [(2, 300), (2, 300, 1)]
    for lane, last in enumerate(steps - 1):
        assert history.x["b"][lane, last] == batch.x["b"][lane]
        assert np.isnan(history.x["b"][lane, last + 1 :]).all()


@pytest.mark.slow
def test_derivatives_of_a_users_solver_that_keeps_its_iterates():
    def value(scale):
        return solve(PrimalDual(0.1), objective=lambda x: scale * distance(x)).value

    np.testing.assert_allclose(jax.grad(value)(1.0), OPTIMUM, rtol=1e-5)


def test_a_users_loop_goes_on_from_a_pickle(solves):
    solver, problem = PrimalDual(0.1), ax.Problem(distance, disc, domain=ax.Box(-2, 2))
    state, step = jax.jit(solver.init)(problem, np.zeros(2)), jax.jit(solver.step)
    for _ in range(5):
        state = pickle.loads(pickle.dumps(step(problem, state)))
    np.testing.assert_allclose(state.x, solves["mine"].history.x[4])
    np.testing.assert_allclose(state.residuals.stationarity, solves["mine"].history.stationarity[4])


class Late(PrimalDual):
    def start(self, problem, x0):
        return ax.State.start(problem, x0)


class Misshapen(PrimalDual):
    def start(self, problem, x0):
        return ax.assess(problem, ax.State.start(problem, x0).replace(multipliers=x0))


def test_wrong_uses_name_their_cause():
    with pytest.raises(TypeError, match="both start and advance"):
        solve(Late(0.1))
    with pytest.raises(ValueError, match=r"state.multipliers must be an array of shape \(1,\)"):
        solve(Misshapen(0.1))
    with pytest.raises(TypeError, match="FlatProblem"):
        ax.assess(ax.Problem(distance), np.zeros(2))
    with pytest.raises(ValueError, match="'iterates', but got 'x'"):
        solve(None, history="x")
    with pytest.raises(ValueError, match="24.0 GB .* Lower max_steps"):
        jax.eval_shape(lambda: solve(PrimalDual(0.1), max_steps=10**9))


def test_the_iterates_are_those_of_the_method(solves):
    history, steps = solves["mine"].history, int(solves["mine"].stats.steps)
    x, multiplier = np.zeros(2), 0.0
    for index in range(steps):
        multiplier = max(multiplier + x @ x - 1, 0)
        x = np.clip(x - 0.1 * (x - TARGET + 2 * multiplier * x), -2, 2)
        np.testing.assert_allclose(history.x[index], x, atol=1e-12)
        np.testing.assert_allclose(history.multipliers[index], multiplier, atol=1e-12)
    assert np.isnan(history.x[steps:]).all()
    plain = jax.eval_shape(lambda: solve(PrimalDual(0.1), history=True)).history
    assert plain.x is None and plain.multipliers is None


@pytest.mark.parametrize(
    ("solver", "own_calls"),
    [
        slow(ax.ACGD(6.0), lambda history: history.steps, id="ACGD"),
        slow(ax.ACGDS(6.0, last_iterate=True), lambda history: history.steps, id="ACGDS"),
        slow(ax.AdaptiveACGD(), lambda history: 2 * history.steps, id="AdaptiveACGD"),
        slow(ax.AdaptiveACGDS(last_iterate=True), lambda history: 2 * history.steps, id="last"),
        # One call at the start, and one for each trial, which also makes two products.
        slow(ax.APDB(), lambda history: 1 + history.matvecs // 2, id="APDB"),
        slow(ax.APDB(last_iterate=True), lambda history: 1 + history.matvecs // 2, id="APDB last"),
        slow(ax.RestartedACGD("identity", "sliding"), lambda history: history.steps, id="default"),
    ],
)
def test_each_solver_is_charged_the_calls_of_its_method(solver, own_calls):
    solution = solve(solver, tol=0.1)
    steps = int(solution.stats.steps)
    history = jax.tree.map(lambda leaf: np.asarray(leaf)[:steps], solution.history)
    assert solution.success and history.gradient_calls[-1] == solution.stats.gradient_calls
    assert history.monitor_calls[-1] > 0  # if only those of the audit
    np.testing.assert_equal(history.gradient_calls - history.monitor_calls, own_calls(history))
    np.testing.assert_allclose(history.value, np.sum((history.x - TARGET) ** 2, axis=1) / 2)
    np.testing.assert_array_equal(history.x[-1], solution.x)


@pytest.mark.parametrize("resumes", [False, True])
def test_the_audit_is_charged_only_if_the_solve_goes_on_from_its_point(solves, resumes):
    solution = jax.tree.map(jnp.asarray, solves["mine"])
    stats, blank = solution.stats.add(gradient_calls=7), [None] * 6
    state = ax.State(*blank, solution.lower_bound, None, stats.restarts, None, stats, None, None)
    history, last = amend(solution.history, state, jnp.array(resumes)), stats.steps - 1
    assert history.gradient_calls[last] == stats.steps + 7
    assert history.monitor_calls[last] == (0 if resumes else 7)
    assert not history.monitor_calls[:last].any()


def test_the_multipliers_of_named_and_merged_constraints_keep_their_places():
    limits = {"d": 0.0, "a": 1.0, "c": 2.0, "b": 7.0}
    rows = {key: ax.Linear(np.eye(5)[i], upper=limits[key]) for i, key in enumerate(limits)}
    rows = {"d": rows["d"], "other": lambda x: x[4:] - 0.5} | rows
    options = {"solver": ax.APDB(last_iterate=True), "history": "iterates", "max_steps": 400}
    solution = ax.minimize(lambda x: jnp.sum((x - 3) ** 2) / 2, np.zeros(5), rows, **options)
    recorded, last = solution.history.multipliers, int(solution.stats.steps) - 1
    assert list(recorded) == list(rows)
    for key, limit in (limits | {"other": 0.5}).items():
        assert recorded[key].shape == (400, *solution.multipliers[key].shape)
        np.testing.assert_allclose(recorded[key][last], max(3 - limit, 0), atol=1e-3)


@pytest.mark.slow
def test_the_iterates_of_a_solve_with_kinks():
    def objective(x):
        return distance(x) + jnp.abs(x[0] - 0.6)

    solution = solve(None, objective=objective)
    last = int(solution.stats.steps) - 1
    np.testing.assert_allclose(solution.history.x[last], ANSWER, atol=1e-3)
    assert solution.history.multipliers[last] == solution.multipliers


@pytest.mark.filterwarnings("error")
def test_the_figure_draws_errors_and_violations_against_the_methods_own_calls(solves, tmp_path):
    figure = ax.plot.compare(solves, optimum=OPTIMUM, x="gradient_calls")
    errors, violations = figure.axes
    assert [text.get_text() for text in errors.get_legend().get_texts()] == list(solves)
    assert solves["ACGDS"].stats.gradient_calls >= 2 * STEPS
    lines = zip(solves.values(), errors.lines, violations.lines, strict=True)
    for solution, error, violation in lines:
        points = np.asarray(solution.history.x)[: int(solution.stats.steps)]
        values, rows = np.sum((points - TARGET) ** 2, axis=1) / 2, np.sum(points**2, axis=1) - 1
        np.testing.assert_equal(error.get_xdata(), np.arange(len(points)) + 1)
        np.testing.assert_allclose(error.get_ydata(), np.abs(values - OPTIMUM), atol=1e-12)
        np.testing.assert_allclose(violation.get_ydata(), np.maximum(rows, 0), atol=1e-12)
        assert error.get_color() == violation.get_color()
    assert errors.get_yscale() == violations.get_yscale() == "log"
    figure.savefig(tmp_path / "compare.pdf")


def test_the_figure_goes_into_the_users_axes(solves):
    figure, (alone, *pair) = pyplot.subplots(3)
    assert ax.plot.compare(solves, x="matvecs", ax=alone) is figure
    assert [line.get_linestyle() for line in alone.lines] == ["-", "--"] * 2
    assert alone.lines[0].get_ydata()[-1] == solves["mine"].residuals.worst
    assert alone.lines[2].get_xdata()[-1] == solves["ACGDS"].stats.matvecs
    assert ax.plot.compare(solves, ax=pair) is figure
    assert [len(each.lines) for each in pair] == [2, 2]


def changed(solution, **fills):
    history = solution.history
    buffers = {name: np.full_like(getattr(history, name), fill) for name, fill in fills.items()}
    return solution.replace(history=history.replace(**buffers))


def test_a_missing_line_is_warned_of_and_no_constraints_need_no_panel(solves):
    mine = solves["mine"]
    for fills, x, words in [
        ({"matvecs": 0}, "matvecs", "no matvecs"),
        ({"stationarity": np.inf}, "steps", "no residuals.*ax.assess"),
        ({"violation": np.inf}, "steps", "no violation"),
    ]:
        with pytest.warns(UserWarning, match=f"'mine' recorded {words}") as caught:
            ax.plot.compare({"mine": changed(mine, **fills)}, x=x)
        assert [each.filename for each in caught] == [__file__]
    assert len(ax.plot.compare({"mine": mine.replace(multipliers=[])}).axes) == 1


@pytest.mark.filterwarnings("error")
def test_the_figure_survives_zeros_and_a_solve_that_took_no_step(solves):
    failed = solve(PrimalDual(0.1), x0=(np.nan, 0.0))
    assert failed.status == ax.Status.NONFINITE and failed.stats.steps == 0
    figure = ax.plot.compare({"inside": changed(solves["mine"], violation=0), "failed": failed})
    figure.draw_without_rendering()
    assert [each.get_yscale() for each in figure.axes] == ["log", "linear"]
    assert [each.get_xscale() for each in figure.axes] == ["log", "log"]


def test_wrong_arguments_of_the_plots(solves):
    mine, compare = solves["mine"], functools.partial(ax.plot.compare, solves)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), mine)
    for call, error, words in [
        (lambda: ax.plot.convergence([mine, mine]), TypeError, "ax.plot.compare"),
        (lambda: ax.plot.convergence(solves), TypeError, "ax.plot.compare"),
        (lambda: ax.plot.compare([mine]), TypeError, "dict of names"),
        (lambda: ax.plot.compare({}), ValueError, "empty"),
        (lambda: ax.plot.compare({"a": mine.history}), TypeError, "'a'.* must be a Solution"),
        (lambda: ax.plot.compare({"a": mine.replace(history=None)}), ValueError, "'a'.*history=T"),
        (lambda: ax.plot.compare({"a": batch}), ValueError, "batch"),
        (lambda: compare(x="seconds"), ValueError, "gradient_calls"),
        (lambda: compare(optimum=ANSWER), TypeError, "optimal value"),
        (lambda: compare(optimum=mine), TypeError, "optimal value"),
        (lambda: compare(optimum=np.nan), ValueError, "finite"),
        (lambda: compare(ax=ax), TypeError, "matplotlib Axes"),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert not pyplot.get_fignums()
