"""The kind of device on which a computation will run, by JAX's own order of precedence."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from acgdjax._core.pytree import PyTree

# TPUs and Apple's GPUs have no float64.
_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")


def platform_of(inputs: PyTree = ()) -> str:
    """That of a committed input, else of the current mesh or default device, such as "cpu".

    The inputs of an enclosing `jit` do not show where they are.
    """
    for leaf in map(untraced, jax.tree.leaves(inputs)):
        if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False):
            return next(iter(leaf.sharding.device_set)).platform
    device = jax.sharding.get_abstract_mesh().abstract_device or jax.default_device.value
    if isinstance(device, str):
        return device
    return getattr(device, "platform", None) or jax.default_backend()


def on_platform(platform: str) -> contextlib.AbstractContextManager[Any]:
    """Make this platform the default, so that code which sees only tracers can tell it."""
    if platform == platform_of():
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend=platform)[0])


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Enable float64, and compute on the CPU if the default device lacks it."""
    platform = platform_of()
    try:
        place = on_platform(platform if platform in _WITH_FLOAT64 else "cpu")
    except RuntimeError as error:
        raise RuntimeError(
            f"This solve needs float64, which a {platform} device lacks, and JAX was started "
            "without its CPU backend. Add cpu to JAX_PLATFORMS, or use minimize in float32."
        ) from error
    with jax.enable_x64(True), place:
        yield


def untraced(leaf: Any) -> Any:
    """What `grad` and `vmap` have wrapped: an array, or a tracer of an enclosing `jit`."""
    while isinstance(leaf, jax.core.Tracer):
        inner = getattr(leaf, "primal", getattr(leaf, "val", None))
        if not isinstance(inner, jax.Array):
            break
        leaf = inner
    return leaf
