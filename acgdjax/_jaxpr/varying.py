"""Solves inside the user's `jax.shard_map`, where a type says over which axes a value varies.

There a loop refuses a carry that starts equal on all devices and then differs, as nearly every
carry of a solver does. So the axes over which the solution varies are hidden from the solver:
values pass `hide` on their way in and `reveal` on their way out, and a call of a user's function
counts as going out and coming back. Each device then solves as if it were alone.

Other axes stay visible, so an objective may `psum` over data that they divide.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from acgdjax._core.pytree import PyTree
from acgdjax._jaxpr.equations import equations_of
from acgdjax._jaxpr.staging import Staged, stage

Axes = frozenset[str]

_hidden: ContextVar[Axes] = ContextVar("hidden axes", default=frozenset())
# The operations that name an axis but wait for no other device.
_LOCAL = ("pvary", "axis_index")


def in_shard_map() -> bool:
    """Whether the code being traced runs on each device of a mesh."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> Axes:
    """The axes over which any leaf varies. There are none outside `shard_map`."""
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def vary(tree: PyTree, axes: Axes) -> PyTree:
    """Make every traced float vary over `axes`, so that its gradient is summed over them."""

    def cast(leaf: Any) -> Any:
        moves = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if moves and missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def hide(tree: PyTree, axes: Axes) -> PyTree:
    """Take `axes` out of the types."""

    def enter(leaf: Any) -> Any:
        return _retype_p.bind(leaf, axes=axes, varies=False) if varying_axes(leaf) else leaf

    return jax.tree.map(enter, vary(tree, axes)) if axes else tree


def reveal(tree: PyTree, axes: Axes | None = None) -> PyTree:
    """Undo `hide`. The axes are by default those of the enclosing `hiding`."""
    axes = _hidden.get() if axes is None else axes
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: _retype_p.bind(leaf, axes=axes, varies=True), tree)


def on_each_device(function: Callable[..., PyTree], axes: Axes, *inputs: PyTree) -> PyTree:
    """`function(*inputs)`, with `axes` hidden from it."""
    if not in_shard_map():
        return function(*inputs)
    # `shard_map` trusts the type of whatever leaves a compiled call or is saved for a reverse
    # pass, so no hidden value may do either.
    return jax.jit(jax.checkpoint(lambda: reveal(function(*hide(inputs, axes)), axes)))()


@contextlib.contextmanager
def hiding(axes: Axes) -> Iterator[None]:
    """Trace users' functions for a solver from which `axes` are hidden."""
    token = _hidden.set(axes)
    try:
        yield
    finally:
        _hidden.reset(token)


def with_true_types(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A user's function, as the solver of the enclosing `hiding` can call it."""
    axes = _hidden.get()
    return (lambda *inputs: hide(function(*reveal(inputs, axes)), axes)) if axes else function


def with_hidden_closure(function: Callable[[Array], Array], like: Array) -> Callable[..., Array]:
    """`function`, closing over nothing that seems to vary. Use it within `on_each_device`.

    `custom_linear_solve` gives all that it closes over one type, and then fails to lower.
    """
    if not in_shard_map():
        return function
    staged = stage(function, like)
    axes = [varying_axes(each) for each in staged.captured]
    hidden = list(map(hide, staged.captured, axes))
    return lambda vector: staged.replace(captured=list(map(reveal, hidden, axes)))(vector)


def result_axes(function: Staged) -> Axes:
    """The axes over which a function's result varies. A callback's type does not say."""
    types: list[Any] = [variable.aval for variable in function.jaxpr.outvars]
    results = [each.manual_axis_type.varying for each in types]
    captured = varying_axes(function)
    return (captured if captured and function.uses("callback") else frozenset()).union(*results)


def require_no_collective(function: Staged, axes: Axes) -> None:
    """Devices that solve different problems take different steps, so one could wait for ever."""
    for equation in equations_of(function.jaxpr):
        named = jax.tree.leaves([equation.params.get(key) for key in ("axes", "axis_name")])
        if equation.primitive.name not in _LOCAL and (shared := axes.intersection(named)):
            raise ValueError(
                f"Inside shard_map, each device along {sorted(shared)} has a problem of its own, "
                f"so the problem's functions cannot apply {equation.primitive.name} over that "
                "axis. Compute it before the solve. To solve one problem on divided data, "
                "replicate x0, and psum every term that uses the data."
            )


def _retyped(aval: Any, *, axes: Axes, varies: bool) -> Any:
    before = aval.manual_axis_type
    after = before.update(varying=before.varying | axes if varies else before.varying - axes)
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(sharding=sharding, manual_axis_type=after)


def _transpose(cotangent: Array, operand: Any, *, axes: Axes, varies: bool) -> list[Array]:
    """The change of type undone, with no sum over devices, which `lax.pcast` would make."""
    varied = operand.aval.manual_axis_type.varying
    changed = axes - varied if varies else axes & varied
    return [_retype_p.bind(cotangent, axes=changed, varies=not varies)]


# The identity, but for the type of its result.
_retype_p = core.Primitive("acgdjax_retype")
_retype_p.def_abstract_eval(_retyped)
mlir.register_lowering(_retype_p, lambda context, operand, **_: [operand])
ad.deflinear2(_retype_p, _transpose)
batching.defvectorized(_retype_p)
