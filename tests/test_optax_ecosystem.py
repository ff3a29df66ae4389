"""The optax adapter beside Flax NNX, Equinox, Orbax and optax's own combinators."""

import functools
import pickle
import warnings
import zipfile

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import stored_optax
from flax import nnx, serialization
from stored_cases import START, balls, distance
from test_cache import OneStep

import acgdjax as ax

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(20, 3)), RANDOM.normal(size=(20, 1))
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def update(optimizer, loss, pair):
    params, state = pair
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


@pytest.mark.filterwarnings("error:acgd")
@pytest.mark.parametrize("wrap", [nnx.jit, slow(lambda step: step)], ids=["jit", "plain"])
def test_an_nnx_optimizer_trains(wrap):
    model = nnx.Linear(3, 1, param_dtype=jnp.float64, rngs=nnx.Rngs(0))
    sums_to_one = ax.Linear(lambda params: jnp.sum(params["kernel"][...]), 1.0, 1.0)
    optimizer = nnx.Optimizer(model, ax.optax.acgd(sums_to_one), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(X) - Y) ** 2)

    @wrap
    def train(model, optimizer):
        graph = nnx.graphdef(model)
        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    while nnx.as_pure(optimizer.opt_state).running and optimizer.step[...] < 100:
        train(model, optimizer)
    design, row = np.c_[X, np.ones(20)], np.array([[1.0, 1, 1, 0]])
    conditions = np.block([[design.T @ design, row.T], [row, np.zeros((1, 1))]])
    expected = np.linalg.solve(conditions, np.r_[design.T @ Y[:, 0], 1])[:4]
    assert nnx.as_pure(optimizer.opt_state).status == ax.Status.SOLVED
    np.testing.assert_allclose(np.r_[model.kernel[:, 0], model.bias[...]], expected, atol=1e-5)


def exponential(x, shift=0.0):
    return jnp.sum(jnp.exp(x - shift) - 2 * x)


@jax.custom_vjp
def with_own_gradient(x, shift=0.0):
    return exponential(x, shift)


with_own_gradient.defvjp(
    lambda x, shift: (exponential(x, shift), (x, shift)),
    lambda given, pull: (pull * (jnp.exp(given[0] - given[1]) - 2), None),
)


def kinked(x, shift=0.0):
    return jnp.sum(jnp.abs(x - shift - np.log(2)) + x / 2)


# Each is least at shift + log 2, and needs another method than a quadratic does.
OBJECTIVES = [(exponential, 4), (exponential, 3000), (with_own_gradient, 4), (kinked, 4)]


@pytest.mark.parametrize(("loss", "size"), [OBJECTIVES[0], *(slow(*o) for o in OBJECTIVES[1:])])
@pytest.mark.parametrize("is_told", [False, slow(True)])
def test_any_objective_is_solved_in_a_traced_loop_and_again_after_a_change(loss, size, is_told):
    optimizer, params = ax.optax.acgd(domain=ax.Box(-1.0, 1.0)), jnp.zeros(size)

    @jax.jit
    def train(pair, shift):
        def step(loop):
            params, state = loop[1]
            updates, state = optimizer.update(params, state, params, value_fn=loss, shift=shift)
            return False, (optax.apply_updates(params, updates), state)

        return jax.lax.while_loop(lambda loop: loop[0] | loop[1][1].running, step, (True, pair))[1]

    told = {"value_fn": loss, "shift": 0.0} if is_told else {}
    pair = train((params, optimizer.init(params, **told)), 0.0)
    assert pair[1].count > 1 if is_told else pair[1].count == 1
    assert train(pair, 0.0)[1].count == pair[1].count
    for shift in (0.0, -1.0, 1.0):
        pair = train(pair, shift)
        assert pair[1].status == ax.Status.SOLVED
        np.testing.assert_allclose(pair[0], min(shift + np.log(2), 1), atol=1e-3)


