"""Run a loop over small arrays as one CPU kernel.

XLA's CPU runtime launches each operation separately, which on a small problem costs several times
the arithmetic. XLA merges only the very smallest loops unasked; this asks it to merge ours. The
result is the same, and so is the program on any other backend.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from acgdjax._staging import Staged, stage

T = TypeVar("T")

# Past this size, library kernels beat the merged one.
_LARGEST_ARRAY = 10_000
# The request is internal to XLA, so it is made only of releases on which it has been tested.
_TESTED_RELEASES = ((0, 10),)
# Operations that need no library and no runtime. Anything else leaves the loop as it is.
_INLINE = frozenset(
    """abs add add_any and broadcast_in_dim concatenate cond convert_element_type copy
    custom_jvp_call custom_vmap_call div dot_general dynamic_slice dynamic_update_slice eq exp expm1
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow
    reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rsqrt select_n sign slice split
    sqrt square squeeze stack stop_gradient sub tanh transpose unstack while""".split()
)


def as_one_kernel(loop: Callable[[T], T], start: T) -> T:
    """`loop(start)`."""
    # On several devices the loop may hold collectives, which no trace shows.
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    if not alone or jax.__version_info__[:2] not in _TESTED_RELEASES:
        return loop(start)
    staged = stage(loop, start)
    if staged.largest_array > _LARGEST_ARRAY or not staged.primitives <= _INLINE:
        return staged(start)
    return _merged(staged, start)


@custom_vmap
def _merged(staged: Staged, start: Any) -> Any:
    result = jax.jit(lambda staged, start: staged(start))(staged, start)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


@_merged.def_vmap
def _unmerged_in_a_batch(size: int, batched: list[Any], *inputs: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    result = jax.vmap(lambda staged, start: staged(start), axes)(*inputs)
    return result, jax.tree.map(lambda _: True, result)
