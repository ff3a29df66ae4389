"""A traced function as a graph of operations, with its calls inlined."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from acgdjax._flat.rowwise.rules import bind
from acgdjax._staging import is_own

_CALLS = ("jit", "closed_call", "core_call", "remat2", "checkpoint")
# These calls are one operation each, known by their names.
_WHOLE = ("hypot", "relu")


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

    def prune(self) -> None:
        """Drop the operations whose results are not used."""
        needed, kept = set(self.outputs), []
        for node in reversed(self.nodes):
            if needed.intersection(node.outputs):
                needed.update(node.inputs)
                kept.append(node)
                if node.body is not None:
                    node.body.prune()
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
    name, body = equation.primitive.name, None
    if name in (*_CALLS, "custom_jvp_call", "scan") and not is_own(equation):
        closed: Any = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        called, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        if name == "scan":
            body = Graph.of(called, consts)
        elif called.debug_info.func_name in _WHOLE and _is_from_jax(called):
            name = called.debug_info.func_name
        elif name in _CALLS:
            given = [Value(v.aval, c) for v, c in zip(called.constvars, consts, strict=True)]
            return _inline(called, given + operands, nodes)
    results = [Value(variable.aval) for variable in equation.outvars]
    node = Node(name, operands, results, lambda xs: bind(equation, xs), equation.params, body)
    nodes.append(node)
    return results


def _is_from_jax(called: Any) -> bool:
    """A user's function may have the same name."""
    return "/jax/_src/" in (called.debug_info.func_filename or "").replace("\\", "/")
