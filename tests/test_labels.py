"""pandas wherever an array goes. Labels are aligned or refused, and columns pass for vectors."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from test_cache import OneStep, distance

import acgdjax as ax

X0 = pd.Series({"a": 0.0, "b": 0.0})
P = pd.Series({"a": 2.0, "b": 1.0})
C = pd.DataFrame(np.diag([1.0, 4.0]), X0.index, X0.index)
A = pd.DataFrame([[1.0, 0.0], [0.0, 10.0], [1.0, 1.0]], ["u", "v", "w"], X0.index)
LIMITS = pd.Series({"u": 1.0, "v": 2.0, "w": 3.0})
OTHER = pd.Series({"a": 2.0, "c": 1.0})


class Reporting(OneStep):
    """Its multipliers are the rows' excess over their upper bounds, plus the warm start."""

    def finish(self, problem, state):
        excess = state.multipliers - problem.upper
        return state.replace(multipliers=excess + problem.multipliers0)


def step(constraints=(), objective=distance, x0=X0, args=(P,), **options):
    return ax.minimize(objective, x0, constraints, args=args, solver=Reporting(), **options)


def backwards(table):
    return table.iloc[::-1] if table.ndim == 1 else table.iloc[::-1, ::-1]


@pytest.mark.parametrize("covariance", [C, backwards(C), C.iloc[::-1]])
def test_the_least_variance(covariance):
    solver = ax.RestartedACGD(metric="identity", step="sliding")
    solution = ax.minimize(
        lambda w, C: w @ C @ w, X0 + 0.5, args=(covariance,), domain=ax.Simplex(), solver=solver
    )
    assert solution.success and isinstance(solution.x, jax.Array)
    np.testing.assert_allclose(solution.x, [0.8, 0.2], atol=1e-5)


USES = {
    "matmul": (lambda x, A: jnp.sum(A @ x), [2, 11]),
    "transpose": (lambda x, A: jnp.sum(x @ A.T), [2, 11]),
    "jitted function": (lambda x, A: jnp.sum(jnp.dot(A, x)), [2, 11]),
    "asarray": (lambda x, A: jnp.sum(jnp.asarray(A) @ x), [2, 11]),
    "values": (lambda x, A: jnp.sum(A.values @ x), [2, 11]),
    "pandas' own sum": (lambda x, A: jnp.sum(x * A.sum()), [2, 11]),
    "column by name": (lambda x, A: jnp.sum(A["b"] * x[0] + A["a"].to_numpy() * x[1]), [11, 2]),
    "by position": (lambda x, A: A[1, :] @ x, [0, 10]),
}


@pytest.mark.parametrize("use", USES)
def test_a_frame_in_args_is_both_a_frame_and_an_array(use):
    objective, gradient = USES[use]
    np.testing.assert_allclose(-2 * step(objective=objective, args=(backwards(A),)).x, gradient)


def test_a_series_of_integers_is_indexed_by_position_or_by_name():
    found = step(
        objective=lambda x, p: int(p[0]) * x[0] + int(p["b"]) * x[1], args=(P.astype(int),)
    )
    np.testing.assert_allclose(-2 * found.x, P)


def test_rows_are_aligned_among_nested_args():
    def error(x, data):
        return jnp.sum((data["X"] @ x - data["y"]) ** 2)

    for labels in (A.index, range(3)):
        X, y = A.set_axis(labels), LIMITS.set_axis(labels)
        found = step(objective=error, x0=np.zeros(2), args=({"X": X, "y": backwards(y)},))
        np.testing.assert_allclose(found.x, A.to_numpy().T @ LIMITS.to_numpy())


def test_columns_that_are_read_by_name_need_not_be_the_variables():
    data = pd.DataFrame({"t": [1, 2, 3], "y": [2.0, 3.0, 5.0], "note": list("pqr")})

    def error(x, data):
        return jnp.sum((x[0] * data["t"].to_numpy(float) + x[1] - data["y"]) ** 2)

    for frame in (data, data[["t", "y"]]):
        np.testing.assert_allclose(step(objective=error, args=(frame,)).x, [23, 10])


def test_the_parts_follow_the_order_of_x0():
    upper, weight = pd.Series({"b": 9, "a": 1}, dtype="Int64"), pd.Series({"b": 1.0, "a": 0.0})
    box = ax.Box(pd.Series({"a": 0, "b": -5}), upper)
    found = step(args=(backwards(P),), domain=box, regularizer=ax.L1(weight))
    np.testing.assert_allclose(found.x, [1, 0.5])
    np.testing.assert_allclose(step(domain=pickle.loads(pickle.dumps(box))).x, [1, 1])


def test_bounds_are_compared_by_label():
    ax.Box(P, backwards(P))
    with pytest.raises(ValueError, match="lower <= upper"):
        ax.Box(P, pd.Series({"b": 2.0, "a": 1.0}))


