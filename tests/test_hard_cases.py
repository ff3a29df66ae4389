"""Small problems of the kinds that trip other solvers, with default settings.

Most vary the disc: minimise |x - p|² subject to |x|² <= 1. Its derivatives and batches are tested
with the other transformations.
"""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax

P = np.array([2.0, 1.0])
X_STAR = P / np.sqrt(5)
MULTIPLIER = np.sqrt(5) - 1
ORIGIN = np.zeros(2)


def distance(x, p=P):
    return jnp.sum((x - p) ** 2)


def disc(x, *args):
    return x @ x - 1


def assert_solved_at(solution, x, atol=1e-5):
    assert solution.status == ax.Status.SOLVED, solution
    np.testing.assert_allclose(solution.x, x, atol=atol)


def assert_ends_early(solution, status):
    assert solution.status == status, solution
    assert not solution.success
    assert solution.stats.steps <= 200


def test_contradictory_constraints():
    solution = ax.minimize(lambda x: x**2, 0.0, lambda x: jnp.array([1 - x, x]))
    assert_ends_early(solution, ax.Status.INFEASIBLE)
    np.testing.assert_allclose(solution.multipliers / solution.multipliers.sum(), 0.5, atol=1e-6)


@pytest.mark.parametrize("level", [3.0, 2.001, 2.0001])
def test_a_constraint_that_misses_the_domain(level):
    solution = ax.minimize(jnp.sum, ORIGIN, ax.Linear([[1, 1]], lower=level), domain=ax.Box(0, 1))
    assert_ends_early(solution, ax.Status.INFEASIBLE)
    assert solution.multipliers[0] < 0


@pytest.mark.parametrize("x0", [(1000.0, -1000.0), (0.0, 0.0), (2.0, 1.0), X_STAR, (1e12, 1e-12)])
def test_any_start_reaches_the_solution(x0):
    solution = ax.minimize(distance, np.array(x0), disc, args=(P,))
    assert_solved_at(solution, X_STAR)
    assert solution.multipliers == pytest.approx(MULTIPLIER, rel=1e-5)


def test_repeated_rows():
    solution = ax.minimize(distance, ORIGIN, [disc, disc, disc])
    assert_solved_at(solution, X_STAR)
    assert min(solution.multipliers) >= 0
    assert sum(solution.multipliers) == pytest.approx(MULTIPLIER, rel=1e-5)


def test_more_equalities_than_variables():
    rows = ax.Linear([[1, 1], [2, 2], [1, -1]], [1, 2, 0], [1, 2, 0])
    assert_solved_at(ax.minimize(distance, ORIGIN, rows, args=(ORIGIN,)), [0.5, 0.5])


def test_inconsistent_equalities():
    rows = ax.Linear([[1, 1], [2, 2], [1, -1]], [1, 3, 0], [1, 3, 0])
    solution = ax.minimize(distance, ORIGIN, rows, args=(ORIGIN,))
    assert_ends_early(solution, ax.Status.INFEASIBLE)
    weights = solution.multipliers
    np.testing.assert_allclose(weights / weights[0], [1, -0.5, 0], atol=1e-6)


def test_a_variable_fixed_by_its_bounds():
    solution = ax.minimize(distance, ORIGIN, disc, domain=ax.Box([-np.inf, 0.6], [np.inf, 0.6]))
    assert_solved_at(solution, [0.8, 0.6])
    assert solution.x[1] == 0.6


@pytest.mark.slow
def test_nothing_is_evaluated_outside_the_domain():
    seen = []

    def barrier(x):
        jax.debug.callback(lambda point: seen.append(np.min(point)), x)
        return -jnp.sum(jnp.log(x))

    solution = ax.minimize(barrier, [5.0, 5.0], ax.Linear([[1, 2]], upper=2), domain=ax.Box(1e-9))
    assert_solved_at(solution, [1, 0.5])
    jax.effects_barrier()
    assert seen and min(seen) >= 1e-9


def scaled_distance(y, scale, offset, row_scale, units):
    return scale * distance(units * y) + offset


