"""The paper's solvers as a user meets them: verdicts, domains, precision and errors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow

import acgdjax as ax
from acgdjax.problems import hard_convex, hard_strongly_convex, random_qcqp

SOLVERS = {
    "ACGD": ax.ACGD(40.0),
    "AdaptiveACGD": ax.AdaptiveACGD(),
    "ACGDS": ax.ACGDS(40.0),
    "AdaptiveACGDS": ax.AdaptiveACGDS(),
    "APDB": ax.APDB(last_iterate=True),
}
ADAPTIVE = ["AdaptiveACGD", "AdaptiveACGDS"]
TARGET = np.array([2.0, 1.0])


def pull(x, target, scale, sign):
    return scale * (x @ x / 2 - 2 * x @ target + target @ target)


def disc(x, target, scale, sign):
    return sign * (x @ x - 1)


def solve_disc(
    name, target=TARGET, scale=1.0, sign=1.0, line=(-np.inf, np.inf), dtype=np.float64, **options
):
    """Minimise `scale * norm(x - target)**2` on a disc, with `x[0] - x[1]` between `line`."""
    return ax.minimize(
        pull,
        np.array([0.3, -0.2], dtype),
        [disc, ax.Linear([[1.0, -1.0]], *line)],
        args=(target, scale, sign),
        domain=ax.Box(-2.0, 2.0),
        regularizer=ax.SquaredL2(scale),
        **{"solver": SOLVERS[name], "tol": 1e-6} | options,
    )


@pytest.mark.parametrize("name", SOLVERS)
class TestEverySolver:
    def test_disc(self, name):
        found = solve_disc(name)
        assert found.success
        np.testing.assert_allclose(found.x, TARGET / 5**0.5, atol=1e-3)
        np.testing.assert_allclose(found.multipliers[0], 5**0.5 - 1, atol=1e-2)
        assert found.lower_bound <= (5**0.5 - 1) ** 2 <= found.value + 1e-5
        assert found.multipliers[1] == 0

    @pytest.mark.parametrize(("level", "sign"), [(0.0, 1), (1.0, -1)])
    def test_an_equality_presses_from_either_side(self, name, level, sign):
        found = solve_disc(name, line=(level, level))
        assert found.success and sign * found.multipliers[1] > 0
        np.testing.assert_allclose(found.x, [1, 0] if level else [0.5**0.5] * 2, atol=1e-3)

    def test_infeasible(self, name):
        found = solve_disc(name, line=(3.0, np.inf))
        assert found.status == ax.Status.INFEASIBLE
        assert found.multipliers[0] > 0 > found.multipliers[1]

    def test_nan_ends_the_solve_at_once(self, name):
        found = solve_disc(name, target=np.array([np.nan, 1.0]))
        assert found.status == ax.Status.NONFINITE and found.stats.steps <= 1
        assert np.all(np.isfinite(found.x))

    def test_a_constraint_the_wrong_way_round(self, name):
        found = solve_disc(name, target=np.array([0.1, 0.0]), sign=-1.0)
        assert found.status == ax.Status.NONCONVEX and found.lower_bound == -np.inf


@pytest.mark.parametrize("name", ADAPTIVE)
def test_large_multipliers_do_not_buy_a_false_success(name):
    """A violation of tol on this row is worth 124 tol of the objective."""
    found = solve_disc(name, sign=0.01, tol=1e-4)
    assert found.success and found.stats.restarts > 0
    assert found.value == pytest.approx((5**0.5 - 1) ** 2, abs=1e-3)


def test_a_smoothness_that_is_far_too_small_is_no_success():
    assert not solve_disc("ACGD", 100 * TARGET, solver=ax.ACGD(0.01), max_steps=300).success


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ACGD", "ACGDS", "APDB"])
def test_a_compiled_batch_over_options_matches_single_solves(name):
    """The test of the certificates runs the adaptive methods in a batch."""

    def solve(smoothness, target):
        solver = SOLVERS[name] if name == "APDB" else type(SOLVERS[name])(smoothness)
        return solve_disc(name, target, solver=solver)

    targets = np.array([TARGET, [np.nan, 0.0], [0.1, 3.0]])
    batch = jax.jit(jax.vmap(solve))(np.array([40.0, 40.0, 20.0]), targets)
    alone = solve(20.0, targets[2])
    assert list(batch.status) == [ax.Status.SOLVED, ax.Status.NONFINITE, ax.Status.SOLVED]
    assert batch.stats.steps[2] == alone.stats.steps
    np.testing.assert_allclose(batch.x[2], alone.x, atol=1e-10)


def test_history_names_the_cause_of_each_restart():
    """The row is flat enough to pass the curvature test, but its multiplier is 124."""
    found = solve_disc("AdaptiveACGDS", sign=0.01, tol=1e-4, history=True, max_steps=2000)
    causes = np.asarray(found.history.restart)
    assert {ax.Restart.NONE, ax.Restart.CURVATURE, ax.Restart.GAP} == set(causes)
    assert np.count_nonzero(causes) == int(found.stats.restarts)
    growth = np.diff(found.history.smoothness[: found.stats.steps]) > 0
    np.testing.assert_array_equal(growth, causes[1 : found.stats.steps] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.parametrize("name", ["ACGD", *map(slow, ["AdaptiveACGD", "ACGDS", "AdaptiveACGDS"])])
def test_long_strongly_convex_runs_overflow_nothing(name, dtype):
    solver, sliding = SOLVERS[name], name.endswith("S")
    solver = solver.replace(max_inner_steps=2000) if sliding else solver
    found = solve_disc(name, dtype=dtype, solver=solver, tol=0.0, max_steps=100_000)
    assert found.status == (ax.Status.STALLED if sliding else ax.Status.MAX_STEPS)
    assert sliding or found.stats.steps == 100_000
    assert found.stats.restarts <= 6
    for leaf in jax.tree.leaves(found):
        assert np.all(np.isfinite(leaf)) and leaf.dtype in (dtype, np.int32)
    assert found.lower_bound <= (5**0.5 - 1) ** 2
    np.testing.assert_allclose(found.x, TARGET / 5**0.5, atol=1e-4)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def nonnegative(x):
    return jnp.maximum(x, 0)


@pytest.mark.parametrize(
    ("solver", "domain", "regularizer", "expected"),
    [
        (ax.ACGD(1.0, last_iterate=True), ax.Projection(nonnegative), None, [0.6, 1.0, 0.0]),
        (ax.AdaptiveACGD(best_bound=True), ax.Ball(1.0), None, [0.6, 0.32**0.5, -(0.32**0.5)]),
        (
            ax.AdaptiveACGDS(last_iterate=True, jacobian_norm="frobenius"),
            None,
            ax.ElasticNet(0.5, 1.0),
            [0.6, 0.25, -0.25],
        ),
    ],
)
def test_other_domains_and_regularizers(solver, domain, regularizer, expected):
    found = ax.minimize(
        distance,
        np.zeros(3),
        ax.Linear([[1.0, 0, 0], [1.0, 1, 1]], upper=[0.6, 5.0]),
        args=(np.array([3.0, 1.0, -1.0]),),
        domain=domain,
        regularizer=regularizer,
        solver=solver,
    )
    assert found.success
    np.testing.assert_allclose(found.x, expected, atol=2e-3)


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"domain": ax.NonNegative()},
        {"domain": ax.Box([-1.0, -np.inf], 1.0)},
        {"domain": ax.Projection(nonnegative)},
        {"regularizer": ax.SquaredL2([1.0, 0.0])},
    ],
)
def test_the_adaptive_methods_ask_for_a_bounded_domain(name, options):
    solve = functools.partial(
        ax.minimize, distance, args=(TARGET,), solver=SOLVERS[name], **options
    )
    problem = ax.Problem(distance, args=(TARGET,), **options)
    for attempt in (solve, jax.jit(solve), functools.partial(SOLVERS[name].init, problem)):
        with pytest.raises(ValueError, match=f"{name} needs a bounded domain"):
            attempt(np.zeros(2))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ax.ACGD(0.0), "smoothness must be positive"),
        (lambda: ax.ACGD(np.nan), "smoothness must be positive"),
        (lambda: ax.ACGD([1.0, 2.0]), "one number"),
        (lambda: ax.ACGD("auto"), "smoothness must hold numbers"),
        (lambda: ax.ACGDS(1.0, dual_ratio=-1), "dual_ratio"),
        (lambda: ax.ACGDS(1.0, max_inner_steps=0), "max_inner_steps"),
        (lambda: ax.ACGDS(1.0, max_inner_steps=2.5), "max_inner_steps"),
        (lambda: ax.ACGDS(1.0, jacobian_norm="frobenious"), "Did you mean 'frobenius'"),
        (lambda: ax.AdaptiveACGD(feasibility_weight=0.5), "at least 1"),
        (lambda: ax.APDB(last_iterate="yes"), "True or False"),
        (lambda: random_qcqp(0, 0, 3), "num_variables"),
        (lambda: hard_convex(0), "steps"),
        (lambda: hard_strongly_convex(5, smoothness=1.0), "smoothness"),
    ],
)
def test_bad_options_are_refused(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
