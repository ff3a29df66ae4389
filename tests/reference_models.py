"""Domains, regularizers and random QCQPs, each stated twice: for acgdjax and for CVXPY."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import acgdjax as ax

N = 6
LOWER = np.array([-0.2, -np.inf, 0.05, -0.3, -1.0, 0.1])
UPPER = np.array([0.3, 0.1, np.inf, -0.05, 1.0, 0.1])
WEIGHTS = np.array([0.0, 0.3, 1.0, 0.1, 2.0, 0.5])
GROUPS = np.array([7, -2, 7, 40, -2, 7])


class Twin(NamedTuple):
    ours: Any
    cvxpy: Any  # a function of the CVXPY variable


def _group_norms(x):
    return sum(cp.norm(x[np.flatnonzero(label == GROUPS)]) for label in np.unique(GROUPS))


def _soft_threshold(x, step):
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - 0.7 * step, 0)


DOMAINS = {
    "space": Twin(None, lambda x: []),
    "box": Twin(
        ax.Box(LOWER, UPPER),
        lambda x: [x[LOWER > -9] >= LOWER[LOWER > -9], x[UPPER < 9] <= UPPER[UPPER < 9]],
    ),
    "nonnegative": Twin(ax.NonNegative(), lambda x: [x >= 0]),
    "simplex": Twin(ax.Simplex(0.5), lambda x: [x >= 0, cp.sum(x) == 0.5]),
    "ball": Twin(ax.Ball(0.4), lambda x: [cp.norm(x) <= 0.4]),
    "l1_ball": Twin(ax.L1Ball(0.6), lambda x: [cp.norm1(x) <= 0.6]),
    "projection": Twin(
        ax.Projection(lambda x: jnp.clip(x, -0.2, 0.2)), lambda x: [cp.abs(x) <= 0.2]
    ),
}
REGULARIZERS = {
    "none": Twin(None, lambda x: 0),
    "l1": Twin(ax.L1(WEIGHTS), lambda x: WEIGHTS @ cp.abs(x)),
    "l2": Twin(ax.SquaredL2(0.8), lambda x: 0.4 * cp.sum_squares(x)),
    "uneven_l2": Twin(ax.SquaredL2(WEIGHTS), lambda x: WEIGHTS @ cp.square(x) / 2),
    "elastic": Twin(ax.ElasticNet(0.5, 2.0), lambda x: 0.5 * cp.norm1(x) + cp.sum_squares(x)),
    "group": Twin(ax.GroupLasso(0.9, GROUPS), lambda x: 0.9 * _group_norms(x)),
    "prox": Twin(
        ax.Prox(lambda x: 0.7 * jnp.sum(jnp.abs(x)), _soft_threshold), lambda x: 0.7 * cp.norm1(x)
    ),
}


class QCQP(NamedTuple):
    """Minimise |Fx|²/2 + cx subject to |B[i]x|²/2 + q[i]x + r[i] <= 0 and lower <= Ax <= upper."""

    F: np.ndarray
    c: np.ndarray
    B: np.ndarray
    q: np.ndarray
    r: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def P(self):
        return self.B.mT @ self.B

    @property
    def constraints(self):
        return [ax.Quadratic(self.P, self.q, self.r), ax.Linear(self.A, self.lower, self.upper)]


class Answer(NamedTuple):
    x: np.ndarray
    value: float
    multipliers: np.ndarray  # the quadratic rows, then the linear ones


def random_qcqp(seed, n=N, quadratic=3, linear=2):
    """The first linear row is an equality. A point inside each of `DOMAINS` is feasible."""
    rng = np.random.default_rng(seed)
    inside = np.resize([0.08, 0.05, 0.1, 0.0, 0.17, 0.1], n)
    F, B = rng.normal(size=(n + 2, n)) / n**0.5, rng.normal(size=(quadratic, n // 2, n)) / n**0.5
    q, A = rng.normal(size=(quadratic, n)), rng.normal(size=(linear, n))
    r = -np.sum((B @ inside) ** 2, 1) / 2 - q @ inside - rng.uniform(0.1, 0.4, quadratic)
    width = rng.uniform(0.1, 0.4, linear) * (np.arange(linear) > 0)
    return QCQP(F, 3 * rng.normal(size=n), B, q, r, A, A @ inside - width, A @ inside + width)


def objective(x, data):
    return jnp.sum((data.F @ x) ** 2) / 2 + data.c @ x


def quadratic_rows(x, data):
    return jnp.sum((data.B @ x) ** 2, axis=1) / 2 + data.q @ x + data.r


def solve_with_clarabel(goal, constraints):
    problem = cp.Problem(cp.Minimize(goal), constraints)
    with warnings.catch_warnings():  # it often stops just short of this tight a tolerance
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.UNBOUNDED)
    return problem.value


def clarabel_answer(data, domain=DOMAINS["space"].cvxpy, regularizer=REGULARIZERS["none"].cvxpy):
    x = cp.Variable(len(data.c))
    rows = [
        cp.sum_squares(B @ x) / 2 + q @ x + r <= 0
        for B, q, r in zip(data.B, data.q, data.r, strict=True)
    ]
    sides = [data.A @ x <= data.upper, data.A @ x >= data.lower] if len(data.A) else []
    goal = cp.sum_squares(data.F @ x) / 2 + data.c @ x + regularizer(x)
    value = solve_with_clarabel(goal, rows + sides + domain(x))
    signed = [sides[0].dual_value - sides[1].dual_value] if sides else []
    return Answer(x.value, value, np.hstack([row.dual_value for row in rows] + signed))


def assert_agrees(solution, answer, x=None):
    """Compare value, point and multipliers. `x` is the solution's point, if that is a pytree."""
    assert solution.success, solution
    slack = 1e-5 * max(1, abs(answer.value))
    assert abs(solution.value - answer.value) <= slack
    assert solution.lower_bound <= answer.value + slack / 100
    np.testing.assert_allclose(solution.x if x is None else x, answer.x, atol=1e-3)
    multipliers = np.hstack([np.ravel(each) for each in solution.multipliers])
    np.testing.assert_allclose(multipliers, answer.multipliers, atol=2e-3, rtol=2e-3)
