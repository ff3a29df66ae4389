"""Functions as fields of a pytree."""

from collections.abc import Callable
from typing import Any

import jax

from acgdjax._pytree import Record, static


class Function(Record):
    """A plain function held as tree structure, so that its owner can pass through `jit`."""

    fn: Callable[..., Any] = static()

    def __call__(self, *inputs: Any) -> Any:
        return self.fn(*inputs)


def hold(value: Any) -> Any:
    """Wrap a plain function. Callable pytrees keep their leaves, and other values are unchanged."""
    if callable(value) and jax.tree_util.all_leaves([value]):
        return Function(value)
    return value
