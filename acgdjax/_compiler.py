"""Hints to XLA's CPU compiler. They change speed alone, and other backends never see them."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# A solve is hundreds of small kernels, which the older emitters compile about twice as fast.
# JAX 0.12 no longer has them.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# On tiny arrays, vectorised loops, trees of sums and threaded libraries cost more than they save.
_TINY_ARRAY = 4096
_TINY_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def tuned_jit(function: Callable[..., Any], largest_array: int) -> Callable[..., Any]:
    """`jax.jit`, with compiler options when the call is not inside another transformation."""
    options = _options(largest_array <= _TINY_ARRAY)
    nested, outermost = jax.jit(function), jax.jit(function, compiler_options=options)
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()
    return lambda *inputs: (outermost if get_opaque_trace_state() == untraced else nested)(*inputs)


def _options(tiny: bool) -> dict[str, Any] | None:
    """The options that this version of XLA knows. Those in `XLA_FLAGS` are left to it."""
    if jax.default_backend() != "cpu":
        return None
    wanted = _CPU_OPTIONS | _TINY_OPTIONS if tiny else _CPU_OPTIONS
    flags = os.environ.get("XLA_FLAGS", "")
    return {
        name: value for name, value in wanted.items() if name not in flags and _knows(name, value)
    }


@functools.cache
def _knows(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
