"""Large problems form no m × n or n × n array."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow
from scipy import sparse

import acgdjax as ax


def differences(n):
    return sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def distance_in_units(x, target, units):
    return distance(units * x, target)


def neighbours(x, target):
    return x[1:] ** 2 + x[:-1] ** 2 - 1


def ten_balls(x, target):
    return jnp.sum(x.reshape(10, -1) ** 2, axis=1) - 1


def one_entry(x, index, target):
    return x[index] ** 2 - 1


def largest_array(constraints, n, solver=None):
    """The most entries in any array of the traced solve, inner loops included."""

    def solve(target):
        return ax.minimize(distance, 0 * target, constraints, args=(target,), solver=solver)

    program = str(jax.make_jaxpr(solve)(jax.ShapeDtypeStruct((n,), float)))
    shapes = set(re.findall(r":\w+\[([\d,]+)\]", program))
    return max(math.prod(map(int, shape.split(","))) for shape in shapes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraints", "n"),
    [
        (ax.Linear(differences(100_000), upper=0), 100_000),
        (neighbours, 100_000),
        (ax.ForEach(one_entry, np.arange(100_000)), 100_000),
        (ten_balls, 1_000_000),
    ],
    ids=["sparse", "function", "for each", "few rows"],
)
def test_auto_keeps_arrays_linear_in_size(constraints, n):
    assert n <= largest_array(constraints, n) <= 64 * n


def test_matrix_free_holds_at_a_size_where_dense_would_fit():
    n = 500
    assert largest_array(neighbours, n, ax.RestartedACGD(jacobian="matrix_free")) <= 64 * n
    assert largest_array(neighbours, n, ax.RestartedACGD(jacobian="dense")) >= n * (n - 1)


@pytest.mark.parametrize(
    ("option", "alternative"),
    [
        ({"metric": "dense"}, "diagonal"),
        ({"step": "exact"}, "sliding"),
        ({"jacobian": "dense"}, "matrix_free"),
    ],
)
def test_a_dense_option_that_cannot_fit_is_refused(option, alternative):
    with pytest.raises(ValueError, match=f"1,000,000.*GB.*{alternative}"):
        largest_array(neighbours, 1_000_000, ax.RestartedACGD(**option))


@pytest.mark.slow
@pytest.mark.parametrize("decades", [0, slow(4)])
def test_sparse_rows_past_dense_sizes_reach_a_known_solution(decades):
    n, rng = 10_000, np.random.default_rng(0)
    A = sparse.random_array((n, n), density=4 / n, rng=rng, data_sampler=rng.standard_normal)
    A = sparse.diags_array(10 ** rng.uniform(-3, 3, n)) @ (A + sparse.eye_array(n))
    norms = np.sqrt((A**2).sum(axis=1))
    x, active = rng.normal(size=n), rng.random(n) < 0.3
    target = x + (active * rng.random(n) / norms) @ A
    units = 10 ** rng.uniform(-decades, decades, n)
    rows = ax.Linear(A @ sparse.diags_array(units), upper=A @ x + ~active * norms)
    solution = ax.minimize(distance_in_units, np.zeros(n), rows, args=(target, units))
    assert solution.success, solution
    assert solution.value == pytest.approx(float(distance(x, target)), rel=1e-5)
    np.testing.assert_allclose(units * solution.x, x, atol=1e-3)
