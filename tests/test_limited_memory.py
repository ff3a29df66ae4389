"""The limited-memory method: its matrix, its answers, its cost, and the transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from marks import slow
from reference_models import (
    DOMAINS,
    REGULARIZERS,
    N,
    assert_agrees,
    clarabel_answer,
    objective,
    random_qcqp,
)
from scipy import optimize, sparse

import acgdjax as ax
from acgdjax._steps.bfgs import Pairs
from experiments.benchmarks.large import measure

SOLVER = ax.RestartedACGD(metric="limited_memory")


def assert_solved_alone(solution):
    assert np.all(solution.success), solution
    np.testing.assert_array_equal(solution.stats.limited_memory_steps, solution.stats.steps)


def test_the_compact_forms_match_the_bfgs_recursion():
    rng, n, slots = np.random.default_rng(0), 9, 4
    root, diagonal = rng.normal(size=(n, n)), rng.uniform(0.5, 2, n)
    pairs, kept = Pairs.empty(slots, jnp.zeros(n)), []
    for is_enabled in (True, True, False, True, True, True, True, False):
        move = rng.normal(size=n)
        change = root @ root.T @ move + 0.1 * rng.normal(size=n)
        pair = np.array([move, change]) / np.sqrt(move @ change)
        pairs = pairs.add(*pair, jnp.array(is_enabled))
        kept = [*kept, pair][-slots:] if is_enabled else kept[1 - slots :]
        B = np.diag(diagonal)
        for move, change in kept:
            B = B + np.outer(change, change) - np.outer(B @ move, B @ move) / (move @ B @ move)

        inverse, compact = pairs.inverse(jnp.asarray(diagonal)), pairs.compact(diagonal)
        np.testing.assert_allclose(inverse(jnp.asarray(B)), np.eye(n), atol=1e-9)
        low_rank = compact.basis.T @ compact.inverse @ compact.basis
        np.testing.assert_allclose(np.diag(diagonal) - low_rank, B, atol=1e-9)
        free, force = rng.random(n) < 0.7, rng.normal(size=n)
        moved = compact.inverse_on_face(lambda v, free=free: v * (free / diagonal))(force)
        np.testing.assert_allclose(B[free] @ moved, force[free], atol=1e-9)
        assert not np.any(moved[~free])


@pytest.mark.parametrize(
    ("domain", "penalty"),
    [("box", "elastic"), slow("simplex", "uneven_l2"), slow("nonnegative", "group")],
)
def test_domains_and_regularizers_agree_with_clarabel(domain, penalty):
    domain, penalty = DOMAINS[domain], REGULARIZERS[penalty]
    for seed in range(4):
        data = random_qcqp(seed)
        options = {"domain": domain.ours, "regularizer": penalty.ours, "solver": SOLVER}
        solution = ax.minimize(objective, np.zeros(N), data.constraints, args=(data,), **options)
        assert_agrees(solution, clarabel_answer(data, domain.cvxpy, penalty.cvxpy))
        assert solution.stats.limited_memory_steps > 0 == solution.stats.newton_steps


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [("text", 6000), slow("deblurring", 48**2)])
def test_constraints_cost_the_default_at_most_twice_the_calls_of_lbfgs(name, size):
    job = measure.Job(name, size, seed=2, time_limit=600)
    solution = ax.minimize(**job.problem().arguments())
    assert_solved_alone(solution)
    job = job._replace(optimum=float(solution.value), multipliers=solution.multipliers)
    # By duality, L-BFGS on the Lagrangian ends at this value only if it is the optimum.
    (unconstrained,) = measure.count_unconstrained(job)
    assert unconstrained["outcome"] == job.judge(job.problem(), solution.x)["outcome"] == "ok"
    # A step is one call. The audit then takes about as many again.
    assert solution.stats.steps <= 2 * unconstrained["calls"]
    assert int(solution.stats.gradient_calls) <= 2.5 * int(solution.stats.steps)
    assert solution.stats.hessian_calls == 0


def bowl(x, factors, target):
    """Its curvature is 1, and up to a thousand along a few directions."""
    return (jnp.sum((factors @ (x - target)) ** 2) + jnp.sum((x - target) ** 2)) / 2


def planted(n, rows, seed):
    """Sparse rows, of which a fifth are equalities, around a known solution."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(8, n)) * np.geomspace(30, 3, 8)[:, None] / n**0.5
    A = sparse.eye_array(rows, n) + 0.5 * sparse.eye_array(rows, n, k=1)
    x, kinds = rng.normal(size=n), np.arange(rows) % 5
    multipliers = np.select([kinds == 0, kinds < 3], [rng.normal(size=rows), rng.random(rows)])
    push = multipliers @ A
    push -= np.linalg.solve(np.eye(8) + factors @ factors.T, factors @ push) @ factors
    upper = A @ x + (kinds >= 3)
    return (factors, x + push), np.where(kinds == 0, upper, -np.inf), upper, x


def solve_planted(seed, dtype, metric="auto", **options):
    """The solution, and the known minimiser and minimum."""
    n, rows = 4000, 3000
    data, lower, upper, x = planted(n, rows, seed)
    solution = ax.minimize(
        bowl,
        np.zeros(n, dtype),
        ax.Linear(lambda x, *_: x[:rows] + 0.5 * x[1 : rows + 1], lower, upper),
        args=data,
        domain=ax.Box(-10, 10),
        solver=ax.RestartedACGD(metric, jacobian="matrix_free"),
        **options,
    )
    return solution, x, float(bowl(x, *data))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), slow(np.float32, 1e-4)])
