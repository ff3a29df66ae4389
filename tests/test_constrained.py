"""`ax.optax.constrained` on problems whose answers are known."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from marks import slow

import acgdjax as ax

STEPS = 3000
TARGET = np.array([2.0, 1.0, -1.0])
ADAM = optax.adam(optax.cosine_decay_schedule(0.03, STEPS, 0.01))
SGD = optax.sgd(optax.cosine_decay_schedule(0.05, STEPS, 0.01))
MOMENTUM = optax.sgd(optax.cosine_decay_schedule(0.005, STEPS, 0.01), momentum=0.9)


def noise(seed, shape=(3,), steps=STEPS):
    return np.random.default_rng(seed).normal(size=(steps, *shape))


def distance(x, batch=0.0):
    return jnp.sum((x - TARGET - 0.1 * batch) ** 2) / 2


def train(optimizer, loss, rows, batches, x0=np.zeros(3), keywords=lambda x, batch: {}):  # noqa: B008
    """The parameters and the state after each step, stacked."""

    def step(pair, batch):
        x, state = pair
        updates, state = optimizer.update(
            jax.grad(loss)(x, batch),
            state,
            x,
            constraint_fn=lambda x: rows(x, batch),
            **keywords(x, batch),
        )
        pair = optax.apply_updates(x, updates), state
        return pair, pair

    return jax.lax.scan(step, (jnp.asarray(x0), optimizer.init(jnp.asarray(x0))), batches)[1]


def last(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[-1], tree)


def mixed_rows(x, batch=np.zeros(3)):  # noqa: B008
    """A ball that binds, a plane that does not, and an equality with a negative multiplier."""
    return jnp.stack([x @ x - 1, x[0] - 5, x[2] - 0.2]) + 0.05 * batch


@functools.cache
def exact():
    rows = ax.Nonlinear(lambda x: mixed_rows(x)[:2], upper=0.0), ax.Linear(np.eye(3)[2:], 0.2, 0.2)
    solution = ax.minimize(distance, np.zeros(3), list(rows))
    assert solution.success
    return solution.x, np.hstack(solution.multipliers)


@pytest.mark.parametrize(
    "inner", [ADAM, slow(SGD), slow(MOMENTUM)], ids=["adam", "sgd", "momentum"]
)
def test_it_approaches_the_answer_and_the_multipliers_of_minimize_in_any_units(inner):
    optimizer = ax.optax.constrained(inner, 3, equality=[False, False, True])

    @jax.jit
    def run(units, batches):
        return train(optimizer, distance, lambda x, batch: units * mixed_rows(x, batch), batches)

    answer, multipliers = exact()
    for seed, units in enumerate(np.array([[1, 1, 1], [1e-3, 1e3, 1e3], [1e6, 1e-3, 1e-6]])):
        x, state = last(run(units, noise(seed)))
        np.testing.assert_allclose(x, answer, atol=0.01)
        np.testing.assert_allclose(units * state.multipliers, multipliers, atol=0.03)
        assert not state.violated.any()
    x, state = last(run(np.ones(3), 0 * noise(0)))
    np.testing.assert_allclose(x, answer, atol=1e-4)
    np.testing.assert_allclose(state.multipliers, multipliers, atol=1e-3)


def test_the_one_pass_form_takes_the_same_steps():
    optimizer, batches = ax.optax.constrained(ADAM, 3), noise(0, steps=100)

    def step(pair, batch):
        def both(x):
            return distance(x, batch), mixed_rows(x, batch)

        x, state = pair
        grads = jax.grad(lambda x: ax.optax.lagrangian(*both(x), state))(x)
        updates, state = optimizer.update(
            grads, state, x, loss_and_constraint_fn=both, rows=both(x)[1]
        )
        return (optax.apply_updates(x, updates), state), None

    found = jax.lax.scan(step, (jnp.zeros(3), optimizer.init(jnp.zeros(3))), batches)[0]
    expected = last(train(optimizer, distance, mixed_rows, batches))
    chex.assert_trees_all_close(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_the_standard_error_is_the_scatter_of_the_mean():
    """Each of 500 rows is its own noise about -1, with a deviation of 2."""
    optimizer = ax.optax.constrained(optax.sgd(0.0), 500)
    _, states = train(optimizer, lambda x, _: x @ x, lambda x, b: 2 * b - 1, noise(0, (500,), 600))
    assert np.isinf(states.standard_error[0]).all()
    for step in (20, 599):
        scatter = float(states.mean[step].std())
        assert np.mean(states.mean[step]) == pytest.approx(-1, abs=0.06)
        assert np.mean(states.standard_error[step]) == pytest.approx(scatter, rel=0.1)


@pytest.mark.parametrize("share", [1.0, 0.1])
@pytest.mark.slow
def test_thousands_of_rows_of_which_a_batch_observes_a_share(share):
    """Each coordinate has its own bound, in its own units. Rows not observed hold nonsense."""
    random, size = np.random.default_rng(0), 1500
    target, units = random.normal(size=size), 10 ** random.uniform(-3, 3, size)
    seen = random.random((STEPS, size)) < share
    path, states = train(
        ax.optax.constrained(optax.sgd(optax.cosine_decay_schedule(0.02, STEPS, 0.01)), size),
        lambda x, _: jnp.sum((x - target) ** 2) / 2,
        lambda x, seen: jnp.where(seen, units * x, 1e9),
        seen,
        random.normal(size=size),
        lambda x, seen: {"observed": seen},
    )
    errors = np.abs(path[-1] - np.minimum(target, 0))
    assert errors.mean() < 0.02 and errors.max() < 0.25
    assert np.all((np.diff(states.multipliers, axis=0) == 0) | seen[1:])


def test_the_passes_do_not_grow_with_the_rows():
    def largest_array_and_length(size):
        optimizer, x = ax.optax.constrained(optax.sgd(0.1), size), jnp.ones(1000)

        def step(x, state):
            return optimizer.update(x, state, x, constraint_fn=lambda x: jnp.resize(x, size) ** 2)

        return jax.make_jaxpr(step)(x, optimizer.init(x)).pretty_print()

    few, many = largest_array_and_length(2000), largest_array_and_length(5000)
    assert "[5000,1000]" not in many and "[5000,5000]" not in many and "length=5000" not in many
    assert few.count(" = ") == many.count(" = ")


@pytest.mark.slow
def test_a_proxy_steers_while_the_true_rate_meets_the_limit():
    """At most a tenth of normal scores are positive. The proxy alone would shift them by 2.6."""

    def true_rate(x, scores):
        return {"rows": jnp.mean(jnp.where(scores + x > 0, 1.0, 0.0)) - 0.1}

    def proxy(x, scores):
        return jnp.mean(jax.nn.sigmoid(scores + x)) - 0.1

    optimizer = ax.optax.constrained(ADAM, 1)
    path, _ = train(optimizer, lambda x, _: x**2, proxy, noise(0, (256,)), 0.0, true_rate)
    assert path[-1] == pytest.approx(-1.2816, abs=0.02)


@pytest.mark.slow
def test_a_margin_makes_the_limit_hold():
    @jax.jit
    def excess(margin):
        def run(batches):
            optimizer = ax.optax.constrained(ADAM, 1, margin=margin)
            return train(optimizer, distance, lambda x, b: x[0] - 1 + 0.5 * b[1], batches)[0][-1, 0]

        return jax.vmap(run)(np.stack([noise(seed) for seed in range(40)])) - 1

    assert 0.2 < np.mean(np.asarray(excess(0.0)) > 0) < 0.8
    assert np.all(excess(3.0) < 0) and np.all(excess(3.0) > -0.25)


@pytest.mark.parametrize("inner", [optax.sgd(0.02), slow(optax.adam(0.01))], ids=["sgd", "adam"])
def test_a_limit_that_cannot_be_met_is_reported(inner):
    def rows(x, batch):
        return jnp.stack([x @ (np.array([1, 4, 0.1]) * x) + 1, x[1] - 5]) + 0.05 * batch[:2]

    optimizer, batches = ax.optax.constrained(inner, 2), noise(0, steps=20_000)
    path, states = train(optimizer, distance, rows, batches, np.array([0.1, 0.01, 3.0]))
    chex.assert_tree_all_finite(states)
    assert states.violated[-1].tolist() == [True, False]
    assert states.multipliers[-1, 0] < 2 * states.multipliers[10_000, 0]
    assert states.mean[-1, 0] == pytest.approx(1, abs=0.05) and np.abs(path).max() < 4


@pytest.mark.parametrize("shape", [slow(lambda excess: excess), lambda e: jnp.maximum(e, -0.1)])
def test_a_row_that_was_slack_for_long_is_caught_soon(shape):
    """After 10,000 steps the loss pulls x[0] from 0 to 2. The flat row has had no gradient yet."""

    def loss(x, batch):
        return distance(x + jnp.where(batch[0] < 10_000, TARGET, 0), batch[1])

    path, _ = train(
        ax.optax.constrained(optax.sgd(0.02), 1),
        loss,
        lambda x, batch: shape(x[0] - 1) + 0.02 * batch[1][1],
        (np.arange(11_000), noise(0, steps=11_000)),
    )
    assert path[:, 0].max() < 1.6 and np.abs(path[10_400:, 0] - 1).max() < 0.1


def test_a_batch_with_nan_or_a_wild_value_does_no_harm():
    def rows(x, batch):
        return (x @ x - 1) * (1 + 0.01 * batch[3]) + 0.05 * batch[4]

    optimizer = ax.optax.constrained(ADAM, 1)
    run = jax.jit(lambda batches: train(optimizer, lambda x, b: distance(x, b[:3]), rows, batches))
    # In the loss, the row's gradient and the row's value, at the first step and a later one.
    for step in (0, 1000):
        for column, value, is_skipped in [
            *[(0, np.nan, True), (3, np.inf, True), (4, np.nan, False), (4, 1e6, False)]
        ]:
            batches = noise(0, (5,))
            batches[step, column] = value
            path, states = run(batches)
            chex.assert_tree_all_finite((path, states))
            np.testing.assert_allclose(path[-1], TARGET / 6**0.5, atol=0.01)
            assert states.num_skipped[-1] == int(is_skipped)
            if is_skipped and step:
                before, after = (jax.tree.map(lambda a, i=i: a[i], states) for i in (999, 1000))
                chex.assert_trees_all_equal(before, after._replace(num_skipped=before.num_skipped))
                assert np.all(path[999] == path[1000])


@pytest.mark.slow
def test_a_weak_loss_does_not_hold_back_gradient_descent():
    """The loss alone would take 1e5 steps to move anything."""
    optimizer = ax.optax.constrained(SGD, 1)
    path, _ = train(
        optimizer,
        lambda x, _: 1e-4 * x @ x,
        lambda x, b: distance(x, b) - 0.5,
        noise(0),
        np.ones(3),
    )
    assert distance(path[-1]) < 0.55


@pytest.mark.slow
def test_a_loss_of_zero_finds_a_feasible_point():
    optimizer = ax.optax.constrained(ADAM, 1)
    path, _ = train(optimizer, lambda x, _: 0.0, lambda x, b: distance(x, b) - 0.5, noise(0))
    assert distance(path[-1]) < 0.5


def test_float32_stays_float32():
    optimizer, x = (
        ax.optax.constrained(optax.sgd(0.1), 6, margin=np.ones(6)),
        jnp.ones(6, "float32"),
    )
    update = functools.partial(optimizer.update, constraint_fn=jnp.sin)
    state = optimizer.init(x)
    chex.assert_trees_all_equal_dtypes(jax.eval_shape(update, x, state, x), (x, state))
    assert state.multipliers.dtype == jnp.float32


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"optimizer": optax.adam}, TypeError, "optax optimiser"),
        ({"num_constraints": 0}, ValueError, "positive integer"),
        ({"num_constraints": mixed_rows}, ValueError, "positive integer"),
        ({"equality": [True]}, ValueError, "each of the 3"),
        ({"equality": [0, 1, 2]}, TypeError, "True or False"),
        ({"margin": -1.0}, ValueError, "at least 0"),
    ],
)
def test_bad_settings(given, error, message):
    with pytest.raises(error, match=message):
        ax.optax.constrained(**{"optimizer": SGD, "num_constraints": 3} | given)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({}, TypeError, "constraint_fn=.*TrainState"),
        ({"constraint_fn": lambda x: x[:2]}, ValueError, r"shape \(3,\).*shape \(2,\)"),
        ({"constraint_fn": lambda x: {"a": x}}, TypeError, "must be an array"),
        ({"constraint_fn": lambda x: x > 0}, TypeError, "smooth proxy"),
        ({"constraint_fn": mixed_rows, "observed": [True]}, ValueError, "observed must"),
        ({"loss_and_constraint_fn": mixed_rows}, TypeError, "rows="),
        ({"loss_and_constraint_fn": mixed_rows, "rows": TARGET}, TypeError, "a scalar loss and"),
    ],
)
def test_bad_updates(given, error, message):
    optimizer, x = ax.optax.constrained(SGD, 3), jnp.zeros(3)
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x, **given), x)


def test_the_lagrangian_needs_the_state_of_constrained():
    with pytest.raises(TypeError, match="holds 0"):
        ax.optax.lagrangian(1.0, TARGET, SGD.init(TARGET))
