"""What is lowered or chosen for an accelerator. None is run: JAX is only said to default to one."""

import collections
import functools
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
from scipy import sparse
from test_export import LIGHT, lower, rounded_products

import acgdjax as ax
from acgdjax._batches import sweep as sweeps
from acgdjax._compile import xla_options
from acgdjax._devices.placement import platform_of
from acgdjax._linalg import dense
from acgdjax._linalg.general import General
from acgdjax._linalg.saddle import Saddle, Shape
from acgdjax._linalg.sparse import Pattern, SparseMatrix, SparseSymmetric

RANDOM = np.random.default_rng(0)
MATRIX = np.float32(RANDOM.normal(size=(3, 3)))
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def committed(array):
    return jax.device_put(array, jax.devices("cpu")[0])


@pytest.fixture
def on_a_tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")


def with_forward_rule():
    @jax.custom_jvp
    def mix(x):
        return jnp.sinh(MATRIX @ x)

    mix.defjvp(lambda xs, ts: (mix(*xs), jnp.cosh(MATRIX @ xs[0]) * (MATRIX @ ts[0])))
    return mix


def with_reverse_rule():
    @jax.custom_vjp
    def mix(x):
        return jnp.sinh(MATRIX @ x)

    mix.defvjp(lambda x: (mix(x), MATRIX @ x), lambda z, pull: ((pull * jnp.cosh(z)) @ MATRIX,))
    return mix


def solved(loss, p):
    return ax.minimize(loss, jnp.zeros_like(p), args=(p,), solver=LIGHT).x


def swept(loss, p):
    return ax.sweep(functools.partial(solved, loss), p[None])


def by_optax(loss, p):
    optimizer = ax.optax.acgd(solver=LIGHT)
    return optimizer.update(p, optimizer.init(p), p, value_fn=loss, p=p)[1][:3]


def by_jaxopt(loss, p):
    solver = ax.jaxopt.ACGD(loss, solver=LIGHT)
    params, state = solver.update(p, solver.init_state(p, p), p)
    return params, state.value


def by_hand(loss, p):
    problem = ax.Problem(loss, args=(p,))
    return LIGHT.step(problem, LIGHT.init(problem, p))


def differentiated(loss, p):
    return jax.grad(lambda p: solved(loss, p)[0])(p)


def differentiated_twice(loss, p):
    return jax.jacrev(jax.jit(functools.partial(differentiated, loss)))(p)


RULES = [with_forward_rule, with_reverse_rule]
USES = [swept, by_optax, by_jaxopt, by_hand, differentiated]


@pytest.mark.parametrize(
    ("use", "rule"),
    [
        *((solved, rule) for rule in RULES),
        *(slow(use, rule) for use in USES for rule in RULES),
        slow(differentiated_twice, with_forward_rule),
    ],
)
def test_a_users_rule_multiplies_at_full_precision(use, rule):
    mix = rule()

    def loss(x, p):
        return jnp.sum(mix(x - p) ** 2)

    assert not rounded_products(lower(functools.partial(use, loss), 3, platforms=["cuda"]))


def test_elimination_on_a_gpu_is_one_square_factorisation_of_all_lanes():
    def factorised(platform):
        solve = jax.vmap(lambda matrix: dense.solve_once(matrix, matrix[0]))
        module = lower(solve, 7, 5, 5, platforms=[platform])
        return re.findall(r"custom_call @\w+getrf.* : \(tensor<(\w+)xf32>", module)

    assert factorised("cuda") == ["7x5x5"] and factorised("cpu") == ["5x6"]


def test_the_square_factorisation_solves_and_refuses_a_small_pivot(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *xs, cpu, default: default(*xs))
    matrix, sides = RANDOM.normal(size=(11, 11)), RANDOM.normal(size=(11, 13))
    matrix[0, 0] = 0
    found = dense.solve_once(matrix, sides)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, sides), atol=1e-10)
    assert np.isnan(dense.solve_once(matrix * 1e-9, sides, 1e-6)).all()


