"""Portfolios against CVXPY, the published frontier and differences."""

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import acgdjax as ax
from acgdjax.portfolio import frontier, max_return

N = 8
RANDOM = np.random.default_rng(0)
MEAN = RANDOM.uniform(0.001, 0.01, N)
COVARIANCES = np.stack([np.cov(RANDOM.normal(0, 0.04, (N, 30))) for _ in range(2)])
LIMITS = np.array([3e-4, 3.5e-4])
PREVIOUS = RANDOM.dirichlet(np.full(N, 5))
TRADING = {"lower": -0.02, "upper": 0.3, "previous": PREVIOUS, "turnover_cost": 0.001}


def reference(covariances, limits, lower=0, upper=1e3, previous=0, turnover_cost=0):
    w = cp.Variable(N)
    risks = [cp.quad_form(w, C / v) <= 1 for C, v in zip(covariances, limits, strict=True)]
    gain = MEAN @ w - turnover_cost * cp.norm1(w - previous)
    problem = cp.Problem(cp.Maximize(100 * gain), [*risks, cp.sum(w) == 1, lower <= w, w <= upper])
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return w.value, gain.value


def test_many_limits_bounds_and_turnover_agree_with_cvxpy():
    weights, gain = reference(COVARIANCES, LIMITS, **TRADING)
    best = max_return(MEAN, COVARIANCES, LIMITS, **TRADING)
    assert best.success
    np.testing.assert_allclose(best.weights, weights, atol=1e-4)
    assert best.expected_return - best.cost == pytest.approx(gain, rel=1e-5)
    np.testing.assert_allclose(best.variance, [weights @ C @ weights for C in COVARIANCES], 1e-4)
    assert np.any(best.weights == PREVIOUS) and np.all(best.weights <= 0.3)


@pytest.mark.slow
def test_derivatives_in_the_means_and_covariances():
    tilt, mean_step = RANDOM.normal(size=N), 1e-2 * RANDOM.normal(size=N)
    covariance_step = 1e-3 * RANDOM.normal(size=COVARIANCES.shape)

    def exposure(mean, covariances):
        return tilt @ max_return(mean, covariances, LIMITS, tol=1e-11, **TRADING).weights

    by_mean, by_covariance = jax.grad(exposure, (0, 1))(MEAN, COVARIANCES)
    for gradient, step, shifted in [
        (by_mean, mean_step, lambda t: exposure(MEAN + t * mean_step, COVARIANCES)),
        (
            by_covariance,
            covariance_step,
            lambda t: exposure(MEAN, COVARIANCES + t * covariance_step),
        ),
    ]:
        slope = (shifted(1e-5) - shifted(-1e-5)) / 2e-5
        assert abs(slope) > 1e-3 and np.vdot(gradient, step) == pytest.approx(
            float(slope), rel=1e-4
        )


@pytest.mark.slow
def test_a_frontier_agrees_with_cvxpy_and_flags_an_impossible_limit():
    limits = [1e-6, 3e-4, 6e-4, 1.0]
    curve = frontier(pd.Series(MEAN), pd.DataFrame(COVARIANCES[0]), limits)
    assert curve.solution.status.tolist() == [ax.Status.INFEASIBLE, *[ax.Status.SOLVED] * 3]
    for weights, limit in zip(curve.weights[1:], limits[1:], strict=True):
        np.testing.assert_allclose(weights, reference(COVARIANCES[:1], [limit])[0], atol=1e-4)


NAMES = list("HGFEDCBA")
UPPER = np.linspace(0.15, 0.4, N)
COSTS = np.linspace(0.0005, 0.0015, N)


def labelled(names):
    """Each input in an order of its own, as is each axis of each covariance."""
    random = np.random.default_rng(1)
    vectors = {"lower": -COSTS, "upper": UPPER, "previous": PREVIOUS, "turnover_cost": COSTS}
    series = {
        key: pd.Series(each, names).iloc[random.permutation(N)] for key, each in vectors.items()
    }
    frames = [pd.DataFrame(each, names, names) for each in COVARIANCES]
    frames = [each.iloc[random.permutation(N), random.permutation(N)] for each in frames]
    return series | {"mean": pd.Series(MEAN, names), "covariance": frames}


