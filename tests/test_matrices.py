"""`Semidefinite`, `PSDCone`, `NuclearNorm` and `slogdet`, against closed forms and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow
from scipy import linalg
from sklearn.datasets import load_wine

import acgdjax as ax
from experiments.matrices.programs import Program
from experiments.matrices.sdplib import LibraryProgram

RANDOM = np.random.default_rng(0)
EYE = np.eye(4)


def symmetric(rng, order):
    matrix = rng.uniform(-1, 1, (order, order))
    return (matrix + matrix.T) / 2


def clarabel(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def assert_solved(solution, optimum, tol=1e-5):
    assert np.all(solution.success), solution
    np.testing.assert_allclose(solution.value, optimum, rtol=tol, atol=tol)


def assert_matches_differences(function, *point, step=1e-4, tol=1e-4):
    """Along one direction, in reverse mode. Matrices move symmetrically if they are so."""
    rng = np.random.default_rng(1)
    moves = [rng.normal(size=np.shape(each)) for each in point]
    moves = [
        move + move.T if np.array_equal(each, np.transpose(each)) else move
        for move, each in zip(moves, point, strict=True)
    ]
    both = jax.jit(jax.value_and_grad(function, range(len(point))))
    ahead, behind = (
        both(*(np.asarray(a + h * b) for a, b in zip(point, moves, strict=True)))[0]
        for h in (step, -step)
    )
    slope = sum(map(np.vdot, both(*map(np.asarray, point))[1], moves))
    assert abs(slope) > 10 * tol
    np.testing.assert_allclose(slope, (ahead - behind) / (2 * step), rtol=tol, atol=tol)


A, B = symmetric(RANDOM, 4), symmetric(RANDOM, 4)


def largest_eigenvalue(matrix, start=0.0, **options):
    above = ax.Semidefinite(lambda t: t * jnp.eye(len(matrix), dtype=t.dtype) - matrix)
    return ax.minimize(lambda t: t, start, above, **options)


def nearest_correlations(matrix, floor=0.0, **options):
    unit, cone = ax.Linear(jnp.diag, 1, 1), ax.PSDCone(floor)
    return ax.minimize(lambda X: jnp.sum((X - matrix) ** 2), matrix, unit, domain=cone, **options)


# Semidefinite


@pytest.mark.slow
def test_the_multiplier_is_a_matrix():
    solution, (values, vectors) = largest_eigenvalue(A), np.linalg.eigh(A)
    assert_solved(solution, values[-1])
    np.testing.assert_allclose(solution.multipliers, np.outer(*[vectors[:, -1]] * 2), atol=1e-5)
    np.testing.assert_allclose(solution.constraint_values, values[-1] * EYE - A, atol=1e-5)
    assert "binds" in solution.summary() and "violated" not in solution.summary()


@pytest.mark.slow
def test_a_batch_has_the_derivatives_of_the_largest_eigenvalue():
    tied = np.diag([2.0, 2, 1, 0])
    slopes = jax.vmap(jax.grad(lambda M: largest_eigenvalue(M).x))(np.stack([A, B, tied]))
    for matrix, slope in zip((A, B), slopes, strict=False):
        expected = jax.grad(lambda M: jnp.linalg.eigvalsh(M)[-1])(matrix)
        np.testing.assert_allclose(slope, expected, atol=1e-5)
    # At a repeated eigenvalue it is a subgradient.
    assert np.trace(slopes[2, :2, :2]) == pytest.approx(1, abs=1e-5)
    assert np.linalg.eigvalsh(slopes[2])[0] > -1e-5


@pytest.mark.slow
def test_derivatives_of_the_point_and_of_the_multiplier():
    def outcome(target):
        """The variable is a square leaf, which the constraint makes symmetric."""
        rows = [ax.Semidefinite(lambda X: X), lambda X: jnp.trace(X) - 0.5]
        solution = ax.minimize(lambda X: jnp.sum(jnp.cosh(X - target)), EYE, rows, tol=1e-10)
        parts = solution.x, solution.multipliers[0], solution.constraint_values[0]
        return jnp.sum(B * (parts[0] + 2 * parts[1] + 4 * parts[2]))

    assert_matches_differences(outcome, A)


@pytest.mark.slow
def test_a_warm_start_in_float32():
    matrix = A.astype(np.float32)
    cold = largest_eigenvalue(matrix, np.float32(0), multipliers0=0 * matrix)
    warm = largest_eigenvalue(
        matrix + np.float32(0.01) * B.astype("f"), cold.x, multipliers0=cold.multipliers
    )
    assert_solved(warm, np.linalg.eigvalsh(A + 0.01 * B)[-1], 1e-3)
    assert warm.x.dtype == np.float32 and warm.stats.steps < cold.stats.steps


@pytest.mark.slow
def test_a_bilinear_inequality_has_a_local_minimum():
    """A rate of decay and its Lyapunov matrix, both unknown."""
    system = np.array([[-1.0, 2, 0], [0, -2, 1], [0, 0, -3]])

    def matrices(x):
        decay = system.T @ x["P"] + x["P"] @ system + 2 * x["rate"] * x["P"]
        return jnp.stack([-decay, x["P"] - np.eye(3), 100 * np.eye(3) - x["P"]])

    start = {"P": 2 * np.eye(3), "rate": 0.0}
    solution = ax.minimize(lambda x: -x["rate"], start, ax.Semidefinite(matrices), convex=False)
    assert_solved(solution, -1, 1e-4)


@pytest.mark.parametrize("family", [slow(name) for name in ("matrix_and_abs", "gain_bound")])
def test_generated_problems_in_mixed_units(family):
    programs = [Program.draw(family, seed, 6) for seed in range(20)]
    verdicts = [p.judge(ax.minimize(**p.arguments("float64")), p.optimum()) for p in programs]
    outcomes = [verdict.outcome for verdict in verdicts]
    # An unstable system's least violation lies at infinity, where it cannot be proven.
    assert "false" not in outcomes and outcomes.count("right") >= 18 - 4 * (family == "gain_bound")


@pytest.mark.parametrize("name", [slow(name) for name in ("infd1", "infp1")])
def test_sdplib(name, data_dir):
    program = LibraryProgram.load(name, data_dir)
    assert program.judge(ax.minimize(**program.arguments())).outcome == "right"


# PSDCone


@pytest.mark.parametrize("metric", [slow("auto"), "identity"])
def test_the_nearest_correlation_matrix(metric):
    target, X = 2 * symmetric(np.random.default_rng(2), 20), cp.Variable((20, 20), PSD=True)
    solution = nearest_correlations(target, solver=ax.RestartedACGD(metric=metric))
    assert_solved(solution, clarabel(cp.sum_squares(X - target), cp.diag(X) == 1))
    assert np.linalg.eigvalsh(solution.x)[0] > -1e-12 and np.array_equal(solution.x, solution.x.T)
    assert (solution.stats.newton_steps > 0) == (metric == "auto")


@pytest.mark.parametrize("metric", [slow("auto")])
def test_a_floor_that_is_too_high_is_infeasible(metric):
    solver = ax.RestartedACGD(metric=metric)
    batch = jax.vmap(lambda floor: nearest_correlations(A, floor, solver=solver))
    solutions, X = batch(np.array([0.9, 1.1])), cp.Variable((4, 4), symmetric=True)
    assert solutions.status.tolist() == [ax.Status.SOLVED, ax.Status.INFEASIBLE]
    optimum = clarabel(cp.sum_squares(X - A), cp.diag(X) == 1, X >> 0.9 * EYE)
    assert solutions.value[0] == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
def test_derivatives_on_the_cone_at_repeated_eigenvalues():
    def outcome(target, floor):
        cone = ax.PSDCone(floor)
        solution = ax.minimize(lambda X: jnp.sum((X - target) ** 2), EYE, domain=cone, tol=1e-10)
        return jnp.sum(B * solution.x) + solution.value

    assert_matches_differences(outcome, np.diag([2.0, 2, -1, -1]), 0.1)


@pytest.mark.slow
def test_a_cone_beside_another_leaf_a_kink_and_an_inequality():
    def objective(x):
        return jnp.abs(x["X"] - A).sum() + 3 * x["t"]

    cap = ax.Semidefinite(lambda x: x["t"] * EYE - x["X"] - B)
    domain = {"X": ax.PSDCone(0.1), "t": ax.NonNegative()}
    solution = ax.minimize(objective, {"X": 0 * A, "t": 0.0}, cap, domain=domain)
    X, t = cp.Variable((4, 4), symmetric=True), cp.Variable(nonneg=True)
    assert_solved(
        solution, clarabel(cp.sum(cp.abs(X - A)) + 3 * t, X >> 0.1 * EYE, t * EYE >> X + B)
    )


@pytest.mark.slow
def test_a_local_minimum_on_the_cone():
    """The squared norm is largest at a matrix of rank one."""
    unit, cone = ax.Linear(jnp.trace, 1, 1), ax.PSDCone()
    solution = ax.minimize(lambda X: -jnp.sum(X**2), EYE / 4, unit, domain=cone, convex=False)
    assert_solved(solution, -1)


# NuclearNorm

LOW_RANK, SEEN = (
    RANDOM.normal(size=(12, 2)) @ RANDOM.normal(size=(2, 9)),
    RANDOM.random((12, 9)) < 0.6,
)


def misfit(X):
    return jnp.sum(jnp.where(SEEN, X - LOW_RANK, 0) ** 2) / 2


def test_matrix_completion():
    solution = ax.minimize(misfit, 0 * LOW_RANK, regularizer=ax.NuclearNorm(0.5))
    X = cp.Variable(SEEN.shape)
    optimum = clarabel(cp.sum_squares(cp.multiply(SEEN, X - LOW_RANK)) / 2 + 0.5 * cp.normNuc(X))
    assert_solved(solution, optimum)
    assert np.linalg.matrix_rank(solution.x, 1e-4) == np.linalg.matrix_rank(X.value, 1e-4) < 9


@pytest.mark.slow
def test_a_stall_on_a_matrix_norm_names_the_forms():
    solution = ax.minimize(
        lambda X: misfit(X) + 0.5 * jnp.linalg.norm(X, "nuc"), LOW_RANK, max_steps=100
    )
    assert not solution.success
    assert all(form in solution.message for form in ("NuclearNorm", "PSDCone", "Semidefinite"))


@pytest.mark.slow
def test_derivatives_of_the_penalty_at_repeated_singular_values():
    def outcome(target, weight):
        """The intercept is not penalised."""

        def error(x):
            return jnp.sum((x[0] - target) ** 2) / 2 + (x[1] - x[0][0, 0]) ** 2

        start, penalty = (0 * target, 0.0), ax.NuclearNorm(weight)
        solution = ax.minimize(error, start, regularizer=penalty, tol=1e-10)
        return jnp.sum(B[:3] * solution.x[0]) + solution.x[1] + solution.value

    assert_matches_differences(outcome, np.diag([2.0, 2, 0, 0])[:3], 0.5)


@pytest.mark.slow
def test_the_penalty_on_the_cone_in_float32():
    target, (values, vectors) = (
        A.astype(np.float32) + np.triu(B, 1).astype("f"),
        np.linalg.eigh(A + (B - np.diag(B.diagonal())) / 2),
    )
    forms = {"domain": ax.PSDCone(), "regularizer": ax.NuclearNorm(0.2)}
    solution = ax.minimize(lambda X: jnp.sum((X - target) ** 2) / 2, target, **forms)
    assert solution.success and solution.x.dtype == np.float32
    expected = vectors * np.maximum(values - 0.2, 0)[None] @ vectors.T
    np.testing.assert_allclose(solution.x, expected, atol=1e-3)


# slogdet

WINE = np.corrcoef(load_wine().data.T)


def likelihood(T, covariance):
    return jnp.trace(covariance @ T) - jnp.linalg.slogdet(T)[1]


@pytest.mark.parametrize("size", [1, slow(1e-3)])
def test_the_graphical_lasso(size):
    penalty = ax.L1(0.1 * (1 - np.eye(13)))
    solution = ax.minimize(likelihood, size * np.eye(13), args=(WINE,), regularizer=penalty)
    assert_solved(solution, 8.645434, 1e-6)
    assert np.sum(solution.x == 0) == 70 and np.linalg.eigvalsh(solution.x)[0] > 0


@pytest.mark.slow
def test_the_derivative_of_an_inverse_covariance():
    def outcome(covariance):
        return jnp.sum(np.triu(B) * ax.minimize(likelihood, EYE, args=(covariance,), tol=1e-10).x)

    assert_matches_differences(outcome, WINE[:4, :4] + WINE[:4, :4].T)


@pytest.mark.slow
def test_a_triangular_factor_is_not_read_as_symmetric():
    def objective(L):
        return (
            jnp.sum(WINE[:4, :4] @ jnp.tril(L) * jnp.tril(L)) / 2
            - jnp.linalg.slogdet(jnp.tril(L))[1]
        )

    solution = ax.minimize(objective, EYE)
    assert solution.success
    np.testing.assert_allclose(
        np.tril(solution.x), linalg.cholesky(np.linalg.inv(WINE[:4, :4]), lower=True), atol=1e-4
    )


@pytest.mark.parametrize("convex", [slow(True), slow(False)])
def test_a_stack_of_determinants_in_a_row_stays_definite(convex):
    """Beyond the cone the row holds again, and the objective has no minimum."""

    def volume(x):
        return -jax.vmap(lambda d: jnp.linalg.slogdet(jnp.array([[d[0], 1], [1, d[1]]]))[1])(x)

    solution = ax.minimize(jnp.sum, np.array([[50.0, 30], [2, 90], [9, 9]]), volume, convex=convex)
    assert_solved(solution, 6 * 2**0.5)


# Errors


@pytest.mark.parametrize(
    ("x0", "keywords", "words"),
    [
        (A, {"constraints": ax.Semidefinite(lambda X: X[:2])}, r"square.*\(2, 4\)"),
        (A[0], {"constraints": ax.Semidefinite(lambda x: x)}, "square"),
        (0 * A, {"constraints": ax.Semidefinite(lambda X: A @ X)}, r"symmetric.*\[0, 1\]"),
        (0.0, {"constraints": ax.Semidefinite(lambda t: t * EYE + np.triu(A))}, "symmetric"),
        (A, {"constraints": ax.Semidefinite(lambda X: X @ X)}, "convex=False"),
        (A, {"constraints": ax.Semidefinite(jnp.abs)}, "smooth"),
        (A, {"constraints": ax.Semidefinite(lambda X: X), "solver": ax.ACGD(1.0)}, "does not take"),
        (A[:2], {"domain": ax.PSDCone()}, r"square.*\(2, 4\)"),
        (A, {"domain": ax.PSDCone(np.ones(4))}, "scalar"),
        (A, {"domain": ax.PSDCone(), "regularizer": ax.L1(1.0)}, "Semidefinite"),
        (A[0], {"regularizer": ax.NuclearNorm(1.0)}, "needs a matrix"),
        (A, {"regularizer": ax.NuclearNorm(1.0), "domain": ax.NonNegative()}, "joint prox"),
    ],
)
def test_bad_input_names_its_cause(x0, keywords, words):
    with pytest.raises(ValueError, match=words):
        ax.minimize(jnp.sum, x0, **keywords)


@pytest.mark.slow
def test_a_lopsided_matrix_under_jit_is_no_success():
    assert jax.jit(largest_eigenvalue)(np.triu(A)).status == ax.Status.INFEASIBLE


@pytest.mark.slow
def test_a_conflict_names_whole_matrices():
    rows = {
        "cones": ax.Semidefinite(lambda t: jnp.stack([t * EYE - A, t * EYE + 9 * EYE + B])),
        "cap": lambda t: t + 5,
        "other": lambda t: t - 100,
    }
    conflict = ax.find_conflict(rows, 0.0)
    assert conflict["cones"][0].all() and not conflict["cones"][1].any()
    assert conflict["cap"] and not conflict["other"]