def test_the_platform_is_that_of_committed_inputs_then_of_the_default_device(on_a_tpu):
    assert platform_of([jnp.ones(2), np.ones(2), 1.0]) == "tpu"
    assert platform_of([jnp.ones(2), committed(np.ones(2))]) == "cpu"
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert platform_of() == "cpu"
    seen = []
    jax.vmap(jax.grad(lambda x: seen.append(platform_of(x)) or x))(committed(np.ones(2)))
    assert seen == ["cpu"]


def test_the_compilers_option_follows_each_call(on_a_tpu, monkeypatch):
    monkeypatch.setattr(xla_options, "_options", lambda: {"xla_cpu_no_such_option": True})
    function = xla_options.tuned_jit(lambda x: x + 1)
    assert function(1.0) == 2
    with pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        function(committed(1.0))
    with jax.default_device("cpu"), pytest.raises(jax.errors.JaxRuntimeError):
        function(1.0)


@pytest.fixture
def chunk_size(monkeypatch):
    """The chunk that a sweep chooses, which it then does not run."""
    monkeypatch.setattr(sweeps, "map_from_host", lambda mapper, size, *others: size)
    return ax.sweep


def test_the_chunk_follows_where_the_sweep_runs(on_a_tpu, chunk_size):
    batch, shared, seen = np.ones((5000, 3)), committed(np.ones(3)), []
    assert chunk_size(jnp.sin, batch) == 1024
    assert chunk_size(lambda x: x + shared, batch) == 16
    assert chunk_size(lambda x: seen.append(platform_of(x)) or x, committed(batch)) == 16
    assert seen == ["cpu"]
    with jax.default_device("cpu"):
        assert chunk_size(jnp.sin, batch) == 16


def test_an_accelerators_chunk_counts_each_lanes_arrays_and_not_the_shared(on_a_tpu, chunk_size):
    batch, data = np.ones((2000, 1000), np.float32), jnp.ones((4000, 1000), np.float32)

    def in_a_loop(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(jnp.outer(x, x)) @ x, x)

    assert chunk_size(lambda x: jnp.sum(jnp.sin(data @ x)), batch) == 1024
    assert 2**28 < chunk_size(in_a_loop, batch) * 4 * 1000**2 <= 2**31


@pytest.mark.slow
def test_a_chunk_of_newton_solves_fits_its_budget_by_the_compilers_count(on_a_tpu, chunk_size):
    def solve(p):
        def loss(x):
            return jax.nn.logsumexp(x - p) + x @ x

        return ax.minimize(loss, 0 * p, lambda x: x @ x - 1, solver=ax.RestartedACGD("dense")).x

    batch = np.ones((1024, 1000), np.float32)
    lanes = chunk_size(solve, batch)
    memory = jax.jit(jax.vmap(solve)).lower(batch[:lanes]).compile().memory_analysis()
    assert 2**27 < memory.temp_size_in_bytes < 2**32


def by_scipy():
    return ax.scipy.minimize(lambda x: x @ x, [1.0])


def by_sklearn():
    return ax.sklearn.NeymanPearsonClassifier(0.2).fit(np.eye(4), [0, 1, 0, 1])


@pytest.mark.parametrize(
    ("backend", "expected"), [("tpu", "cpu"), ("METAL", "cpu"), ("gpu", "gpu")]
)
@pytest.mark.parametrize(
    ("adapter", "module"), [(by_scipy, "scipy._bridge"), (by_sklearn, "sklearn._base")]
)
def test_the_adapters_go_where_there_is_float64(adapter, module, backend, expected, monkeypatch):
    def report(*inputs, **options):
        raise InterruptedError(f"{platform_of()} {jnp.result_type(float)}")

    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(f"acgdjax.{module}.minimize", report)
    with jax.enable_x64(False), pytest.raises(InterruptedError, match=f"{expected} float64"):
        adapter()