def test_parameters_of_other_shapes_are_refused():
    optimizer = ax.optax.acgd(solver=OneStep())
    with pytest.raises(ValueError, match=r"shapes \[\(4,\)\], but got \[\(2, 2\)\]"):
        update(optimizer, jnp.sum, (jnp.ones((2, 2)), optimizer.init(START)))


OPTIONS = {
    "nothing": {},
    "domain": {"domain": ax.Simplex()},
    "regularizer": {"regularizer": ax.L1(0.1)},
    "rows": {"constraints": balls},
    "linear rows": {"constraints": ax.Linear(np.ones((1, 4)), 1.0, 1.0)},
    "limited memory": {"solver": ax.RestartedACGD("limited_memory")},
    "paper": {"solver": ax.AdaptiveACGDS(), "domain": ax.Box(0.0, 1.0)},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_no_state_holds_an_empty_array(name):
    state = jax.eval_shape(ax.optax.acgd(**OPTIONS[name]).init, START)
    assert all(leaf.size for leaf in jax.tree.leaves((state, serialization.to_state_dict(state))))


@functools.cache
def trainer(name):
    step = functools.partial(stored_optax.step, stored_optax.CASES[name][0])
    return jax.jit(functools.partial(jax.lax.while_loop, lambda pair: pair[1].running, step))


def assert_goes_on(name, pair):
    params, state = trainer(name)(pair)
    assert state.status == ax.Status.SOLVED and state.count > pair[1].count
    np.testing.assert_allclose(params, stored_optax.CASES[name][1], atol=1e-5)


def released(name, kind):
    with zipfile.ZipFile(stored_optax.ARCHIVE) as archive:
        content = archive.read(f"{name}.{kind}")
    if kind == "flax":
        return serialization.from_bytes((START, stored_optax.CASES[name][0].init(START)), content)
    loaded = pickle.loads(content)
    if kind == "batch":
        return jax.tree.map(lambda leaf: leaf[1], loaded)
    return loaded[1].unflatten(loaded[0]) if kind == "flattened" else loaded


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pickle", "flax", "batch", slow("flattened")])
@pytest.mark.parametrize("name", ["domain", slow("rows")])
def test_a_state_of_the_last_release_goes_on(name, kind):
    pair = released(name, kind)
    assert pair[1].count == 1
    assert_goes_on(name, pair)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["domain", slow("rows")])
def test_a_round_trip_through_orbax(name, tmp_path):
    optimizer = stored_optax.CASES[name][0]
    # A ball has another method than it had in that release, and Orbax restores only the same form.
    fresh = name == "domain" and stored_optax.step(optimizer, (START, optimizer.init(START)))
    pair = jax.tree.map(jnp.asarray, fresh or released(name, "pickle"))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", pair)
        checkpointer.wait_until_finished()
        blank = jnp.asarray(START), optimizer.init(START)
        restored = checkpointer.restore(tmp_path / "state", blank)
    chex.assert_trees_all_equal(restored, pair)
    assert_goes_on(name, restored)


def traced(function, *inputs):
    return jax.eval_shape(function, *inputs)


def plainly(function, *inputs):
    return function(*inputs)


def batched(function, *inputs):
    return jax.vmap(function)(*jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), inputs))


@pytest.mark.parametrize("run", [traced, plainly, slow(batched)])
@pytest.mark.parametrize("first", [optax.add_decayed_weights(10.0), optax.clip(1e-3)])
def test_a_chain_that_changes_the_gradient_is_warned_of(first, run):
    optimizer, params = optax.chain(first, ax.optax.acgd(solver=OneStep())), jnp.ones(4)
    with pytest.warns(UserWarning, match="no effect.*SquaredL2"):
        run(functools.partial(update, optimizer, distance), (params, optimizer.init(params)))


def test_a_plain_update_notices_that_without_grad_too():
    optimizer = optax.chain(optax.add_decayed_weights(10.0), ax.optax.acgd(solver=OneStep()))
    params = jnp.ones(4)
    with pytest.warns(UserWarning, match="no effect"):
        grad = jax.grad(distance)(params)
        optimizer.update(grad, optimizer.init(params), params, value_fn=distance)


