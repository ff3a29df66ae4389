"""Tables as users' functions receive them: pandas objects that are also arrays to JAX.

So `frame["price"]` and `frame.mean()` mean what they do in pandas, and `w @ frame @ w` is traced.
This module is imported only when a table has been seen.
"""

import contextvars
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from acgdjax._jaxpr.staging import is_traced
from acgdjax._model.labels import Labels, Pairing, numbers_in

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
_COMPARISONS = ("lt", "le", "gt", "ge")

watching: contextvars.ContextVar[Labels | None] = contextvars.ContextVar("labels", default=None)


def as_operand(table: Any) -> Any:
    """A view of the table that works with JAX. Subclasses of the user's own are left alone."""
    kind: Any = {pd.Series: Series, pd.DataFrame: DataFrame}.get(type(table))
    return table if kind is None else kind(table, copy=False).__finalize__(table)


class _Operand:
    """What the two kinds share."""

    @property
    def _constructor_sliced(self) -> type:
        return Series

    @property
    def _constructor_expanddim(self) -> type:
        return DataFrame

    @property
    def values(self) -> Any:
        _report(self, Pairing.POSSIBLE)
        return super().values  # type: ignore[misc]

    def to_numpy(self, *args: Any, **kwargs: Any) -> np.ndarray:
        _report(self, Pairing.POSSIBLE)
        return super().to_numpy(*args, **kwargs)  # type: ignore[misc]

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        _report(self, Pairing.POSSIBLE)
        return super().__array__(*args, **kwargs)  # type: ignore[misc]

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(_as_numbers(self))

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)  # type: ignore[misc]
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            index = self.axes[0]  # type: ignore[attr-defined]
            is_position = isinstance(self, Series) and type(key) is int and index.dtype.kind != "i"
            if not (is_position or isinstance(key, tuple | jax.Array)):
                raise
        return (self.__jax_array__() if is_traced(key) else _as_numbers(self))[key]


class Series(_Operand, pd.Series):
    """A Series that is also an array."""

    @property
    def _constructor(self) -> type:
        return Series


class DataFrame(_Operand, pd.DataFrame):
    """A DataFrame that is also an array."""

    @property
    def _constructor(self) -> type:
        return DataFrame


def _report(table: Any, pairing: Pairing) -> None:
    if (labels := watching.get()) is not None:
        labels.use(table.axes, pairing)


def _as_numbers(table: Any) -> np.ndarray:
    # Such a matrix, a covariance say, can only be about the things that its labels name.
    is_square = table.ndim == 2 and table.index.equals(table.columns)
    _report(table, Pairing.CERTAIN if is_square else Pairing.LIKELY)
    return numbers_in(table, "A table that is used as an array")


def _operator(method: str, apply: Callable[[Any, Any], Any], reflected: bool) -> Callable[..., Any]:
    def compute(table: Any, other: Any) -> Any:
        if not isinstance(other, jax.Array):
            if isinstance(other, np.ndarray):
                _report(table, Pairing.POSSIBLE)
            return getattr(super(_Operand, table), method)(other)
        array = table.__jax_array__()
        return apply(other, array) if reflected else apply(array, other)

    return compute


for _name in _ARITHMETIC + _COMPARISONS:
    _apply = getattr(operator, _name)
    setattr(_Operand, f"__{_name}__", _operator(f"__{_name}__", _apply, False))
    if _name in _ARITHMETIC:
        setattr(_Operand, f"__r{_name}__", _operator(f"__r{_name}__", _apply, True))

# Many functions of jax.numpy are jitted, and so take pytrees but no other objects.
_kind: Any
for _kind in (Series, DataFrame):
    jax.tree_util.register_pytree_node(
        _kind, lambda table: ([_as_numbers(table)], None), lambda _, leaves: leaves[0]
    )
