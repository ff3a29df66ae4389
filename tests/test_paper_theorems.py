"""The paper's methods against literal NumPy versions, and each theorem with its constants."""

import functools
import math
from types import SimpleNamespace

import cvxpy as cp
import jax
import numpy as np
import paper_by_hand as by_hand
import pytest
from scipy.optimize import linprog

import acgdjax as ax
from acgdjax.problems import hard_convex, hard_strongly_convex, random_qcqp
from experiments.paper.reference import reference

N, M, STEPS = 8, 4, 60
T = np.arange(1, STEPS + 1)
RANDOM = [(seed, alpha) for seed in range(3) for alpha in (0.0, 1.0)]
CASES = [*RANDOM, "convex", "strongly convex"]
SLACK = 1e-9


@jax.jit
def _scan(solver, problem, x0):
    def step(state, _):
        state = solver.step(problem, state)
        return state, state

    return jax.lax.scan(step, solver.init(problem, x0), length=STEPS)[1]


def trace(solver, problem, x0):
    """Every state of a run."""
    states = jax.device_get(_scan(solver, problem, x0))
    assert np.all(states.status == ax.Status.MAX_STEPS)
    return states


def clarabel(instance):
    Q, q, P, d = map(np.asarray, (instance.Q, instance.q, instance.P, instance.d))
    x = cp.Variable(len(q))
    rows = cp.sum_squares(np.linalg.cholesky(P).T @ x) / 2 + d @ x <= 0
    objective = cp.quad_form(x, Q + float(instance.alpha) * np.eye(len(q))) / 2 + q @ x
    program = cp.Problem(cp.Minimize(objective), [rows, cp.abs(x) <= 10])
    return program.solve(cp.CLARABEL)


