"""The generated problems have the answers that they claim. Nothing here runs the solver."""

import dataclasses
import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import optimize

import acgdjax as ax
from experiments import generated, known_problems
from experiments.known_problems import ALL_FAMILIES, FAMILIES, TRAPS, generate, judge
from experiments.known_problems.verdicts import relative_violation
from experiments.runner.schema import ConfigError, build

NEW = [family for family in ALL_FAMILIES if family not in (*FAMILIES, *TRAPS)]
SOLVABLE = [family for family in NEW if family not in ("disjoint", "unbounded")]


@functools.cache
def problems(family):
    """Every setting in 6 variables, and some in 30."""
    return [generate(family, seed, 6 if seed < 30 else 30) for seed in range(40)]


def assert_minimises(problem, x, slopes):
    """The sum of `slopes` points into the domain at x, or is zero."""
    slope, noise = slopes.sum(0), 1e-9 * (1 + np.abs(slopes).sum(0))
    if problem.total is not None:
        slope, noise = slope - slope[np.argmax(x)], noise + noise[np.argmax(x)]
    assert np.all((slope <= noise) | (x == problem.box[0]))
    assert np.all((slope >= -noise) | (x == problem.box[1]))


def weighted_excess(problem, x):
    weights = problem.multipliers
    bounds = np.where(weights > 0, problem.upper, np.where(weights < 0, problem.lower, 0))
    return weights * (problem.rows(x)[0] - bounds)


@pytest.mark.parametrize("family", SOLVABLE)
def test_the_solution_is_a_kkt_point(family):
    for problem in problems(family):
        x = problem.solution
        assert relative_violation(problem, x) < 1e-12
        assert np.all(weighted_excess(problem, x) == 0)
        pulls = problem.multipliers[:, None] * problem.rows(x)[1]
        assert_minimises(problem, x, np.vstack([problem.objective(x)[1], pulls]))


def test_disjoint_sets_have_a_proof_and_an_ellipsoid_that_is_not_empty():
    for seed, problem in enumerate(problems("disjoint")):
        x, weights, first = problem.point, problem.multipliers, len(problem.A)
        jacobian = problem.rows(x)[1]
        assert_minimises(problem, x, weights[:, None] * jacobian)
        sizes = np.abs(weights) @ np.maximum(1, np.abs(jacobian) @ np.abs(x))
        miss = known_problems.MISSES[seed % 3]
        assert weighted_excess(problem, x).sum() == pytest.approx(miss * sizes)
        centre = np.linalg.solve(problem.B[0].T @ problem.B[0], -problem.q[0])
        with np.errstate(all="ignore"):
            assert problem.rows(centre)[0][first] < problem.upper[first]


def test_the_ray_is_feasible_and_falls_without_end():
    for problem in problems("unbounded"):
        top = problem.objective(problem.point)[0]
        for length in (1, 1e4, 1e8):
            x = problem.point + length * problem.ray
            assert relative_violation(problem, x) < 1e-12
            assert problem.objective(x)[0] <= top - 0.009 * length


@functools.partial(jax.jit, static_argnums=0)
def posed_at(objective, constraints, args, x):
    """What the solver sees at x: the values and gradients, and each row's excess over `upper`."""

    def excess(row, x):
        if isinstance(row, ax.Linear):
            return row.A @ x
        if isinstance(row, ax.Quadratic):
            return ((row.P @ x) ** 2).sum(1) / 2 + row.q @ x + row.r
        if isinstance(row, ax.ForEach):
            return jax.vmap(lambda data: row.g(x, data, *args))(row.data)
        return row(x, *args)

    def values(x):
        return jax.numpy.hstack([objective(x, *args), *(excess(row, x) for row in constraints)])

    return values(x), jax.jacrev(values)(x)


def posed(problem, dtype, x):
    """The objective and the rows at x, with their gradients, by JAX but in original units."""
    given, units = known_problems.arguments(problem, dtype), problem.units
    rows = [jax.tree_util.Partial(row) if callable(row) else row for row in given["constraints"]]
    x = np.asarray(x / units.variables, dtype)
    values, jacobian = posed_at(given["objective"], rows, given["args"], x)
    assert values.dtype == jacobian.dtype == dtype
    factors = np.r_[units.objective, units.rows]
    shifts = np.r_[
        -units.offset_in(dtype), np.zeros(len(problem.A)), problem.upper[len(problem.A) :]
    ]
    return np.asarray(values) / factors + shifts, np.asarray(jacobian) / factors[
        :, None
    ] / units.variables


