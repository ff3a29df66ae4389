"""Checks on the numbers and options that users pass. Traced values are left to the solver."""

import difflib
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from acgdjax._core.pytree import PyTree
from acgdjax._jaxpr.staging import is_numeric, is_traced
from acgdjax._model.labels import Sourced, is_table, numbers_in, side_by_side

_NUMBER = int | float | complex | np.number


def as_arrays(tree: PyTree, name: str, allow_complex: bool = False) -> PyTree:
    """Read each list or tuple of plain numbers in `tree` as one array, and refuse non-numbers."""

    def convert(leaf: Any) -> Any:
        foreign = hasattr(leaf, "__array__") and not is_numeric(leaf)
        if is_table(leaf):
            leaf = Sourced.of(numbers_in(leaf, name), leaf)
        elif foreign or isinstance(leaf, np.matrix | complex) or _holds_plain_numbers(leaf):
            try:
                leaf = np.asarray(leaf)
            except ValueError as error:
                raise ValueError(f"{name} has rows of different lengths: {leaf!r}.") from error
        if not is_numeric(leaf):
            advice = "" if leaf is tree else _advice_on_leaf(leaf, tree, name)
            raise TypeError(
                f"{name} must hold numbers or arrays, but got {describe(leaf)}.{advice}"
            )
        if not allow_complex and hasattr(leaf, "dtype") and getattr(leaf.dtype, "kind", "") == "c":
            raise TypeError(
                f"{name} is {leaf.dtype}, but complex variables are not supported. Give their real "
                "and imaginary parts as separate float32 or float64 numbers."
            )
        return leaf

    if isinstance(tree, jax.Array | float):
        return convert(tree)
    return jax.tree.map(convert, tree, is_leaf=_holds_plain_numbers)


def as_array(value: Any, name: str) -> Any:
    """Read `value` as a single array."""
    value = as_arrays(value, name)
    if isinstance(value, list | tuple):
        return jnp.asarray(value)
    if not is_numeric(value):
        raise TypeError(f"{name} must be a number or an array, but got {describe(value)}.")
    return value


def as_count(value: Any, name: str) -> int:
    """Read `value` as an integer of at least 1."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, but got {describe(value)}.") from None
    if number < 1:
        raise ValueError(f"{name} must be at least 1, but got {number}.")
    return number


def require_callable(value: Any, name: str, signature: str) -> None:
    """Refuse anything but a function."""
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, but got {describe(value)}.")


def require_nonnegative(tree: PyTree, name: str) -> None:
    """Refuse negative numbers and NaN."""
    for leaf in jax.tree.leaves(tree):
        if not is_traced(leaf) and not np.all(np.asarray(leaf) >= 0):
            raise ValueError(f"{name} must be at least 0, but got {np.min(np.asarray(leaf))}.")


def require_ordered(lower: PyTree, upper: PyTree, name: str) -> None:
    """Refuse bounds that no number satisfies, naming the first such entry."""
    if is_traced((lower, upper)):
        return
    lows, highs = (jax.tree.leaves_with_path(bound) for bound in (lower, upper))
    if len(lows) == 1 or len(highs) == 1:
        lows, highs = lows * len(highs), highs * len(lows)
    for (low_path, low), (high_path, high) in zip(lows, highs, strict=False):
        low, high = side_by_side(low, high, name)
        try:
            low, high = np.broadcast_arrays(*_as_vectors(low, high))
        except ValueError:
            raise ValueError(
                f"{name} needs bounds of matching shapes, but lower has shape {np.shape(low)} "
                f"and upper has shape {np.shape(high)}."
            ) from None
        crossed = ~(low <= high) | (low == np.inf) | (high == -np.inf)
        if crossed.any():
            index = tuple(int(i) for i in np.argwhere(crossed)[0])
            entry = jax.tree_util.keystr(low_path or high_path) + (f"{[*index]}" if index else "")
            raise ValueError(
                f"{name} needs lower <= upper with a number between them, but at "
                f"{'entry ' + entry if entry else 'every entry'} lower is {low[index]} and "
                f"upper is {high[index]}."
            )


def require_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    """Refuse an unknown option, and suggest the nearest."""
    if not (isinstance(value, str) and value in choices):
        nearest = difflib.get_close_matches(str(value), choices, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but got {value!r}.{hint}")


def describe(value: Any) -> str:
    """A short account of a value, for an error message."""
    if isinstance(value, type):
        return f"the class {value.__name__}, not an instance {value.__name__}()"
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {tuple(value.shape)} and dtype {value.dtype}"
    text = repr(value)
    return f"{text} ({type(value).__name__})" if len(text) <= 60 else f"a {type(value).__name__}"


def _advice_on_leaf(leaf: Any, tree: PyTree, name: str) -> str:
    """Where a leaf that is no number stands, and how to take it out of an Equinox model."""
    paths = [path for path, each in jax.tree.leaves_with_path(tree) if each is leaf]
    advice = f" It is at {name}{jax.tree_util.keystr(paths[0])}." if paths else ""
    if callable(leaf) or isinstance(leaf, bool):
        advice += (
            " Pass only the arrays. For an Equinox model, pass the first part of params, static = "
            "eqx.partition(model, eqx.is_inexact_array), and call eqx.combine(params, static) in "
            "your functions."
        )
    return advice


def _as_vectors(*bounds: Any) -> Sequence[Any]:
    """A column beside a vector of its length is that vector, not the side of a square."""
    shapes = {np.squeeze(each).shape for each in bounds}
    is_line = len(shapes) == 1 and len(shapes.pop()) == 1
    return [*map(np.ravel, bounds)] if is_line else bounds


def _holds_plain_numbers(value: Any) -> bool:
    return (
        type(value) in (list, tuple)
        and len(value) > 0
        and all(isinstance(v, _NUMBER) or _holds_plain_numbers(v) for v in value)
    )
