"""`acgd` points to `constrained` when it is given minibatches, and only then."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, PartitionSpec
from marks import slow
from test_cache import OneStep, distance

import acgdjax as ax

TARGETS = np.random.default_rng(0).normal(size=(14, 2))


class Descent(ax.Solver):
    """Reaches no verdict in these tests, where `OneStep` reaches one at every step."""

    def start(self, problem, x0):
        return ax.State.start(problem, x0)

    def advance(self, problem, state):
        return state.replace(point=state.point - 0.01 * problem.evaluate(state.point).gradient)


def stepper(solver):
    optimizer = ax.optax.acgd(solver=solver)

    def step(pair, target):
        params, state = pair
        updates, state = optimizer.update(
            params, state, params, value_fn=lambda x: distance(x, target)
        )
        return optax.apply_updates(params, updates), state

    return step, (jnp.zeros(2), optimizer.init(jnp.zeros(2)))


def advice(step, pair, targets):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for target in targets:
            pair = jax.block_until_ready(step(pair, target))
    return [each for each in caught if "acgdjax.optax.constrained" in str(each.message)]


@pytest.mark.parametrize(
    ("solver", "wrap"),
    [(Descent(), jax.jit), slow(OneStep(), lambda step: step), slow(None, jax.jit)],
    ids=["single steps", "without jit", "whole solves"],
)
def test_only_data_that_change_at_every_step_are_warned_of(solver, wrap):
    step, pair = stepper(solver)
    step = wrap(step)
    assert not advice(step, pair, TARGETS[[0] * 14])
    assert not advice(step, pair, TARGETS[:5])
    if isinstance(solver, Descent):  # the others take no step when the data repeat
        assert not advice(step, pair, np.repeat(TARGETS, 2, axis=0))
    assert len(advice(step, pair, TARGETS)) == 1


@pytest.mark.slow
def test_a_batch_of_loops_is_warned_of_once():
    step, pair = stepper(Descent())
    pairs = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), pair)
    assert len(advice(jax.jit(jax.vmap(step)), pairs, np.stack([TARGETS, -TARGETS], 1))) == 1


@pytest.mark.slow
def test_no_callback_enters_an_export_a_cached_program_or_one_with_fixed_data(tmp_path):
    step, pair = stepper(Descent())

    def program():
        return jax.jit(lambda target: step(pair, target)[1].count)

    assert "callback" in program().lower(TARGETS[0]).as_text()
    assert "callback" not in jax.jit(lambda: step(pair, TARGETS[0])[1].count).lower().as_text()
    assert jax.export.export(program())(TARGETS[0]).call(TARGETS[0]) == 1
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        text = program().lower(TARGETS[0]).as_text()
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
    assert "callback" not in text


@pytest.mark.slow
def test_each_shard_may_still_have_its_own_data():
    step, pair = stepper(Descent())
    mesh, spec = Mesh(jax.devices()[:1], "own"), PartitionSpec("own")

    def count(targets):
        return step(pair, targets[0])[1].count[None]

    sharded = jax.shard_map(count, mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.jit(sharded)(TARGETS).tolist() == [1]
