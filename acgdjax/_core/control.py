"""Branches that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from acgdjax._core.settings import full_precision

T = TypeVar("T")
IN_TURN = "acgdjax_in_turn"


def select(condition: Array, on_true: T, on_false: T) -> T:
    """Choose between two pytrees of the same structure."""
    return _where(once(condition), on_true, on_false)


def once(flag: Array) -> Array:
    """The same scalar, computed in one place.

    XLA copies cheap arithmetic into everything that uses it, and then compiles each copy. It does
    not copy a reduction, and on a CPU it drops an optimisation barrier too early.
    """
    return jnp.any(flag & (lax.iota(jnp.int32, 2) == 0))


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds. A batch skips the work when no lane asks for it."""
    needed, wanted = _demand(condition)
    return _where(wanted, lax.cond(needed, compute, lambda: otherwise), otherwise)


def in_any_lane(condition: Array) -> Array:
    """`condition`, which under `vmap` is one flag for the whole batch."""
    return _demand(condition)[0]


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which under `vmap` on a CPU takes the lanes one after another.

    jaxlib runs a batch of LAPACK calls by waiting on the thread pool that it occupies, so that
    several batches at once can deadlock. A loop is as fast, and cannot.
    """
    # `vmap` calls it again, long after the solver has been traced.
    function = full_precision()(function)

    def dispatch(*inputs: Array) -> T:
        return lax.platform_dependent(*inputs, cpu=sequential_vmap(function), default=function)

    dispatch.__name__ = IN_TURN  # by which a sweep knows it
    return jax.jit(dispatch)


def _where(condition: Array, on_true: T, on_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), on_true, on_false)


@custom_vmap
def _demand(condition: Array) -> tuple[Array, Array]:
    """Whether to branch, and whether this lane takes what the branch gives."""
    return condition, jnp.array(True)


@_demand.def_vmap
def _demand_of_lanes(
    size: int, batched: list[bool], condition: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    return (_demand(jnp.any(condition))[0], condition), (False, True)
