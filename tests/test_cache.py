"""A plain call answers the problem as it stands, and compiles only when its code is new."""

import contextlib
import dataclasses
import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax import lax
from scipy import sparse

import acgdjax as ax

LIGHT = ax.RestartedACGD(metric="identity", step="sliding")
FIRST, SECOND = (2.0, 1.0), (-1.0, 3.0)


class OneStep(ax.Solver):
    """From zero, one proximal gradient step, which is exact for `distance`. It compiles quickly.

    It reports the rows there as the multipliers.
    """

    def start(self, problem, x0):
        return ax.State.start(problem, x0)

    def advance(self, problem, state):
        point = problem.prox(state.point - problem.evaluate(state.point).gradient / 2, 0.5)
        rows, value = problem.rows(point), problem.value(point)
        return state.replace(point=point, value=value, multipliers=rows, error=jnp.zeros(()))


def step(objective, constraints=(), **options):
    return ax.minimize(objective, np.zeros(2), constraints, **{"solver": OneStep()} | options)


def counting():
    """A solver that refuses to be traced, and so compiled, a second time."""
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def note(x0):
        return x0

    class Counted(OneStep):
        def start(self, problem, x0):
            return super().start(problem, note(x0))

    return Counted()


@contextlib.contextmanager
def logging_compilations():
    """On all threads, unlike `jax.log_compiles`: a sweep compiles on one of its own."""
    jax.config.update("jax_log_compiles", True)
    try:
        yield
    finally:
        jax.config.update("jax_log_compiles", False)


def distance(x, p):
    return jnp.sum((x - p) ** 2)


@dataclasses.dataclass
class Model:
    p: np.ndarray

    def loss(self, x):
        return distance(x, self.p)

    __call__ = loss


def with_forward_rule(target):
    """Only the rule reads the target."""
    function = jax.custom_jvp(lambda x: x @ x)
    function.defjvp(lambda xs, ts: (function(*xs), 2 * (xs[0] - target()) @ ts[0]))
    return function


def with_reverse_rule(target):
    function = jax.custom_vjp(lambda x: x @ x)
    function.defvjp(lambda x: (function(x), x), lambda x, bar: (2 * bar * (x - target()),))
    return function


def in_scan(function):
    return lambda x: lax.scan(lambda total, _: (total + function(x), None), 0.0, length=1)[0]


def on_host(p):
    return ax.Oracle(lambda x: (np.sum((x - p) ** 2), 2 * (x - p)), host=True)


def through_callback(p):
    return ax.Oracle(lambda x: (x @ x, jax.pure_callback(lambda x: 2 * (x - p), x, x)))


def in_a_global(p):
    scope = {"distance": distance, "p": p}
    exec("def objective(x): return distance(x, p)", scope)
    return scope["objective"]


def in_a_dict(p):
    data = {"p": p}
    return lambda x: distance(x, data["p"])


def near_origin(x):
    return x @ x


# Each gives the arguments of `step` for which the answer is the array p.
AS_INPUTS = {
    "closure": lambda p: {"objective": lambda x: distance(x, p)},
    "scalars": lambda p: {
        "objective": lambda x: (x[0] - float(p[0])) ** 2 + (x[1] - int(p[1])) ** 2
    },
    "global": lambda p: {"objective": in_a_global(p)},
    "dict": lambda p: {"objective": in_a_dict(p)},
    "method": lambda p: {"objective": Model(p).loss},
    "callable object": lambda p: {"objective": Model(p)},
    "dataclass in args": lambda p: {"objective": lambda x, m: m.loss(x), "args": (Model(p),)},
    "Series in args": lambda p: {"objective": distance, "args": (pd.Series(p, copy=False),)},
    "jit": lambda p: {"objective": jax.jit(lambda x: distance(x, p.copy()))},
    "nested jit": lambda p: {"objective": lambda x: jax.jit(lambda x: distance(x, p))(x)},
    "scan": lambda p: {"objective": in_scan(lambda x: distance(x, p))},
    "cond": lambda p: {"objective": lambda x: lax.cond(x[0] < 9, lambda: distance(x, p), x.sum)},
    "oracle": lambda p: {"objective": ax.Oracle(lambda x: (distance(x, p), 2 * (x - p)))},
    "host oracle": lambda p: {"objective": on_host(p)},
    "projection": lambda p: {
        "objective": near_origin,
        "domain": ax.Projection(lambda x: p + 0 * x),
    },
    "prox": lambda p: {
        "objective": near_origin,
        "regularizer": ax.Prox(jnp.sum, lambda x, step: p + 0 * x),
    },
    "Series as bounds": lambda p: {
        "objective": near_origin,
        "domain": ax.Box(*[pd.Series(p, copy=False)] * 2),
    },
}
AS_CODE = {
    "forward rule": lambda p: {"objective": with_forward_rule(lambda: p)},
    "scalars in a forward rule": lambda p: {
        "objective": with_forward_rule(lambda: jnp.stack([float(p[0]), float(p[1])]))
    },
    "reverse rule": lambda p: {"objective": with_reverse_rule(lambda: p)},
    "rule in a scan": lambda p: {"objective": in_scan(with_forward_rule(lambda: p))},
    "jit in a scan": lambda p: {"objective": in_scan(jax.jit(lambda x: distance(x, p)))},
    "callback": lambda p: {"objective": through_callback(p)},
}


