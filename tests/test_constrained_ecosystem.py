"""`ax.optax.constrained` beside optax's combinators, Flax, Equinox, Orbax and meshes."""

import functools
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen, nnx, serialization
from flax.training.train_state import TrainState
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from marks import slow

import acgdjax as ax

STEPS, LIMIT = 1500, 0.5
# Labels are 1 + the first input. With a mean forecast of at most 0.5, only the bias gives way.
INPUTS = np.random.default_rng(0).normal(size=(STEPS, 32, 2)).astype(np.float32)
ANSWER = [1.0, 0.0, LIMIT]
START = {"w": np.zeros(2, np.float32), "b": np.zeros((), np.float32)}


def adam(steps=STEPS):
    return optax.adam(optax.cosine_decay_schedule(0.03, steps, 0.01))


def loss_and_row(forecasts, X):
    forecasts = forecasts.reshape(-1).astype(X.dtype)
    return jnp.mean((forecasts - 1 - X[:, 0]) ** 2), jnp.mean(forecasts) - LIMIT


def linear(params, X):
    return loss_and_row(X.astype(params["w"].dtype) @ params["w"] + params["b"], X)


def step(optimizer, pair, X, one_pass=False, evaluate=linear):
    (params, state), both = pair, functools.partial(evaluate, X=X)
    if one_pass:
        grads = jax.grad(lambda own: ax.optax.lagrangian(*both(own), state))(params)
        form = {"loss_and_constraint_fn": both, "rows": both(params)[1]}
    else:
        grads = jax.grad(lambda own: both(own)[0])(params)
        form = {"constraint_fn": lambda own: both(own)[1]}
    updates, state = optimizer.update(grads, state, params, **form)
    return optax.apply_updates(params, updates), state


def loop(advance, first, inputs=INPUTS):
    return jax.lax.scan(lambda carry, X: (advance(carry, X), None), first, inputs)[0]


def assert_answer(weights, bias, tolerance=0.03):
    found = np.hstack([np.ravel(weights), np.ravel(bias)]).astype(float)
    np.testing.assert_allclose(found, ANSWER, atol=tolerance)


def limited(inner):
    return ax.optax.constrained(inner, 1)


