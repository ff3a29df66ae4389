"""Random QCQPs: every constraint form, domain, regularizer, metric and step."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from marks import slow
from reference_models import (
    DOMAINS,
    REGULARIZERS,
    N,
    assert_agrees,
    clarabel_answer,
    objective,
    quadratic_rows,
    random_qcqp,
)
from scipy import sparse

import acgdjax as ax

SEEDS = range(4)


def check(domain, penalty, solver=None):
    domain, penalty = DOMAINS[domain], REGULARIZERS[penalty]
    for seed in SEEDS:
        data = random_qcqp(seed)
        solution = ax.minimize(
            objective,
            np.zeros(N),
            data.constraints,
            args=(data,),
            domain=domain.ours,
            regularizer=penalty.ours,
            solver=solver,
        )
        assert_agrees(solution, clarabel_answer(data, domain.cvxpy, penalty.cvxpy))


@pytest.mark.parametrize(
    ("domain", "penalty"),
    [
        ("box", "l1"),
        ("nonnegative", "group"),
        ("simplex", "l2"),
        slow("ball", "elastic"),
        slow("l1_ball", "uneven_l2"),
        slow("projection", "none"),
        slow("space", "prox"),
    ],
)
def test_domains_and_regularizers(domain, penalty):
    check(domain, penalty)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metric", "step", "domain", "penalty"),
    [
        ("identity", "sliding", "simplex", "none"),
        ("identity", "exact", "box", "elastic"),
        ("diagonal", "sliding", "box", "l1"),
        slow("diagonal", "exact", "simplex", "l2"),
        slow("dense", "sliding", "simplex", "elastic"),
        slow("dense", "exact", "box", "l2"),
    ],
)
def test_metrics_and_steps(metric, step, domain, penalty):
    check(domain, penalty, ax.RestartedACGD(metric, step))


def second_row(x, data):
    return quadratic_rows(x, data)[1]


def one_row(x, row, data):
    return jnp.sum((row["B"] @ x) ** 2) / 2 + row["q"] @ x + row["r"]


def last_linear_row(x, data):
    return data.A[3] @ x + 10.0


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", ["dense", slow("matrix_free")])
def test_every_constraint_form_in_one_list(jacobian):
    pressed = np.zeros(10, bool)
    for seed in SEEDS:
        data = random_qcqp(seed, n=14, quadratic=6, linear=4)
        B, q, r, A, lower, upper = data[2:]
        forms = [
            ax.Quadratic(data.P[0], q[0], r[0]),
            second_row,
            ax.Quadratic.from_factors(B[2:4], q[2:4], r[2:4]),
            ax.ForEach(one_row, {"B": B[4:], "q": q[4:], "r": r[4:]}),
            ax.Linear(A[:1], lower[0], upper[0]),
            ax.Linear(sparse.csc_matrix(A[1:2]), lower[1], upper[1]),
            ax.Linear(BCOO.fromdense(A[2:3]), lower[2], upper[2]),
            ax.Linear(last_linear_row, lower[3] + 10, upper[3] + 10),
        ]
        solver = ax.RestartedACGD(jacobian=jacobian)
        solution = ax.minimize(objective, np.zeros(14), forms, args=(data,), solver=solver)
        answer = clarabel_answer(data)
        assert_agrees(solution, answer)
        shapes = [each.shape for each in solution.multipliers]
        assert shapes == [(1,), (), (2,), (2,), (1,), (1,), (1,), ()]
        pressed |= np.abs(answer.multipliers) > 1e-2
    assert pressed.all(), "each form must matter to some answer"


def objective_by_hand(x, data):
    image = data.F @ x
    return image @ image / 2 + data.c @ x, image @ data.F + data.c


def rows_by_hand(x, data):
    slopes = data.P @ x
    return slopes @ x / 2 + data.q @ x + data.r, slopes + data.q


def in_numpy(function):
    def on_host(x, data):
        assert isinstance(x, np.ndarray) and isinstance(data.F, np.ndarray)
        return function(x, data)

    return on_host


def with_custom_vjp(function):
    wrapped = jax.custom_vjp(lambda x, data: function(x, data)[0])
    wrapped.defvjp(function, lambda slope, weights: (jnp.dot(weights, slope), None))
    return wrapped


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        ax.Oracle,
        slow(lambda function: ax.Oracle(in_numpy(function), host=True)),
        slow(with_custom_vjp),
    ],
    ids=["oracle", "host oracle", "custom_vjp"],
)
def test_derivatives_written_by_hand(wrap):
    f, g = wrap(objective_by_hand), wrap(rows_by_hand)
    for seed in SEEDS:
        data = random_qcqp(seed)
        solution = ax.minimize(f, np.zeros(N), [g, data.constraints[1]], args=(data,))
        assert_agrees(solution, clarabel_answer(data))


def joined(tree):
    return jnp.hstack([tree["bias"], tree["layers"][0].ravel(), tree["layers"][1], tree["mix"]])


@pytest.mark.slow
def test_pytree_variables_with_a_tree_of_domains_and_of_weights():
    x0 = {"bias": 0.0, "layers": (np.zeros((1, 2)), np.zeros(1)), "mix": np.ones(2)}
    data = random_qcqp(0)
    solution = ax.minimize(
        lambda tree: objective(joined(tree), data),
        x0,
        data.constraints,
        domain={"bias": None, "layers": ax.Box(-0.1, 0.2), "mix": ax.Simplex(0.3)},
        regularizer=ax.L1({"bias": 0.0, "layers": 0.5, "mix": np.array([0.1, 0.7])}),
    )
    answer = clarabel_answer(
        data,
        lambda x: [x[1:4] >= -0.1, x[1:4] <= 0.2, x[4:] >= 0, cp.sum(x[4:]) == 0.3],
        lambda x: np.array([0, 0.5, 0.5, 0.5, 0.1, 0.7]) @ cp.abs(x),
    )
    assert jax.tree.map(np.shape, solution.x) == jax.tree.map(np.shape, x0)
    assert_agrees(solution, answer, joined(solution.x))


def slide_over(data):
    rows, solver = (
        ax.Quadratic.from_factors(data.B, data.q, data.r),
        ax.RestartedACGD("identity", "sliding"),
    )
    return ax.minimize(objective, np.zeros(200), rows, args=(data,), solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_hundred_constraints_take_about_the_gradient_calls_of_ten_with_sliding_steps(seed):
    data = random_qcqp(seed, n=200, quadratic=100, linear=0)
    solution, fewer = slide_over(data), slide_over(random_qcqp(seed, n=200, quadratic=10, linear=0))
    assert solution.success and fewer.success
    assert solution.stats.gradient_calls <= 2 * fewer.stats.gradient_calls
    assert solution.stats.steps <= 60  # about 20 are usual
    assert solution.stats.hessian_calls == 0
    # Clarabel needs many seconds here. The Lagrangian's minimum proves the value instead.
    weights = np.asarray(solution.multipliers)
    hessian = data.F.T @ data.F + np.tensordot(weights, data.P, 1)
    slope = data.c + weights @ data.q
    dual_value = weights @ data.r - slope @ np.linalg.solve(hessian, slope) / 2
    assert weights.min() >= 0 and np.sum(weights > 0) >= 20
    assert solution.value == pytest.approx(dual_value, rel=1e-5)
    assert np.max(quadratic_rows(np.asarray(solution.x), data)) <= 1e-4