@pytest.mark.parametrize("place", AS_INPUTS)
def test_data_are_read_at_every_call_and_compile_nothing(place):
    p, solver = np.array(FIRST), counting()
    problem = AS_INPUTS[place](p)
    np.testing.assert_allclose(step(**problem, solver=solver).x, FIRST)
    p[:] = SECOND
    np.testing.assert_allclose(step(**problem, solver=solver).x, SECOND)
    np.testing.assert_allclose(step(**AS_INPUTS[place](np.array(FIRST)), solver=solver).x, FIRST)


@pytest.mark.parametrize("place", AS_CODE)
def test_data_that_are_compiled_in_are_never_stale(place):
    p, solver = np.array(FIRST), counting()
    problem = AS_CODE[place](p)
    for each in (problem, AS_CODE[place](p)):
        np.testing.assert_allclose(step(**each, solver=solver).x, FIRST)
    step(**problem)
    p[:] = SECOND
    np.testing.assert_allclose(step(**problem).x, SECOND)


def test_a_program_is_not_lent_once_the_data_in_its_rule_have_changed():
    p = np.array(FIRST)
    step(with_reverse_rule(lambda: p))
    p[:] = SECOND
    other = with_reverse_rule(lambda: np.array(FIRST))
    # `vmap` goes through the cached program again.
    found = jax.vmap(lambda tol: step(other, tol=tol).x)(np.ones(1))
    np.testing.assert_allclose([step(other).x, found[0]], [FIRST, FIRST])


def test_the_nearest_point_of_a_disc_follows_its_target():
    series, model, p = pd.Series(FIRST), Model(np.array(FIRST)), np.array(FIRST)

    def solve(objective, *args):
        return ax.minimize(objective, np.zeros(2), lambda x, *_: x @ x - 1, args=args, solver=LIGHT)

    for target in (FIRST, SECOND):
        series.iloc[:], model.p, p[:] = target, np.array(target), target
        for solution in (
            solve(distance, series),
            solve(lambda x, model: model.loss(x), model),
            solve(model.loss),
            solve(lambda x: distance(x, p)),
        ):
            assert solution.success
            np.testing.assert_allclose(solution.x, target / np.linalg.norm(target), atol=1e-5)


def test_constraints_are_read_at_every_call():
    shift, matrix, frame = np.zeros(1), sparse.csr_array([[1.0, 0.0]]), pd.DataFrame([[1, 0]])
    rows = [
        lambda x: x[:1] + shift,
        ax.Linear(lambda x: x[:1] + shift),
        ax.ForEach(lambda x, row: row @ x + shift[0], np.eye(2)[:1]),
        ax.Linear(matrix),
        ax.Linear(frame),
    ]
    solver = counting()
    np.testing.assert_allclose(step(Model(np.array(FIRST)), rows, solver=solver).multipliers, 2)
    shift[0], matrix.data[0], frame[0] = 4, 3, [3]
    np.testing.assert_allclose(step(Model(np.array(FIRST)), rows, solver=solver).multipliers, 6)


