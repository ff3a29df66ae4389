"""The norms of the gradients of the loss and of every row, in a fixed number of passes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from acgdjax._core.pytree import PyTree

# A measurement takes at most this many passes, which leaves an error of about a third in a norm.
NUM_PROBES = 4
# With one measurement in this many steps, they add a few percent to the cost of training. It is
# prime, so that batches which take turns are all measured.
MEASURE_EVERY = 127
# A norm this many times its peak is seldom the noise of batches.
SURGE = 3.0


class GradientNorm(NamedTuple):
    """Measurements of ‖∇f‖, or of each ‖∇gᵢ‖. Zero stands for one that has not been made."""

    latest: Array
    previous: Array
    confirmed_peak: Array  # reached twice in a row, so not the work of one wild batch

    @classmethod
    def start(cls, shape: tuple[int, ...], dtype: Any) -> "GradientNorm":
        return cls(*(jnp.zeros(shape, dtype) for _ in cls._fields))

    @property
    def current(self) -> Array:
        return jnp.maximum(self.latest, self.previous)

    @property
    def peak(self) -> Array:
        return jnp.maximum(self.confirmed_peak, self.current)

    def is_surging(self, new: Array) -> Array:
        """True from a surge until later measurements have confirmed it, or replaced it."""
        return jnp.maximum(new, self.current) > SURGE * self.confirmed_peak

    def including(self, new: Array, forget_peak: Any = False) -> "GradientNorm":
        """A measurement that is zero or not finite says nothing of the scale, and is left out."""
        old_peak = jnp.where(forget_peak, 0, self.confirmed_peak)
        after = GradientNorm(new, self.latest, jnp.maximum(old_peak, jnp.minimum(new, self.latest)))
        return optax.tree.where(jnp.isfinite(new) & (new > 0), after, self)


def norm(tree: PyTree, dtype: Any) -> Array:
    """The Euclidean norm, summed in `dtype` because half precision would overflow or round."""
    squares = [jnp.sum(jnp.abs(leaf).astype(dtype) ** 2) for leaf in jax.tree.leaves(tree)]
    return jnp.sqrt(sum(squares))


def jacobian_row_norms(pull_back: Callable[[Array], PyTree], rows: Array, seed: Array) -> Array:
    """The norm of each row of J, where `pull_back(w)` is Jᵀw for `w` shaped like `rows`.

    A few are computed exactly. For more, E[(Jv)ᵢ²] = ‖Jᵢ‖² when v has random signs (Hutchinson).
    """
    if len(rows) <= NUM_PROBES:
        units = jnp.eye(len(rows), dtype=rows.dtype)
        return jax.lax.map(lambda unit: norm(pull_back(unit), rows.dtype), units)
    # Transposing the backward pass, unlike `jax.jvp`, also works through a `custom_vjp`.
    gradient, push_forward = jax.vjp(pull_back, jnp.zeros_like(rows))

    def probe(key: Array) -> Array:
        noise = optax.tree.random_like(key, gradient, jax.random.rademacher)
        # Adding to zeros gives the signs the sharding of the gradient.
        return push_forward(optax.tree.add(optax.tree.zeros_like(gradient), noise))[0]

    products = jax.lax.map(probe, jax.random.split(jax.random.key(seed), NUM_PROBES))
    return jnp.sqrt(jnp.mean(products**2, axis=0))
