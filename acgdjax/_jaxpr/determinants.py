"""Run a traced function with another rule in the place of each `slogdet`'s logarithm."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.extend import core

from acgdjax._cones.cone import Cone
from acgdjax._core.pytree import PyTree
from acgdjax._jaxpr.equations import callee_name, equations_of, name_of
from acgdjax._jaxpr.flow import Kink
from acgdjax._jaxpr.graph import Graph, Node, Value, is_float, reachable
from acgdjax._jaxpr.rewriting import run_graph
from acgdjax._jaxpr.staging import Staged

# JAX computes it by one of several functions, whose names start so.
_CALLEE = "_slogdet"
# Maps a stack of matrices and its settings to their logarithms and whatever else is wanted.
MatrixRule = Callable[[Array, PyTree], tuple[Array, PyTree]]


class LogDeterminants:
    """Those of a function whose matrices depend on x. Its length is their number."""

    def __init__(self, function: Staged) -> None:
        self._function, self._calls = function, dict[Node, Kink]()
        callees = map(callee_name, equations_of(function.jaxpr))
        if not any(name.startswith(_CALLEE) for name in callees) or function.has_effects:
            return
        self._graph = graph = Graph.of(function.jaxpr)
        moving = reachable(graph.inputs[-1:], ((a, b) for a, _, b in graph.edges()))
        for part in [graph, *(node.body for node in graph.walk() if node.body is not None)]:
            for node in [n for n in part.nodes if _is_slogdet(n) and n.inputs[0] in moving]:
                logarithm = Node("logdet", node.inputs, node.outputs[1:], node.apply)
                node.outputs = [node.outputs[0], Value(node.outputs[1].aval)]
                part.nodes.insert(part.nodes.index(node), logarithm)
                self._calls[logarithm] = Kink(Cone(), _as_stack, 1)
        graph.prune(keep_prints=True)
        self._calls = {node: self._calls[node] for node in graph.walk() if node in self._calls}

    def __len__(self) -> int:
        return len(self._calls)

    def __call__(
        self, x: Array, rule: MatrixRule, settings: Sequence[PyTree]
    ) -> tuple[Array, list[Any]]:
        """The function's values, and the rule's findings at each."""
        given, inputs = dict(zip(self._calls, settings, strict=True)), [*self._function.captured, x]
        (values,), found = run_graph(
            self._graph, inputs, self._calls, lambda _, *own: rule(*own), given
        )
        return values, [found[node] for node in self._calls]


def _is_slogdet(node: Node) -> bool:
    """Of real matrices that lie along the last two axes. Under `vmap` they may not."""
    if not (node.callee.startswith(_CALLEE) and (len(node.inputs), len(node.outputs)) == (1, 2)):
        return False
    shape, stack = node.inputs[0].aval.shape, node.outputs[1].aval.shape
    if not (is_float(node.inputs[0]) and all(shape) and shape == (*stack, shape[-1], shape[-1])):
        return False
    return shape[-1] == 1 or shape[-1] not in stack or _is_unmoved(node)


def _is_unmoved(node: Node) -> bool:
    """Whether the first operation, to which the matrices come unchanged, takes their last axes."""
    (called,) = core.jaxprs_in_params(node.params)
    first = called.eqns[0]
    if name_of(first) == "slice":
        return set(first.outvars[0].aval.shape[-2:]) == {1}  # type: ignore[attr-defined]
    return name_of(first) == "lu"


def _as_stack(given: list[Any]) -> Array:
    return given[0].reshape(-1, *given[0].shape[-2:])
