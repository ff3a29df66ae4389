"""Which operations of a traced function are kinks to be smoothed.

Smooth functions are built from the same operations, and their parts are left as they are.
docs/nonsmooth.md lists the rules.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._cones.cone import Cone
from acgdjax._cones.largest_sum import LargestSum
from acgdjax._cones.polyhedral import LARGER, MAXIMUM
from acgdjax._cones.second_order import ABSOLUTE, NORM
from acgdjax._jaxpr.graph import Graph, Node, Value, is_float, reachable
from acgdjax._jaxpr.primitives import (
    KINKS,
    LINEAR,
    MONOTONE,
    PAIRS,
    POLES,
    PRODUCTS,
    REARRANGEMENTS,
)
from acgdjax._jaxpr.sorted_sums import join_sorted_sums
from acgdjax._jaxpr.squares import SquaresFinder, exponent, squared
from acgdjax._jaxpr.twins import floor_is_zero, merge_twins


class Kink(NamedTuple):
    """An operation as `sign * cone(argument(operands))`."""

    cone: Cone
    argument: Callable[[list[Any]], Array]
    sign: int


class Flow:
    """How x runs through a function. Norms are single operations."""

    def __init__(self, graph: Graph, x: Value) -> None:
        self.graph, self._x = graph, x
        self._trace()
        self.makers = {value: node for node in self.graph.walk() for value in node.outputs}
        finder = SquaresFinder(self.makers, self.moving)
        self.squared_norms = self.has_hidden_kinks = False
        roots: dict[Value | None, Value] = {}
        for node in self.graph.walk():
            if (base := squared(node)) in roots:
                node.name, node.inputs, node.apply = "copy", [roots[base]], lambda given: given
                self.squared_norms = True
            elif exponent(node) == 0.5 and finder.find(node.inputs[0]):
                roots[node.outputs[0]] = node.inputs[0]
        self.graph.prune(keep_prints=True)
        # All are read before any is changed, since one norm may hold another.
        norms = [(node, _as_norm(node, finder)) for node in self.graph.walk()]
        self._norms = {node: norm for node, norm in norms if norm is not None}

    @functools.cached_property
    def kinks(self) -> dict[Node, Kink]:
        """Those to smooth. This turns the graph's norms and sorted sums into single operations."""
        for node, (operands, argument) in self._norms.items():
            node.name, node.inputs, node.params = "norm", operands, {"argument": argument}
            node.apply = functools.partial(_exact_norm, node)
        join_sorted_sums(self.graph, self.makers, self.moving)
        self.graph.prune()
        self._trace()
        candidates = [n for n in self.live if n.name in KINKS and is_float(n.outputs[0])]
        candidates = [n for n in candidates if not self._is_empty(n)]
        smooth = {node for node in candidates if self._is_smoothed(node)}
        walls = [node for node in self.live if not self._passes(node)]
        # The `abs` that `logsumexp` takes of its sum says nothing about what is summed.
        parts = self._feeding(
            [n for n in smooth if n.name != "abs" and not self._is_only_powered(n)]
        )
        real = {node for node in candidates if node not in smooth and node.outputs[0] not in parts}
        hidden = self._feeding(walls)
        chosen = {node for node in real if node.outputs[0] not in hidden}
        self.has_hidden_kinks = chosen != real
        if merge_twins(self.graph, chosen, self.makers):
            self._trace()
        return {node: _as_kink(node) for node in self.graph.walk() if node in chosen}

    def is_linear(self, node: Node) -> bool:
        """Whether the operation is linear in whatever depends on x."""
        moving = [value for value in node.inputs if value in self._dependent]
        if not all(map(is_float, moving)):
            return False
        if node.name == "div":
            return node.inputs[1] not in self._dependent
        return len(moving) == 1 if node.name in PRODUCTS else node.name in (*LINEAR, "scan")

    def _trace(self) -> None:
        """Find what depends on x, what has a derivative in x, and what that derivative meets."""
        edges = list(self.graph.edges())
        # What is read from a reference may come from x.
        sources = [self._x, *(v for n in self.graph.walk() if n.has_effects for v in n.outputs)]
        self._dependent = reachable(sources, ((a, b) for a, _, b in edges))
        needed = reachable(self.graph.outputs, ((b, a) for a, _, b in edges))
        # Unlike `live`, with the operations through which x acts without a derivative.
        self.dependent_nodes = {n for a, n, b in edges if a in self._dependent and b in needed}
        edges = [(a, node, b) for a, node, b in edges if node.name != "stop_gradient"]
        edges = [(a, node, b) for a, node, b in edges if _is_number(a) and _is_number(b)]
        self.moving = reachable(filter(_is_number, sources), ((a, b) for a, _, b in edges))
        used = reachable(self.graph.outputs, ((b, a) for a, _, b in edges))
        self._edges = [(a, node, b) for a, node, b in edges if a in self.moving and b in used]
        self.live = list(dict.fromkeys(node for _, node, _ in self._edges))
        self._uses: dict[Value, list[tuple[Node, Value]]] = {}
        for a, node, b in self._edges:
            self._uses.setdefault(a, []).append((node, b))

    def _feeding(self, nodes: list[Node]) -> set[Value]:
        """The values on the way from x to these operations."""
        sources = (value for node in nodes for value in node.inputs)
        return reachable(sources, ((b, a) for a, _, b in self._edges))

    def _passes(self, node: Node) -> bool:
        return node.name in MONOTONE or self.is_linear(node) or _is_self_product(node)

    def _users(self, value: Value) -> list[tuple[Node, Value]]:
        """The operations that take the value or a multiple of it, each with what it takes."""
        found, multiples = [], [value]
        for multiple in multiples:
            for node, result in self._uses.get(multiple, ()):
                if node.name in ("mul", "div", "neg", *REARRANGEMENTS) and self.is_linear(node):
                    multiples.append(result)
                else:
                    found.append((node, multiple))
        return found

    def _is_empty(self, node: Node) -> bool:
        sizes = [value.aval.size for value in node.inputs if value in self.moving]
        return not (any(sizes) and node.outputs[0].aval.size)

    def _is_clamp(self, node: Node) -> bool:
        """Whether this compares x with a constant, as `abs` does with zero."""
        lone = sum(value in self.moving for value in node.inputs) == 1
        return node.name in ("abs", *PAIRS) and lone

    def _is_only_powered(self, node: Node) -> bool:
        return all(_is_power(user) for user, _ in self._users(node.outputs[0]))

    def _is_smoothed(self, node: Node) -> bool:
        """Whether a power flattens the kink, or it only guards a pole."""
        users = self._users(node.outputs[0])
        if not self._is_clamp(node) or not users:
            return False
        if node.name == "min":  # Huber's loss adds the square of a cap to what the cap cuts off
            floor = self.makers.get(node.inputs[node.inputs[0] not in self.moving])
            is_clip = floor is not None and floor.name == "max" and self._is_clamp(floor)
            return any(_is_power(user) or (is_clip and _is_pole(user, v)) for user, v in users)
        # A power is flat only at zero, so it leaves the kink of any other floor.
        is_flattened = self._is_only_powered(node) and floor_is_zero(node, self.makers)
        return is_flattened or any(_is_pole(user, v) for user, v in users)


