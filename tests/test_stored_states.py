"""A state that was pickled in mid-solve resumes, even if it predates some fields of the carry."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import acgdjax as ax

# How many fields each of these records had when it was first released.
FIRST_FIELDS = {"Scales": 3, "Memory": 12}


def as_first_released(state):
    """The leaves and structure of `state` without the later fields."""
    structure = jax.tree.structure(state)
    if structure.node_data() is None:
        return [state], structure
    children = jax.tree_util.flatten_one_level(state)[0]
    kept = [as_first_released(each) for each in children][: FIRST_FIELDS.get(type(state).__name__)]
    structure = structure.from_node_data_and_children(
        jax.tree_util.default_registry, structure.node_data(), [part for _, part in kept]
    )
    return [leaf for leaves, _ in kept for leaf in leaves], structure


def drop_later_fields(record):
    for name in list(vars(record))[FIRST_FIELDS[type(record).__name__] :]:
        del vars(record)[name]


def distance(x):
    """Its gradient balances that of the unit ball where every entry is 1/√n."""
    weights = jnp.linspace(1, 9, x.size)
    return weights @ (x - (1 + 1 / weights) / x.size**0.5) ** 2


def balls(x):
    return x @ x - jnp.arange(1.0, 21)


@pytest.mark.parametrize("n", [4, 600], ids=["dense steps", "first-order steps"])
def test_a_solver_state_resumes(n):
    solver, problem = ax.RestartedACGD(), ax.Problem(distance, balls)
    step = jax.jit(lambda state: solver.step(problem, state))
    state = step(step(step(solver.init(problem, jnp.zeros(n)))))
    assert state.error > 1e-6
    drop_later_fields(state.carry.scales)
    drop_later_fields(state.carry)

    state = pickle.loads(pickle.dumps(state))
    while state.error > 1e-6 and state.stats.steps < 200:
        state = step(state)
    np.testing.assert_allclose(state.x, n**-0.5, rtol=1e-5)


def test_a_record_that_never_grew_refuses_too_few_fields():
    box, leaf = jax.tree.structure(ax.Box(0.0, 1.0)), jax.tree.structure(0.0)
    short = box.from_node_data_and_children(jax.tree_util.default_registry, box.node_data(), [leaf])
    with pytest.raises(ValueError, match="shorter"):
        short.unflatten([0.0])


def test_an_optax_state_resumes():
    optimizer = ax.optax.acgd(balls)

    @jax.jit
    def step(pair):
        params, state = pair
        updates, state = optimizer.update(params, state, params, value_fn=distance)
        return optax.apply_updates(params, updates), state

    params, state = step(step((jnp.zeros(4), optimizer.init(jnp.zeros(4)))))
    inner = state.memory.unpack()
    leaves, structure = as_first_released(inner.replace(carry=inner.carry.carry))
    assert state.running and len(leaves) < len(state.memory.leaves)
    state = state._replace(memory=state.memory.replace(leaves=leaves, structure=structure))

    pair = pickle.loads(pickle.dumps((params, state)))
    params, state = jax.lax.while_loop(lambda pair: pair[1].running, step, pair)
    assert state.status == ax.Status.SOLVED
    np.testing.assert_allclose(params, 0.5, rtol=1e-5)
