"""On which entries of a tangent each entry of a derivative can depend.

Derivatives are linear in the tangent, so only linear operations need a rule. No floating-point
value is ever read, and so a pattern holds at every point and for all data.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from scipy import sparse

from acgdjax._core.numerics import cut
from acgdjax._jaxpr.graph import Graph, Node, Value, is_float, reachable
from acgdjax._jaxpr.primitives import COPIES, ENTRYWISE, SUMS
from acgdjax._jaxpr.staging import is_key

# A row for each entry of an array, and a column for each entry of the tangent.
Sets: TypeAlias = sparse.csr_array

_INDEXED = {*COPIES, *SUMS, "bcoo_dot_general"}
# Each turn of a scan takes a few products, so a longer one counts as full.
_MOST_TURNS = 4096


class TooDense(Exception):
    """Some array has more dependences than are worth following, or effects hide them."""


def index_inputs(graph: Graph) -> list[int]:
    """The places of the inputs from which indices are computed."""
    indices = [v for node in graph.nodes if node.name in _INDEXED for v in _indices_of(node)]
    indices += [value for value in graph.outputs if not is_float(value)]
    links = [(b, a) for node in graph.nodes for a in node.inputs for b in node.outputs]
    sources = reachable(indices, links)
    return [i for i, value in enumerate(graph.inputs) if value in sources and not is_float(value)]


def dependences(graph: Graph, known: dict[int, Any], budget: int) -> list[Any]:
    """The `Sets` of each output on the last input, given the `known` integer inputs.

    An output that is an index gives its value instead, or `None` if that is not known.
    """
    if any(node.has_effects for node in graph.nodes):
        raise TooDense
    with jax.core.eval_context():
        return _Analysis(graph, known, graph.inputs[-1:], budget).run()


class _Analysis:
    def __init__(
        self, graph: Graph, known: dict[int, Any], tangents: list[Value], budget: int
    ) -> None:
        self._graph, self._budget, self._width = graph, budget, sum(map(_size, tangents))
        self._known = {graph.inputs[i]: _typed(a, graph.inputs[i]) for i, a in known.items()}
        self._makers = {value: node for node in graph.nodes for value in node.outputs}
        identity = sparse.eye_array(self._width, dtype=bool, format="csr")
        self._sets = dict(zip(tangents, cut(identity, [*map(_size, tangents)]), strict=True))

    def run(self) -> list[Any]:
        self._propagate()
        return [self._of(v) if is_float(v) else self._concrete(v) for v in self._graph.outputs]

    def _propagate(self) -> None:
        last_use = {value: node for node in self._graph.nodes for value in node.inputs}
        for node in self._graph.nodes:
            if any(value in self._sets for value in node.inputs):
                self._sets.update(zip(node.outputs, self._apply(node), strict=True))
            for value in node.inputs:
                if last_use[value] is node and value not in self._graph.outputs:
                    self._sets.pop(value, None)

    def _apply(self, node: Node) -> list[Sets]:
        moving = [value for value in node.inputs if value in self._sets]
        if node.name in ENTRYWISE:
            shape = node.outputs[0].aval.shape
            parts = [self._take(self._of(v), np.broadcast_to(_places(v), shape)) for v in moving]
            return [sum(parts[1:], parts[0])]
        if node.name == "dot_general" and len(moving) == 1:
            return [self._product(node, node.inputs.index(moving[0]))]
        if node.body is not None and node.params["length"] <= _MOST_TURNS:
            return self._scan(node, node.body)
        if node.name in _INDEXED and self._can_run(node):
            if node.name in COPIES:
                return self._copy(node)
            if node.name in SUMS:
                return [self._sum(node)]
            if moving == node.inputs[2:] and _is_plain_sparse_product(node):
                return [self._sparse_product(node)]
        union = sparse.vstack([self._of(value) for value in moving], format="csr")
        union = self._join(union, np.zeros(union.shape[0], int), np.arange(union.shape[0]), 1)
        return [self._take(union, np.zeros(_size(value), int)) for value in node.outputs]

    def _scan(self, node: Node, body: Graph) -> list[Sets]:
        """The body's dependences on its own inputs are found once, and composed for each turn."""
        (fixed, carried), length = node.scan_counts, node.params["length"]
        moving = reachable(self._sets, ((a, b) for a, _, b in Graph([], [node], []).edges()))
        places = [i for i, value in enumerate(body.inputs) if value in moving]
        inner = _Analysis(body, {}, [body.inputs[i] for i in places], self._budget)
        inner._propagate()
        links = [inner._of(value).tocoo() for value in body.outputs]
        given, turns, total = [self._of(value) for value in node.inputs], [], 0
        for turn in range(length)[:: -1 if node.params["reverse"] else 1]:
            sizes = {i: _size(body.inputs[i]) for i in places if i >= fixed + carried}
            own = {i: given[i][turn * size : (turn + 1) * size] for i, size in sizes.items()}
            sets = sparse.vstack([own.get(i, given[i]) for i in places], format="csr")
            results = [self._join(sets, p.row, p.col, p.shape[0]) for p in links]
            given[fixed : fixed + carried] = results[:carried]
            turns.append(results[carried:])
            if (total := total + sum(each.nnz for each in turns[-1])) > self._budget:
                raise TooDense
        in_order = zip(*turns[:: -1 if node.params["reverse"] else 1], strict=True)
        stacked = [sparse.vstack(parts, format="csr") for parts in in_order]
        return [*given[fixed : fixed + carried], *stacked]

    def _copy(self, node: Node) -> list[Sets]:
        """Run the operation on the numbers of its operands' entries, with 0 for none."""
        operands, parts, first = [], [self._empty(1)], 1
        for value in node.inputs:
            if value in self._sets:
                operands.append(_numbered(value, first))
                parts.append(self._of(value))
                first += _size(value)
            else:
                operands.append(self._stand_in(value))
        whole = sparse.vstack(parts, format="csr")
        return [self._take(whole, np.nan_to_num(each).astype(int)) for each in node.apply(operands)]

    def _sum(self, node: Node) -> Sets:
        """The transpose copies the number of each entry of the result to those that it sums."""
        moving, (result,) = [value for value in node.inputs if value in self._sets], node.outputs

        def apply(*given: Any) -> Any:
            supply = iter(given)
            return node.apply(
                [next(supply) if v in self._sets else self._stand_in(v) for v in node.inputs]
            )[0]

        transpose = jax.vjp(apply, *map(self._stand_in, moving))[1]
        total = self._empty(_size(result))
        for value, numbers in zip(moving, transpose(_numbered(result, 1)), strict=True):
            targets = np.abs(np.asarray(numbers)).ravel().astype(int) - 1
            sources = np.flatnonzero(targets >= 0)
            total += self._join(self._of(value), targets[sources], sources, _size(result))
        return total

    def _product(self, node: Node, side: int) -> Sets:
        """The other factor counts as full."""
        value, shape = node.inputs[side], node.outputs[0].aval.shape
        summed, batch = (list(axes[side]) for axes in node.params["dimension_numbers"])
        free = [axis for axis in range(value.aval.ndim) if axis not in summed + batch]
        sources = _places(value).transpose(batch + free + summed)
        kept = sources.shape[: len(batch + free)]
        targets = np.arange(math.prod(kept)).reshape(kept)
        repeated = np.repeat(targets.ravel(), math.prod(sources.shape[len(kept) :]))
        sums = self._join(self._of(value), repeated, sources.ravel(), targets.size)
        first = len(batch) if side else len(kept)
        targets = np.expand_dims(targets, tuple(range(first, first + len(shape) - len(kept))))
        return self._take(sums, np.broadcast_to(targets, shape))

    def _sparse_product(self, node: Node) -> Sets:
        (axis,), (summed,) = node.params["dimension_numbers"][0]
        indices, right = np.asarray(self._concrete(node.inputs[1])), node.inputs[2]
        indices = indices[np.all(indices < node.params["lhs_spinfo"].shape, axis=1)]  # padding
        sources = np.moveaxis(_places(right), summed, 0)[indices[:, axis]]
        targets = _places(node.outputs[0])[indices[:, 1 - axis]]
        return self._join(self._of(right), targets.ravel(), sources.ravel(), _size(node.outputs[0]))

    def _take(self, sets: Sets, sources: np.ndarray) -> Sets:
        self._afford(sets, sources)
        return sets[sources.ravel()]

    def _join(self, sets: Sets, targets: np.ndarray, sources: np.ndarray, size: int) -> Sets:
        self._afford(sets, sources)
        links = np.ones(sources.size, bool), (targets, sources)
        return sparse.csr_array(links, shape=(size, sets.shape[0])) @ sets

    def _afford(self, sets: Sets, sources: np.ndarray) -> None:
        if np.sum(np.diff(sets.indptr)[sources], dtype=np.int64) > self._budget:
            raise TooDense

    def _of(self, value: Value) -> Sets:
        return self._sets[value] if value in self._sets else self._empty(_size(value))

    def _empty(self, size: int) -> Sets:
        return sparse.csr_array((size, self._width), dtype=bool)

    def _can_run(self, node: Node) -> bool:
        """Whether its indices are known, and its dtype can count its entries."""
        numbers = [value for value in [*node.inputs, *node.outputs] if is_float(value)]
        if not numbers or not all(map(is_float, node.outputs)):
            return False
        countable = 2 ** min(jax.numpy.finfo(value.aval.dtype).nmant for value in numbers)
        known = all(self._concrete(value) is not None for value in _indices_of(node))
        return known and sum(map(_size, numbers)) < countable

    def _stand_in(self, value: Value) -> Any:
        return (
            np.zeros(value.aval.shape, value.aval.dtype)
            if is_float(value)
            else self._concrete(value)
        )

    def _concrete(self, value: Value) -> Any:
        """The array, if integers alone decide it."""
        if value.constant is not None:
            return _typed(value.constant, value)
        waiting = [value]  # a chain of operations may be longer than Python's stack
        while waiting:
            if not self._is_pending(waiting[-1]):
                waiting.pop()
                continue
            node = self._makers[waiting[-1]]
            if pending := list(filter(self._is_pending, node.inputs)):
                waiting += pending
                continue
            operands = [self._concrete(each) for each in node.inputs]
            is_known = all(each is not None for each in operands) and "callback" not in node.name
            results: Sequence[Any] = (
                node.apply(operands) if is_known else [None] * len(node.outputs)
            )
            self._known.update(zip(node.outputs, results, strict=True))
        return self._known.get(value)

    def _is_pending(self, value: Value) -> bool:
        return value in self._makers and value not in self._known


def _is_plain_sparse_product(node: Node) -> bool:
    """Whether a matrix with two sparse axes is multiplied along one."""
    (summed, _), (batch, _) = node.params["dimension_numbers"]
    entries, indices = (value.aval.shape for value in node.inputs[:2])
    return len(summed) == 1 and not batch and len(entries) == 1 and indices[1:] == (2,)


def _indices_of(node: Node) -> list[Value]:
    return [value for value in node.inputs if not is_float(value)]


def _typed(array: Any, value: Value) -> Any:
    return array if is_key(array) else np.asarray(array, value.aval.dtype)


def _size(value: Value) -> int:
    return math.prod(value.aval.shape)


def _places(value: Value) -> np.ndarray:
    return np.arange(_size(value)).reshape(value.aval.shape)


def _numbered(value: Value, first: int) -> np.ndarray:
    return np.asarray(first + _places(value), value.aval.dtype)