def _is_number(value: Value) -> bool:
    return hasattr(value.aval, "dtype") and jnp.issubdtype(value.aval.dtype, jnp.inexact)


def _is_self_product(node: Node) -> bool:
    return node.name in ("mul", "dot_general") and node.inputs[0] is node.inputs[1]


def _is_power(node: Node) -> bool:
    power = exponent(node)
    return _is_self_product(node) or (power is not None and not power <= 1)


def _is_pole(node: Node, value: Value) -> bool:
    if node.name == "custom_jvp_call":
        return node.callee in ("xlogy", "entr")
    if node.name == "div":
        return value is node.inputs[1]
    return node.name in POLES and (exponent(node) or 0) < 1


def _as_norm(node: Node, finder: SquaresFinder) -> tuple[list[Value], Callable[..., Array]] | None:
    """The operands of a norm, and the map from them to its argument."""
    if node.name == "hypot":
        return node.inputs, lambda given: _side_by_side(given, node)[:, None]
    squares = finder.find(node.inputs[0]) if exponent(node) == 0.5 else None
    if squares is None:
        return None
    operands = list(dict.fromkeys(squares.operands))

    def argument(given: list[Any]) -> Array:
        terms = squares.build(dict(zip(operands, given, strict=True)).__getitem__)
        return terms.reshape(math.prod(terms.shape[:-2]), *terms.shape[-2:])

    return operands, argument


def _exact_norm(node: Node, operands: list[Any]) -> list[Array]:
    return [NORM.exact(node.params["argument"](operands)).reshape(node.outputs[0].aval.shape)]


def _side_by_side(operands: list[Any], node: Node) -> Array:
    result = node.outputs[0].aval
    columns = [jnp.broadcast_to(jnp.asarray(each, result.dtype), result.shape) for each in operands]
    return jnp.stack([column.ravel() for column in columns], axis=1)


def _as_kink(node: Node) -> Kink:
    sign = -1 if node.name.endswith("min") else 1

    def reduced(given: list[Any]) -> Array:
        axes = node.params["axes"]
        entries = jnp.moveaxis(given[0], axes, range(-len(axes), 0))
        return sign * entries.reshape(node.outputs[0].aval.size, -1)

    if node.name == "norm":
        return Kink(NORM, node.params["argument"], sign)
    if node.name == "abs" and not is_float(node.inputs[0]):
        return Kink(
            NORM, lambda given: _side_by_side([given[0].real, given[0].imag], node)[:, None], 1
        )
    if node.name == "abs":
        return Kink(ABSOLUTE, lambda given: given[0].reshape(-1, 1, 1), sign)
    if node.name in PAIRS:
        return Kink(LARGER, lambda given: sign * _side_by_side([*given, 0][:2], node), sign)
    k = node.params.get("k", 1)
    return Kink(MAXIMUM if k == 1 else LargestSum(k), reduced, sign)
