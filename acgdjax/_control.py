"""Branches that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def select(condition: Array, on_true: T, on_false: T) -> T:
    """Choose between two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), on_true, on_false)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds. A batch skips the work when no lane asks for it."""
    result = lax.cond(_in_any_lane(condition), compute, lambda: otherwise)
    return select(condition, result, otherwise)


@custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return condition


@_in_any_lane.def_vmap
def _reduce_lanes(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(condition)), False
