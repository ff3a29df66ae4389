"""NumPy oracles, called from inside the compiled loop."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._flat.layout import Layout
from acgdjax._flat.tracing import require_signature
from acgdjax._model.checks import describe
from acgdjax._model.oracle import Oracle
from acgdjax._staging import is_traced, split


def call_once(oracle: Oracle, x: Array, args: tuple[Any, ...], layout: Layout, name: str) -> Oracle:
    """Learn the shape of the oracle's value, and check its derivative's, before compiling."""

    def concrete(leaf: Any) -> Any:
        return np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else np.array(leaf)

    require_signature(oracle.fn, ("x",), args, name)
    numbers, rebuild = split(args)
    with np.errstate(all="ignore"):
        result = oracle.fn(layout.unravel(concrete(x)), *rebuild([*map(concrete, numbers)]))
    value, derivative = require_pair(result, name)
    layout.check(derivative, f"The derivative from {name}", np.shape(value))
    return oracle.replace(_value_shape=np.shape(value))


def call(oracle: Oracle, x: Array, args: tuple[Any, ...], layout: Layout) -> tuple[Array, Array]:
    """The oracle's flat values and Jacobian at `x`."""
    assert oracle._value_shape is not None
    size = math.prod(oracle._value_shape)
    numbers, rebuild = split((oracle.fn, args))
    inputs = [x, *map(jnp.asarray, numbers)]
    types = [(each.shape, each.dtype) for each in inputs]

    def on_host(*packed: Any) -> np.ndarray:
        point, *values = (
            np.array(words).ravel().view(dtype).reshape(shape)
            for words, (shape, dtype) in zip(packed, types, strict=True)
        )
        fn, rest = rebuild(values)
        value, derivative = fn(layout.unravel(point), *rest)
        parts = [value, *layout.structure.flatten_up_to(derivative)]
        table = np.hstack([np.asarray(part, layout.dtype).reshape(size, -1) for part in parts])
        return np.ascontiguousarray(table).view(np.uint32)

    # Callbacks may run on a thread where x64 is off, so 64-bit values cross as pairs of words.
    words = layout.dtype.itemsize // 4
    packed = [lax.bitcast_convert_type(v, jnp.uint32) if v.itemsize == 8 else v for v in inputs]
    shape = jax.ShapeDtypeStruct((size, (1 + x.size) * words), jnp.uint32)
    table = jax.pure_callback(on_host, shape, *packed, vmap_method="sequential")
    table = lax.bitcast_convert_type(table.reshape(size, 1 + x.size, words), layout.dtype)
    table = table.reshape(size, 1 + x.size)
    return table[:, 0], table[:, 1:]


def require_pair(result: Any, name: str) -> tuple[Any, Any]:
    """An oracle's value and derivative."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"{name} must return (value, derivative), but returned {describe(result)}.")
    return result[0], result[1]