def test_a_host_oracle_may_gain_rows():
    cuts = [[1.0, 0.0]]
    oracle = ax.Oracle(lambda x: (np.array(cuts) @ x, np.array(cuts)), host=True)
    np.testing.assert_allclose(step(Model(np.array(FIRST)), oracle).multipliers, [2])
    cuts.append([0.0, 1.0])
    np.testing.assert_allclose(step(Model(np.array(FIRST)), oracle).multipliers, FIRST)


def test_common_functions_in_new_lambdas_compile_once():
    def make(weight):
        def objective(x):
            soft = jax.nn.softplus(x) + jax.nn.relu(x + 1) + jnp.logaddexp(x, weight)
            robust = optax.huber_loss(x - 3) + jax.checkpoint(jnp.sin)(x)
            inner = jax.jit(lambda x: jnp.linalg.solve(jnp.eye(2), x).at[0].mul(2.0))(x)
            return weight * jnp.sum(soft + robust + inner) + jax.nn.logsumexp(x)

        return objective

    solver = counting()
    for weight in (1.0, 0.5):
        expected = -jax.grad(make(weight))(jnp.zeros(2)) / 2
        np.testing.assert_allclose(step(make(weight), solver=solver).x, expected)


def test_code_that_differs_in_a_detail_is_not_confused():
    variants = [
        lambda x: jnp.sum((x + 1) ** 2),
        lambda x: jnp.sum((x + 1) ** 3),
        lambda x: jnp.sum((x + 1) ** 2.5),
        lambda x: jnp.sum((x + 1) ** 3.5),
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        in_scan(lambda x: 2.0 * x[0]),
        in_scan(lambda x: 3.0 * x[0]),
    ]
    for each in variants:
        np.testing.assert_allclose(step(each).x, -jax.grad(each)(jnp.zeros(2)) / 2)


def test_each_function_is_traced_once_in_a_call():
    chex.clear_trace_counter()
    objective = chex.assert_max_traces(n=2)(lambda x: jnp.sum(jnp.cosh(x)))
    step(objective)
    step(objective)
    with pytest.raises(AssertionError, match="traced"):
        step(objective)


def test_a_setting_that_affects_tracing_is_part_of_the_key():
    class Drawing(OneStep):
        def finish(self, problem, state):
            return state.replace(value=jax.random.uniform(jax.random.key(0), (2,))[0])

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            expected = jax.random.uniform(jax.random.key(0), (2,))[0]
            assert step(near_origin, solver=Drawing()).value == expected


def test_the_options_of_a_plain_solver_object_are_read_at_every_call():
    class Constant:
        def init(self, problem, x0):
            return ax.State.start(problem, x0)

        def step(self, problem, state):
            return state.replace(point=state.point + self.move, error=jnp.zeros(()))

    solver = Constant()
    for solver.move in (1.0, 2.0):
        np.testing.assert_allclose(step(near_origin, solver=solver).x, solver.move)


def test_derivatives_and_batches_use_the_present_data():
    p = np.array(FIRST)

    def nearest(scale):
        return step(lambda x: distance(x, scale * p)).x

    for p[:] in (FIRST, SECOND):
        np.testing.assert_allclose(jax.jacfwd(nearest)(1.0), p, atol=1e-8)
        np.testing.assert_allclose(jax.vmap(nearest)(np.ones(1)), [p])


def test_a_sweep_reads_its_data_at_every_call_and_compiles_once(caplog):
    p = np.array(FIRST)

    def solve_all(shift):
        return ax.sweep(lambda s: step(lambda x: distance(x, s * p + shift)).x, np.ones(2))

    np.testing.assert_allclose(solve_all(0.0), [FIRST] * 2)
    p[:] = SECOND
    with logging_compilations():
        np.testing.assert_allclose(solve_all(1.0), [p + 1] * 2)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_the_cache_keeps_no_data_alive(convert):
    data = convert(np.ones((1000, 2)))
    alive = weakref.ref(data)
    step(lambda x, data=data: jnp.sum(jax.nn.relu(data @ x + 1) ** 2))
    ax.sweep(lambda x, data=data: data @ x, np.ones((1, 2)))
    del data
    gc.collect()
    assert alive() is None


def test_a_call_is_over_before_its_numpy_data_can_change():
    data = np.ones((2000, 2000))
    assert step(lambda x: jnp.sum(jnp.tanh(data * x[0]))).x.is_ready()