def scaled_disc(y, scale, offset, row_scale, units):
    return row_scale * disc(units * y)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [(0.0, 0.0), (3.0, -2.0)])
@pytest.mark.parametrize(
    ("scale", "offset", "row_scale", "units"),
    [
        *((scale, 0.0, 1.0, (1.0, 1.0)) for scale in (1e-8, 1e-3, 1e10)),
        *((1.0, 0.0, scale, (1.0, 1.0)) for scale in (1e-8, 1e4, 1e10)),
        *((1.0, 0.0, 1.0, units) for units in [(1e-4, 1e-4), (1e4, 1e4), (1e-4, 1e4), (1e4, 1.0)]),
        (1.0, 1e6, 1.0, (1.0, 1.0)),
        (1e-8, 0.0, 1e10, (1e4, 1e-4)),
        (1e10, 1e6, 1e-8, (1e-4, 1e4)),
    ],
)
def test_units_do_not_matter(scale, offset, row_scale, units, x0):
    units = np.array(units)
    args = (scale, offset, row_scale, units)
    solution = ax.minimize(scaled_distance, x0 / units, scaled_disc, args=args)
    assert_solved_at(solution.replace(x=solution.x * units), X_STAR)
    assert solution.multipliers * row_scale / scale == pytest.approx(MULTIPLIER, rel=1e-4)


@pytest.mark.slow
def test_an_infinite_bound_on_a_row():
    solution = ax.minimize(distance, ORIGIN, [disc, ax.Linear([[1, 1]], upper=np.inf)])
    assert_solved_at(solution, X_STAR)
    assert solution.multipliers[1] == 0


def linear(x, c, axes):
    return c @ x


def ellipse(x, c, axes):
    return axes @ x**2 - 1


def test_a_linear_objective():
    solution = ax.minimize(linear, ORIGIN, ellipse, args=(np.ones(2), np.ones(2)))
    assert_solved_at(solution, -np.ones(2) / np.sqrt(2))


@pytest.mark.parametrize("c", [(-1.0, 0.0), (1e-8, 0.0), (-1e10, 1e10), (1e-3, 1.0)])
def test_no_minimum(c):
    solution = ax.minimize(linear, ORIGIN, ellipse, args=(np.array(c), np.array([0.0, 1.0])))
    assert_ends_early(solution, ax.Status.UNBOUNDED)


@pytest.mark.parametrize("reach", [1e3, 1e6, 1e9])
def test_a_distant_minimum_is_not_unbounded(reach):
    args = (np.array([-1.0, 0.0]), np.array([reach**-2, 1.0]))
    solution = ax.minimize(linear, ORIGIN, ellipse, args=args)
    assert solution.success, solution
    assert solution.value == pytest.approx(-reach, rel=1e-5)


def test_a_zero_objective_finds_a_feasible_point():
    solution = ax.minimize(linear, np.array([5.0, -7.0]), ellipse, args=(ORIGIN, np.ones(2)))
    assert solution.success, solution
    assert disc(solution.x) <= 1e-5


def test_a_zero_gradient_at_an_infeasible_start():
    solution = ax.minimize(distance, ORIGIN, ax.Linear([[1, 1]], 1, 1), args=(ORIGIN,))
    assert_solved_at(solution, [0.5, 0.5])
    assert solution.multipliers[0] == pytest.approx(-1, rel=1e-5)


def test_bounds_only():
    solution = ax.minimize(distance, ORIGIN, domain=ax.Box(0, 1.5))
    assert_solved_at(solution, [1.5, 1])
    assert solution.multipliers == []


@pytest.mark.slow
def test_an_inequality_the_wrong_way_round():
    solution = ax.minimize(distance, [2, 2], lambda x, p: 1 - x @ x, args=(np.array([0.1, 0]),))
    assert_ends_early(solution, ax.Status.NONCONVEX)
    assert "g(x) <= 0" in solution.message


@pytest.mark.slow
def test_a_list_of_integers_as_the_start():
    solution = ax.minimize(distance, [0, 0], disc)
    assert_solved_at(solution, X_STAR)
    assert solution.x.dtype == np.float64


