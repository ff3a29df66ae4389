"""A problem as it stands at one call: its functions as `Code`, and what they read as numbers.

Whatever a function reads, wherever that is held, ends up in its trace. So a program that is looked
up by a snapshot can be neither stale nor tied to one function object.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from acgdjax._compile.program import compile_call, program_for
from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._core.settings import full_precision
from acgdjax._flat import host
from acgdjax._flat.layout import Layout
from acgdjax._flat.simple_part import build_simple_part, pair_with_layouts
from acgdjax._flat.tracing import as_values, require_signature, trace
from acgdjax._jaxpr.staging import (
    SMALL_CONSTANT,
    Bound,
    Code,
    detach,
    is_traced,
    split,
)
from acgdjax._jaxpr.varying import in_shard_map
from acgdjax._model.alignment import call_with_tables
from acgdjax._model.constraints import ForEach, Linear, Quadratic
from acgdjax._model.domains import Projection
from acgdjax._model.function import without_jit
from acgdjax._model.oracle import Oracle
from acgdjax._model.problem import Problem
from acgdjax._model.regularizers import Prox


class Snapshot(Record):
    """A problem, and the arrays that its functions captured. They share one that several read."""

    stated: Problem
    captured: list[Any]

    @classmethod
    def of(cls, problem: Problem) -> "Snapshot":
        """From a problem whose functions are `Bound`."""
        captured: list[Any] = []
        slots: dict[Hashable, int] = {}

        def slot_of(array: Any) -> int:
            # One large array is sent to the device once, and XLA can share what is done with it.
            is_large = np.size(array) > SMALL_CONSTANT
            slot = (
                slots.setdefault(identity_of(array), len(captured)) if is_large else len(captured)
            )
            if slot == len(captured):
                captured.append(array)
            return slot

        def unbind(part: Any) -> Any:
            if not isinstance(part, Bound):
                return part
            return _Traced(part.code, tuple(map(slot_of, part.data)))

        return cls(jax.tree.map(unbind, problem, is_leaf=_is_bound), captured)

    @property
    def problem(self) -> Problem:
        """The problem, with functions that can be called."""
        return _bind(self.stated, self.captured)


class _Traced(Record):
    """Stands for a function, whose data are at `slots` among the captured arrays."""

    code: Code
    slots: tuple[int, ...] = static()


@contextlib.contextmanager
def snapshot(problem: Problem, x0: PyTree, layout: Layout) -> Iterator[Snapshot]:
    """Trace each function once. Host oracles can be called for as long as the context lasts."""
    if in_shard_map():  # where the types of a trace depend on the whole problem
        yield Snapshot(host.measure_all(problem, lambda: start_of(problem, x0, layout), layout), [])
        return
    tracer = _Tracer(problem.args, layout)
    with contextlib.ExitStack() as stack:
        with full_precision():
            domain = tracer.domain(problem.domain)

            def start() -> Any:
                call = (_projected_start, domain, _known(x0, layout))
                with jax.core.eval_context():
                    if is_traced(call):
                        return np.ones(layout.size, layout.dtype)
                    program, numbers = program_for(compile_call, call)
                    return program(numbers)

            problem = host.measure_all(problem, start, layout)
            problem = problem.map_forms(lambda name, form: tracer.form(form, name, stack))
            regularizer = tracer.regularizer(problem.regularizer)
        problem = problem.replace(args=tracer.numbers, domain=domain, regularizer=regularizer)
        yield Snapshot.of(problem)


def start_of(problem: Problem, x0: PyTree, layout: Layout) -> Any:
    """A point of the domain, at which a host oracle can be called before the solve."""
    with jax.ensure_compile_time_eval():
        return _projected_start(problem.domain, _known(x0, layout))


def identity_of(array: Any) -> Hashable:
    """What is equal for two references to the same numbers."""
    if isinstance(array, np.ndarray):
        return array.ctypes.data, array.strides, array.shape, array.dtype
    return id(array)


def _is_bound(part: Any) -> bool:
    return isinstance(part, Bound)


def _known(x0: PyTree, layout: Layout) -> PyTree:
    if x0 is None or is_traced(x0):
        return layout.unravel(np.ones(layout.size, layout.dtype))
    return jax.tree.map(lambda leaf: np.asarray(leaf, layout.dtype), x0)


def _projected_start(domain: PyTree, x0: PyTree) -> Any:
    layout = Layout.of_variables(x0)
    return build_simple_part(domain, None, layout).project(layout.ravel(x0))


def _bind(tree: PyTree, captured: list[Any]) -> PyTree:
    def is_function(part: Any) -> bool:
        return isinstance(part, _Traced)

    def bind(part: Any) -> Any:
        if not is_function(part):
            return part
        return Bound(part.code, [captured[slot] for slot in part.slots])

    return jax.tree.map(bind, tree, is_leaf=is_function)


class _Tracer:
    """Replaces the functions of one problem. They then take the numbers of `args`, one by one."""

    def __init__(self, args: tuple[Any, ...], layout: Layout) -> None:
        numbers, self._rebuild_args = split(args)
        self.numbers = tuple(numbers)
        self._args, self._layout = args, layout

    def form(self, form: Any, name: str, stack: contextlib.ExitStack) -> Any:
        """The objective or a constraint."""
        dtype = self._layout.dtype

        def values(result: PyTree) -> PyTree:
            return as_values(result, name, dtype)

        def pair(result: Any) -> tuple[Any, Any]:
            value, derivative = host.require_pair(result, name)
            return values(value), derivative

        match form:
            case Oracle(host=True):
                return form.replace(fn=stack.enter_context(host.detached(form.fn, self._args)))
            case Oracle():
                return form.replace(fn=self._with_args(form.fn, name, pair))
            case ForEach():
                row = jax.tree.map(lambda leaf: self._type_of(leaf, np.shape(leaf)[1:]), form.data)
                return form.replace(g=self._with_args(form.g, name, values, row=row))
            case Linear() if callable(form.A):
                return form.replace(A=self._with_args(form.A, name, values))
            case Linear() | Quadratic():
                return form
        return self._with_args(form, name, values)

    def domain(self, domain: PyTree) -> PyTree:
        """The domain, or the tree of domains."""
        pairs, structure = pair_with_layouts(domain, self._layout)
        return structure.unflatten(
            each.replace(fn=self._alone(each.fn, "Projection's fn", part.placeholder()))
            if isinstance(each, Projection)
            else each
            for each, part in pairs
        )

    def regularizer(self, regularizer: Any) -> Any:
        """The regularizer."""
        if not isinstance(regularizer, Prox):
            return regularizer
        x, step = self._layout.placeholder(), jax.ShapeDtypeStruct((), self._layout.dtype)
        return regularizer.replace(
            value=self._alone(regularizer.value, "Prox's value", x),
            prox=self._alone(regularizer.prox, "Prox's prox", x, step),
        )

    def _with_args(
        self, function: Any, name: str, check: Callable[[Any], PyTree], **others: PyTree
    ) -> Bound:
        function = without_jit(function)
        require_signature(function, ("x", *others), self._args, name)

        def call(leading: tuple[PyTree, ...], numbers: list[Any]) -> PyTree:
            return check(call_with_tables(function, *leading, *self._rebuild_args(numbers)))

        leading = (self._layout.placeholder(), *others.values())
        types = [self._type_of(each, np.shape(each)) for each in self.numbers]
        return self._trace(call, name, leading, types)

    def _alone(self, function: Any, name: str, *inputs: PyTree) -> Bound:
        function = without_jit(function)
        return self._trace(lambda *inputs: call_with_tables(function, *inputs), name, *inputs)

    def _trace(self, function: Callable[..., PyTree], name: str, *inputs: PyTree) -> Bound:
        bound = detach(trace(function, name, *inputs, largest_hidden=0))
        if any(isinstance(each, jax.Ref) for each in bound.data):
            raise TypeError(
                f"{name} uses a jax.Ref that was made outside it. Pass the array ref[...] "
                "instead, or make the reference inside the function."
            )
        return bound

    def _type_of(self, number: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        """As the flat problem passes it: floats have the dtype of the solve."""
        kind = jax.typeof(number)
        if jnp.issubdtype(kind.dtype, jnp.floating):
            return jax.ShapeDtypeStruct(shape, self._layout.dtype)
        return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)
