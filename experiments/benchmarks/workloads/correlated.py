"""Large problems whose data are correlated and unscaled, as real data are."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from scipy import signal, sparse

import acgdjax as ax
from experiments import datasets

RIDGE = 1e-3
_TOPICS, _CLASSES, _FACTORS, _ATTRIBUTES = 12, 10, 20, 3


class Correlated(NamedTuple):
    """Minimise `objective + l1 * sum(abs(x))` subject to `rows <= 0` and `bounds`, from zero.

    Both functions take `(x, data)`.
    """

    objective: Callable[[Array, Any], Array]
    rows: Callable[[Array, Any], Array]
    data: Any
    size: int
    bounds: tuple[float, float] | None = None
    l1: float = 0.0

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `minimize`."""
        return {
            "objective": self.objective,
            "x0": jnp.zeros(self.size),
            "constraints": self.rows,
            "args": (jax.device_put(self.data),),
            "domain": self.bounds and ax.Box(*self.bounds),
            "regularizer": ax.L1(self.l1) if self.l1 else None,
        }

    def value_and_violation(self, x: Any) -> tuple[float, float]:
        """The whole objective, and the most by which a row or a bound is missed."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        excess = np.concatenate([self.rows(x, self.data), lower - x, x - upper])
        value = self.objective(x, self.data) + self.l1 * np.abs(x).sum()
        return float(value), float(np.max(excess, initial=0))


def text(size: int, seed: int, documents: int | None = None) -> Correlated:
    """A false-alarm limit on raw counts of `size` words, with Zipf's law and shared topics."""
    rng = np.random.default_rng(seed)
    per_class = (documents or 2 * size // 15) // 2
    frequencies = np.exp(rng.normal(size=(_TOPICS, size))) / np.arange(1, size + 1)
    ladders = np.cumsum(frequencies / frequencies.sum(axis=1, keepdims=True), axis=1)

    def corpus(preferences: np.ndarray) -> BCOO:
        lengths = 5 + np.exp(rng.normal(4.5, 0.7, per_class)).astype(int)
        by_topic = rng.multinomial(lengths, rng.dirichlet(preferences, per_class)).T
        where = np.concatenate([np.repeat(np.arange(per_class), counts) for counts in by_topic])
        words = np.concatenate(
            [
                np.searchsorted(ladder[:-1], rng.random(counts.sum()))
                for ladder, counts in zip(ladders, by_topic, strict=True)
            ]
        )
        table = sparse.csr_array((np.ones(where.size), (where, words)), (per_class, size))
        return BCOO.from_scipy_sparse(table)

    preferences = np.linspace(0.1, 0.6, _TOPICS)
    data = corpus(preferences), corpus(preferences[::-1]), 0.05
    return Correlated(_misses, _false_alarms, data, size)


def spambase(size: int, seed: int) -> Correlated:
    """The same limit on Spambase, with up to 1,711 products of its features' logarithms."""
    table = datasets.load_classification("spambase")
    logs = np.column_stack([np.ones(len(table.X)), np.log1p(table.X)])
    left, right = (index[:size] for index in np.triu_indices(logs.shape[1]))
    features = logs[:, left] * logs[:, right]
    kept = np.random.default_rng(seed).random(len(features)) < 0.8
    data = features[kept & (table.y == 1)], features[kept & (table.y == 0)], 0.05
    return Correlated(_misses, _false_alarms, data, left.size)


def _misses(w: Array, data: Any) -> Array:
    return jnp.mean(jax.nn.softplus(-(data[0] @ w))) + RIDGE * (w @ w) / 2


def _false_alarms(w: Array, data: Any) -> Array:
    return jnp.mean(jax.nn.softplus(data[1] @ w))[None] - data[2]


def multiclass(size: int, seed: int) -> Correlated:
    """The loss on one class of ten, under a limit on that of each other class.

    The embeddings have a spectrum that falls as a power, and they are not centred.
    """
    rng = np.random.default_rng(seed)
    width = size // _CLASSES
    labels = np.arange(5 * width // 2) % _CLASSES
    centres = rng.normal(scale=0.25, size=(_CLASSES, width))
    latent = (centres[labels] + rng.normal(size=(labels.size, width))) * 20
    rotation, _ = np.linalg.qr(rng.normal(size=(width, width)))
    embeddings = 1 + (latent * np.arange(1, width + 1) ** -0.8) @ rotation
    shares = np.eye(_CLASSES)[labels] / np.bincount(labels)
    return Correlated(_first_class, _other_classes, (embeddings, shares), width * _CLASSES)


def _class_losses(w: Array, data: Any) -> Array:
    embeddings, shares = data
    return -jnp.sum(shares * jax.nn.log_softmax(embeddings @ w.reshape(-1, _CLASSES)), axis=0)


def _first_class(w: Array, data: Any) -> Array:
    return _class_losses(w, data)[0] + RIDGE * (w @ w) / 2


def _other_classes(w: Array, data: Any) -> Array:
    return _class_losses(w, data)[1:] - 0.2


def deblurring(size: int, seed: int) -> Correlated:
    """The least rough picture in [0, 1] that explains a blurred one to within its noise."""
    rng = np.random.default_rng(seed)
    side, blur, noise = math.isqrt(size), 2.0, 0.02
    down, across = np.indices((side, side)) / side
    scene = np.zeros((side, side))
    for y, x, radius, shade in rng.uniform([0, 0, 0.02, 0.2], [1, 1, 0.15, 1.3], (25, 4)):
        scene[np.hypot(down - y, across - x) < radius] = min(shade, 1)
    squares = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    transfer = np.exp(-2 * (np.pi * blur) ** 2 * squares)
    seen = np.fft.irfft2(transfer * np.fft.rfft2(scene), scene.shape)
    errors = rng.normal(scale=noise, size=scene.shape)
    data = transfer, seen + errors, np.mean(errors**2)
    return Correlated(_roughness, _misfit, data, side**2, bounds=(0.0, 1.0))


def _roughness(x: Array, data: Any) -> Array:
    """Total variation, rounded at a twentieth of the range of grey."""
    picture = x.reshape(data[1].shape)
    down, across = (jnp.roll(picture, 1, axis) - picture for axis in (0, 1))
    return jnp.sum(jnp.sqrt(down**2 + across**2 + 0.05**2) - 0.05)


def _misfit(x: Array, data: Any) -> Array:
    transfer, seen, variance = data
    spectrum = jnp.fft.rfft2(x.reshape(seen.shape))
    blurred = jnp.fft.irfft2(transfer.astype(spectrum.dtype) * spectrum, seen.shape)
    return jnp.mean((blurred - seen) ** 2)[None] / variance - 1


def markers(size: int, seed: int) -> Correlated:
    """A sparse classifier whose scores may barely covary with any of three attributes.

    Neighbouring features are alike, as genetic markers are, and all share a few factors.
    """
    rng = np.random.default_rng(seed)
    samples, likeness = max(size // 20, 50), 0.9
    local = signal.lfilter(
        [(1 - likeness**2) ** 0.5], [1, -likeness], rng.normal(size=(samples, size))
    )
    factors = rng.normal(size=(samples, _FACTORS))
    loadings = rng.normal(size=(_FACTORS, size)) / np.arange(1, _FACTORS + 1)[:, None]
    features = (local + factors @ loadings) * np.exp(rng.normal(scale=0.5, size=size))
    causal = rng.choice(size, 30, replace=False)
    risks = features[:, causal] @ rng.normal(size=causal.size) + 3 * factors[:, :3].sum(axis=1)
    signs = np.sign(risks + rng.logistic(size=samples))
    attributes = (factors[:, :_ATTRIBUTES] > 0).astype(float)
    covariances = (attributes - attributes.mean(axis=0)).T @ features / samples
    data = signs[:, None] * features, np.vstack([covariances, -covariances])
    return Correlated(_logistic_loss, _covariances, data, size, l1=0.01)


def _logistic_loss(w: Array, data: Any) -> Array:
    return jnp.mean(jax.nn.softplus(-(data[0] @ w)))


def _covariances(w: Array, data: Any) -> Array:
    return data[1] @ w - 0.02
