"""Trace users' functions, and explain why when that fails."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._core.pytree import PyTree
from acgdjax._core.settings import users_checks
from acgdjax._jaxpr.staging import Staged, is_numeric, stage
from acgdjax._jaxpr.varying import with_true_types
from acgdjax._model.checks import describe
from acgdjax._model.function import Function

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def trace(function: Callable[..., PyTree], name: str, *inputs: PyTree, **options: int) -> Staged:
    """Stage a function that calls the user's code known as `name`."""
    try:
        with users_checks():
            return stage(with_true_types(function), *inputs, **options)
    except Exception as error:
        if isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE):
            raise TypeError(
                f"{name} cannot be traced by JAX: it applies NumPy, or a Python branch or index, "
                "to x or to a number in args. Write it with jax.numpy, or return its value and "
                "derivative from Oracle(fn, host=True), which admits NumPy code. Pass pandas "
                "objects in args, or call .to_numpy() on them."
            ) from error
        error.add_note(f"acgdjax: this happened while tracing {name}.")
        raise


def require_signature(function: Any, leading: tuple[str, ...], args: tuple, name: str) -> None:
    """Refuse a function that cannot be called with the `leading` arguments and then `args`."""
    function = function.fn if isinstance(function, Function) else function
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*leading, *args)
    except TypeError:
        raise TypeError(
            f"{name} takes ({', '.join(signature.parameters)}), but is called with "
            f"({', '.join(leading)}, *args), and args has length {len(args)}. The objective and "
            "every callable constraint receive all of args."
        ) from None


def as_values(result: PyTree, name: str, dtype: Any) -> Array:
    """A function's result as one array. The leaves of a pytree are flattened and joined."""
    leaves = jax.tree.leaves(result)
    if not leaves or not all(is_numeric(leaf) or isinstance(leaf, bool) for leaf in leaves):
        raise TypeError(f"{name} must return numbers, but returned {describe(result)}.")
    for leaf in leaves:
        if (kind := np.dtype(jnp.result_type(leaf))).kind in "bc":
            raise TypeError(
                f"{name} must return real numbers, but returned {kind}. "
                "Write the constraint a <= b as a - b."
            )
    if leaves[0] is result:
        return jnp.asarray(result, dtype)
    return jnp.concatenate([jnp.asarray(leaf, dtype).ravel() for leaf in leaves])


def as_scalar(value: Any, name: str, dtype: Any) -> Array:
    """A number that must not be an array."""
    if np.shape(value) != ():
        raise ValueError(f"{name} must be a scalar, but has shape {np.shape(value)}.")
    return jnp.asarray(value, dtype)
