"""Functions as fields of a pytree."""

from collections.abc import Callable
from typing import Any

import jax

from acgdjax._core.pytree import Record, static

_JITTED = type(jax.jit(lambda: None))


class Function(Record):
    """A plain function held as tree structure, so that its owner can pass through `jit`."""

    fn: Callable[..., Any] = static()

    def __call__(self, *inputs: Any) -> Any:
        return self.fn(*inputs)


def without_jit(function: Any) -> Any:
    """A held function less its outer `jax.jit`, which remembers the values that it first read."""
    while isinstance(function, Function) and type(function.fn) is _JITTED:
        function = Function(function.fn.__wrapped__)  # type: ignore[attr-defined]
    return function


def hold(value: Any) -> Any:
    """Wrap a plain function. Callable pytrees keep their leaves, and other values are unchanged."""
    if callable(value) and jax.tree_util.all_leaves([value]):
        return Function(value)
    return value
