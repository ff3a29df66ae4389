"""Kinks at the same place become one, so that those of opposite signs cancel.

The stable softplus, `maximum(z, 0) + log1p(exp(-abs(z)))`, has a convex kink and a concave one.
With `maximum(z, 0) = (z + abs(z)) / 2`, it is increasing and convex in one absolute value.
"""

from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np

from acgdjax._jaxpr.graph import Graph, Node, Value, is_float
from acgdjax._jaxpr.primitives import PAIRS, REARRANGEMENTS


def floor_is_zero(node: Node, makers: dict[Value, Node]) -> bool:
    """Whether the code shows that the operation compares its argument with zero."""
    return len(node.inputs) == 1 or any(_is_zero(each, makers) for each in node.inputs)


def merge_twins(graph: Graph, kinks: set[Node], makers: dict[Value, Node]) -> bool:
    """Rewrite the graph and `kinks`, and say whether anything changed."""
    has_changed = False
    for part in [graph, *(node.body for node in graph.walk() if node.body is not None)]:
        numbers = _number_values(part) if len(kinks) > 1 else {}
        groups: dict[Hashable, list[tuple[Node, Value]]] = {}
        for node in part.nodes:
            if node in kinks and node.name in ("abs", *PAIRS) and floor_is_zero(node, makers):
                own = next(each for each in node.inputs if not _is_zero(each, makers))
                is_negated = own in makers and makers[own].name == "neg"
                place = makers[own].inputs[0] if is_negated else own
                if is_float(own) and own.aval.shape == node.outputs[0].aval.shape:
                    groups.setdefault(numbers.get(place, place), []).append((node, own))
        for group in groups.values():
            if len(group) > 1 and any(node.name == "abs" for node, _ in group):
                kinks ^= {_share_one_abs(part, group), *(node for node, _ in group)}
                has_changed = True
    return has_changed


def _share_one_abs(graph: Graph, group: list[tuple[Node, Value]]) -> Node:
    (first, argument), size = group[0], Value(group[0][1].aval)
    shared = Node("abs", [argument], [size], lambda given: [jnp.abs(given[0])])
    graph.nodes.insert(graph.nodes.index(first), shared)
    for node, own in group:
        if node.name == "abs":
            node.name, node.inputs, node.apply = "copy", [size], lambda given: given
        else:
            combine: Any = jnp.subtract if node.name == "min" else jnp.add
            node.name, node.inputs = "add", [own, size]
            node.apply = lambda given, combine=combine: [combine(*given) / 2]  # type: ignore[misc]
    return shared


def _is_zero(value: Value, makers: dict[Value, Node]) -> bool:
    while value in makers and makers[value].name in REARRANGEMENTS:
        value = makers[value].inputs[0]
    return value.constant is not None and not value.aval.shape and _scalar(value) == 0


def _scalar(value: Value) -> Any:
    is_known = isinstance(value.constant, int | float | np.ndarray | np.generic)
    return np.asarray(value.constant).item() if is_known and not value.aval.shape else value


def _key(option: Any) -> Hashable:
    try:
        hash(option)
    except TypeError:
        return id(option)
    return option


def _number_values(graph: Graph) -> dict[Value, Value]:
    """Maps each result to the first that the same operations give from the same inputs."""
    numbers: dict[Value, Value] = {}
    seen: dict[Hashable, Node] = {}
    for node in graph.nodes:
        operands = tuple(numbers.get(each) or _scalar(each) for each in node.inputs)
        options = tuple(map(_key, node.params.values()))
        first = seen.setdefault((node.name, operands, options), node)
        numbers.update(zip(node.outputs, first.outputs, strict=True))
    return numbers