COMBINED = {
    "chain inside": lambda: limited(optax.chain(optax.clip_by_global_norm(1.0), adam())),
    "chain outside": lambda: optax.chain(optax.zero_nans(), limited(adam()), optax.ema(0.5)),
    "MultiSteps inside": lambda: limited(optax.MultiSteps(adam(STEPS // 3), 3)),
    "MultiSteps outside": lambda: optax.MultiSteps(limited(adam(STEPS // 2)), 2),
    "injected": lambda: optax.inject_hyperparams(lambda rate: limited(optax.adam(rate)))(
        optax.warmup_cosine_decay_schedule(0.0, 0.03, 100, STEPS)
    ),
}


@pytest.mark.parametrize(
    ("name", "one_pass"),
    [("chain outside", True), slow("MultiSteps inside", False)]
    + [slow(name, False) for name in ("chain inside", "MultiSteps outside", "injected")]
    + [slow("MultiSteps outside", True)],
)
def test_combinators(name, one_pass):
    optimizer = COMBINED[name]()
    advance = functools.partial(step, optimizer, one_pass=one_pass)
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):  # as optax needs
        params, state = loop(advance, (START, optimizer.init(START)))
    assert_answer(params["w"], params["b"])
    assert optax.tree.get(state, "ConstrainedState").multipliers == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("one_pass", [False, True])
@pytest.mark.slow
def test_bfloat16_parameters_keep_their_type(one_pass):
    optimizer, params = limited(adam()), optax.tree.cast(START, jnp.bfloat16)
    advance = functools.partial(step, optimizer, one_pass=one_pass)
    params, state = loop(advance, (params, optimizer.init(params)))
    assert params["w"].dtype == jnp.bfloat16 and state.multipliers.dtype == jnp.float32
    assert_answer(params["w"], params["b"], 0.06)


@pytest.mark.parametrize("one_pass", [False, True])
@pytest.mark.slow
def test_an_nnx_optimizer(one_pass):
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    graph, trainer = nnx.graphdef(model), nnx.Optimizer(model, limited(adam()), wrt=nnx.Param)

    @nnx.jit
    @nnx.scan(in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
    def train(pair, X):
        model, trainer = pair

        def both(params):
            return loss_and_row(nnx.merge(graph, params)(X), X)

        def objective(model):
            loss, row = loss_and_row(model(X), X)
            return ax.optax.lagrangian(loss, row, trainer.opt_state) if one_pass else loss, row

        grads, row = nnx.grad(objective, has_aux=True)(model)
        if one_pass:
            trainer.update(model, grads, loss_and_constraint_fn=both, rows=row)
        else:
            trainer.update(model, grads, constraint_fn=lambda params: both(params)[1])
        return pair

    train((model, trainer), INPUTS)
    assert_answer(model.kernel[...], model.bias[...])
    assert abs(trainer.opt_state.mean[0]) < 3 * trainer.opt_state.standard_error[0] < 0.1


@pytest.mark.slow
def test_a_train_state():
    model = linen.Dense(1)
    params = model.init(jax.random.key(0), INPUTS[0])

    def advance(train, X):
        def evaluate(params, X):
            return loss_and_row(train.apply_fn(params, X), X)

        params, state = step(train.tx, (train.params, train.opt_state), X, evaluate=evaluate)
        return train.replace(step=train.step + 1, params=params, opt_state=state)

    train = loop(
        advance, TrainState.create(apply_fn=model.apply, params=params, tx=limited(adam()))
    )
    assert_answer(train.params["params"]["kernel"], train.params["params"]["bias"])


@pytest.mark.slow
def test_an_equinox_model_with_its_functions_among_the_leaves():
    model = eqx.nn.MLP(2, 1, width_size=2, depth=0, dtype=jnp.float32, key=jax.random.key(0))
    optimizer = limited(adam())
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def advance(model, state, X):
        def both(model):
            return loss_and_row(jax.vmap(model)(X), X)

        grads = eqx.filter_grad(lambda model: both(model)[0])(model)
        updates, state = optimizer.update(grads, state, model, constraint_fn=lambda m: both(m)[1])
        return eqx.apply_updates(model, updates), state

    for X in INPUTS:
        model, state = advance(model, state, X)
    assert_answer(model.layers[0].weight, model.layers[0].bias)


@pytest.mark.slow
def test_checkpoints_resume_exactly(tmp_path):
    optimizer = limited(adam())
    blank = jax.tree.map(jnp.asarray, (START, optimizer.init(START)))
    train = jax.jit(functools.partial(loop, functools.partial(step, optimizer)))
    pair = train(blank, INPUTS[:50])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", pair)
        checkpointer.wait_until_finished()
        by_orbax = checkpointer.restore(tmp_path / "state", blank)
    by_flax = serialization.from_bytes(blank, serialization.to_bytes(pair))
    assert b"optax._constrained" not in pickle.dumps(pair)
    assert [part.shape for part in pair[1].memory] == [(16, 1), (10,)], "Old states will not fit."
    for restored in (by_orbax, by_flax, pickle.loads(pickle.dumps(pair))):
        chex.assert_trees_all_equal(train(restored, INPUTS[50:100]), train(pair, INPUTS[50:100]))


@pytest.mark.slow
def test_steps_without_jit_are_the_same():
    optimizer = limited(adam())
    advance, pair = functools.partial(step, optimizer), (START, optimizer.init(START))
    expected = loop(advance, pair, INPUTS[:5])
    chex.assert_trees_all_close(functools.reduce(advance, INPUTS[:5], pair), expected, rtol=1e-3)


def on_a_mesh(kind):
    """Runs in a child process, in float64. Six rows take the random probes."""
    params, inputs = optax.tree.cast(START, float), INPUTS[:70].astype(float)
    optimizer = ax.optax.constrained(adam(), 6)

    def evaluate(params, X):
        loss, row = linear(params, X)
        return loss, row + 0.1 * jnp.arange(6.0) * jnp.mean(X @ params["w"] * X[:, 0])

    def train(inputs, evaluate=evaluate):
        advance = functools.partial(step, optimizer, one_pass=kind == "explicit", evaluate=evaluate)
        return loop(advance, (params, optimizer.init(params)), inputs)

    expected, spec = jax.jit(train)(inputs), PartitionSpec(None, "batch")
    mesh = jax.make_mesh((4,), ("batch",)) if kind == "explicit" else Mesh(jax.devices(), "batch")
    if kind == "shard_map":
        averaged = functools.partial(
            train, evaluate=lambda p, X: jax.lax.pmean(evaluate(p, X), "batch")
        )
        train = jax.shard_map(averaged, mesh=mesh, in_specs=spec, out_specs=PartitionSpec())
    with jax.set_mesh(mesh):
        found = jax.jit(train)(jax.device_put(inputs, NamedSharding(mesh, spec)))
    return jax.device_get((found, expected))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["automatic", "explicit", "shard_map"])
def test_batches_sharded_over_a_mesh_give_the_steps_of_one_device(kind, on_four_devices):
    chex.assert_trees_all_close(*on_four_devices(on_a_mesh, kind), rtol=1e-6, atol=1e-9)
