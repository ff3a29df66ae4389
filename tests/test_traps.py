"""The generated families that are built to mislead: verdicts, bounds and derivatives are true."""

import numpy as np
import pytest

from experiments import known_problems
from experiments.known_problems.least_squares import FORMS

SEEDS = 10


def outcomes(family, dtype, seeds, size):
    """Seeds that differ by a multiple of the number of forms share a compilation."""
    found, tol = [], known_problems.TOLERANCES[dtype]
    for seed in seeds:
        problem = known_problems.generate(family, seed, size, dtype)
        solution, derivative = known_problems.differentiate(problem, dtype, seed)
        found.append(known_problems.judge(problem, solution, tol).outcome)
        assert found[-1] != "false", seed
        assert not solution.success or derivative.outcome(tol) != "false", seed
    return found


def cases(forms, quick):
    return [
        pytest.param(form, dtype, marks=[] if (form, dtype) == quick else pytest.mark.slow)
        for form in forms
        for dtype in ("float64", "float32")
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("form", "dtype"), cases(FORMS, ("limited_memory", "float64")))
def test_least_squares(form, dtype):
    seeds = list(FORMS).index(form) + len(FORMS) * np.arange(SEEDS)
    for family in ("ill_conditioned", "collinear"):
        outcomes(family, dtype, seeds, 10)
    # The method of multipliers now and then stalls short of the tolerance of float32.
    least = 0.7 if (form, dtype) == ("multipliers", "float32") else 0.9
    assert outcomes("categories", dtype, seeds, 10).count("right") >= least * SEEDS


@pytest.mark.slow
@pytest.mark.parametrize(("form", "dtype"), cases(range(6), (2, "float64")))
def test_guarded_corners(form, dtype):
    assert "right" in outcomes("guarded_corner", dtype, form + 6 * np.arange(SEEDS), 6)


@pytest.mark.slow
def test_a_false_slope_does_not_hold_an_entry_on_its_bound():
    problem = known_problems.generate("guarded_corner", 70_019, 6, "float64")
    solution, derivative = known_problems.differentiate(problem, "float64", 70_019)
    assert solution.success
    np.testing.assert_allclose(derivative.found, derivative.expected, atol=1e-4)


@pytest.mark.slow
def test_guards_that_mislead_in_the_course_of_a_solve():
    """An answer is just inside a bound, and a move has a false tangent at each of its ends."""
    outcomes("guarded_corner", "float32", [90_069, 90_519], 30)


@pytest.mark.slow
def test_a_guarded_entry_does_not_hide_among_the_others():
    outcomes("guarded_corner", "float32", [161_722, 160_007, 160_265, 162_323], 6)


@pytest.mark.slow
def test_a_guard_lends_the_objective_no_size():
    outcomes("guarded_corner", "float32", [160_982, 164_024], 6)


@pytest.mark.slow
def test_a_guarded_entry_in_a_wide_box():
    outcomes("guarded_corner", "float32", [163_355, 169_275], 6)


@pytest.mark.slow
def test_a_valley_whose_curvature_limited_memory_guesses_too_high():
    outcomes("collinear", "float32", [120_810, 122_077], 6)


@pytest.mark.slow
def test_a_steep_kink_beside_a_flat_valley():
    outcomes("ill_conditioned", "float32", [141_161, 142_673, 143_184, 144_976, 146_236], 6)


@pytest.mark.slow
def test_a_far_point_neither_proves_feasibility_nor_lends_a_size():
    """The barrier drives x out along a ray, on which the rows' rounding grows."""
    outcomes("lp", "float32", [80_109, 131_279, 141_764], 30)
    assert "right" in outcomes("lp", "float32", [131_020, 131_399], 30)  # which are infeasible
    outcomes("qp", "float32", [140_134, 140_939, 142_168], 30)


@pytest.mark.parametrize(("form", "dtype"), cases(range(8), None))
def test_concave_roots(form, dtype):
    outcomes("concave_root", dtype, form + 8 * np.arange(SEEDS), 6)


def test_the_judge_of_derivatives_can_fail():
    expected = np.array([1.0, -2.0])
    judged = {
        "right": expected * (1 + 1e-4),
        "false": expected * 1.1,
        "undecided": expected * np.nan,
    }
    for outcome, found in judged.items():
        assert known_problems.Derivative(found, expected, 0.0).outcome(1e-6) == outcome


@pytest.mark.slow
@pytest.mark.parametrize("form", ["newton", "limited_memory"])
def test_more_variables_than_the_search_remembers(form):
    seeds = list(FORMS).index(form) + len(FORMS) * np.arange(5)
    for family in ("ill_conditioned", "collinear"):
        outcomes(family, "float32", seeds, 160)
    assert outcomes("categories", "float32", seeds, 160).count("right") >= 4


@pytest.mark.slow
def test_a_kink_does_not_hide_a_flat_valley():
    """On this seed, the kink's price takes up most of the fall along the valley."""
    outcomes("collinear", "float32", [50_055], 6)
