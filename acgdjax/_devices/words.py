"""Floats as 32-bit words, in which they cross to the host and back."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def to_words(values: Array) -> Array:
    """Callbacks may run on a thread where x64 is off, so values cross as 32-bit words."""
    return lax.bitcast_convert_type(values, jnp.uint32).reshape(*values.shape, values.itemsize // 4)


def from_words(words: Array, dtype: Any) -> Array:
    """The inverse of `to_words`."""
    return lax.bitcast_convert_type(words, dtype).reshape(words.shape[:-1])
