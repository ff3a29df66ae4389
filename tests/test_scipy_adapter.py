"""The SciPy adapter against SLSQP and closed forms.

Nearly every problem here has three variables, one linear row and one convex row, and so shares
one compiled program.
"""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import acgdjax as ax

TARGET = np.array([2.0, 1.0, -1.0])
START = np.array([0.3, 0.2, 0.1])
PAIRS = [(None, 0.8), (None, None), (-0.05, None)]
PLANE = LinearConstraint([1, 1, 1], 1, 1)
BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 0.7)


def loss(x, target=TARGET):
    return np.sum((x - target) ** 2) + np.sum(np.exp(x))


def gradient(x, target=TARGET):
    return 2 * (x - target) + np.exp(x)


def solve(fun=loss, x0=START, constraints=(PLANE, BALL), **options):
    return optimize.minimize(fun, x0, method=ax.scipy.minimize, constraints=constraints, **options)


def slsqp(fun=loss, x0=START, constraints=(PLANE, BALL), **options):
    result = optimize.minimize(
        fun, x0, method="SLSQP", constraints=constraints, tol=1e-10, **options
    )
    assert result.success
    return result


def assert_same(result, reference):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, reference.x, atol=2e-5)
    assert result.fun == pytest.approx(reference.fun, rel=1e-6)


STYLES = {
    "objects": [PLANE, BALL],
    "dicts": [
        {"type": "eq", "fun": lambda x: x.sum() - 1},
        {"type": "ineq", "fun": lambda x: 0.7 - x @ x},
    ],
    "dicts with jac and args": [
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "jac": lambda x, r: -2 * x, "args": (0.7,)},
        {"type": "eq", "fun": lambda x: [x.sum() - 1], "jac": lambda x: np.ones(3)},
    ],
    "one mixed function": NonlinearConstraint(lambda x: [x @ x, x.sum()], [-np.inf, 1], [0.7, 1]),
    "sparse jac": [
        LinearConstraint([[1, 1, 1]], lb=1),
        NonlinearConstraint(lambda x: x @ x, -np.inf, 0.7, lambda x: sparse.csr_array([2 * x])),
    ],
    "two-sided": [
        NonlinearConstraint(np.sum, 1, 5),
        NonlinearConstraint(lambda x: x @ x, 0, 0.7),
    ],
    "two-sided concave": [PLANE, NonlinearConstraint(lambda x: -x @ x, -0.7, 0)],
}


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@pytest.mark.parametrize("bounds", [None, PAIRS, Bounds(0, 0.7)], ids=["free", "pairs", "Bounds"])
@pytest.mark.parametrize("style", STYLES)
def test_agrees_with_slsqp(style, bounds):
    options = {"constraints": STYLES[style], "bounds": bounds}
    assert_same(solve(**options), slsqp(**options))


@pytest.mark.parametrize("minimize", [solve, ax.scipy.minimize])
def test_jac_as_function_or_true(minimize):
    target = np.array([1.0, 3.0, 0.0])
    options = {"args": (target,), "constraints": [PLANE, BALL]}
    reference = slsqp(**options)
    assert_same(minimize(loss, START, jac=gradient, **options), reference)
    both = minimize(lambda x, t: (loss(x, t), gradient(x, t)), START, jac=True, **options)
    assert_same(both, reference)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_sparse_rows_alone():
    rows = LinearConstraint(sparse.csr_matrix([[1, 1, 1], [1, -1, 0]]), [1, -np.inf], [1, 0])
    assert_same(solve(constraints=rows), slsqp(constraints=rows))


def test_result_holds_the_optimality_conditions_in_float64():
    seen = []

    def counted(x):
        seen.append(x.dtype)
        return loss(x)

    with jax.enable_x64(False):
        result = solve(counted, [0, 0, 0], STYLES["dicts"], jac=gradient, tol=1e-10)
        assert not jax.config.jax_enable_x64
    assert isinstance(result, optimize.OptimizeResult) and result.status == 0
    assert result.nfev == len(seen) and set(seen) == {np.dtype(float)}
    plane, ball = result.v
    assert ball < 0 and result.maxcv < 1e-9
    np.testing.assert_allclose(result.jac + plane - 2 * ball * result.x, 0, atol=1e-8)


def test_differences_stay_within_bounds():
    def entropy(x):
        assert np.all(x >= 1e-12) and x[2] == 0.25
        return x @ np.log(x) + 8 * x[0]

    result = solve(entropy, [5, -5, 0], bounds=[(1e-12, None), (1e-12, 1), (0.25, 0.25)])
    first = 0.75 / (1 + np.exp(8))
    assert result.success
    np.testing.assert_allclose(result.x, [first, 0.75 - first, 0.25], rtol=1e-4)


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: np.sum((x - 1e9) ** 2), 1e9),
        (lambda x: 1e10 + np.sum((x - 2) ** 2), 2),
        (lambda x: 1 + np.sum(np.maximum(x - 0.01, 0) ** 2), 0),
    ],
    ids=["far optimum", "large constant", "flat near the start"],
)
def test_differences_tell_a_slope_lost_in_rounding_from_none(fun, expected):
    slack = [LinearConstraint([1, 1, 1], lb=-1), {"type": "ineq", "fun": lambda x: x[0] + 1}]
    result = solve(fun, np.zeros(3), slack)
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=1e-3)


