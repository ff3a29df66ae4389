"""The proximal maps and linear minima of every domain and regularizer, against Clarabel."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from reference_models import DOMAINS, REGULARIZERS, N, solve_with_clarabel

import acgdjax as ax
from acgdjax._flat.layout import Layout
from acgdjax._flat.simple_part import build_simple_part

REFUSED = [
    *((domain, "prox") for domain in DOMAINS if domain != "space"),
    *((domain, "group") for domain in ("box", "simplex", "l1_ball")),
    *(("projection", penalty) for penalty in ("l1", "uneven_l2", "elastic", "group")),
]
ACCEPTED = [pair for pair in itertools.product(DOMAINS, REGULARIZERS) if pair not in REFUSED]


def simple_part(domain, regularizer=None, like=None):
    layout = Layout.of_variables(np.zeros(N) if like is None else like)
    return build_simple_part(domain, regularizer, layout)


@jax.jit
def prox(term, point, step):
    return term.prox(point, step)


@pytest.mark.parametrize(("domain", "penalty"), ACCEPTED)
def test_prox_and_linear_minimum_match_clarabel(domain, penalty):
    term = simple_part(DOMAINS[domain].ours, REGULARIZERS[penalty].ours)
    y = cp.Variable(N)
    u, inside = REGULARIZERS[penalty].cvxpy(y), DOMAINS[domain].cvxpy(y)

    @jax.jit
    def evaluate(point, steps):
        nearest = [term.prox(point, step) for step in steps]
        return nearest, term.value(nearest[0]), term.linear_minimum(point)

    rng = np.random.default_rng(0)
    for size in (0.05, 0.7, 5.0):
        point = size * rng.normal(size=N)
        steps = [rng.uniform(0.1, 1), 10 ** rng.uniform(-2, 1, N)][: 2 - term.is_euclidean_only]
        nearest, value, bound = evaluate(point, steps)
        for step, ours in zip(steps, nearest, strict=True):
            solve_with_clarabel(u + cp.sum(cp.square(y - point) / step) / 2, inside)
            np.testing.assert_allclose(ours, y.value, atol=2e-4)
        y.value = np.asarray(nearest[0])
        assert value == pytest.approx(getattr(u, "value", 0))
        assert all(np.max(each.violation()) <= 1e-14 for each in inside)

        minimum = solve_with_clarabel(u + point @ y, inside)
        assert bound <= minimum + 1e-7
        if domain != "projection" and penalty != "prox":
            assert bound == pytest.approx(minimum, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(("domain", "penalty"), REFUSED)
def test_a_pair_without_an_exact_joint_prox_is_refused_with_the_way_round(domain, penalty):
    with pytest.raises(ValueError, match="no exact joint prox.*constraints instead"):
        simple_part(DOMAINS[domain].ours, REGULARIZERS[penalty].ours)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("domain", "norm"), [(ax.Simplex, 1), (ax.L1Ball, 1), (ax.Ball, 2)], ids=["simplex", "l1", "l2"]
)
def test_projections_land_on_the_set_from_ties_and_from_far_away(domain, norm, dtype):
    rng = np.random.default_rng(1)
    points = [
        np.full(N, 3.0),
        1e12 + np.arange(N),
        -1e15 * rng.random(N),
        1e25 * rng.normal(size=N),
    ]
    steps = [np.ones(N), 10 ** rng.uniform(-6, 6, N)]
    for radius, point, step in itertools.product([0.0, 1e-6, 2.0], points, steps):
        term = simple_part(domain(radius), like=np.zeros(N, dtype))
        nearest = np.asarray(prox(term, point.astype(dtype), step.astype(dtype)))
        assert nearest.dtype == dtype
        assert np.linalg.norm(nearest, norm) == pytest.approx(radius, rel=1e-5, abs=0)


def test_a_tree_of_domains_acts_jointly_on_the_leaves_under_each():
    like = {"a": (np.zeros(1), np.zeros((1, 1))), "b": np.zeros(2), "c": np.zeros(2)}
    term = simple_part({"a": ax.Ball(5), "b": None, "c": ax.Simplex()}, like=like)
    nearest = term.project(np.array([6.0, 8.0, -7.0, 7.0, 1.0, 0.5]))
    np.testing.assert_allclose(nearest, [3, 4, -7, 7, 0.75, 0.25])