def test_constraints_follow_x0_and_their_own_rows():
    rows = [
        ax.Linear(A.iloc[:, ::-1], upper=backwards(LIMITS)),
        ax.Quadratic(backwards(C), backwards(P), 0),
        ax.ForEach(lambda x, row, p: row[0] @ x - row[1], (A.iloc[:, ::-1], backwards(LIMITS))),
        ax.Linear(lambda x, p: x, upper=backwards(P)),
    ]
    warm = [backwards(100 * LIMITS), np.zeros(1), np.zeros(3), np.zeros(2)]
    expected = [[101, 208, 300], [4 + 5], [1, 8, 0], [0, 0]]
    for found, wanted in zip(step(rows, multipliers0=warm).multipliers, expected, strict=True):
        np.testing.assert_allclose(found, wanted)


def test_a_host_oracle_gets_aligned_data():
    oracle = ax.Oracle(lambda x, p, C: (0.0, C @ (x - p)), host=True)
    np.testing.assert_allclose(step(objective=oracle, args=(backwards(P), backwards(C))).x, [1, 2])


def test_a_sweep_aligns_its_batch():
    found = ax.sweep(lambda pair: pair[0][1] + pair[1], (A, backwards(LIMITS)))
    np.testing.assert_allclose(found, [1, 12, 4])


def quadratic(x, C, *_):
    return x @ C @ x


REFUSED = {
    "Series in args": ({"args": (OTHER,)}, "'c' is only in args"),
    "covariance": (
        {"objective": quadratic, "args": (C.set_axis([*"yz"]).set_axis([*"yz"], axis=1),)},
        "'y' is only in args",
    ),
    "box": ({"domain": ax.Box(OTHER)}, "domain.lower"),
    "weights": ({"regularizer": ax.L1(P.set_axis([*"yz"]))}, "regularizer.weight"),
    "columns": ({"constraints": ax.Linear(A.set_axis([*"ac"], axis=1))}, "constraints.A"),
    "rows": ({"constraints": ax.Linear(A, LIMITS.set_axis([*"uvz"]))}, "constraints.lower"),
    "repeats": ({"constraints": ax.Linear(A, LIMITS.set_axis([*"uvv"]))}, "repeat"),
    "warm start": (
        {"constraints": ax.Linear(A), "multipliers0": LIMITS.set_axis([*"uvz"])},
        "multipliers0",
    ),
    "rows of X and y": (
        {"objective": lambda x, X, y: (X @ x) @ y, "args": (A, LIMITS.set_axis([*"uvz"]))},
        "Labels disagree",
    ),
    "two orders and no labels on x0": (
        {"objective": quadratic, "x0": np.zeros(2), "args": (C, backwards(P))},
        "different orders.*x0 as a Series",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_labels_that_disagree_are_refused(name):
    arguments, words = REFUSED[name]
    with pytest.raises(ValueError, match=words):
        step(**arguments)


def test_a_series_with_wholly_other_labels_may_be_unrelated():
    with pytest.warns(UserWarning, match="Labels disagree"):
        np.testing.assert_allclose(step(args=(P.set_axis([*"yz"]),)).x, P)


def test_a_loop_refuses_another_order_since_its_later_points_have_no_labels():
    problem = ax.Problem(distance, args=(backwards(P),))
    with pytest.raises(ValueError, match="different orders"):
        OneStep().init(problem, X0)
    with pytest.raises(ValueError, match="different orders"):
        ax.optax.acgd(domain=ax.Box(backwards(P))).init(X0)


def test_a_column_of_text_is_named():
    with pytest.raises(TypeError, match="Linear's A.*'note'"):
        ax.Linear(A.assign(note="text"))


def test_a_part_made_from_a_table_passes_through_jit():
    found = jax.jit(lambda box: step(x0=np.zeros(2), domain=box).x)(ax.Box(upper=P / 2))
    np.testing.assert_allclose(found, P / 2)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "column",
    [lambda v: v.to_numpy()[:, None], lambda v: np.matrix(v.to_numpy()), pd.Series.to_frame],
    ids=["column", "np.matrix", "DataFrame"],
)
def test_a_column_is_a_vector(column):
    matrix = np.matrix(A.to_numpy())
    rows = [
        ax.Linear(matrix, column(LIMITS - 1), LIMITS.to_numpy()),
        ax.Linear(matrix, upper=column(LIMITS)),
        ax.Quadratic(np.zeros((3, 2, 2)), column(P), column(LIMITS)),
    ]
    found = step(
        rows,
        domain=ax.Box(column(P - 1), column(P)),
        regularizer=ax.L1(column(0 * P)),
        multipliers0=[column(0 * LIMITS)] * 3,
    )
    np.testing.assert_allclose(found.multipliers, [[1, 8, 0], [1, 8, 0], [6, 7, 8]])


def test_the_core_runs_without_pandas_or_flax():
    script = """
import sys
sys.modules["pandas"] = sys.modules["flax"] = None
import acgdjax as ax, acgdjax.optax
from acgdjax._model.alignment import aligned
from scipy import sparse
with aligned(ax.Problem(sum, ax.Linear(sparse.eye(2))), [0.0, 0.0]) as given:
    assert given.problem.constraints.A.shape == (2, 2)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