@pytest.mark.slow
def test_float32_stays_float32_while_x64_is_on():
    solution = ax.minimize(distance, np.zeros(2, np.float32), disc, args=(P,), tol=1e-4)
    assert_solved_at(solution, X_STAR, atol=1e-3)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}
    assert jax.config.jax_enable_x64


def test_a_tolerance_beyond_the_dtype_stalls_at_a_good_point():
    statuses = []
    for p in np.random.default_rng(0).uniform(1, 3, (20, 2)):
        solution = ax.minimize(distance, np.zeros(2, np.float32), disc, args=(p,), tol=1e-12)
        assert solution.stats.steps <= 200
        np.testing.assert_allclose(solution.x, p / np.linalg.norm(p), atol=1e-4)
        # By luck, every residual can round to zero.
        assert solution.status == ax.Status.STALLED or solution.residuals.worst <= 1e-12
        statuses.append(int(solution.status))
    assert statuses.count(ax.Status.STALLED) > len(statuses) / 2


@pytest.mark.parametrize(
    ("x0", "p"), [(ORIGIN, [np.nan, 1]), (ORIGIN, [np.inf, 1]), ([np.nan, 0], P)]
)
def test_data_that_is_not_finite_ends_at_once(x0, p):
    solution = ax.minimize(distance, np.array(x0), disc, args=(np.array(p),))
    assert solution.status == ax.Status.NONFINITE
    assert solution.stats.steps <= 2


@pytest.mark.slow
def test_a_python_loop_compiles_once_and_keeps_no_arrays(caplog):
    def solve(p):
        return ax.minimize(distance, ORIGIN, disc, args=(p,))

    solve(P)
    gc.collect()
    arrays = len(jax.live_arrays())
    with jax.log_compiles():
        for p in np.random.default_rng(0).normal(size=(1000, 2)) * 3:
            assert np.allclose(solve(p).x, p / max(1, np.linalg.norm(p)), atol=1e-4)
    gc.collect()
    assert not caplog.records
    assert len(jax.live_arrays()) <= arrays


def test_crossed_bounds_raise_and_name_the_entry():
    with pytest.raises(ValueError, match="lower is 1 and upper is 0"):
        ax.Box(1, 0)
    with pytest.raises(ValueError, match=r"entry \[2\] lower is 3"):
        ax.Box([0, 0, 3], 2)


@pytest.mark.slow
def test_crossed_bounds_are_infeasible_when_traced():
    @jax.jit
    def solve(box, row):
        return ax.minimize(distance, ORIGIN, ax.Linear([1, 1], *row), domain=ax.Box(*box))

    assert solve((1.0, 0.0), (0.0, 1.0)).status == ax.Status.INFEASIBLE
    assert solve((0.0, 1.0), (1.0, 0.0)).status == ax.Status.INFEASIBLE
    assert_solved_at(solve((0.0, 1.0), (0.0, 1.0)), [1, 0])


def exponentials(x, rate):
    return jnp.sum(jnp.exp(rate * x) - rate * x)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "x0"), [(1.0, -800.0), (1000.0, -1.0), (1.0, 30.0), (1e4, -5.0)])
def test_a_trial_point_that_overflows_shortens_the_step(rate, x0):
    solution = ax.minimize(exponentials, np.array([x0, x0 / 2]), args=(rate,))
    assert solution.success, solution
    assert solution.value == pytest.approx(2, rel=1e-5)


def quadratic_form(x, H):
    return x @ H @ x / 2 - x[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("eigenvalues", "status"),
    [((-1.0, -1.0), "NONCONVEX"), ((1.0, -1.0), "NONCONVEX"), ((1.0, -1e-15), "SOLVED")],
)
def test_downward_curvature_counts_only_when_it_is_clear(eigenvalues, status):
    H = np.diag(eigenvalues)
    solution = ax.minimize(quadratic_form, np.array([0.3, 0.4]), args=(H,), domain=ax.Box(-9, 9))
    assert solution.status == ax.Status[status], solution
