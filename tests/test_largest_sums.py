"""Sums of the largest or smallest entries: how they are found, their cone, and solves with them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from marks import slow

import acgdjax as ax
from acgdjax._cones.largest_sum import LargestSum
from acgdjax._jaxpr.rewriting import Lifted, exact
from acgdjax._jaxpr.staging import stage

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(4, 6))
RETURNS = RANDOM.normal(0.1, 1, (40, 8))
MEANS = np.array([0.03, 0.05, 0.08, 0.1])

FOUND = {
    "top_k": lambda x: lax.top_k(x, 2)[0].sum(),
    "part of top_k": lambda x: lax.top_k(x[0], 4)[0][:2].mean(),
    "negated": lambda x: (-lax.top_k(-x[0], 3)[0]).sum(),
    "tail": lambda x: jnp.sort(x[0])[-2:].sum(),
    "head": lambda x: (jnp.sort(x, axis=None)[:5] / 3).mean(),
    "descending": lambda x: jnp.sort(x[0], descending=True)[:2].sum(),
    "reversed": lambda x: jnp.sort(x)[:, ::-1][1:, :4].sum(axis=1),
    "columns": lambda x: jnp.sort(x, axis=0)[-3:].sum(axis=0),
    "one": lambda x: jnp.sort(x[0])[-1:].sum(),
    "batched": lambda x: jax.vmap(lambda column: jnp.sort(column)[:2].sum(), 1)(x),
    "in a scan": lambda x: lax.map(lambda row: lax.top_k(row, 2)[0].sum(), x),
}
LEFT_ALONE = {
    "trimmed": lambda x: jnp.sort(x[0])[1:-1].mean(),
    "second": lambda x: lax.top_k(x[0], 2)[0][1:].sum(),
    "weighted": lambda x: (jnp.sort(x[0])[-2:] * np.array([1.0, 2])).sum(),
    "strided": lambda x: jnp.sort(x[0])[::2].sum(),
    "squared": lambda x: (lax.top_k(x[0], 2)[0] ** 2).sum(),
    "reciprocal": lambda x: (1 / lax.top_k(x[0], 2)[0]).sum(),
    "across": lambda x: jnp.sort(x)[:, -2:].sum(axis=0),
    "by another key": lambda x: lax.sort_key_val(x[0], x[1])[1][-2:].sum(),
}


@pytest.mark.parametrize("name", FOUND)
def test_a_sorted_sum_is_one_kink_with_the_same_value(name):
    lifted = Lifted.of(stage(FOUND[name], X))
    assert len(lifted.kinks) == 1
    np.testing.assert_allclose(jax.jit(lambda x: lifted(x, exact, [None])[0])(X), FOUND[name](X))


@pytest.mark.parametrize("name", LEFT_ALONE)
def test_any_other_use_of_a_sort_is_left_alone(name):
    assert Lifted.of(stage(LEFT_ALONE[name], X)) is None


def test_the_cone_against_autodiff_and_clarabel():
    cone, widths, move = LargestSum(2), np.geomspace(1e-3, 10, 4), RANDOM.normal(size=X.shape)

    @jax.jit
    def parts(u):
        value, slope = cone.smoothed(u, widths)
        ahead, behind = (cone.smoothed(u + h * move, widths) for h in (1e-6, -1e-6))
        change = cone.times(cone.hessian(u, widths, slope, slope), move[..., None])[..., 0]
        differences = [(a - b) / 2e-6 for a, b in zip(ahead, behind, strict=True)]
        return value, slope, change, differences, cone.project(u), cone.contain(u)

    value, slope, change, differences, nearest, contained = parts(X)
    assert np.all(value > np.sort(X)[:, -2:].sum(axis=1))
    np.testing.assert_allclose(np.sum(slope * move, axis=1), differences[0], atol=1e-6)
    np.testing.assert_allclose(change, differences[1], atol=1e-6)
    for member in (slope, contained):
        assert np.allclose(member.sum(axis=1), 2) and member.min() >= 0 and member.max() <= 1
    p = cp.Variable(X.shape, bounds=[0, 1])
    cp.Problem(cp.Minimize(cp.sum_squares(p - X)), [cp.sum(p, 1) == 2]).solve(cp.CLARABEL)
    np.testing.assert_allclose(nearest, p.value, atol=1e-5)


def concentrated(limit, **options):
    def top_two(w):
        return lax.top_k(w, 2)[0].sum() - limit

    start = np.full(4, 0.25)
    return ax.minimize(
        lambda w: 0.01 * w @ w - MEANS @ w, start, top_two, domain=ax.Simplex(), **options
    )


def test_a_limit_on_concentration():
    solution = concentrated(0.6)
    assert solution.success and solution.value == pytest.approx(-0.0693, abs=1e-7)
    assert concentrated(0.45).status == ax.Status.INFEASIBLE


@pytest.mark.parametrize("smoothing", [slow(0.0), slow(1e-9)])
def test_a_batch_of_derivatives(smoothing):
    """The largest weight takes what the limit adds, from the smallest, while the others tie."""

    def weights(limit):
        return concentrated(limit, derivative_smoothing=smoothing, tol=1e-9).x

    limits = np.array([0.58, 0.6, 0.62])
    points, slopes = jax.vmap(lambda limit: jax.jvp(weights, [limit], [1.0]))(limits)
    np.testing.assert_allclose(slopes[1], (points[2] - points[0]) / 0.04, atol=1e-3)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        slow(np.float32, {}),
        slow(np.float64, {"convex": False}),
        slow(np.float64, {"solver": ax.RestartedACGD(metric="limited_memory")}),
    ],
)
def test_the_mean_of_the_worst_outcomes(dtype, options):
    def tail(w, returns):
        return -jnp.sort(returns @ w)[:6].mean()

    start, w = np.zeros(8, dtype), cp.Variable(8, nonneg=True)
    solution = ax.minimize(tail, start, args=(RETURNS,), domain=ax.Simplex(), **options)
    model = cp.Problem(cp.Minimize(-cp.sum_smallest(RETURNS @ w, 6) / 6), [cp.sum(w) == 1])
    allowed = 1e-3 if dtype == np.float32 else 1e-5
    assert solution.success and abs(float(solution.value) - model.solve(cp.CLARABEL)) < allowed


@pytest.mark.slow
def test_nested_sums_and_their_warm_start():
    def worst(x):
        return jnp.sort(jnp.abs(RETURNS @ (x - 1)))[-5:].sum()

    # Alike but for their slices, which must not be merged into one gather.
    rows = [lambda x, i=i: jnp.sort(x[i : i + 4])[-2:].sum() - 0.05 for i in range(4)]
    cold, x = ax.minimize(worst, np.zeros(8), rows, multipliers0=np.zeros(4)), cp.Variable(8)
    limits = [cp.sum_largest(x[i : i + 4], 2) <= 0.05 for i in range(4)]
    model = cp.Problem(cp.Minimize(cp.sum_largest(cp.abs(RETURNS @ (x - 1)), 5)), limits)
    assert cold.success and cold.value == pytest.approx(model.solve(cp.CLARABEL), rel=1e-5)
    warm = ax.minimize(worst, cold.x, rows, multipliers0=cold.multipliers)
    assert warm.success and 2 * warm.stats.steps < cold.stats.steps