def test_an_equality_with_a_large_constant_stays_exact():
    budget = {"type": "eq", "fun": lambda x: x @ [0.1, 0.2, 0.7] - 1e9}
    slack = {"type": "ineq", "fun": lambda x: x[0]}
    result = solve(lambda x: x @ x, np.zeros(3), [budget, slack], jac=lambda x: 2 * x)
    assert result.success
    np.testing.assert_allclose(result.x, 1e9 * np.array([0.1, 0.2, 0.7]) / 0.54, rtol=1e-6)


def test_callbacks():
    points, values = [], []
    result = solve(callback=points.append)
    assert len(points) == result.nit
    np.testing.assert_array_equal(points[-1], result.x)

    def stop_third(intermediate_result):
        values.append(intermediate_result.fun - loss(intermediate_result.x))
        if len(values) == 3:
            raise StopIteration

    stopped = solve(callback=stop_third)
    assert (stopped.status, stopped.success, stopped.nit, values) == (99, False, 3, [0, 0, 0])


@pytest.mark.parametrize("place", ["fun", "jac", "constraint", "callback"])
@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt()], ids=repr)
def test_an_exception_reaches_the_user(place, error):
    calls = []

    def failing(function):
        def wrapped(x):
            calls.append(x)
            if len(calls) == 4:
                raise error
            return function(x)

        return wrapped

    options = {
        "fun": {"fun": failing(loss)},
        "jac": {"jac": failing(gradient)},
        "constraint": {"constraints": [PLANE, NonlinearConstraint(failing(BALL.fun), -np.inf, 1)]},
        "callback": {"callback": failing(np.sum)},
    }[place]
    with pytest.raises(type(error)) as caught:
        solve(**options)
    assert caught.value is error and len(calls) == 4


@pytest.mark.parametrize(
    "equality",
    [
        {"type": "eq", "fun": lambda x: x @ x - 1},
        {"type": "eq", "fun": lambda x: x[0] * x[1] - 1},
        NonlinearConstraint(lambda x: np.exp(x[0]), 2, 2),
        NonlinearConstraint(BALL.fun, 50, 60),
    ],
)
def test_a_curved_equality_or_range_gives_the_minimum_of_slsqp(equality):
    result = solve(constraints=[equality, LinearConstraint([1, 1, 1], 0)])
    assert_same(
        result, slsqp(x0=result.x + 0.1, constraints=[equality, LinearConstraint([1, 1, 1], 0)])
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_hidden_kink_between_rows_that_conflict_ends_by_itself_and_stays_near(seed):
    def watched(x):
        assert np.abs(x).max() < 1e3
        return loss(x)

    kinked = {"type": "eq", "fun": lambda x: abs(x[2]) - x[0] + 0.9}
    start = START + 0.1 * np.random.default_rng(seed).normal(size=3)
    result = solve(watched, start, constraints=[kinked, BALL], jac=gradient)
    assert result.status in (ax.Status.STALLED, ax.Status.LOCALLY_INFEASIBLE)


@pytest.mark.slow
def test_failures_are_reported():
    assert solve(options={"maxiter": 2}).status == ax.Status.MAX_STEPS
    tight = NonlinearConstraint(BALL.fun, -np.inf, 0.1, lambda x: 2 * x)
    infeasible = solve(constraints=[PLANE, tight], jac=gradient)
    assert infeasible.status == ax.Status.LOCALLY_INFEASIBLE and not infeasible.success
    planes = solve(constraints=[PLANE, LinearConstraint([2, 2, 2], 3)], jac=gradient)
    assert planes.status == ax.Status.INFEASIBLE and planes.maxcv > 0.1


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"fun": lambda x: x}, ValueError, "one number"),
        ({"fun": lambda x: None}, TypeError, "real numbers"),
        ({"jac": lambda x: x[:2]}, ValueError, r"jac of fun must have shape \(1, 3\)"),
        ({"bounds": [(0, 1)] * 2}, ValueError, "bounds has 2"),
        ({"bounds": (0, 1)}, ValueError, "pairs"),
        ({"bounds": [(0, 1), (1, 0), (0, 1)]}, ValueError, r"entry \[1\]"),
        ({"constraints": {"type": "inequality", "fun": np.sum}}, ValueError, "'ineq'"),
        ({"constraints": np.sum}, TypeError, "NonlinearConstraint"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, ValueError, "3 entries"),
        ({"constraints": NonlinearConstraint(np.exp, 0, [1, 2])}, ValueError, "3 rows"),
    ],
)
def test_wrong_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        solve(**options)


def test_unused_options_warn_and_disp_prints(capsys):
    with pytest.warns(optimize.OptimizeWarning, match="hess, xtol"):
        solve(hess=np.diag, options={"xtol": 1e-9, "disp": True})
    assert "Solved" in capsys.readouterr().out
