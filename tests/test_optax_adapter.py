"""The optax adapter on the nearest point of a disc."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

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


def train(target):
    params, state = START, OPTIMIZER.init(START)
    while state.running and state.count < 100:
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


def test_a_failure_is_a_status():
    assert train(jnp.array([jnp.nan, 1.0]))[1].status == ax.Status.NONFINITE


def test_the_objective_is_required():
    with pytest.raises(TypeError, match="value_fn"):
        OPTIMIZER.update(START, OPTIMIZER.init(START), START)