@functools.cache
def facts(case):
    """An instance and its constants. `L` covers the multipliers within `c` of the optimal ones."""
    if case == "convex":
        hard, alpha, c = hard_convex(STEPS // 2, 3.0, 2.0, 1.5, 2.0), 0.0, 2.0
        scale = 3.0 / (48 * 1.5 * 2.0)
        L_f, L_g = 0.0, 8 * scale * math.hypot(1, 4 * 1.5)
    elif case == "strongly convex":
        hard, alpha, c = hard_strongly_convex(STEPS + 1, 400.0, 1.0, 2.0), 1.0, 1.0
        L_f, L_g = alpha, 400.0 / 3
    else:
        instance, alpha, c = random_qcqp(case[0], N, M, case[1]), case[1], 2.0
        F, x, lam, _ = reference(instance)
        L_f = max(np.linalg.norm(instance.Q, 2), alpha)
        L_g, L = math.sqrt(M) * np.linalg.norm(instance.P, 2), instance.smoothness(lam, c)
    if isinstance(case, str):
        instance, F, x, lam, L = (
            hard,
            hard.optimum,
            hard.minimizer,
            hard.multipliers,
            hard.smoothness,
        )
    dual = float(np.linalg.norm(lam))
    return SimpleNamespace(
        **{"instance": instance, "F": float(F), "x": np.asarray(x), "L": float(L), "c": c},
        **{"alpha": alpha, "L_f": L_f, "L_g": L_g, "D": float(np.linalg.norm(x))},
        **{"d": dual + c, "r_plus": max(dual, c), "L_plus": L_f + 4 * max(dual, c) * L_g},
    )


def run(solver, known):
    return trace(solver, known.instance.problem, known.instance.x0)


def errors(states, known):
    return np.maximum(states.value - known.F, known.c * states.violation)


def distances(states, known):
    return np.sum((states.point - known.x) ** 2, axis=1)


def total_weight(states):
    """W, from the share of each step in the mean."""
    return 1 / np.cumprod([1, *(1 - 1 / states.carry[0].mass[1:])])


def largest_jacobian_norm(states, known):
    instance, queries = known.instance, states.carry[0].query
    if hasattr(instance, "P"):
        jacobians = (queries @ np.asarray(instance.P))[:, None] + np.asarray(instance.d)
    else:
        jacobians = _jacobians(instance.problem, queries)
    return np.linalg.norm(jacobians, 2, axis=(1, 2)).max()


@jax.jit
def _jacobians(problem, points):
    return jax.vmap(lambda x: jax.jacobian(problem.constraints)(x, *problem.args))(points)


def inner_steps(states):
    return (states.stats.matvecs - states.stats.steps) // 2


@pytest.mark.parametrize("case", RANDOM)
def test_the_reference_agrees_with_clarabel(case):
    assert pytest.approx(clarabel(facts(case).instance), abs=1e-7) == facts(case).F


@pytest.mark.parametrize("case", ["convex", "strongly convex"])
def test_the_hard_instances_have_the_stated_solution_and_constants(case):
    known = facts(case)
    hard = known.instance
    args = hard.problem.args
    objective = jax.jit(lambda x: hard.problem.objective(x, *args) + known.alpha * x @ x / 2)
    rows = jax.jit(lambda x: hard.problem.constraints(x, *args))
    assert objective(known.x) == pytest.approx(known.F)
    np.testing.assert_allclose(rows(known.x), 0, atol=1e-12)
    slope = jax.grad(objective)(known.x) + hard.multipliers @ jax.jacobian(rows)(known.x)
    np.testing.assert_allclose(slope, 0, atol=1e-12)
    constants = np.linalg.norm(jax.hessian(rows)(known.x), 2, axis=(1, 2))
    assert np.linalg.norm(constants) <= known.L_g
    assert constants @ hard.multipliers + known.c * np.linalg.norm(constants) <= known.L


@pytest.mark.parametrize("case", RANDOM)
def test_acgd_matches_numpy(case):
    known = facts(case)
    expected = [step[5] for step in by_hand.acgd(by_hand.Oracle(known.instance), known.L, STEPS)]
    np.testing.assert_allclose(run(ax.ACGD(known.L), known).point, expected, atol=1e-9)


@pytest.mark.parametrize("case", RANDOM)
def test_acgds_matches_numpy(case):
    known, lengths = facts(case), []
    steps = by_hand.acgds(by_hand.Oracle(known.instance), known.L, 3.0, STEPS, lengths)
    states = run(ax.ACGDS(known.L, 3.0), known)
    np.testing.assert_allclose(states.point, [step[5] for step in steps], atol=1e-10)
    np.testing.assert_array_equal(inner_steps(states), np.cumsum(lengths))


@pytest.mark.parametrize("case", RANDOM)
def test_apdb_matches_numpy(case):
    known = facts(case)
    means, _, sigmas = zip(*by_hand.apdb(by_hand.Oracle(known.instance), STEPS), strict=True)
    states = run(ax.APDB(), known)
    np.testing.assert_allclose(states.point, means, atol=1e-10)
    np.testing.assert_allclose(states.carry[0].dual_step, sigmas)


@pytest.mark.parametrize("case", CASES)
def test_apdb_bound(case):
    """The first primal and dual steps are equal, so their ratio drops out."""
    known = facts(case)
    states = run(ax.APDB(), known)
    bound = (known.D**2 + known.d**2) / (2 * np.cumsum(states.carry[0].dual_step))
    assert np.all(errors(states, known) <= bound)


def assert_above_the_floor(case, states, known):
    """On a hard instance, step t has touched t entries, and errs by at least the lower bound."""
    if not isinstance(case, str):
        return
    np.testing.assert_allclose(np.triu(states.point, 1), 0, atol=1e-9)
    error = states.violation if case == "convex" else distances(states, known)
    assert np.all(error >= np.asarray(known.instance.error_floor)[1:] * (1 - 1e-6))
    if case == "convex":
        k = STEPS // 2
        assert error[k - 1] >= known.L * 2.0**2 / (24 * known.c * (k + 1) ** 2)


@pytest.mark.parametrize("case", CASES)
def test_acgd_bounds(case):
    known = facts(case)
    L, D, alpha = known.L, known.D, known.alpha
    states, W = run(ax.ACGD(L), known), by_hand.total_weights(L, alpha, 1, STEPS)
    np.testing.assert_allclose(total_weight(states), W)
    assert np.all(W >= T * (T + 1) / 2 - SLACK)
    assert np.all(errors(states, known) <= L * D**2 / W + SLACK)
    if alpha:
        assert np.all(distances(states, known) <= 2 * L * D**2 / (alpha * W) + SLACK)
        root = math.sqrt(L / alpha)
        G = (1 + 1 / root) ** (T[4:] - 4) - 1
        assert np.all(W[4:] >= root * G)
        assert np.all(errors(states, known)[4:] <= math.sqrt(L * alpha) * D**2 / G + SLACK)
        assert np.all(distances(states, known)[4:] <= 2 * root * D**2 / G + SLACK)
        # The count of steps that suffices for ε, solved for ε.
        epsilon = known.c * math.sqrt(L * alpha) * D**2 / np.expm1(T[:-4] / (2**0.5 * root + 1))
        assert np.all(errors(states, known)[4:] <= epsilon + SLACK)
    assert_above_the_floor(case, states, known)


def sliding_constant(L, alpha, D, d, R):
    return L * (D**2 + 2 * d**2 / R**2) if alpha else L * (3 * D**2 + d**2 / R**2) / 2


@pytest.mark.parametrize("ideal", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_acgds_bounds(case, ideal):
    known = facts(case)
    L, alpha, R = known.L, known.alpha, known.d / known.D if ideal else 1.0
    states, W = run(ax.ACGDS(L, R), known), by_hand.total_weights(L, alpha, 2, STEPS)
    C = sliding_constant(L, alpha, known.D, known.d, R)
    assert np.all(errors(states, known) <= C / W + SLACK)
    if alpha:
        assert np.all(distances(states, known) <= 2 * C / (alpha * W) + SLACK)
    assert_above_the_floor(case, states, known)
    np.testing.assert_allclose(total_weight(states), W)
    norm = max(1, largest_jacobian_norm(states, known))
    most = 3 * T + norm * R * np.sqrt(2 * W / (alpha * L)) if alpha else T + norm * R * W / L
    assert np.all(inner_steps(states) <= most)


def run_adaptive(kind, case, guess, **options):
    """The states, the L that each step used, its W, and the diameter of the box."""
    known = facts(case)
    problem, edge = known.instance.problem, 3.0 if isinstance(case, str) else 10.0
    solver = kind(guess, known.c, **options)
    states = trace(solver, problem.replace(domain=ax.Box(-edge, edge)), known.instance.x0)
    used = np.concatenate([[max(guess, known.alpha)], states.smoothness[:-1]])
    cap, age, W = 1 if kind is ax.AdaptiveACGD else 2, 0, []
    for L, cause in zip(used, states.restart, strict=True):
        W.append(by_hand.total_weights(L, known.alpha, cap, age + 1)[-1])
        age = 0 if cause else age + 1
    assert np.all(states.lower_bound <= known.F + SLACK)
    assert np.all(states.carry.curvature.objective <= known.L_f * (1 + 1e-3))
    assert np.all(states.carry.curvature.rows <= known.L_g * (1 + 1e-3))
    assert np.array_equal(states.stats.restarts, np.cumsum(states.restart != ax.Restart.NONE))
    return states, used, np.array(W), 2 * edge * math.sqrt(len(known.x))


def refuted(states, radius):
    return states.lower_bound - states.value > radius * states.violation / 2 + SLACK


@pytest.mark.parametrize("case", CASES)
def test_adaptive_acgd_guarantees(case):
    known = facts(case)
    states, L, W, diameter = run_adaptive(ax.AdaptiveACGD, case, 0.5)
    restarted = states.restart != ax.Restart.NONE
    assert 1 <= restarted.sum() <= math.ceil(math.log2(known.L_plus / L[0]))
    np.testing.assert_array_equal(states.smoothness, np.where(restarted, 2 * L, L))
    assert not refuted(states, 2 * known.r_plus).any()
    radius = (L - states.carry.curvature.objective) / states.carry.curvature.rows
    np.testing.assert_array_equal(states.restart == ax.Restart.CURVATURE, radius < 2 * known.c)
    gap = states.value + radius * states.violation - states.lower_bound
    assert np.all((gap <= L * diameter**2 / W)[~restarted])
    if not known.alpha:
        # The count of steps that suffices for ε, solved for ε.
        spare = T - math.ceil(math.log2(known.L_plus / L[0]))
        best = np.minimum.accumulate(np.where(restarted, np.inf, gap))[spare > 0]
        assert np.all(best <= known.L_plus * (7 * diameter / spare[spare > 0]) ** 2)


@pytest.mark.parametrize("R", [1.0, 5.0])
@pytest.mark.parametrize("case", CASES)
def test_adaptive_acgds_guarantees(case, R):
    known = facts(case)
    states, L, W, diameter = run_adaptive(ax.AdaptiveACGDS, case, 0.5, dual_ratio=R)
    restarted = states.restart != ax.Restart.NONE
    assert 1 <= restarted.sum() <= math.ceil(math.log2(2 * known.L_plus / L[0]))
    assert np.all(states.smoothness <= 2 * known.L_plus)
    assert np.all((2 * known.c <= states.carry.radius) & (states.carry.radius < 4 * known.r_plus))
    assert not refuted(states, 2 * known.r_plus).any()
    gap = states.value + states.carry.radius * states.violation - states.lower_bound
    C = sliding_constant(L, known.alpha, diameter, states.carry.radius, R)
    assert np.all((gap <= C / W)[~restarted])


@pytest.mark.parametrize("kind", [ax.AdaptiveACGD, ax.AdaptiveACGDS])
def test_the_lower_bound_is_the_papers_and_a_restart_forgets_everything(kind):
    known = facts((0, 0.0))
    oracle, (states, *_) = by_hand.Oracle(known.instance), run_adaptive(kind, (0, 0.0), 0.5)
    first, L = np.flatnonzero(states.restart)[-1] + 1, states.smoothness[-1]
    exact, left = kind is ax.AdaptiveACGD, STEPS - first
    steps = by_hand.acgd(oracle, L, left) if exact else by_hand.acgds(oracle, L, 1.0, left, [])
    means = [0.0] * 4
    assert left > 20
    for t, z, _, lam, share, mean, _ in steps:
        f, pi, g, J = oracle(z)
        new = pi, f - pi @ z, lam[:, None] * J, lam * (g - J @ z)
        p, q, A, b = means = [a + share * (b - a) for a, b in zip(means, new, strict=True)]
        if exact:
            bound = q + linprog(p, A, -b, bounds=(-10, 10)).fun
        else:
            bound = q + b.sum() - 10 * np.abs(p + A.sum(axis=0)).sum()
        np.testing.assert_allclose(states.point[first + t - 1], mean, atol=1e-9)
        assert states.lower_bound[first + t - 1] == pytest.approx(bound, abs=1e-5)


@functools.cache
def hundred_problems():
    instances = [random_qcqp(seed, N, M, [0.0, 0.1, 1.0, 10.0][seed % 4]) for seed in range(100)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *instances)
    return batch, np.array([clarabel(instance) for instance in instances])


@pytest.mark.parametrize(
    "solver", [ax.AdaptiveACGD(1.0, 2.0), ax.AdaptiveACGDS(1.0, 2.0, 5.0, best_bound=True)]
)
@pytest.mark.slow
def test_certificates_on_a_hundred_problems(solver):
    batch, optima = hundred_problems()
    tol = np.where(batch.alpha >= 1, 1e-5, 1e-1)

    def solve(instance, tol):
        return instance.solve(solver=solver, tol=tol, max_steps=250, history=True)

    found = jax.device_get(jax.vmap(solve)(batch, tol))
    assert np.all(np.nanmax(found.history.lower_bound, axis=1) <= optima + 1e-7)
    x, solved = found.x, found.success
    rows = np.einsum("bi,bij,bj->b", x, batch.P, x)[:, None] / 2 + np.einsum(
        "bmi,bi->bm", batch.d, x
    )
    values = np.einsum("bi,bij,bj->b", x, batch.Q, x) / 2 + np.sum(batch.q * x, axis=1)
    values += batch.alpha * np.sum(x**2, axis=1) / 2
    assert solved.sum() >= 90
    assert np.all((values - optima <= tol + 1e-7)[solved])
    assert np.all((optima - values <= 10 * tol * np.maximum(1, np.abs(optima)))[solved])
    assert np.all((np.linalg.norm(np.maximum(rows, 0), axis=1) <= tol / 2)[solved])
