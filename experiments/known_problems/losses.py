"""Convex losses whose kind is data: in JAX for the solver, and in NumPy for the judge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

FLAT = ("huber", "log_cosh", "soft_maximum", "soft_quantile")
STEEP = ("exponential", "high_power")
SINGULAR = ("entropy", "guarded_entropy", "low_power", "logarithm")  # curvature blows up at zero
KINDS = FLAT + STEEP + SINGULAR


class Loss(NamedTuple):
    """`tilt @ x`, plus a weighted sum of terms of the kind `KINDS[index]`.

    A flat or steep term is `width * h((A @ x - b) / width)`. A singular one is `h(x)`, and ignores
    `A`, `b`, `width` and all weights past the number of variables. `shape` is the quantile, the
    power or the guard.
    """

    index: Any
    A: Any
    b: Any
    weights: Any
    width: Any
    shape: Any
    tilt: Any

    @property
    def kind(self) -> str:
        return KINDS[self.index]

    def residuals(self, x: Any) -> Any:
        return (self.A @ x - self.b) / self.width

    def astype(self, dtype: Any) -> "Loss":
        return Loss(np.asarray(self.index, np.int32), *(np.asarray(a, dtype) for a in self[1:]))


def in_jax(loss: Loss, x: jax.Array) -> jax.Array:
    """The value, written as a user would write it."""

    def of_residuals(h: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda x: loss.width * (loss.weights @ h(loss.residuals(x)))

    def of_entries(h: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda x: loss.weights[: x.size] @ h(x)

    def soft_maximum(x: Any) -> Any:
        return loss.width * loss.weights[0] * jax.nn.logsumexp(loss.residuals(x))

    branches = {
        "huber": of_residuals(optax.huber_loss),
        "log_cosh": of_residuals(optax.log_cosh),
        "soft_maximum": soft_maximum,
        "soft_quantile": of_residuals(lambda r: loss.shape * r + jax.nn.softplus(-r)),
        "exponential": of_residuals(jnp.exp),
        "high_power": of_residuals(lambda r: jnp.abs(r) ** loss.shape),
        "entropy": of_entries(lambda x: jax.scipy.special.xlogy(x, x)),
        "guarded_entropy": of_entries(lambda x: x * jnp.log(x + loss.shape)),
        "low_power": of_entries(lambda x: x**loss.shape),
        "logarithm": of_entries(lambda x: -jnp.log(x)),
    }
    return loss.tilt @ x + jax.lax.switch(loss.index, [branches[kind] for kind in KINDS], x)


def in_numpy(loss: Loss, x: np.ndarray) -> tuple[float, np.ndarray]:
    """The value and the gradient."""
    if not loss.weights.any():  # switched off, so finite everywhere
        return float(loss.tilt @ x), loss.tilt
    if loss.kind in SINGULAR:
        terms, slopes = _TERMS[loss.kind](x, loss.shape)
        value, gradient = loss.weights[: x.size] @ terms, loss.weights[: x.size] * slopes
    else:
        value, slopes = by_residual(loss, x)
        gradient = slopes @ loss.A
    return float(value + loss.tilt @ x), gradient + loss.tilt


def by_residual(loss: Loss, x: np.ndarray) -> tuple[float, np.ndarray]:
    """A flat or steep loss without its tilt, and its derivative by each entry of `A @ x`."""
    r = loss.residuals(x)
    if loss.kind == "soft_maximum":
        weight = loss.weights[0]
        return loss.width * weight * special.logsumexp(r), weight * special.softmax(r)
    terms, slopes = _TERMS[loss.kind](r, loss.shape)
    return loss.width * (loss.weights @ terms), loss.weights * slopes


# Each gives h and its derivative, from the argument and the shape.
_TERMS: dict[str, Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]] = {
    "huber": lambda r, _: (special.huber(1.0, r), np.clip(r, -1, 1)),
    "log_cosh": lambda r, _: (np.logaddexp(r, -r) - np.log(2), np.tanh(r)),
    "soft_quantile": lambda r, q: (q * r + np.logaddexp(0, -r), q - special.expit(-r)),
    "exponential": lambda r, _: (np.exp(r), np.exp(r)),
    "high_power": lambda r, p: (np.abs(r) ** p, p * np.sign(r) * np.abs(r) ** (p - 1)),
    "entropy": lambda x, _: (-special.entr(x), np.log(x) + 1),
    "guarded_entropy": lambda x, g: (x * np.log(x + g), np.log(x + g) + x / (x + g)),
    "low_power": lambda x, p: (x**p, p * x ** (p - 1)),
    "logarithm": lambda x, _: (-np.log(x), -1 / x),
}


def draw(rng: np.random.Generator, kind: str, point: np.ndarray, scale: float) -> Loss:
    """A loss with no tilt that curves in every direction at `point`, whose size is `scale`."""
    n, terms = len(point), 3 * len(point)
    A = rng.normal(size=(terms, n)) / np.sqrt(n)
    weights = rng.uniform(0.5, 2, terms)
    # In float32 a narrower bend would be lost in the rounding of A @ x.
    width = scale * 10 ** rng.uniform(-3 if kind in FLAT else -1.5, 0)
    residuals = rng.uniform(-0.9, 0.9, terms)
    if kind in FLAT:
        outliers = np.arange(terms) > rng.integers(n + 1, terms)
        sizes = rng.exponential(rng.choice([3, scale / width]), terms)
        signs = -1 if kind == "soft_maximum" else rng.choice([-1, 1], terms)
        residuals = np.where(outliers, signs * sizes, residuals)
    elif kind == "exponential":
        residuals *= rng.choice([1, 4])
    elif kind == "high_power":
        residuals *= rng.choice([0, 1, 1.3])  # at zero the minimum has no curvature at all
    elif kind == "logarithm" and rng.random() < 0.5:
        weights[:n] *= point  # as in a likelihood, where small entries have small counts
    shapes = {
        "soft_quantile": rng.choice([0.05, 0.5, 0.9]),
        "high_power": rng.choice([3, 4, 6, 8, 12]),
        "guarded_entropy": rng.choice([1e-15, 1e-12, 1e-9]),
        "low_power": rng.uniform(1.1, 1.9),
    }
    b = A @ point - width * residuals
    return Loss(KINDS.index(kind), A, b, weights, width, shapes.get(kind, 0.0), np.zeros(n))
