"""Generated problems with known answers, each judged in NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import slow
from scipy import optimize

import acgdjax as ax
from experiments.known_problems import (
    FAMILIES,
    MISSES,
    TOLERANCES,
    TWISTS,
    Recipe,
    build,
    generate,
    judge,
    solve,
)


def recipes(misses):
    choices = map(st.sampled_from, (FAMILIES, TWISTS, misses))
    return st.builds(Recipe, st.integers(0, 2**32 - 1), *choices, st.just(6))


def outcome(recipe, dtype, **options):
    problem = build(recipe)
    solution = solve(problem, dtype, **options)
    verdict = judge(problem, solution, TOLERANCES[dtype])
    assert verdict.outcome != "false", (verdict, solution)
    assert solution.stats.steps < 2000, "a hopeless solve must not use up max_steps"
    return verdict.outcome


@settings(max_examples=200)
@given(recipes([0.0]))
def test_float64_finds_the_known_optimum(recipe):
    assert outcome(recipe, "float64") == "right"


@settings(max_examples=80)
@given(recipes(MISSES))
def test_float64_reports_infeasibility(recipe):
    assert outcome(recipe, "float64") == "right"


@settings(max_examples=200)
@given(recipes([0.0, *MISSES]))
@pytest.mark.slow
def test_float32_gives_no_false_verdict(recipe):
    outcome(recipe, "float32")


@pytest.mark.parametrize(
    ("seed", "size", "dtype"),
    [
        pytest.param(278, 8, "float32", id="cancelling multipliers in float32"),
        pytest.param(3718, 8, "float64", id="cancelling multipliers in float64"),
        pytest.param(1877, 8, "float32", id="rows that nearly contradict each other"),
        pytest.param(3674, 8, "float32", id="a distant optimum"),
        pytest.param(1004, 8, "float64", id="a constant objective"),
        pytest.param(4956, 8, "float32", id="a drift along a level ray"),
        pytest.param(876, 30, "float32", id="a drift along a level ray, in 30 variables"),
    ],
)
@pytest.mark.slow
def test_rare_problems_give_no_false_verdict(seed, size, dtype):
    outcome(Recipe.from_seed(seed, size), dtype)


@pytest.mark.parametrize("family", ["huber", "soft_maximum", "exponential", "high_power"])
@pytest.mark.slow
def test_flat_and_steep_losses_from_any_start(family):
    for seed in range(0, 90, 3):  # these have no rows, and share one program
        problem = generate(family, seed, 6)
        assert judge(problem, solve(problem), 1e-6).outcome == "right", seed


@pytest.mark.parametrize(
    ("seed", "size", "dtype"),
    [(596, 6, "float64"), slow(4196, 8, "float32"), slow(4480, 8, "float32")],
)
def test_linear_programs_that_are_barely_infeasible_and_have_a_falling_ray(seed, size, dtype):
    assert outcome(Recipe.from_seed(seed, size), dtype) == "right"


@pytest.mark.slow
def test_float32_decides_most_problems():
    outcomes = [outcome(Recipe.from_seed(seed), "float32") for seed in range(300)]
    assert outcomes.count("right") >= 0.97 * len(outcomes)  # rounding decides about 1 in 100


@settings(max_examples=100)
@given(recipes([0.0, *MISSES]), st.integers(1, 8))
def test_a_solve_cut_short_gives_no_false_verdict(recipe, max_steps):
    outcome(recipe, "float64", max_steps=max_steps)


@pytest.mark.parametrize("twist", TWISTS)
@pytest.mark.parametrize("miss", [0.0, *MISSES])
def test_highs_confirms_the_generated_linear_programs(twist, miss):
    for seed in range(5):
        problem = build(Recipe(seed, "lp", twist, miss))
        rows = optimize.LinearConstraint(problem.A, problem.lower, problem.upper)
        result = optimize.milp(problem.c, constraints=rows, bounds=optimize.Bounds(*problem.box))
        if miss:
            assert result.status == 2
        else:
            assert result.fun == pytest.approx(problem.c @ problem.solution, abs=1e-7)


def test_the_judge_catches_each_kind_of_false_verdict():
    problem = build(Recipe(0, "smooth", "plain"))
    solution = solve(problem)
    assert judge(problem, solution, 1e-6).outcome == "right"
    for lie in [
        {"value": solution.value + 1e-3},
        {"value": np.nan},
        {"x": solution.x + 1e-2},
        {"lower_bound": solution.value + 1e-3},
        {"status": ax.Status.INFEASIBLE},
        {"status": ax.Status.UNBOUNDED},
    ]:
        assert judge(problem, solution.replace(**lie), 1e-6).outcome == "false"
    assert judge(build(Recipe(0, "smooth", "plain", 1e-4)), solution, 1e-6).outcome == "false"
