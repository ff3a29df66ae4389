"""The one reading of a traced function, which lasts as long as its jaxpr does."""

import functools
import math
import weakref
from typing import Any

from acgdjax._jaxpr.flow import Flow
from acgdjax._jaxpr.graph import Graph, Node, Value, is_float
from acgdjax._jaxpr.primitives import LINEAR, PRODUCTS, SIGNS_OF_KINKS
from acgdjax._jaxpr.staging import Staged

_readings: weakref.WeakKeyDictionary[Any, "Reading"] = weakref.WeakKeyDictionary()


class Reading:
    """What a function's operations show. Its first input is x.

    Attributes:
        degree: A bound on its degree in its inputs. Infinite if it may be no polynomial.
        may_have_kinks: A quick test that most smooth functions fail.
        argument_shapes: Those of its kinks, once they are known.
    """

    def __init__(self, function: Staged) -> None:
        self._graph, self._captured = Graph.of(function.jaxpr), len(function.captured)
        inputs = self._graph.inputs[self._captured :]
        self.degree = math.inf if function.has_effects else _degree(self._graph, inputs)
        # Devices that each hold some of the data would each see only some of the kinks.
        has_signs = not SIGNS_OF_KINKS.isdisjoint(function.primitives)
        self.may_have_kinks = has_signs and not function.uses("psum")
        self.argument_shapes: list[tuple[int, ...]] = []

    @functools.cached_property
    def flow(self) -> Flow:
        """It rewrites the graph."""
        return Flow(self._graph, self._graph.inputs[self._captured])


def read(function: Staged) -> Reading:
    """The cached reading."""
    if (reading := _readings.get(function.jaxpr)) is None:
        reading = _readings[function.jaxpr] = Reading(function)
    return reading


def _degree(graph: Graph, inputs: list[Value]) -> float:
    known: dict[Value, float] = dict.fromkeys(inputs, 1)
    for node in graph.nodes:
        if any(operands := [known.get(value, 0) for value in node.inputs]):
            known.update(dict.fromkeys(node.outputs, _degree_after(node, operands)))
    return max((known.get(value, 0) for value in graph.outputs), default=0)


def _degree_after(node: Node, operands: list[float]) -> float:
    """An index that depends on x is already no polynomial."""
    if node.name in LINEAR and is_float(node.outputs[0]):
        return max(operands)
    if node.name in PRODUCTS and not (node.name == "div" and operands[1]):
        return sum(operands)
    power = {"square": 2, "integer_pow": node.params.get("y")}.get(node.name) or 0
    return power * operands[0] if power > 0 else math.inf
