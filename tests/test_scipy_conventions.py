"""Options, callbacks, result fields and pandas inputs of the SciPy adapter, against SciPy's own.

The problems have the sizes of those in `test_scipy_adapter.py`, and so share one compiled program.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from test_scipy_adapter import (
    BALL,
    PAIRS,
    PLANE,
    START,
    STYLES,
    TARGET,
    assert_same,
    gradient,
    loss,
    slsqp,
    solve,
)

import acgdjax as ax

pytestmark = pytest.mark.filterwarnings("error:acgdjax", "error:ftol", "ignore:Equality and")
NAMES, SHUFFLED = ["a", "b", "c"], ["c", "a", "b"]
LIMITS = pd.DataFrame({"low": [-1, -2, -0.05], "high": [0.6, 2, 3]}, NAMES)


@pytest.mark.parametrize(
    "options",
    [
        {"x0": START + 1j},
        {"x0": START.astype(complex)},
        {"x0": np.array([1j, 0, 0], object)},
        {"fun": lambda x: loss(x) + 1j},
        {"fun": lambda x: loss(x) if x[0] < 0.4 else loss(x) + 1j},
        {"jac": lambda x: gradient(x) + 1j},
        {"bounds": [(0, 1j)] * 3},
        {"bounds": Bounds(np.zeros(3) + 1j, 2)},
        {"constraints": LinearConstraint(sparse.csr_array([[1j, 1, 1]]), 0, 1)},
        {"constraints": NonlinearConstraint(np.sum, 0, np.array([1 + 1j]))},
        {"constraints": {"type": "ineq", "fun": lambda x: x * 1j}},
    ],
)
def test_complex_numbers_are_refused(options):
    with pytest.raises(TypeError, match="complex variables are not supported"):
        solve(**options)


@pytest.mark.parametrize("maxiter", [1e3, None, np.inf, np.int64(500), 10**12])
def test_maxiter_in_any_form(maxiter):
    assert_same(solve(options={"maxiter": maxiter}), slsqp())


@pytest.mark.parametrize("maxiter", [0, 1.0])
def test_maxiter_is_kept(maxiter):
    result = solve(options={"maxiter": maxiter})
    assert (result.status, result.nit) == (ax.Status.MAX_STEPS, maxiter)
    assert result.fun == loss(result.x)


@pytest.mark.parametrize("option", [{"maxiter": -1}, {"ftol": np.nan}, {"eps": [1e-3, 1e-3]}])
def test_a_wrong_option_is_named(option):
    with pytest.raises(ValueError, match=min(option)):
        solve(options=option)


@pytest.mark.parametrize("name", ["ftol", "gtol"])
def test_the_tolerances_of_scipy_override_tol(name):
    points = []
    tight = solve(jac=gradient, tol=0.1, options={name: 1e-11}, callback=points.append)
    loose = solve(jac=gradient, tol=1e-11, options={name: 0.1})
    assert tight.success and loose.success and tight.optimality < 1e-9 < loose.optimality
    assert len(points) == tight.nit


def test_an_ftol_out_of_reach_warns_and_keeps_the_success():
    plain = solve(tol=0.1)
    with pytest.warns(OptimizeWarning, match="1e-15 was not met"):
        result = solve(tol=0.1, options={"ftol": 1e-15, "maxiter": plain.nit + 1})
    assert result.success and result.nit == plain.nit + 1 and result.nfev >= plain.nfev
    np.testing.assert_array_equal(result.x, plain.x)


@pytest.mark.parametrize("option", ["eps", "finite_diff_rel_step"])
def test_a_long_step_sees_through_rounded_values(option):
    def rounded(x):
        return np.round(loss(x), 4)

    blind, seeing = (solve(rounded, options={"maxiter": 0, option: step}) for step in (None, 0.02))
    assert np.abs(blind.jac - gradient(START)).max() > 0.1
    np.testing.assert_allclose(seeing.jac, gradient(START), atol=5e-3)


@pytest.mark.parametrize(
    ("options", "outcome", "steps"),
    [
        ({"iprint": 2}, False, False),
        ({"iprint": 0, "disp": True}, False, False),
        ({"iprint": 2, "disp": True}, True, True),
        ({"verbose": 1}, True, False),
        ({"verbose": 3}, True, True),
    ],
)
def test_printing(options, outcome, steps, capsys):
    result = solve(options=options)
    printed = capsys.readouterr().out
    assert (result.message in printed, printed.count("Step ")) == (outcome, steps * result.nit)


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ([LinearConstraint([1, 1, 1], 1, 2, True), BALL], r"keep_feasible of constraints\[0\]"),
        ([PLANE, NonlinearConstraint(BALL.fun, 0, 0.7, keep_feasible=True)], "Only bounds hold"),
        ([PLANE, NonlinearConstraint(BALL.fun, 0, 0.7, hess="2-point")], "hess of"),
        ([PLANE, NonlinearConstraint(BALL.fun, 0, 0.7, finite_diff_jac_sparsity=1)], "sparsity"),
    ],
)
def test_a_setting_that_cannot_be_honoured_warns_at_the_call(constraints, words):
    with pytest.warns(OptimizeWarning, match=words) as caught:
        result = ax.scipy.minimize(loss, START, constraints=constraints)
    assert result.success and caught[0].filename == __file__


def test_bounds_are_kept_feasible_in_silence():
    def inside(x):
        assert np.all((x >= 0) & (x <= 0.7))
        return loss(x)

    assert_same(solve(inside, bounds=Bounds(0, 0.7, True)), slsqp(bounds=Bounds(0, 0.7)))


def test_no_call_is_repeated_and_a_fixed_variable_has_no_differenced_slope():
    points = []

    def traced(x):
        points.append(x)
        return loss(x)

    bounds = [(None, None), (0.25, 0.25), (None, None)]
    result = solve(traced, bounds=bounds)
    assert np.diff(points, axis=0).any(axis=1).all()
    np.testing.assert_allclose(result.jac, slsqp(bounds=bounds).jac, atol=1e-4)
    assert np.isnan(result.jac[1]) and result.optimality < 1e-4


def test_a_callback_with_a_state():
    states = []

    def watch(xk, state):
        np.testing.assert_array_equal(xk, state.x)
        np.testing.assert_allclose(state.grad, gradient(xk), atol=1e-7)
        violation = max(abs(xk.sum() - 1), xk @ xk - 0.7)
        assert state.constr_violation == pytest.approx(violation, abs=1e-14)
        xk[:] = state.x[:] = np.nan
        states.append(state)

    result = solve(callback=watch)
    assert result.success and [state.nit for state in states] == [*range(1, result.nit + 1)]
    np.testing.assert_allclose(states[-1].v, result.v, rtol=1e-4)


def stop(*unused):
    raise StopIteration


@pytest.mark.parametrize(
    ("callback", "stops"),
    [
        (lambda xk, state: True, True),
        (lambda xk, state: stop(), True),
        (lambda intermediate_result: intermediate_result.x[0] < np.inf, True),
        (stop, True),
        (lambda xk: True, False),
        (lambda xk, extra=None: extra is None or stop(), False),
    ],
)
def test_how_a_callback_stops(callback, stops):
    result = solve(callback=callback)
    assert result.success != stops
    if stops:
        theirs = optimize.minimize(loss, START, method="BFGS", callback=stop)
        assert (result.nit, result.status, result.message) == (1, theirs.status, theirs.message)


@pytest.mark.parametrize("style", STYLES)
def test_multipliers_are_those_of_slsqp(style):
    options = {"constraints": STYLES[style], "bounds": PAIRS, "jac": gradient}
    theirs = slsqp(**options)
    if "multipliers" not in theirs:
        pytest.skip("SLSQP reports multipliers from SciPy 1.16")
    np.testing.assert_allclose(solve(**options).multipliers, theirs.multipliers, atol=1e-3)


def test_the_inequalities_of_a_mixed_constraint_come_last():
    mixed = LinearConstraint([[1, -1, 0], [1, 1, 1]], [-5, 1], [0.2, 1])
    rows = [mixed, LinearConstraint([0, 0, 1], lb=0.1)]
    ours, theirs = solve(constraints=rows), slsqp(constraints=rows)
    if "multipliers" not in theirs:
        pytest.skip("SLSQP reports multipliers from SciPy 1.16")
    assert np.count_nonzero(ours.multipliers > 0.1) >= 2
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-3)


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_the_fields_of_trust_constr():
    options = {"jac": gradient, "bounds": Bounds(-1, [0.6, 1, 1]), "constraints": [PLANE, BALL]}
    ours = solve(**options)
    theirs = optimize.minimize(loss, START, method="trust-constr", tol=1e-12, **options)
    assert theirs.v[-1][0] > 0.1
    for name in ("grad", "lagrangian_grad", "optimality", "constr_violation"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-4, err_msg=name)
    for name, for_bounds in {"v": ours.v_bounds, "constr": ours.x}.items():
        joined = np.concatenate([*ours[name], for_bounds])
        np.testing.assert_allclose(joined, np.concatenate(theirs[name]), atol=1e-3, err_msg=name)


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_empty_bounds_and_a_numpy_matrix():
    plane = LinearConstraint(np.matrix([[1, 1, 1]]), 1, 1)
    assert_same(solve(bounds=(), constraints=[plane, BALL]), slsqp())


def test_new_lambdas_over_changed_data_give_new_answers_and_compile_nothing(caplog):
    target, radius, plane = TARGET.copy(), np.array(0.7), LinearConstraint([1, 1, 1], 1, 1)

    def problem():
        ball = {"type": "ineq", "fun": lambda x: radius - x @ x}
        return {"fun": lambda x: loss(x, target), "constraints": [plane, ball]}

    kept = problem()
    first = solve(**kept)
    target[:], radius[...], plane.A[0, 0] = [-1, 0, 3], 0.9, 2
    with jax.log_compiles():
        results = solve(**kept), solve(**problem(), callback=lambda xk, state: None)
    assert "Compiling" not in caplog.text
    for result in results:
        assert_same(result, slsqp(**kept))
        assert np.abs(result.x - first.x).max() > 0.1


def labelled(fun=loss, names=NAMES, constraints=(PLANE, BALL), **options):
    return ax.scipy.minimize(fun, pd.Series(START, names), constraints=constraints, **options)


@pytest.mark.parametrize(
    "bounds",
    [LIMITS, LIMITS.loc[SHUFFLED], LIMITS.astype("Float64"), LIMITS.apply(tuple, axis=1)[SHUFFLED]],
)
def test_bounds_and_args_follow_the_labels_of_x0(bounds):
    data, log = {"target": pd.Series(TARGET, NAMES)[SHUFFLED]}, []

    def fun(x, data, log):
        log.append(x)
        return loss(x, data["target"])

    result = labelled(fun, args=(data, log), bounds=bounds)
    assert_same(result, slsqp(bounds=LIMITS.to_numpy()))
    assert len(log) == result.nfev and list(data["target"].index) == SHUFFLED


def test_a_constraint_follows_the_labels_of_its_values():
    def values(x):
        return pd.Series({"ball": x @ x, "plane": x.sum()})

    def jac(x):
        return pd.DataFrame([np.ones(3), 2 * x], ["plane", "ball"], NAMES)

    lower, upper = pd.Series({"plane": 1, "ball": -np.inf}), pd.Series({"plane": 1, "ball": 0.7})
    assert_same(labelled(constraints=NonlinearConstraint(values, lower, upper, jac)), slsqp())


def test_a_matrix_in_args_follows_the_labels_of_x0():
    A, b = pd.DataFrame([[1.0, 2.0, 3.0]], columns=NAMES), pd.Series([1.0])
    row = {"type": "eq", "fun": lambda x, A, b: b - A @ x, "args": (A[SHUFFLED], b)}
    reference = slsqp(constraints=[LinearConstraint(A, b, b), BALL])
    assert_same(labelled(constraints=[row, BALL]), reference)


@pytest.mark.parametrize(
    ("minimize", "options"),
    [
        (labelled, {"names": ["a", "b", "z"], "bounds": LIMITS}),
        (labelled, {"args": (pd.Series(TARGET, ["a", "b", "z"]),)}),
        (labelled, {"jac": lambda x: pd.Series(gradient(x), SHUFFLED)}),
        (solve, {"args": (pd.Series(TARGET, SHUFFLED),), "bounds": LIMITS}),
        (
            solve,
            {
                "constraints": NonlinearConstraint(
                    lambda x: pd.Series(x[:2], ["p", "q"]), -np.inf, pd.Series(1.0, ["p", "r"])
                )
            },
        ),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(minimize, options):
    with pytest.raises(ValueError, match="Labels"):
        minimize(**options)
