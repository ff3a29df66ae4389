"""Small networks with limits. Every row is a share of its limit, so 0.05 is 5% beyond it."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits, make_friedman1

from experiments import datasets

Name = Literal["parity", "false alarm", "per class", "quota", "compression", "shortfall"]
NEEDS_DATA = ("parity", "false alarm", "quota")
Layers = list[tuple[Array, Array]]
Examples = tuple[Any, ...]

WEIGHT_DECAY = 1e-3
NUM_DIGITS = 10
CODE_SIZE = 8
NUM_REGIONS = 4


class Values(NamedTuple):
    """A task's numbers on some examples. `proxies` are the `rows`, or stand in for their slope."""

    loss: Array
    rows: Array
    proxies: Array
    observed: Array


class Task(NamedTuple):
    shapes: list[tuple[int, int]]  # of the layers' weights
    data: Examples
    evaluate: Callable[[Layers, Examples, Array], Values]  # the last argument is a random key
    num_rows: int
    equality: bool = False
    batch_size: int = 256
    loss_is_partial: bool = False  # whether only the rows run the whole network
    num_draws: int = 1  # of the random key, to judge a task that uses it

    def judge(self, params: Layers, data: Examples) -> tuple[Array, Array]:
        """The loss and the worst row on all of `data`."""
        keys = jax.random.split(jax.random.key(0), self.num_draws)
        values = jax.lax.map(lambda key: self.evaluate(params, data, key), keys)
        rows = values.rows.mean(axis=0)
        return values.loss.mean(), jnp.max(jnp.abs(rows) if self.equality else rows)

    def start(self, key: Array) -> Layers:
        keys = jax.random.split(key, len(self.shapes))
        return [
            (jax.random.normal(key, shape) * shape[0] ** -0.5, jnp.zeros(shape[1]))
            for key, shape in zip(keys, self.shapes, strict=True)
        ]


def load(name: Name, width: int) -> Task:
    """The task, for a network with one hidden layer of this width."""

    def layers(inputs: int, outputs: int) -> list[tuple[int, int]]:
        return [(inputs, width), (width, outputs)]

    if name in NEEDS_DATA:
        X, y, groups, _ = datasets.load_classification(
            "spambase" if name == "false alarm" else "adult"
        )
        X = np.sign(X) * np.log1p(np.abs(X))
        X, shapes = (X - X.mean(0)) / np.maximum(X.std(0), 1e-9), layers(X.shape[1], 1)
        if name == "false alarm":
            return Task(shapes, (X, y), _false_alarm, 1)
        return Task(
            shapes, (X, y, groups), _quota if name == "quota" else _parity, 2, name == "quota"
        )
    if name == "shortfall":
        X, y = make_friedman1(10_000, noise=1.0, random_state=0)
        data = (X - X.mean(0)) / X.std(0), (y - y.mean()) / y.std(), np.int32(NUM_REGIONS * X[:, 0])
        return Task(layers(X.shape[1], 1), data, _shortfall, NUM_REGIONS, batch_size=128)
    pixels, labels = load_digits(return_X_y=True)
    digits, size = (pixels / 16, labels), pixels.shape[1]
    if name == "per class":
        return Task(layers(size, NUM_DIGITS), digits, _per_class, NUM_DIGITS, loss_is_partial=True)
    shapes = layers(size, 2 * CODE_SIZE) + layers(CODE_SIZE, size)
    return Task(
        shapes, digits, _compression, NUM_DIGITS, batch_size=32, loss_is_partial=True, num_draws=64
    )


def _parity(params: Layers, batch: Examples, key: Array) -> Values:
    """The mean scores of men and women differ by at most 0.05."""
    X, y, sex = batch
    logits = _network(params, X)[:, 0]
    (women, men), seen = _group_means(jax.nn.sigmoid(logits), sex, 2)
    rows = jnp.stack([women - men, men - women]) / 0.05 - 1
    return Values(_log_losses(logits, y).mean(), rows, rows, jnp.full(2, seen.all()))


def _false_alarm(params: Layers, batch: Examples, key: Array) -> Values:
    """The least loss on spam, while that on other mail is at most 0.02."""
    X, y = batch
    losses, seen = _group_means(_log_losses(_network(params, X)[:, 0], y), y, 2)
    rows = losses[:1] / 0.02 - 1
    return Values(losses[1] + _decay(params), rows, rows, seen[:1])


def _per_class(params: Layers, batch: Examples, key: Array) -> Values:
    """The smallest weights with which each digit's loss is at most 0.1."""
    X, y = batch
    each = optax.softmax_cross_entropy_with_integer_labels(_network(params, X), y)
    losses, seen = _group_means(each, y, NUM_DIGITS)
    return Values(_decay(params), losses / 0.1 - 1, losses / 0.1 - 1, seen)


def _quota(params: Layers, batch: Examples, key: Array) -> Values:
    """Exactly 15% of each sex are selected. That share has no gradient."""
    X, y, sex = batch
    logits = _network(params, X)[:, 0]
    selected, seen = _group_means((logits > 0).astype(logits.dtype), sex, 2)
    scores, _ = _group_means(jax.nn.sigmoid(logits), sex, 2)
    return Values(_log_losses(logits, y).mean(), selected / 0.15 - 1, scores / 0.15 - 1, seen)


def _compression(params: Layers, batch: Examples, key: Array) -> Values:
    """A variational autoencoder's shortest code, with each digit's squared error at most 0.035."""
    X, y = batch
    mean, log_variance = jnp.split(_network(params[:2], X), 2, axis=1)
    code = mean + jnp.exp(log_variance / 2) * jax.random.normal(key, mean.shape)
    divergence = jnp.sum(mean**2 + jnp.exp(log_variance) - log_variance - 1, axis=1) / 2
    each = jnp.mean((jax.nn.sigmoid(_network(params[2:], code)) - X) ** 2, axis=1)
    errors, seen = _group_means(each, y, NUM_DIGITS)
    return Values(divergence.mean(), errors / 0.035 - 1, errors / 0.035 - 1, seen)


def _shortfall(params: Layers, batch: Examples, key: Array) -> Values:
    """The least squared error, while forecasts fall short by at most 0.02 in each region."""
    X, y, region = batch
    errors = y - _network(params, X)[:, 0]
    shortfalls, seen = _group_means(jax.nn.relu(errors), region, NUM_REGIONS)
    return Values(jnp.mean(errors**2), shortfalls / 0.02 - 1, shortfalls / 0.02 - 1, seen)


def _network(params: Layers, X: Array) -> Array:
    (first, first_bias), (second, second_bias) = params
    return jax.nn.relu(X @ first + first_bias[None]) @ second + second_bias[None]


def _group_means(values: Array, groups: Array, num_groups: int) -> tuple[Array, Array]:
    """Each group's mean, and whether it has any members."""
    members = jax.nn.one_hot(groups, num_groups, dtype=values.dtype)
    counts = members.sum(axis=0)
    return values @ members / jnp.maximum(counts, 1), counts > 0


def _log_losses(logits: Array, labels: Array) -> Array:
    return optax.sigmoid_binary_cross_entropy(logits, labels.astype(logits.dtype))


def _decay(params: Layers) -> Array:
    return WEIGHT_DECAY * optax.tree.norm(params, squared=True)