def test_they_say_so_if_jax_has_no_cpu(on_a_tpu, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda backend: jax.devices("absent"))
    with pytest.raises(RuntimeError, match="float64.*Add cpu to JAX_PLATFORMS"):
        by_scipy()


def tree(n):
    """The differences along the edges of a random tree, which no order makes a band."""
    children, identity = np.arange(1, n), sparse.eye_array(n, format="csr")
    return identity[children] - identity[np.random.default_rng(n).integers(children)]


def smooth_on_tree(x0, n=1400):
    children = np.arange(1, n)
    parents, target = np.random.default_rng(n).integers(children), np.sin(np.arange(n))

    def loss(x):
        return jnp.sum((x - target) ** 2) + 25 * jnp.sum((x[children] - x[parents]) ** 2)

    return ax.minimize(loss, x0, ax.Linear(tree(n), upper=0.01))


@pytest.mark.slow
def test_the_host_factorises_only_for_a_solve_on_the_cpu(on_a_tpu):
    def calls_host(x0):
        return "callback" in str(jax.make_jaxpr(lambda: smooth_on_tree(x0).x)())

    zeros = np.zeros(1400)
    assert not calls_host(zeros) and calls_host(committed(zeros)) and not calls_host(zeros)
    with jax.default_device("cpu"):
        assert calls_host(zeros)


@pytest.fixture
def work(monkeypatch):
    """Counts of what QDLDL does."""
    counts = collections.Counter()

    class Counting(qdldl.Solver):
        def __init__(self, *inputs, **options):
            counts.update(["orderings", "factorisations"])
            super().__init__(*inputs, **options)

        def update(self, *inputs, **options):
            counts.update(["factorisations"])
            super().update(*inputs, **options)

    monkeypatch.setattr(qdldl, "Solver", Counting)
    return counts


ROWS = tree(40).toarray()


def twice_solved():
    """A function of the Hessian's diagonal, which solves twice with one matrix as a step does."""
    patterns = Shape(Pattern.of(np.zeros((40, 40))), Pattern.of(ROWS))
    rows = SparseMatrix(jnp.asarray(ROWS[patterns.rows.rows, patterns.rows.columns]), patterns.rows)
    plan, off = General(patterns), SparseMatrix(jnp.zeros(0), patterns.hessian)

    def solve(diagonal):
        once = plan.factorize(Saddle(SparseSymmetric(diagonal, off), rows), jnp.zeros(()))
        return once(once(diagonal, jnp.zeros(39))[0], jnp.zeros(39))[0]

    return solve


def by_numpy(diagonal):
    matrix = np.diag(diagonal) + ROWS.T @ ROWS
    return np.linalg.solve(matrix, np.linalg.solve(matrix, diagonal))


def test_thirteen_steps_order_once_and_factorise_thirteen_times(work):
    diagonals = RANDOM.uniform(1, 2, (13, 40))
    found = np.asarray(jax.lax.map(twice_solved(), diagonals))
    assert work == {"orderings": 1, "factorisations": 13}
    np.testing.assert_allclose(found, [*map(by_numpy, diagonals)])


@pytest.mark.slow
def test_so_does_a_solve(work):
    solution = jax.device_get(smooth_on_tree(np.zeros(1400)))
    assert solution.success and work["orderings"] == 1
    assert work["factorisations"] <= solution.stats.steps


def test_threads_and_lanes_keep_their_own_factors(work):
    solve, batches = jax.jit(jax.vmap(twice_solved())), RANDOM.uniform(1, 2, (40, 3, 40))
    batches[::2, 0] = np.nan, *np.ones(39)
    batches[1::2, 0] = -1.0
    with ThreadPoolExecutor(4) as pool:
        found = np.array([*pool.map(lambda batch: np.asarray(solve(batch)), batches)])
    assert np.isnan(found[:, 0]).all()
    np.testing.assert_allclose(found[:, 1:], np.apply_along_axis(by_numpy, 2, batches[:, 1:]))
