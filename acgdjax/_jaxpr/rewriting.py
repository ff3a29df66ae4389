"""Run a traced function with something else in the place of each kink."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.cone import Cone
from acgdjax._core.pytree import PyTree
from acgdjax._jaxpr.flow import Kink
from acgdjax._jaxpr.graph import Graph, Node, Value
from acgdjax._jaxpr.reading import read
from acgdjax._jaxpr.staging import Staged, stage
from acgdjax._jaxpr.varying import hide, varying_axes

# Maps an cone, its argument and its settings to a value and whatever else is wanted of it. Every
# array has one kink on each leading row.
Rule = Callable[[Cone, Array, PyTree], tuple[Array, PyTree]]


class Lifted:
    """A function with kinks.

    Attributes:
        kinks: One for each operation, in the order of settings and findings.
        is_affine: Whether everything between the kinks is.
    """

    def __init__(self, function: Staged) -> None:
        flow = read(function).flow
        self._function, self._graph, self._kinks = function, flow.graph, flow.kinks
        self.kinks = list(self._kinks.values())
        self.is_affine = all(map(flow.is_linear, flow.dependent_nodes - self._kinks.keys()))

    @classmethod
    def of(cls, function: Staged) -> "Lifted | None":
        """None for a function with no kink to smooth, or with effects."""
        reading = read(function)
        has_kinks = reading.may_have_kinks and not function.has_effects and reading.flow.kinks
        return cls(function) if has_kinks else None

    def argument_shapes(self, x: Any) -> list[tuple[int, ...]]:
        """Each has one kink on each leading row."""
        if not (shapes := read(self._function).argument_shapes):
            settings = [None] * len(self.kinks)
            shapes[:] = [u.shape for u in jax.eval_shape(lambda x: self(x, exact, settings)[1], x)]
        return shapes

    def __call__(self, x: Array, rule: Rule, settings: Sequence[PyTree]) -> tuple[Array, list[Any]]:
        """The function's values, and the rule's findings at each kink."""
        given = dict(zip(self._kinks, settings, strict=True))
        inputs = [*self._function.captured, x]

        def in_solvers_dtype(cone: Cone, u: Array, own: PyTree) -> tuple[Array, PyTree]:
            return rule(cone, cone.finite(u.astype(x.dtype)), own)

        (values,), found = run_graph(self._graph, inputs, self._kinks, in_solvers_dtype, given)
        return values, [found[node] for node in self._kinks]


def exact(cone: Cone, u: Array, settings: None) -> tuple[Array, Array]:
    """The rule that leaves each kink as it is, and finds its argument."""
    return cone.exact(u), u


def without_squared_norms(function: Staged, *inputs: PyTree) -> Staged:
    """The same function, with no root taken of a sum of squares only to be squared again.

    Such a function is smooth, but its derivative at zero would be NaN.
    """
    if not read(function).may_have_kinks or not (flow := read(function).flow).squared_norms:
        return function

    def simplified(*inputs: PyTree) -> PyTree:
        given = [*function.captured, *jax.tree.leaves(inputs)]
        return function.output.unflatten(run_graph(flow.graph, given, {}, None, {})[0])

    return stage(simplified, *inputs)


def run_graph(
    graph: Graph,
    inputs: Sequence[Any],
    kinks: dict[Node, Kink],
    rule: Any,
    settings: dict[Node, PyTree],
) -> tuple[list[Any], dict[Node, PyTree]]:
    """The outputs, with `rule` in the place of each of `kinks`, and its findings."""
    known: dict[Value, Any] = dict(zip(graph.inputs, inputs, strict=True))
    found: dict[Node, PyTree] = {}

    def look_up(values: list[Value]) -> list[Any]:
        return [known[value] if value.constant is None else value.constant for value in values]

    for node in graph.nodes:
        operands = look_up(node.inputs)
        if node in kinks:
            result, found[node] = _replace(node, kinks[node], operands, rule, settings[node])
            results: Sequence[Any] = [result]
        elif node.body is not None:
            results, inside = _scan(node, node.body, operands, kinks, rule, settings)
            found |= inside
        else:
            results = node.apply(operands)
        known.update(zip(node.outputs, results, strict=True))
    return look_up(graph.outputs), found


def _replace(
    node: Node, kink: Kink, operands: list[Any], rule: Rule, settings: PyTree
) -> tuple[Array, PyTree]:
    value, found = rule(kink.cone, kink.argument(operands), settings)
    result = node.outputs[0].aval
    value = (kink.sign * value).reshape(result.shape).astype(result.dtype)
    return value, hide(found, varying_axes(found))


def _scan(
    node: Node,
    body: Graph,
    operands: list[Any],
    kinks: dict[Node, Kink],
    rule: Rule,
    settings: dict[Node, PyTree],
) -> tuple[list[Any], dict[Node, PyTree]]:
    """Each turn has its own rows of the settings, and adds its own to the findings."""
    (fixed, carried), length = node.scan_counts, node.params["length"]
    inner = [each for each in body.walk() if each in kinks]

    def turn(carry: list[Any], sliced: tuple[list[Any], list[PyTree]]) -> tuple[Any, Any]:
        given = dict(zip(inner, sliced[1], strict=True))
        results, found = run_graph(
            body, [*operands[:fixed], *carry, *sliced[0]], kinks, rule, given
        )
        return list(map(jnp.asarray, results[:carried])), (
            results[carried:],
            [*map(found.get, inner)],
        )

    own = jax.tree.map(lambda a: a.reshape(length, -1, *a.shape[1:]), [*map(settings.get, inner)])
    first, sliced = operands[fixed : fixed + carried], operands[fixed + carried :]
    last, (stacked, found) = lax.scan(turn, first, (sliced, own), length, node.params["reverse"])
    found = jax.tree.map(lambda a: lax.collapse(a, 0, 2), found)
    return [*last, *stacked], dict(zip(inner, found, strict=True))