def test_thousands_of_matrix_free_rows_with_equalities(dtype, tol, seed):
    solution, x, optimum = solve_planted(seed, dtype)
    assert_solved_alone(solution)
    assert solution.value == pytest.approx(optimum, rel=10 * tol)
    # The worst of 4,000 entries varies with the last step, and their mean square does not.
    errors = np.asarray(solution.x) - x
    assert np.mean(errors**2) < tol / 100 and np.abs(errors).max() < 3 * tol**0.5
    # A method that learns no metric needs about √(condition number) · log(1 / tol) steps.
    assert int(solution.stats.steps) < np.sqrt(1000) * np.log(1 / tol) / 2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_over_those_rows_it_needs_under_a_third_of_the_accelerated_methods_calls(dtype):
    for seed in range(2):
        calls = int(solve_planted(seed, dtype)[0].stats.gradient_calls)
        accelerated = solve_planted(seed, dtype, "identity", max_steps=3 * calls)[0]
        assert accelerated.stats.gradient_calls >= 3 * calls


def logistic(w, X, units):
    return jnp.mean(jax.nn.softplus(X @ w)) + 1e-2 * jnp.sum((units * w) ** 2) / 2


def fit(X, units, budget, loss=logistic, **options):
    def spend(w, X, units):
        return jnp.sum((units * w) ** 2) - budget

    return ax.minimize(loss, jnp.zeros_like(units), spend, args=(X, units), **options)


def features(seed=0, n=200):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(400, 5)) @ rng.normal(size=(5, n)) + rng.normal(size=(400, n)) + 0.2


def reference(X, budget):
    """The least loss in the ball, by a search for the multiplier around SciPy's BFGS."""
    gradient = jax.jit(jax.value_and_grad(logistic))

    def at(multiplier):
        units = np.full(X.shape[1], np.sqrt(1 + 200 * multiplier))
        options = {"ftol": 0, "gtol": 1e-12}
        arguments = {"args": (X, units), "jac": True, "method": "L-BFGS-B", "options": options}
        return optimize.minimize(gradient, 0 * units, **arguments).x

    w = at(optimize.brentq(lambda multiplier: np.sum(at(multiplier) ** 2) - budget, 0, 10))
    return float(logistic(w, X, 1.0))


@pytest.mark.slow
def test_units_that_differ_a_millionfold_renew_the_diagonal():
    X, units = features(), 10 ** np.random.default_rng(1).uniform(-3, 3, 200)
    solution = fit(X * units, units, 0.5, solver=SOLVER, max_steps=1000, history=True)
    assert_solved_alone(solution)
    assert solution.value == pytest.approx(reference(X, 0.5), rel=1e-6)
    renewals = int(np.sum(solution.history.restart == ax.Restart.METRIC))
    assert renewals == solution.stats.hessian_calls > 0


@pytest.mark.slow
def test_it_falls_back_on_accelerated_steps_to_show_infeasibility():
    solution = fit(features(), np.ones(200), -0.5, solver=SOLVER, max_steps=1000, history=True)
    assert solution.status == ax.Status.INFEASIBLE
    assert solution.stats.limited_memory_steps > 0 < solution.stats.accelerated_steps


def test_a_projection_takes_accelerated_steps_instead():
    domain = ax.Projection(lambda x: jnp.maximum(x, 0))
    solution = ax.minimize(
        lambda x: jnp.sum((x + 1) ** 2), np.ones(3), domain=domain, solver=SOLVER
    )
    assert solution.success and solution.value == 3
    assert solution.stats.accelerated_steps == solution.stats.steps


def test_exact_steps_are_refused():
    with pytest.raises(ValueError, match="step='exact' does not apply to metric='limited_memory'"):
        fit(features(), np.ones(200), 1.0, solver=ax.RestartedACGD("limited_memory", "exact"))


@pytest.mark.slow
def test_an_oracle_gets_it_by_default():
    X = features()
    solution = fit(X, np.ones(200), 0.5, ax.Oracle(jax.value_and_grad(logistic)))
    assert_solved_alone(solution)
    assert solution.value == pytest.approx(reference(X, 0.5), rel=1e-6)


@pytest.mark.slow
def test_a_batch_has_the_derivatives_that_its_differences_show():
    def total(budget):
        solution = fit(features(), np.ones(200), budget, solver=SOLVER, tol=1e-9)
        return jnp.sum(solution.x), solution

    budgets = 0.5 + 1e-3 * np.array([-1.0, 0.0, 1.0])
    (totals, solutions), slopes = jax.vmap(jax.value_and_grad(total, has_aux=True))(budgets)
    assert_solved_alone(solutions)
    np.testing.assert_allclose(slopes[1], (totals[2] - totals[0]) / 2e-3, rtol=1e-4)


def test_it_exports_for_accelerators():
    def solve(X):
        return fit(X, jnp.ones(200, X.dtype), 0.5, regularizer=ax.L1(0.01), solver=SOLVER).x

    exporter = jax.export.export(jax.jit(solve), platforms=("cuda", "tpu"))
    module = exporter(jax.ShapeDtypeStruct((400, 200), np.float32)).mlir_module()
    assert "callback" not in module and "xf64>" not in module


def fit_on_a_mesh():
    mesh = jax.make_mesh((4,), ("samples",), (AxisType.Auto,))
    X = jax.device_put(features(), NamedSharding(mesh, PartitionSpec("samples")))
    compiled = jax.jit(lambda X: fit(X, np.ones(200), 0.5, solver=SOLVER)).lower(X).compile()
    return jax.device_get(compiled(X)), "f64[400,200]" in compiled.as_text()


@pytest.mark.slow
def test_data_stay_sharded_over_a_mesh(on_four_devices):
    solution, is_gathered = on_four_devices(fit_on_a_mesh)
    assert_solved_alone(solution)
    assert solution.value == pytest.approx(reference(features(), 0.5), rel=1e-6)
    assert not is_gathered
