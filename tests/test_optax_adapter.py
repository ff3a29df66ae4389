"""The optax adapter on the nearest point of a disc."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from test_cache import OneStep, distance

import acgdjax as ax

START = {"a": jnp.float64(5.0), "b": jnp.array([-3.0])}
TARGET = jnp.array([2.0, 1.0])
TRACES = []


def loss(params, target=TARGET):
    TRACES.append(isinstance(params["a"], jax.core.Tracer))
    return (params["a"] - target[0]) ** 2 + (params["b"][0] - target[1]) ** 2


def disc(params):
    return params["a"] ** 2 + params["b"][0] ** 2 - 1


OPTIMIZER = ax.optax.acgd(disc, domain={"a": None, "b": ax.NonNegative()})


@jax.jit
def step(params, state, target):
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state, target=target)
    updates, state = OPTIMIZER.update(
        grad, state, params, value=value, grad=grad, value_fn=loss, target=target, unrelated=1
    )
    return optax.apply_updates(params, updates), state


def train(target, params=START, state=None):
    params, state = step(params, state or OPTIMIZER.init(START), target)
    while state.running and state.count < 200:
        params, state = step(params, state, target)
    return params, state


def test_a_training_loop_reaches_the_closed_form_and_then_rests():
    assert isinstance(OPTIMIZER, optax.GradientTransformationExtraArgs)
    params, state = train(TARGET)
    assert state.status == ax.Status.SOLVED and state.error <= 1e-6
    np.testing.assert_allclose([params["a"], *params["b"]], TARGET / 5**0.5, atol=1e-6)
    assert state.multipliers == pytest.approx(5**0.5 - 1, rel=1e-5)
    assert optax.tree.get(state, "value") == pytest.approx(float(loss(params)))
    assert optax.tree.get(state, "grad")["a"] == pytest.approx(2 * (float(params["a"]) - 2))
    later, rested = step(params, state, TARGET)
    assert later == params and rested.count == state.count


def test_new_data_trace_nothing_and_the_domain_holds():
    train(TARGET)
    TRACES.clear()
    params, _ = train(jnp.array([2.0, -1.0]))
    assert params["a"] == pytest.approx(1) and params["b"][0] == 0 and not TRACES


def assert_nearest(params, state, target):
    assert state.status == ax.Status.SOLVED
    expected = target / max(1, np.linalg.norm(target))
    np.testing.assert_allclose([params["a"], *params["b"]], expected, atol=1e-5)


def test_other_data_after_a_verdict_are_solved_for():
    params, state = train(TARGET)
    # The first target is as far from the answer as the last one was, so only the gradient shows it.
    mirrored = jnp.array([2 / 5**0.5, 1 / 5**0.5 + 5**0.5 - 1])
    for target in (mirrored, jnp.array([0.1, 0.2]), jnp.array([0.1, 0.2001]), TARGET):
        before = state.count
        params, state = train(target, params, state)
        assert_nearest(params, state, target)
        assert step(params, state, target)[1].count == state.count > before


def test_other_parameters_after_a_verdict_are_solved_from():
    params, state = train(TARGET)
    assert_nearest(*train(TARGET, START, state), TARGET)


def test_data_that_change_in_mid_solve_give_no_stale_verdict():
    params, state = step(*step(START, OPTIMIZER.init(START), TARGET), TARGET)
    assert state.running
    assert_nearest(*train(TARGET[::-1], params, state), TARGET[::-1])


def test_a_failure_ends_with_the_data_that_caused_it():
    broken = jnp.array([jnp.nan, 1.0])
    params, state = train(broken)
    assert step(params, state, broken)[1].count == state.count
    assert_nearest(*train(TARGET, START, state), TARGET)


def test_a_plain_update_reads_its_data_and_its_constraints_anew():
    target, upper = pd.Series([2.0, 1.0]), np.ones(2)
    optimizer = ax.optax.acgd(domain=ax.Box(upper=upper), solver=OneStep())
    params = jnp.zeros(2)
    state = optimizer.init(params)
    for target.iloc[0], upper[0], count in [(2, 1, 1), (2, 1, 1), (2, 5, 2), (3, 5, 3), (3, 5, 3)]:
        updates, state = optimizer.update(
            params, state, params, value_fn=lambda x, p: distance(x, p), p=target
        )
        params = optax.apply_updates(params, updates)
        assert state.count == count and params[0] == min(target.iloc[0], upper[0])


def through_flax(state):
    serialization = pytest.importorskip("flax.serialization")
    return serialization.from_bytes(OPTIMIZER.init(START), serialization.to_bytes(state))


@pytest.mark.parametrize("restore", [through_flax, lambda state: pickle.loads(pickle.dumps(state))])
def test_a_stored_state_resumes(restore):
    params, state = step(*step(START, OPTIMIZER.init(START), TARGET), TARGET)
    assert state.running
    params, state = train(TARGET, params, restore(state))
    chex.assert_trees_all_equal(params, train(TARGET)[0])
    assert step(params, restore(state), TARGET)[1].count == state.count


def test_a_stored_state_of_another_problem_is_refused():
    serialization = pytest.importorskip("flax.serialization")
    stored = serialization.to_state_dict(OPTIMIZER.init(START))
    stored["memory"].popitem()
    with pytest.raises(ValueError, match="optimizer.init"):
        serialization.from_state_dict(OPTIMIZER.init(START), stored)


def test_a_solved_state_from_before_changes_were_noticed_still_notices_them():
    params, state = train(TARGET)
    inner = state.memory.unpack()
    leaves, structure = jax.tree.flatten(inner.replace(carry=inner.carry.carry))
    old = state._replace(memory=state.memory.replace(leaves=leaves, structure=structure))
    old = pickle.loads(pickle.dumps(old))
    assert step(params, old, TARGET)[1].count == state.count
    assert_nearest(*train(TARGET[::-1], params, old), TARGET[::-1])


def test_jaxopt_goes_on_with_other_data_too():
    solver = ax.jaxopt.ACGD(distance, solver=OneStep())
    params, state = jnp.zeros(2), solver.init_state(jnp.zeros(2), TARGET)
    for target, count in [(TARGET, 1), (TARGET, 1), (pd.Series([0.0, 3.0]), 2)]:
        params, state = solver.update(params, state, target)
        assert state.status == ax.Status.SOLVED and state.iter_num == count and state.value == 0
        np.testing.assert_allclose(params, target)


def test_a_failure_is_a_status():
    assert train(jnp.array([jnp.nan, 1.0]))[1].status == ax.Status.NONFINITE


def test_the_objective_is_required():
    with pytest.raises(TypeError, match="value_fn"):
        OPTIMIZER.update(START, OPTIMIZER.init(START), START)
