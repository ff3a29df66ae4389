"""A row with an infinite limit is no constraint, in whatever form it is stated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax
import acgdjax.scipy

LIMITS = np.array([1.0, np.inf])


def distance(x, *args):
    return jnp.sum((x - 2) ** 2)


FORMS = {
    "function": lambda h: lambda x: x - h,
    "quadratic": lambda h: ax.Quadratic(2 * np.eye(2)[:, None] * np.eye(2), 0.0, -h),
    "exponential": lambda h: lambda x: jnp.exp(x - 1) - h,
    "kink": lambda h: lambda x: jnp.abs(x) - h,
    "for each": lambda h: ax.ForEach(lambda x, row: row[0] @ x - row[1], (np.eye(2), h)),
    "oracle": lambda h: ax.Oracle(lambda x: (x - h, jnp.eye(2))),
    "linear from below": lambda h: ax.Linear(lambda x: h - x, lower=0),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [pytest.param(n, marks=[] if n == "function" else pytest.mark.slow) for n in FORMS]
)
def test_the_solution_and_its_derivative(form):
    def solve(limits):
        solution = ax.minimize(distance, np.zeros(2), FORMS[form](limits))
        return solution.x, solution

    jacobian, solution = jax.jacrev(solve, has_aux=True)(LIMITS)
    assert solution.success and solution.multipliers[1] == 0
    np.testing.assert_allclose(solution.x, [1, 2], atol=1e-3)
    rate = 0.5 if form == "quadratic" else 1
    np.testing.assert_allclose(jacobian, [[rate, 0], [0, 0]], atol=1e-3)


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(solver, marks=pytest.mark.slow)
        for solver in (ax.RestartedACGD(metric="limited_memory"), ax.APDB(last_iterate=True))
    ],
    ids=["limited memory", "APDB"],
)
def test_other_methods_by_hand(solver):
    problem, step = ax.Problem(distance, lambda x: x - LIMITS), jax.jit(solver.step)
    state = solver.init(problem, np.zeros(2))
    for _ in range(300):
        state = step(problem, state) if state.error > 1e-6 else state
    np.testing.assert_allclose(state.x, [1, 2], atol=1e-3)


@pytest.mark.slow
def test_through_scipy():
    row = {"type": "ineq", "fun": lambda x: LIMITS - x}
    result = ax.scipy.minimize(lambda x: np.sum((x - 2) ** 2), np.zeros(2), constraints=row)
    assert result.success and result.constr_violation <= 1e-6
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-5)


def test_a_row_that_is_infinite_only_at_the_start_is_not_dropped():
    solution = ax.minimize(distance, np.zeros(2), lambda x: jnp.where(x > 0, x - 1, -jnp.inf))
    assert not solution.success or np.all(solution.x <= 1 + 1e-5)
