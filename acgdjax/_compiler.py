"""Hints to XLA's CPU compiler. They change speed alone, and other backends never see them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# A solve is hundreds of small kernels, which the older emitters compile about twice as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def tuned_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with compiler options when the call is not inside another transformation."""
    nested, outermost = jax.jit(function), jax.jit(function, compiler_options=_options())
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()
    return lambda *inputs: (outermost if get_opaque_trace_state() == untraced else nested)(*inputs)


@functools.cache
def _options() -> dict[str, Any] | None:
    """The options, if this version of XLA knows them."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: None).lower().compile(dict(_CPU_OPTIONS))
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS
