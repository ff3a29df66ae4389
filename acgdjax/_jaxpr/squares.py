"""Recognise a sum of squares, whose root is a norm, however it was typed."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._jaxpr.graph import Node, Value, is_float
from acgdjax._jaxpr.primitives import RESHAPES

Read = Callable[[Value], Any]
# The search is recursive, and visits a shared value once for each path to it. So it gives up after
# this many visits, well within Python's stack.
_MOST_VISITS = 400


class Squares(NamedTuple):
    """`build(read)` gives the terms of each entry on two more axes, as `Norm` has them."""

    operands: list[Value]
    build: Callable[[Read], Array]


class SquaresFinder(NamedTuple):
    """`makers` gives each value's operation, and `moving` holds the values that depend on x."""

    makers: dict[Value, Node]
    moving: set[Value]

    def find(self, value: Value) -> Squares | None:
        """The terms of `value`."""
        return self._find(value, False, iter(range(_MOST_VISITS, 0, -1)))

    def _find(self, value: Value, summed: bool, visits: Iterator[int]) -> Squares | None:
        """Products of two different arrays count only once `summed`."""
        node = self.makers.get(value)
        if node is None or value not in self.moving or not is_float(value) or not next(visits, 0):
            return None
        shape, moving = value.aval.shape, [each for each in node.inputs if each in self.moving]
        if (base := squared(node)) is not None:
            return _product(base, base, shape)
        if node.name in ("add", "add_any"):
            left = self._find(node.inputs[0], summed, visits)
            right = left and self._find(node.inputs[1], summed, visits)
            return _joined(left, right, shape) if left and right else None
        if len(moving) == 2 and node.name == "mul":
            return _product(moving[0], moving[1], shape) if summed else None
        if len(moving) == 2 and node.name == "dot_general":
            return _contraction(node)
        if len(moving) != 1:
            return None
        inner = self._find(moving[0], summed or node.name in ("reduce_sum", "dot_general"), visits)
        return inner and _through(node, moving[0], inner)


def squared(node: Node) -> Value | None:
    """What the operation squares, entry by entry."""
    is_product = node.name == "mul" and node.inputs[0] is node.inputs[1]
    return node.inputs[0] if is_product or exponent(node) == 2 else None


def exponent(node: Node) -> float | None:
    """That of a power, which is NaN unless it is one number in the code."""
    if node.name == "pow":
        power = node.inputs[1]
        is_number = (
            power.constant is not None and not power.aval.shape and not jnp.iscomplexobj(power.aval)
        )
        return float(power.constant) if is_number else math.nan
    return {"square": 2, "sqrt": 0.5, "integer_pow": node.params.get("y")}.get(node.name)


def _product(left: Value, right: Value, shape: tuple[int, ...]) -> Squares:
    sides = [left] if left is right else [left, right]

    def build(read: Read) -> Array:
        return jnp.stack([jnp.broadcast_to(read(each), shape) for each in sides], -1)[..., None]

    return Squares(sides, build)


def _joined(left: Squares, right: Squares, shape: tuple[int, ...]) -> Squares:
    def build(read: Read) -> Array:
        parts = [left.build(read), right.build(read)]
        sides = max(part.shape[-2] for part in parts)
        parts = [jnp.broadcast_to(part, (*shape, sides, part.shape[-1])) for part in parts]
        return jnp.concatenate(parts, axis=-1)

    return Squares(left.operands + right.operands, build)


def _contraction(node: Node) -> Squares | None:
    """A product of vectors, or a batch of them."""
    summed, batch = node.params["dimension_numbers"]
    shape, (left, right) = node.outputs[0].aval.shape, node.inputs
    if len(shape) != len(batch[0]):
        return None
    orders = [(*batch[side], *summed[side]) for side in (0, 1)]
    sides = [left] if left is right and orders[0] == orders[1] else [left, right]

    def build(read: Read) -> Array:
        arrays = [jnp.transpose(read(each), orders[i]) for i, each in enumerate(sides)]
        return jnp.stack([lax.collapse(each[..., None], len(shape)) for each in arrays], axis=-2)

    return Squares(sides, build)


def _through(node: Node, operand: Value, inner: Squares) -> Squares | None:
    """The terms after an operation that is linear in `operand`."""
    name, shape = node.name, node.outputs[0].aval.shape
    fixed = [each for each in node.inputs if each is not operand]

    def reshaped(terms: Array, read: Read) -> Array:
        return terms.reshape(*shape, *terms.shape[-2:]).astype(node.outputs[0].aval.dtype)

    def summed(terms: Array, read: Read) -> Array:
        axes = node.params["axes"]
        terms = jnp.moveaxis(terms, axes, range(-len(axes), 0))
        return lax.collapse(terms, len(shape) + 1)

    def spread(terms: Array, read: Read) -> Array:
        places = (*node.params["broadcast_dimensions"], len(shape), len(shape) + 1)
        return lax.broadcast_in_dim(terms, (*shape, *terms.shape[-2:]), places)

    def scaled(terms: Array, read: Read) -> Array:
        factor = jnp.asarray(read(fixed[0]))
        return _scale(terms, 1 / factor if name == "div" else factor)

    def weighted(terms: Array, read: Read) -> Array:
        terms = jnp.moveaxis(_scale(terms, read(fixed[0])), 0, -1)
        return terms.reshape(2, -1)

    def masked(terms: Array, read: Read) -> Array:
        mask, other = (jnp.broadcast_to(read(each), shape)[..., None, None] for each in fixed)
        mask = mask if operand is node.inputs[2] else ~mask
        other = jnp.where(mask, 0, jnp.concatenate([other, jnp.ones_like(other)], axis=-2))
        return jnp.concatenate([jnp.where(mask, _scale(terms, 1), 0), other], axis=-1)

    rule = {"reduce_sum": summed, "broadcast_in_dim": spread, "mul": scaled}.get(name)
    if name in RESHAPES and node.params.get("dimensions") is None or name == "squeeze":
        rule = reshaped
    elif name == "div" and operand is node.inputs[0]:
        rule = scaled
    elif name == "dot_general" and not shape and operand.aval.ndim == 1:
        rule = weighted
    elif name == "select_n" and node.inputs[0].aval.dtype == bool:  # as in `jnp.std`
        rule = masked
    if rule is None:
        return None
    return Squares(inner.operands + fixed, lambda read: rule(inner.build(read), read))


def _scale(terms: Array, factor: Any) -> Array:
    """The factor goes on one side only, since it may be negative."""
    first = terms[..., 0, :] * jnp.asarray(factor, terms.dtype)[..., None]
    return jnp.stack(jnp.broadcast_arrays(first, terms[..., -1, :]), axis=-2)
