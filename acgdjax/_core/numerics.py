"""Helpers for floats and vectors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# A sum may be this many units of rounding off, beside the size of its terms.
ROUNDING = 4
# A product with a matrix, or one formula in two compilations, may be this many.
PRODUCT_ROUNDING = 16
# The result of a long computation, such as a user's function or a linear solve, may be this many.
LONG_ROUNDING = 100
# This many random vectors estimate a size. In one alone, terms may cancel.
PROBES = 4
# What must be rigid gives way by the machine's precision to this power, in case it is dependent.
COMPLIANCE_POWER = 0.75
# The most entries that a batch of derivatives may hold in one intermediate array.
BATCH_ENTRIES = 2**24
# An operator is formed this many columns at a time.
BATCH_COLUMNS = 128


def epsilon(like: Any) -> float:
    """Machine epsilon of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    """A positive number far below any that matters, whose square is still normal."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5 * 16


def by_precision(like: Any, double: float, single: float) -> float:
    """The constant that suits an array's dtype."""
    return double if like.dtype == jnp.float64 else single


def default_tolerance(like: Any) -> float:
    """The `tol` used when none is given."""
    return by_precision(like, 1e-6, 1e-4)


def divide(numerator: Any, denominator: Array, fallback: Any = 0.0) -> Array:
    """A quotient, or `fallback` where the denominator is zero. Safe to differentiate."""
    zero = denominator == 0
    return jnp.where(zero, fallback, numerator / jnp.where(zero, 1, denominator))


def weigh(weights: Array, values: Array) -> Array:
    """A product in which a zero weight silences an infinite value."""
    return weights * jnp.where(weights == 0, 0, values)


def largest(values: Array) -> Array:
    """The largest magnitude; zero for an empty array."""
    return jnp.max(jnp.abs(values), initial=0)


def root(squares: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    zero = squares == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))


def count(value: Any) -> Array:
    """A counter, 32 bits wide whether or not x64 is on."""
    return jnp.asarray(value, jnp.int32)


def probe(like: Array, seed: Any) -> Array:
    """A repeatable vector with random signs and magnitudes in [0.5, 1.5).

    An integer hash compiles several times faster than `jax.random`.
    """
    bits = jnp.arange(like.size, dtype=jnp.uint32)
    bits += (jnp.asarray(seed).astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    bits ^= bits >> 16
    magnitude = 0.5 + (bits >> 8).astype(like.dtype) / 2**24
    return jnp.where(bits & 1, magnitude, -magnitude)


def join(parts: list[Array], dtype: Any) -> Array:
    """Concatenate vectors, of which there may be none."""
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def cut(vector: Any, sizes: list[int]) -> list[Any]:
    """Split a vector into consecutive parts."""
    if len(sizes) == 1:
        return [vector]
    ends = np.cumsum(sizes, dtype=int)
    return [vector[end - size : end] for size, end in zip(sizes, ends, strict=True)]
