"""NumPy oracles, called from inside the compiled loop."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._core.pytree import Record
from acgdjax._devices.words import from_words, to_words
from acgdjax._flat.layout import Layout
from acgdjax._flat.tracing import require_signature
from acgdjax._jaxpr.staging import is_numeric, is_traced, is_transformed, split
from acgdjax._model.alignment import call_with_tables
from acgdjax._model.checks import describe
from acgdjax._model.oracle import Oracle
from acgdjax._model.problem import Problem

_tickets = itertools.count()
_running: dict[int, "_WithArgs"] = {}


class _WithArgs(Record):
    """A function of x and of the numbers in `args`, where `...` stands for each of them."""

    fn: Any
    args: tuple[Any, ...]

    def __call__(self, x: Any, *numbers: Any) -> Any:
        supply = iter(numbers)
        args = jax.tree.map(lambda leaf: next(supply) if leaf is ... else leaf, self.args)
        return call_with_tables(self.fn, x, *args)


class _Ticket(Record):
    """Stands for a function by its number, so that one program serves all such functions."""

    number: Any

    def __call__(self, x: Any, *numbers: Any) -> Any:
        return _running[int(self.number)](x, *numbers)


@contextlib.contextmanager
def detached(fn: Any, args: tuple[Any, ...]) -> Iterator[Callable[..., Any]]:
    """`fn` as a function of x and of the numbers in `args`, for a solve that ends in the context.

    A transformed solve may run at any later time, so it holds `fn` itself.
    """
    function = _WithArgs(fn, jax.tree.map(lambda leaf: ... if is_numeric(leaf) else leaf, args))
    if is_transformed():
        yield function
        return
    number = next(_tickets) % 2**31
    _running[number] = jax.tree.map(lambda v: np.array(v) if is_numeric(v) else v, function)
    try:
        yield _Ticket(np.array(number, np.int32))  # a program waits when it is given NumPy arrays
    finally:
        del _running[number]


def measure_all(problem: Problem, start: Callable[[], Any], layout: Layout) -> Problem:
    """Call each host oracle that has not been measured, at the point that `start` returns."""
    point = functools.cache(start)

    def measure(name: str, form: Any) -> Any:
        if not isinstance(form, Oracle) or not form.host or form._value_shape is not None:
            return form
        return _call_once(form, point(), problem.args, layout, name)

    return problem.map_forms(measure)


def _call_once(
    oracle: Oracle, x: Array, args: tuple[Any, ...], layout: Layout, name: str
) -> Oracle:
    """Learn the shape of the oracle's value, and check its derivative's, before compiling."""

    def concrete(leaf: Any) -> Any:
        return np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else np.array(leaf)

    require_signature(oracle.fn, ("x",), args, name)
    numbers, rebuild = split(args)
    with np.errstate(all="ignore"):
        inputs = (layout.unravel(concrete(x)), *rebuild([*map(concrete, numbers)]))
        result = call_with_tables(oracle.fn, *inputs)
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

    words = layout.dtype.itemsize // 4
    packed = [to_words(v) if v.itemsize == 8 else v for v in inputs]
    shape = jax.ShapeDtypeStruct((size, (1 + x.size) * words), jnp.uint32)
    table = jax.pure_callback(on_host, shape, *packed, vmap_method="sequential")
    table = from_words(table.reshape(size, 1 + x.size, words), layout.dtype)
    return table[:, 0], table[:, 1:]


def require_pair(result: Any, name: str) -> tuple[Any, Any]:
    """An oracle's value and derivative."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"{name} must return (value, derivative), but returned {describe(result)}.")
    return result[0], result[1]
