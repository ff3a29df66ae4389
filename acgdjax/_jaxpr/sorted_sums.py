"""Sums over the largest or smallest entries of a sort, as single operations."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from acgdjax._jaxpr.graph import Graph, Node, Value, is_float

# These take each entry along an axis to the same multiple of itself, if they have one array.
_MULTIPLES = ("neg", "copy", "convert_element_type", "mul", "div")


def join_sorted_sums(graph: Graph, makers: dict[Value, Node], moving: set[Value]) -> None:
    """Have each such sum add up copies of the entries' mean, which is a kink.

    Any other use of the sort keeps it.
    """
    for part in [graph, *(node.body for node in graph.walk() if node.body is not None)]:
        for total in [node for node in part.nodes if node.name == "reduce_sum"]:
            if total.inputs[0] in moving and (added := _rewritten(total, makers, moving)):
                place = part.nodes.index(total)
                part.nodes[place:place] = added
                total.inputs = added[-1].outputs


def _rewritten(total: Node, makers: dict[Value, Node], moving: set[Value]) -> list[Node]:
    """The operations that give a sum its new operand, or none."""
    steps: list[tuple[Node, Value]] = []
    value = total.inputs[0]
    while (node := makers.get(value)) and (operand := _operand(node, moving)):
        steps.insert(0, (node, value := operand))
    if node is None or node.name not in ("sort", "top_k") or len(node.inputs) > 1:
        return []
    axis = node.params.get("dimension", node.params.get("axis", -1)) % value.aval.ndim
    length = node.inputs[0].aval.shape[axis]
    # Each entry's place in ascending order.
    ranks = range(length) if node.name == "sort" else range(length)[::-1][: node.params["k"]]
    for step, _ in steps:
        if step.name == "slice":
            limits = (step.params[key] for key in ("start_indices", "limit_indices", "strides"))
            ranks = ranks[slice(*(each and each[axis] for each in limits))]
        elif step.name == "rev" and axis in step.params["dimensions"]:
            ranks = ranks[::-1]
    k, ends = len(ranks), sorted([*ranks[:1], *ranks[-1:]])
    is_at_end = ends in ([0, k - 1], [length - k, length - 1])
    if not (is_at_end and is_float(value) and axis in total.params["axes"]):
        return []

    added = _means(node.inputs[0], value, axis, k, -1 if ends[0] == 0 else 1)
    for step, operand in steps:
        inputs = [added[-1].outputs[0] if each is operand else each for each in step.inputs]
        added.append(
            dataclasses.replace(step, inputs=inputs, outputs=[Value(step.outputs[0].aval)])
        )
    return added


def _operand(node: Node, moving: set[Value]) -> Value | None:
    """The array that the operation only reverses, slices or multiplies by a constant."""
    if node.name in ("slice", "rev"):
        return node.inputs[0]
    own = [each for each in node.inputs if each in moving or each.aval.ndim]
    if node.name not in _MULTIPLES or len(own) != 1 or not is_float(node.outputs[0]):
        return None
    return None if node.name == "div" and own[0] is not node.inputs[0] else own[0]


def _means(entries: Value, like: Value, axis: int, k: int, sign: int) -> list[Node]:
    """An array `like` the sorted one, filled with the mean of the k largest or smallest."""
    shape = like.aval.shape
    kept = [each for each in range(len(shape)) if each != axis]
    total = Value(like.aval.update(shape=tuple(shape[each] for each in kept)))

    def add_up(given: list) -> list:
        return [sign * lax.top_k(sign * jnp.moveaxis(given[0], axis, -1), k)[0].sum(axis=-1)]

    def spread(given: list) -> list:
        return [lax.broadcast_in_dim(given[0] / k, shape, kept)]

    name = "sorted_sum_max" if sign > 0 else "sorted_sum_min"
    name = "reduce_sum" if k == entries.aval.shape[axis] else name
    return [
        Node(name, [entries], [total], add_up, {"axes": (axis,), "k": k}),
        Node("broadcast_in_dim", [total], [Value(like.aval)], spread),
    ]