@pytest.mark.parametrize(
    ("names", "changes"),
    [
        (NAMES, {}),
        (range(N), {}),
        (range(7203, 7203 + N), {}),
        (NAMES, {"upper": pd.Series(UPPER), "previous": PREVIOUS}),
        (NAMES, {"mean": MEAN, "covariance": [pd.DataFrame(C, NAMES, NAMES) for C in COVARIANCES]}),
    ],
    ids=["names", "positions", "numbers", "some without labels", "mean without labels"],
)
def test_pandas_inputs_are_matched_by_label(names, changes):
    expected = max_return(
        MEAN, COVARIANCES, LIMITS, lower=-COSTS, upper=UPPER, previous=PREVIOUS, turnover_cost=COSTS
    )
    best = max_return(max_variance=LIMITS, **labelled(names) | changes)
    assert best.success
    np.testing.assert_allclose(best.weights, expected.weights, atol=1e-9)


@pytest.mark.slow
def test_a_frontier_is_in_the_order_of_the_means():
    inputs, limits = labelled(NAMES), [3e-4, 4e-4, 6e-4, 1.0]
    curve = frontier(inputs["mean"], inputs["covariance"][0], pd.Series(limits))
    np.testing.assert_allclose(curve.weights, frontier(MEAN, COVARIANCES[0], limits).weights)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"upper": pd.Series(UPPER, list("ABCDEFGZ"))}, "'Z' is only in upper"),
        ({"upper": pd.Series({"A": 0.5})}, r"upper has \['A'\]"),
        ({"previous": pd.Series(PREVIOUS, NAMES)[1:]}, "'H' is in only one"),
        ({"lower": pd.Series(0.0, list("ABCDEFGG"))}, "labels repeat"),
        ({"covariance": pd.DataFrame(COVARIANCES[0], NAMES, list("abcdefgh"))}, "in covariance"),
        ({"mean": MEAN}, "Give mean as a Series"),
        ({"mean": MEAN, "covariance": COVARIANCES}, "Give mean as a Series"),
    ],
)
def test_labels_that_disagree_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        max_return(max_variance=3e-4, **labelled(NAMES) | changes)


@pytest.mark.slow
def test_the_published_frontier(data_dir):
    data = np.load(data_dir / "apps" / "orlib_port1.npz")
    curve = frontier(data["mean"], data["cov"], data["frontier_var"][:1900:100])
    assert curve.success.all()
    np.testing.assert_allclose(curve.expected_return, data["frontier_mean"][:1900:100], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mean": MEAN[1:]}, "shapes"),
        ({"covariance": -COVARIANCES}, "positive semidefinite"),
        ({"max_variance": [1, 2, 3]}, "max_variance must be a number or have shape"),
        ({"max_variance": -1}, "max_variance must be at least 0"),
        ({"lower": 0.5, "upper": 0.1}, "lower <= upper"),
        ({"previous": [0.5, 0.5]}, "previous must"),
        ({"turnover_cost": 0.01}, "needs previous"),
    ],
)
def test_wrong_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        max_return(**{"mean": MEAN, "covariance": COVARIANCES, "max_variance": LIMITS} | changes)


@pytest.mark.slow
def test_turnover_and_cvar_limits_agree_with_cvxpy():
    scenarios = np.random.default_rng(1).multivariate_normal(MEAN, COVARIANCES[0], 50)
    w = cp.Variable(N)
    tail, trades = cp.sum_largest(-scenarios @ w, 5) / 5, cp.norm1(w - PREVIOUS)
    rows = [cp.quad_form(w, COVARIANCES[0]) <= 1e-3, cp.sum(w) == 1, trades <= 0.5, tail <= 0.018]
    gain = cp.Problem(cp.Maximize(MEAN @ w), [*rows, w >= 0]).solve(cp.CLARABEL)

    names = list("abcdefgh")
    limits = {"previous": PREVIOUS, "max_turnover": 0.5, "max_cvar": 0.018, "cvar_level": 0.9}
    shuffled = pd.DataFrame(scenarios, columns=names)[names[::-1]]
    best = max_return(pd.Series(MEAN, names), COVARIANCES[0], 1e-3, scenarios=shuffled, **limits)
    assert best.success and best.expected_return == pytest.approx(gain, rel=1e-5)
    np.testing.assert_allclose(best.solution.x, w.value - PREVIOUS, atol=1e-4)
    prices = [row.dual_value for row in rows[2:]]
    assert min(prices) > 1e-4
    np.testing.assert_allclose(best.solution.multipliers[2:], prices, rtol=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_turnover": 0.1}, "max_turnover needs previous"),
        ({"max_turnover": -0.1, "previous": PREVIOUS}, "max_turnover"),
        ({"max_cvar": 0.1}, "both scenarios and max_cvar"),
        ({"max_cvar": 0.1, "scenarios": np.ones((N, 3))}, "scenarios needs shape"),
        ({"max_cvar": 0.1, "scenarios": np.ones((3, N)), "cvar_level": 95}, "below 1"),
    ],
)
def test_incomplete_limits_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        max_return(MEAN, COVARIANCES[0], None, **options)
