"""A traced function as a graph of operations, with its calls inlined."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from acgdjax._jaxpr.equations import bind, callee_name, has_effects, name_of, params_of, prints
from acgdjax._jaxpr.staging import is_own

_CALLS = ("jit", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint")


@dataclasses.dataclass(eq=False)
class Value:
    """An array of the program. `constant` holds it if it is part of the code."""

    aval: Any
    constant: Any = None


@dataclasses.dataclass(eq=False)
class Node:
    """An operation. `apply` maps the arrays of `inputs` to those of `outputs`."""

    name: str
    inputs: list[Value]
    outputs: list[Value]
    apply: Callable[[list[Any]], Sequence[Any]]
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    body: "Graph | None" = None  # of a scan
    callee: str = ""  # the name of the function that it calls
    has_effects: bool = False  # then the edges do not show where its values come from or go
    prints: bool = False

    @property
    def scan_counts(self) -> tuple[int, int]:
        """How many of a scan's inputs are the same at each turn, and how many it carries."""
        assert self.body is not None

        def unsliced(outer: list[Value], inner: list[Value]) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

        carried = unsliced(self.outputs, self.body.outputs)
        return unsliced(self.inputs, self.body.inputs) - carried, carried


@dataclasses.dataclass(eq=False)
class Graph:
    """Operations in the order in which they run."""

    inputs: list[Value]
    nodes: list[Node]
    outputs: list[Value]

    @classmethod
    def of(cls, jaxpr: Any, consts: Sequence[Any] = ()) -> "Graph":
        """The inputs are the jaxpr's, after its constants unless `consts` gives those."""
        given = [Value(v.aval, each) for v, each in zip(jaxpr.constvars, consts, strict=False)]
        inputs = [Value(v.aval) for v in [*jaxpr.constvars[len(given) :], *jaxpr.invars]]
        nodes: list[Node] = []
        return cls(inputs, nodes, _inline(jaxpr, given + inputs, nodes))

    def walk(self) -> Iterator[Node]:
        """Every operation, those inside scans included."""
        for node in self.nodes:
            yield node
            if node.body is not None:
                yield from node.body.walk()

    def edges(self) -> Iterator[tuple[Value, Node, Value]]:
        """Each way in which one value enters another."""
        for node in self.walk():
            if (body := node.body) is None:
                yield from ((a, node, b) for a in node.inputs for b in node.outputs)
                continue
            fixed, carried = node.scan_counts
            pairs = [
                *zip(node.inputs, body.inputs, strict=True),
                *zip(body.outputs, node.outputs, strict=True),
                *zip(body.outputs[:carried], body.inputs[fixed:], strict=False),
            ]
            yield from ((a, node, b) for a, b in pairs)

    def prune(self, keep_prints: bool = False) -> None:
        """Drop the operations that have no effects, and whose results are not used."""
        needed, kept = set(self.outputs), []
        for node in reversed(self.nodes):
            if needed.intersection(node.outputs) or node.has_effects or keep_prints and node.prints:
                needed.update(node.inputs)
                kept.append(node)
                if node.body is not None:
                    node.body.prune(keep_prints)
        self.nodes = kept[::-1]


def reachable(sources: Iterable[Value], links: Iterable[tuple[Value, Value]]) -> set[Value]:
    """The sources, and whatever a chain of links leads to from them."""
    following: dict[Value, list[Value]] = {}
    for start, end in links:
        following.setdefault(start, []).append(end)
    found = set(sources)
    waiting = list(found)
    while waiting:
        fresh = set(following.get(waiting.pop(), ())) - found
        found |= fresh
        waiting += fresh
    return found


def is_float(value: Value) -> bool:
    """Whether it is an array of real numbers."""
    return hasattr(value.aval, "dtype") and jnp.issubdtype(value.aval.dtype, jnp.floating)


def _inline(jaxpr: Any, inputs: list[Value], nodes: list[Node]) -> list[Value]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Value]:
        return [Value(a.aval, a.val) if isinstance(a, core.Literal) else known[a] for a in atoms]

    for equation in jaxpr.eqns:
        results = _add(equation, read(equation.invars), nodes)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _add(equation: core.JaxprEqn, operands: list[Value], nodes: list[Node]) -> list[Value]:
    name, params, callee = name_of(equation), params_of(equation), callee_name(equation)
    results = [Value(variable.aval) for variable in equation.outvars]
    node = Node(name, operands, results, lambda xs: bind(equation, xs), params, callee=callee)
    node.has_effects, node.prints = has_effects(equation), prints(equation)
    if name in (*_CALLS, "custom_jvp_call", "scan") and not is_own(equation):
        closed: Any = params.get("jaxpr") or params["call_jaxpr"]
        called, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        inputs = [Value(v.aval, c) for v, c in zip(called.constvars, consts, strict=True)]
        inputs += operands
        if name == "scan":
            node.body = Graph.of(called, consts) if params["length"] else None
        elif callee == "hypot" and (whole := _as_hypot(called, inputs, name)):
            nodes += [node, *whole]
            return [*whole[-1].outputs, *results[1:]]
        elif name in _CALLS:
            return _inline(called, inputs, nodes)
        elif callee == "relu" and _is_from_jax(called):
            node.name = "relu"
    nodes.append(node)
    return results


def _as_hypot(called: Any, inputs: list[Value], name: str) -> list[Node] | None:
    """`jnp.hypot` as one operation, after those that line up its operands.

    Under `vmap` the call's own operands may be batched along any axes. They are lined up where it
    takes the larger of their absolute values, unless the axes move again after that.
    """
    # The derivative of a jitted function has the same name, and more operands or results.
    is_derived = len(inputs) != 2 or (name in _CALLS and len(called.outvars) != 1)
    if is_derived or not _is_from_jax(called):
        return None
    nodes: list[Node] = []
    result = _inline(called, inputs, nodes)[0]
    larger = next((node for node in nodes if node.name == "max"), None)
    if larger is None or larger.outputs[0].aval.shape != result.aval.shape:
        return None
    later = reachable(larger.outputs, ((a, b) for a, _, b in Graph([], nodes, []).edges()))
    if any(node.name == "transpose" and node.inputs[0] in later for node in nodes):
        return None
    before = nodes[: nodes.index(larger)]
    for node in before:
        if node.name == "abs":
            node.name, node.apply = "copy", lambda given: given
    return [*before, Node("hypot", larger.inputs, [result], lambda given: [jnp.hypot(*given)])]


def _is_from_jax(called: Any) -> bool:
    """A user's function may have the same name."""
    return "/jax/_src/" in (called.debug_info.func_filename or "").replace("\\", "/")
