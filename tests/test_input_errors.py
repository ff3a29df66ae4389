"""Wrong input raises before the first step, naming the argument, what it got and what it needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import acgdjax as ax


def squares(x, *args):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


def assigns_in_place(x):
    result = np.zeros(2)
    result[0] = x[0]
    return result


def assert_refused(call, words):
    with pytest.raises((TypeError, ValueError)) as caught:
        call()
    assert [word for word in words if word not in str(caught.value)] == [], caught.value


HOST = "Oracle(fn, host=True)"
COMPLEX = "complex variables are not supported"
ROWS = ax.Linear(np.ones((2, 3)), upper=1)
TREE = {"a": np.zeros(2), "b": np.zeros(1)}

WRONG_CALLS = {
    "vector objective": ({"objective": lambda x: x**2}, ["objective", "scalar", "(3,)"]),
    "no return": ({"objective": lambda x: None}, ["objective", "None"]),
    "value and gradient": ({"objective": jax.value_and_grad(squares)}, ["objective", "Oracle"]),
    "objective not callable": ({"objective": 3.0}, ["objective", "function", "3.0"]),
    "numpy objective": ({"objective": lambda x: np.linalg.norm(x)}, ["objective", HOST]),
    "python branch": ({"objective": lambda x: x[0] if x[0] > 0 else x[1]}, ["objective", HOST]),
    "numpy constraint": ({"constraints": [ROWS, assigns_in_place]}, ["constraints[1]", HOST]),
    "comparison": ({"constraints": lambda x: x <= 1}, ["constraints", "bool", "a - b"]),
    "complex objective": (
        {"objective": lambda x: jax.lax.complex(x[0], x[1])},
        ["objective", "real"],
    ),
    "constraint omits args": (
        {"constraints": lambda x: x, "args": (1.0,)},
        ["constraints", "args"],
    ),
    "domain as constraint": ({"constraints": ax.Box(0, 1)}, ["constraints", "domain="]),
    "scipy dictionary": ({"constraints": [{"type": "eq"}]}, ["constraints[0]", "Linear"]),
    "bare args": ({"args": np.ones(3)}, ["args", "tuple"]),
    "text start": ({"x0": "zero"}, ["x0", "'zero'"]),
    "no start": ({"x0": None}, ["x0", "at least one"]),
    "empty start": ({"x0": np.zeros(0)}, ["x0", "at least one"]),
    "ragged start": ({"x0": [[1, 2], [3]]}, ["x0", "different lengths"]),
    "complex start": ({"x0": np.zeros(3, complex)}, ["x0", "complex128", "float64", COMPLEX]),
    "complex list": ({"x0": [1j, 0, 0]}, ["x0", COMPLEX]),
    "complex scalar": ({"x0": 1j}, ["x0", COMPLEX]),
    "half start": ({"x0": np.zeros(3, np.float16)}, ["x0", "float16", "float32"]),
    "narrow A": ({"constraints": ax.Linear(np.ones((2, 4)))}, ["A", "(2, 4)", "(m, 3)"]),
    "narrow sparse A": ({"constraints": ax.Linear(sparse.eye(4))}, ["A", "(4, 4)", "(m, 3)"]),
    "long bound": ({"constraints": ax.Linear(np.eye(3), np.zeros(4))}, ["lower", "(4,)", "(3,)"]),
    "wrong P": ({"constraints": ax.Quadratic(np.eye(2), 0, 0)}, ["P", "(2, 2)", "(3, 3)"]),
    "wrong q": ({"constraints": ax.Quadratic(np.eye(3), np.ones(2), 0)}, ["q", "(2,)", "(1, 3)"]),
    "wrong r": ({"constraints": ax.Quadratic(np.eye(3), 0, np.ones(2))}, ["r", "(2,)", "(1,)"]),
    "wrong B": ({"constraints": ax.Quadratic.from_factors(np.eye(2), 0, 0)}, ["B", "(k, 3)"]),
    "oracle without derivative": ({"objective": ax.Oracle(squares)}, ["(value, derivative)"]),
    "short gradient": ({"objective": ax.Oracle(lambda x: (x @ x, x[1:]))}, ["(3,)", "(2,)"]),
    "transposed host Jacobian": (
        {"constraints": ax.Oracle(lambda x: (x[1:], np.ones((3, 2))), host=True)},
        ["derivative from constraints", "(2, 3)", "(3, 2)"],
    ),
    "long box": ({"domain": ax.Box(np.zeros(4))}, ["Box's lower", "(4,)", "(3,)"]),
    "pair as domain": ({"domain": (0, 1)}, ["domain", "Box"]),
    "class as domain": ({"domain": ax.NonNegative}, ["domain", "NonNegative()"]),
    "domain tree": ({"x0": TREE, "domain": {"a": ax.Ball(1)}}, ["domain", "prefix", "'b'"]),
    "vector radius": ({"domain": ax.Ball(np.ones(3))}, ["radius", "scalar", "(3,)"]),
    "short projection": ({"domain": ax.Projection(lambda x: x[1:])}, ["Projection", "(2,)"]),
    "function as regularizer": ({"regularizer": squares}, ["regularizer", "Prox"]),
    "long weights": ({"regularizer": ax.L1(np.ones(4))}, ["L1's weight", "(4,)", "(3,)"]),
    "few labels": ({"regularizer": ax.GroupLasso(1, [0, 1])}, ["groups", "(2,)", "(3,)"]),
    "short prox": ({"regularizer": ax.Prox(squares, lambda x, t: x[1:])}, ["Prox", "(2,)"]),
    "solver by name": ({"solver": "acgd"}, ["solver", "'acgd'", "RestartedACGD()"]),
    "solver class": ({"solver": ax.RestartedACGD}, ["solver", "instance"]),
    "negative tol": ({"tol": -1e-3}, ["tol", "at least 0", "-0.001"]),
    "vector tol": ({"tol": [1e-3, 1e-3]}, ["tol", "scalar"]),
    "no steps": ({"max_steps": 0}, ["max_steps", "at least 1"]),
    "fractional steps": ({"max_steps": 2.5}, ["max_steps", "integer", "2.5"]),
    "misspelt keyword": ({"max_step": 5}, ["max_step"]),
    "long warm start": (
        {"constraints": ROWS, "multipliers0": np.ones(5)},
        ["multipliers0", "(5,)"],
    ),
    "metric with a projection": (
        {"domain": ax.Projection(lambda x: x), "solver": ax.RestartedACGD(metric="dense")},
        ["metric='dense'", "Projection", "identity"],
    ),
    "exact step with a prox": (
        {"regularizer": ax.Prox(squares, lambda x, t: x), "solver": ax.RestartedACGD(step="exact")},
        ["step='exact'", "Prox", "sliding"],
    ),
}

WRONG_PARTS = {
    "metric": (lambda: ax.RestartedACGD(metric="diag"), ["metric", "'diag'", "mean 'diagonal'"]),
    "step": (lambda: ax.RestartedACGD(step="slide"), ["step", "'slide'", "mean 'sliding'"]),
    "jacobian": (lambda: ax.RestartedACGD(jacobian="matrix-free"), ["mean 'matrix_free'"]),
    "crossed rows": (lambda: ax.Linear(np.eye(2), [0, 2], 1), ["Linear", "entry [1]"]),
    "crossed tree": (lambda: ax.Box({"a": 0, "b": [0, 5]}, 1), ["Box", "['b'][1]"]),
    "NaN bound": (lambda: ax.Box([0, np.nan], 1), ["Box", "entry [1]", "nan"]),
    "unequal bounds": (lambda: ax.Box(np.zeros(2), np.ones(3)), ["Box", "(2,)", "(3,)"]),
    "negative radius": (lambda: ax.Ball(-1), ["radius", "at least 0", "-1"]),
    "negative total": (lambda: ax.Simplex(-1), ["total", "at least 0"]),
    "negative weight": (lambda: ax.ElasticNet(1, -2), ["l2", "at least 0", "-2"]),
    "fractional labels": (lambda: ax.GroupLasso(1, [0.5, 1]), ["groups", "integer"]),
    "ragged data": (lambda: ax.ForEach(squares, (np.ones(2), np.ones(3))), ["data", "first axis"]),
    "swapped ForEach": (lambda: ax.ForEach(np.ones(2), squares), ["ForEach's g", "function"]),
    "complex matrix": (lambda: ax.Linear(jnp.ones(2, complex)), ["Linear's A", COMPLEX]),
    "complex sparse matrix": (lambda: ax.Linear(1j * sparse.eye(2)), ["Linear's A", COMPLEX]),
    "complex bound": (lambda: ax.Box(1j), ["Box's lower", COMPLEX]),
    "text matrix": (lambda: ax.Linear("A"), ["Linear's A", "'A'"]),
}


@pytest.mark.parametrize("name", WRONG_CALLS)
def test_a_wrong_call_is_explained(name):
    changes, words = WRONG_CALLS[name]
    arguments = {"objective": squares, "x0": np.zeros(3)} | changes
    assert_refused(lambda: ax.minimize(**arguments), words)


@pytest.mark.parametrize("name", WRONG_PARTS)
def test_a_wrong_part_is_explained_when_it_is_built(name):
    assert_refused(*WRONG_PARTS[name])


def test_an_error_in_the_users_code_keeps_its_type_and_names_the_function():
    with pytest.raises(KeyError) as caught:
        ax.minimize(squares, TREE, [lambda x: x["a"], lambda x: x["c"]])
    assert "constraints[1]" in " ".join(caught.value.__notes__)