@pytest.mark.parametrize("run", [traced, plainly, slow(batched)])
def test_the_gradient_itself_is_not_warned_of(run):
    optimizer = optax.chain(optax.identity(), ax.optax.acgd(solver=OneStep()))
    params = jnp.ones(4)
    state, grad = optimizer.init(params), jax.grad(distance)(params)

    def call(updates, grad=None):
        return optimizer.update(updates, state, params, grad=grad, value_fn=distance)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(functools.partial(update, optimizer, distance), (params, state))
        run(call, grad, grad + 0)
        run(call, grad)


@pytest.mark.slow
def test_the_remedy_for_weight_decay_rests_where_descent_with_decay_does():
    def last(optimizer):
        step = functools.partial(update, optimizer, distance)
        first = jnp.ones(4), optimizer.init(jnp.ones(4))
        return jax.lax.fori_loop(0, 200, lambda _, pair: step(pair), first)[0]

    descent = optax.chain(optax.add_decayed_weights(10.0), optax.sgd(0.03))
    remedy = ax.optax.acgd(regularizer=ax.SquaredL2(10.0))
    np.testing.assert_allclose(last(remedy), last(descent), atol=1e-5)


PARTS = {"w": jnp.zeros(3), "b": jnp.zeros(())}


def misfit(params):
    return jnp.mean((X @ params["w"] + params["b"] - Y[:, 0]) ** 2)


def partitioned(*constraints):
    optimizers = {"own": ax.optax.acgd(*constraints), "rest": optax.sgd(0.3)}
    return optax.partition(optimizers, {"w": "own", "b": "rest"})


def test_a_partition_names_the_parameter_that_it_hides():
    remedy = r"optax.partition.*params\['b'\] is a MaskedNode.*value_fn=lambda own"
    optimizer = partitioned()
    with pytest.raises(TypeError, match=remedy):
        traced(lambda params: update(optimizer, misfit, (params, optimizer.init(params))), PARTS)
    with pytest.raises(TypeError, match=remedy):
        partitioned(misfit).init(PARTS)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:acgd")
def test_the_remedy_for_a_partition_reaches_the_least_squares_fit():
    optimizer = partitioned()

    def step(_, pair):
        params, state = pair
        grad = jax.grad(misfit)(params)
        updates, state = optimizer.update(
            grad, state, params, grad=grad, value_fn=lambda own: misfit({**params, "w": own["w"]})
        )
        return optax.apply_updates(params, updates), state

    params, _ = jax.lax.fori_loop(0, 500, step, (PARTS, optimizer.init(PARTS)))
    expected = np.linalg.lstsq(np.c_[X, np.ones(20)], Y[:, 0])[0]
    np.testing.assert_allclose(np.r_[params["w"], params["b"]], expected, atol=1e-4)


def perceptron():
    return eqx.nn.MLP(3, 1, width_size=2, depth=0, key=jax.random.key(0))


def test_an_equinox_model_is_told_to_leave_its_functions_behind():
    with pytest.raises(TypeError, match=r"x0\.activation.*eqx\.partition"):
        ax.minimize(lambda model: jnp.sum(model(X[0])), perceptron())
    with pytest.raises(TypeError, match=r"params\.activation.*eqx\.partition"):
        ax.optax.acgd().init(perceptron())


@pytest.mark.slow
def test_the_remedy_for_an_equinox_model_reaches_the_least_squares_fit():
    params, static = eqx.partition(perceptron(), eqx.is_inexact_array)
    solution = ax.minimize(
        lambda params: jnp.sum((jax.vmap(eqx.combine(params, static))(X) - Y) ** 2), params
    )
    expected = np.linalg.lstsq(np.c_[X, np.ones(20)], Y[:, 0])[1]
    assert solution.success and solution.value == pytest.approx(expected.item(), rel=1e-6)
