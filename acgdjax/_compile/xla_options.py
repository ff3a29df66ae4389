"""The one option that the package gives XLA's CPU compiler. Other backends never see it."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from acgdjax._devices.placement import on_platform, platform_of

# A solve is hundreds of small kernels, which the older emitters compile about twice as fast.
# JAX 0.12 no longer has them.
_NEW_EMITTERS = "xla_cpu_use_fusion_emitters"


def tuned_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with the option when the call runs on a CPU, outside any transformation."""
    plain = jax.jit(function, **options)
    tuned = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **options))
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()

    def call(*inputs: Any) -> Any:
        is_tuned = get_opaque_trace_state() == untraced and platform_of(inputs) == "cpu"
        return (tuned() if is_tuned else plain)(*inputs)

    return call


def _options() -> dict[str, Any] | None:
    """Nothing if this version of XLA lacks the option, or if `XLA_FLAGS` sets it."""
    if _NEW_EMITTERS in os.environ.get("XLA_FLAGS", ""):
        return None
    return {_NEW_EMITTERS: False} if _knows(_NEW_EMITTERS) else None


@functools.cache
def _knows(flag: str) -> bool:
    try:
        with on_platform("cpu"):
            jax.jit(lambda: None).lower().compile({flag: False})
    except jax.errors.JaxRuntimeError:
        return False
    return True
