"""Tensor products whose summed axes are short."""

import math
from collections.abc import Sequence

import numpy as np
from jax import Array, lax

_MOST_TERMS = 8

Axes = tuple[Sequence[int], Sequence[int]]


def contract(
    left: Array, right: Array, summed: Axes, batch: Axes, most: int = _MOST_TERMS
) -> Array:
    """`lax.dot_general`. A sum of at `most` so many terms is written out, so that it fuses."""
    lengths = [left.shape[axis] for axis in summed[0]]
    if not 0 < math.prod(lengths) <= most:
        return lax.dot_general(left, right, (summed, batch))
    kept = [
        [axis - sum(other < axis for other in gone) for axis in axes]
        for axes, gone in zip(batch, summed, strict=True)
    ]
    terms = [
        lax.dot_general(
            _pick(left, summed[0], index),
            _pick(right, summed[1], index),
            (((), ()), (kept[0], kept[1])),
        )
        for index in np.ndindex(*lengths)
    ]
    return sum(terms[1:], terms[0])


def _pick(array: Array, axes: Sequence[int], index: tuple[int, ...]) -> Array:
    chosen = dict(zip(axes, index, strict=True))
    return array[tuple(chosen.get(axis, slice(None)) for axis in range(array.ndim))]
