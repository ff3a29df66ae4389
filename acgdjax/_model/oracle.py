"""Functions that supply their own derivative."""

from collections.abc import Callable
from typing import Any

from acgdjax._core.pytree import Record, static
from acgdjax._model.checks import require_callable
from acgdjax._model.function import hold


class Oracle(Record):
    """An objective or constraint with a hand-written derivative.

    Args:
        fn: `fn(x, *args)` returns `(value, derivative)`, with the derivative laid out as
            `jax.jacrev` would: shaped like `x`, behind the axes of the value.
        host: Run `fn` on the host with NumPy arrays, so that it need not be JAX code. Such a
            solve cannot be differentiated or exported.
    """

    fn: Callable[..., Any]
    host: bool = static(default=False)
    _value_shape: tuple[int, ...] | None = static(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        require_callable(self.fn, "Oracle's fn", "fn(x, *args) -> (value, derivative)")
        self._set(fn=hold(self.fn), _value_shape=None)
