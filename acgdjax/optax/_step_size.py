"""The step size of an optimiser that is known only by the gradients it gets and the updates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# The steps averaged: twice the memory of the usual momentum, and most cycles of `MultiSteps`.
WINDOW = 20


class StepSize(NamedTuple):
    """Running means of two norms, whose ratio is the learning rate if the optimiser is SGD."""

    update_norm: Array
    gradient_norm: Array
    peak_update_norm: Array
    peak_step_size: Array

    @classmethod
    def start(cls, dtype: Any) -> "StepSize":
        return cls(*(jnp.zeros((), dtype) for _ in cls._fields))

    @property
    def current(self) -> Array:
        return ratio(self.update_norm, self.gradient_norm)

    @property
    def decay(self) -> Array:
        """The share of its peak to which the learning rate has fallen.

        A schedule shrinks both the updates and their ratio to the gradient. A gradient that changes
        size moves only the first under SGD, and only the second under Adam.
        """
        return jnp.maximum(
            ratio(self.update_norm, self.peak_update_norm), ratio(self.current, self.peak_step_size)
        )

    def including(self, update_norm: Array, gradient_norm: Array) -> "StepSize":
        update_norm = self.update_norm + (update_norm - self.update_norm) / WINDOW
        gradient_norm = self.gradient_norm + (gradient_norm - self.gradient_norm) / WINDOW
        return StepSize(
            update_norm,
            gradient_norm,
            jnp.maximum(self.peak_update_norm, update_norm),
            jnp.maximum(self.peak_step_size, ratio(update_norm, gradient_norm)),
        )


def ratio(numerator: Any, denominator: Array, otherwise: float = 0.0) -> Array:
    """The quotient where the denominator is positive, and `otherwise` where it is not yet."""
    is_known = denominator > 0
    return jnp.where(is_known, numerator / jnp.where(is_known, denominator, 1), otherwise)
