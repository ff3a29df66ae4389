"""One training loop for `constrained`, its two rivals, and training without the limits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

import acgdjax as ax
from experiments.minibatch.tasks import Examples, Layers, Task, Values

Evaluate = Callable[[Layers], Values]
Pair = tuple[Layers, Any]  # the parameters, and the method's state


class Method(NamedTuple):
    init: Callable[[Layers], Any]
    update: Callable[[Evaluate, Any, Layers], tuple[Any, Any]]


def unconstrained(task: Task, optimizer: optax.GradientTransformation) -> Method:
    """If the loss alone would skip a part of the network, the rows are added to it."""

    def objective(values: Values) -> Array:
        return values.loss + values.proxies.mean() if task.loss_is_partial else values.loss

    def update(evaluate: Evaluate, state: Any, params: Layers) -> tuple[Any, Any]:
        return optimizer.update(
            jax.grad(lambda own: objective(evaluate(own)))(params), state, params
        )

    return Method(optimizer.init, update)


def constrained(
    task: Task, optimizer: optax.GradientTransformation, unit: Any = 1.0, one_pass: bool = True
) -> Method:
    """`ax.optax.constrained` with its defaults, on the rows times `unit`."""
    wrapped = ax.optax.constrained(optimizer, task.num_rows, equality=task.equality)

    def update(evaluate: Evaluate, state: Any, params: Layers) -> tuple[Any, Any]:
        def both(own: Layers) -> tuple[Array, Array]:
            values = evaluate(own)
            return values.loss, unit * values.proxies

        def objective(own: Layers) -> tuple[Array, Values]:
            values = evaluate(own)
            total = ax.optax.lagrangian(values.loss, unit * values.proxies, state, values.observed)
            return total if one_pass else values.loss, values

        grads, values = jax.grad(objective, has_aux=True)(params)
        form: dict[str, Any] = (
            {"loss_and_constraint_fn": both}
            if one_pass
            else {"constraint_fn": lambda own: both(own)[1]}
        )
        return wrapped.update(
            grads, state, params, rows=unit * values.rows, observed=values.observed, **form
        )

    return Method(wrapped.init, update)


def augmented_lagrangian(
    task: Task, optimizer: optax.GradientTransformation, rate: Any, penalty: Any
) -> Method:
    """Rows have the weights λ + penalty·g, and λ moves by rate·g. No penalty is descent-ascent."""

    def project(multipliers: Array) -> Array:
        return multipliers if task.equality else jnp.maximum(multipliers, 0)

    def update(evaluate: Evaluate, state: Any, params: Layers) -> tuple[Any, Any]:
        multipliers, inner_state = state

        def objective(own: Layers) -> tuple[Array, Array]:
            loss, rows, proxies, observed = evaluate(own)
            rows = jax.lax.stop_gradient(jnp.where(observed, rows, 0))
            return loss + jnp.where(
                observed, project(multipliers + penalty * rows), 0
            ) @ proxies, rows

        grads, rows = jax.grad(objective, has_aux=True)(params)
        updates, inner_state = optimizer.update(grads, inner_state, params)
        return updates, (project(multipliers + rate * rows), inner_state)

    return Method(lambda params: (jnp.zeros(task.num_rows), optimizer.init(params)), update)


def train(
    task: Task, method: Method, data: Examples, steps: int, seed: Any, num_records: int = 1
) -> Layers:
    """The parameters at evenly spaced steps, stacked. Batches are drawn with replacement."""
    start_key, batch_key, noise_key = jax.random.split(jax.random.key(seed), 3)
    batches = jax.random.randint(batch_key, (steps, task.batch_size), 0, len(data[0]))

    def step(pair: Pair, draw: tuple[Array, Array]) -> tuple[Pair, None]:
        return advance(task, method, pair, tuple(column[draw[0]] for column in data), draw[1]), None

    def stage(pair: Pair, draws: tuple[Array, Array]) -> tuple[Pair, Layers]:
        pair = jax.lax.scan(step, pair, draws)[0]
        return pair, pair[0]

    params, draws = task.start(start_key), (batches, jax.random.split(noise_key, steps))
    draws = jax.tree.map(lambda each: each.reshape(num_records, -1, *each.shape[1:]), draws)
    return jax.lax.scan(stage, (params, method.init(params)), draws)[1]


def advance(task: Task, method: Method, pair: Pair, batch: Examples, key: Array) -> Pair:
    params, state = pair
    updates, state = method.update(lambda own: task.evaluate(own, batch, key), state, params)
    return optax.apply_updates(params, updates), state