@pytest.mark.parametrize("family", NEW)
def test_the_solver_and_the_judge_see_the_same_functions(family):
    for problem in problems(family)[:30]:
        values, jacobian = posed(problem, np.float64, problem.start)
        (value, gradient), (rows, slopes) = (
            problem.objective(problem.start),
            problem.rows(problem.start),
        )
        np.testing.assert_allclose(values, np.r_[value, rows], rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(jacobian, np.vstack([gradient, slopes]), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("family", NEW)
def test_float32_is_finite_at_the_start_and_keeps_the_optimum(family):
    allowed = 2 * known_problems.TOLERANCES["float32"]  # a fifth of what the judge allows
    for problem in problems(family)[:30]:
        assert np.all((problem.box[0] <= problem.start) & (problem.start <= problem.box[1]))
        assert all(np.isfinite(part).all() for part in posed(problem, np.float32, problem.start))
        if (x := problem.solution) is not None:
            exact = np.r_[problem.objective(x)[0], problem.rows(x)[0]]
            errors = np.abs(posed(problem, np.float32, x)[0] - exact)
            assert np.abs(np.r_[1, problem.multipliers]) @ errors <= allowed * max(1, abs(exact[0]))


@pytest.mark.parametrize("family", ["huber", "soft_quantile", "exponential", "low_power"])
def test_slsqp_reaches_the_optimum(family):
    for problem in problems(family)[:3]:
        scale = np.abs(problem.solution).max()
        start = np.clip(0.9 * problem.solution, *problem.box)
        optimum = problem.objective(problem.solution)[0]
        size = max(1, abs(optimum))

        def room(y, problem=problem, scale=scale):
            values = problem.rows(scale * y)[0]
            gap = 0 if problem.total is None else y.sum() - problem.total / scale
            both = np.r_[problem.upper - values, values - problem.lower, gap, -gap]
            return both[np.isfinite(both)] + 1e-9

        found = optimize.minimize(
            lambda y, f=problem.objective, scale=scale, size=size: f(scale * y)[0] / size,
            start / scale,
            method="SLSQP",
            bounds=optimize.Bounds(problem.box[0] / scale, problem.box[1] / scale),
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-12, "maxiter": 500},
        )
        assert found.fun == pytest.approx(optimum / size, abs=1e-5)


@pytest.mark.parametrize("family", TRAPS)
def test_a_trap_is_the_same_function_for_the_solver_and_its_solution_is_least(family):
    for seed in range(8):
        problem, rng = generate(family, seed), np.random.default_rng(seed)
        given, units, best = problem.arguments(np.float64), problem.units, problem.solution
        x = rng.uniform(0.1, 0.9, best.size)
        typed = given["objective"](x / units.variables, *given["args"])
        assert typed / units.objective == pytest.approx(problem.objective(x)[0])
        for row in filter(callable, given["constraints"]):
            typed = row(x / units.variables, *given["args"]) / units.rows
            np.testing.assert_allclose(typed, problem.rows(x)[0] - problem.upper)

        assert relative_violation(problem, best) < 1e-9
        (least, gradient), (rows, jacobian) = problem.objective(best), problem.rows(best)
        multipliers = np.linalg.lstsq(jacobian.T, -gradient)[0]
        for length in 0.1 ** np.arange(4):
            moved = best + length * (x - best)
            rise = problem.objective(moved)[0] + multipliers @ (problem.rows(moved)[0] - rows)
            assert rise >= least - 1e-6


def outcome(problem, status, x, lower_bound=-np.inf):
    claim = SimpleNamespace(
        x=x, value=problem.objective(x)[0], status=status, lower_bound=lower_bound
    )
    return judge(problem, claim, 1e-6).outcome


def test_the_judge_accepts_only_the_status_that_was_built():
    built = {
        "huber": ax.Status.SOLVED,
        "disjoint": ax.Status.INFEASIBLE,
        "unbounded": ax.Status.UNBOUNDED,
    }
    for family, right in built.items():
        problem = generate(family, 0)
        for status in ax.Status:
            wrong = "undecided" if status.name in ("MAX_STEPS", "STALLED") else "false"
            assert outcome(problem, status, problem.point) == (
                "right" if status == right else wrong
            )


def test_the_judge_refuses_a_wrong_point_or_bound():
    problem = next(p for p in problems("entropy") if p.total is not None and not len(p.A))
    assert outcome(problem, ax.Status.SOLVED, problem.start) == "false"
    assert relative_violation(problem, 1.01 * problem.solution) > 1e-4
    problem = generate("unbounded", 0)
    assert outcome(problem, ax.Status.STALLED, problem.point, lower_bound=-1e30) == "false"


def test_a_recipe_and_its_family_give_the_same_problem():
    by_recipe = known_problems.build(known_problems.Recipe.from_seed(4 * 149 + 2))
    np.testing.assert_array_equal(generate("qcqp", 149).c, by_recipe.c)


def test_a_plain_number_of_problems_keeps_the_keys_of_its_saved_cells():
    settings = {"problems": 150, "sizes": [6], "dtypes": ["float32"], "seed": 7}
    config = build(generated.Config, settings)
    assert list(dataclasses.asdict(config)) == list(settings)
    assert [list(cell.items()) for cell in generated.cells(config)] == [
        [("dtype", "float32"), ("size", 6), ("first_seed", first)] for first in (7, 107)
    ]


def test_a_misspelt_family_is_named():
    with pytest.raises(ConfigError, match="no family 'hubber'.*'huber'"):
        build(generated.Config, {"problems": {"hubber": 1}, "sizes": [6], "dtypes": ["float32"]})
