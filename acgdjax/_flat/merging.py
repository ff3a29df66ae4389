"""Constraints that differ only in their data, as a Python loop makes them, become one.

XLA would otherwise compile each of them several times over. The solve sees the merged problem, and
the user the multipliers of the stated one.
"""

import collections
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from acgdjax._compile.fingerprint import Fingerprint
from acgdjax._core.numerics import cut
from acgdjax._core.pytree import PyTree, static
from acgdjax._core.settings import full_precision
from acgdjax._flat.flatten import flatten, multiplier_leaves
from acgdjax._flat.layout import Layout
from acgdjax._flat.snapshot import Snapshot, identity_of
from acgdjax._jaxpr.equations import equations_of, name_of
from acgdjax._jaxpr.indices import starts_of, with_moving_slices
from acgdjax._jaxpr.staging import (
    SMALL_CONSTANT,
    Bound,
    detach,
    is_key,
    is_numeric,
    is_traced,
    split,
    stage,
)
from acgdjax._model.constraints import Linear, Nonlinear, Quadratic
from acgdjax._model.problem import Problem

# Fewer constraints of a kind compile about as fast apart.
_LEAST_MEMBERS = 4


class _Renamed(Problem):
    """Errors refer to each constraint by the name of its first member."""

    names: tuple[str, ...] = static(default=())

    def named_constraints(self) -> list[tuple[str, Any]]:
        return list(zip(self.names, self.constraints, strict=True))


class Merged(NamedTuple):
    """A merged problem.

    Attributes:
        snapshot: It. The first axis of a merged constraint runs over its members.
        members: For each of its constraints, the places among the user's.
        shapes: For each, the shape of one member's rows, or `None` if it stands as it was.
        structure: That of the user's multipliers.
    """

    snapshot: Snapshot
    members: list[list[int]]
    shapes: list[tuple[int, ...] | None]
    structure: Any

    def apart(self, multipliers: list[Any]) -> PyTree:
        """The merged problem's multipliers as the user's."""
        found: dict[int, Any] = {}
        for places, shape, part in zip(self.members, self.shapes, multipliers, strict=True):
            parts = [part] if shape is None else _unstack(part, (len(places), *shape))
            found.update(zip(places, parts, strict=True))
        return self.structure.unflatten([found[place] for place in sorted(found)])

    def order(self, multipliers: list[Any]) -> np.ndarray:
        """Where each of the user's rows is among the merged ones."""
        owners = [
            np.repeat(places, np.size(part) // len(places))
            for places, part in zip(self.members, multipliers, strict=True)
        ]
        return np.argsort(np.concatenate(owners), kind="stable")

    def together(self, multipliers0: PyTree, layout: Layout) -> list[Any]:
        """The inverse, for a warm start."""
        rows = row_layout(self.snapshot, layout)
        own = [
            whole if one is None else one
            for one, whole in zip(self.shapes, rows.shapes, strict=True)
        ]
        shape_of = {i: s for places, s in zip(self.members, own, strict=True) for i in places}
        shapes = tuple(shape_of[place] for place in sorted(shape_of))
        stated = Layout(self.structure, shapes, rows.dtype)
        leaves = multiplier_leaves(stated, multipliers0)
        flat = _library(leaves).concatenate([_library(leaves).ravel(leaf) for leaf in leaves])
        parts = cut(flat, [*map(math.prod, shapes)])
        return [_stack([parts[i] for i in places]).ravel() for places in self.members]


def merge(taken: Snapshot, layout: Layout) -> Merged | None:
    """`None` if no constraints are alike."""
    if len(taken.stated.named_constraints()) < _LEAST_MEMBERS:
        return None
    problem, kinds = taken.problem, collections.defaultdict(list)
    names, forms = zip(*problem.named_constraints(), strict=True)
    uses = collections.Counter(
        identity_of(leaf) for leaf in jax.tree.leaves(forms) if _is_large(leaf)
    )
    for place, form in enumerate(forms):
        # Stacking a large array that several constraints share would copy it for each.
        shared = [identity_of(leaf) for leaf in jax.tree.leaves(form) if _is_large(leaf)]
        kind = _kind(form, layout)
        key = (
            place
            if kind is None
            else (kind, *(each if uses[each] > 1 else None for each in shared))
        )
        kinds[key].append(place)
    groups = [places for places in kinds.values() if len(places) >= _LEAST_MEMBERS]
    if not groups:
        return None
    alone = set(range(len(forms))).difference(*groups)
    members = sorted([*groups, *([place] for place in alone)])
    with full_precision():
        merged = [_joined([forms[place] for place in places]) for places in members]
    fields: dict[str, Any] = vars(problem) | {"constraints": merged, "convex": not problem.is_local}
    renamed = _Renamed(**fields, names=tuple(names[places[0]] for places in members))
    shapes = [_shape(forms[first]) if others else None for first, *others in members]
    structure = jax.tree.structure(problem.arranged([0] * len(forms)))
    return Merged(Snapshot.of(renamed), members, shapes, structure)


def row_layout(taken: Snapshot, layout: Layout) -> Layout:
    """That of the multipliers."""
    numbers, rebuild = split(taken)
    with full_precision():
        flat = stage(lambda numbers: flatten(rebuild(numbers).problem, layout), numbers)
    return flat.result.row_layout


def _kind(form: Any, layout: Layout) -> tuple[type, Hashable] | None:
    """What is equal for forms that can be merged. A faulty one is left to report its fault."""
    function = _function(form)
    if function is not None:
        equations = list(equations_of(function.code.jaxpr))
        is_pure = not any(each.effects or "callback" in name_of(each) for each in equations)
        # A slice of a sort is a kink only while its limits are part of the code.
        has_sort = any(name_of(each) in ("sort", "top_k") for each in equations)
        if has_sort or not is_pure or any(map(is_key, function.data)):
            return None
        key: Hashable = Fingerprint(
            (with_moving_slices(function.code, [*starts_of(function.code)]),)
        ).key
    elif (
        isinstance(form, Linear) and is_numeric(form.A) and np.shape(form.A)[-1:] == (layout.size,)
    ):
        key = np.shape(form.A) if np.ndim(form.A) <= 2 else None
    elif isinstance(form, Quadratic) and is_numeric(form.P) and np.ndim(form.P) in (2, 3):
        is_square = form._factored or np.shape(form.P)[-2] == layout.size
        fits = is_square and np.shape(form.P)[-1] == layout.size
        key = (np.shape(form.P), form._factored) if fits else None
    else:
        return None
    sizes = _spread_fields(form).items()
    if key is None or not all(_broadcasts(getattr(form, name), shape) for name, shape in sizes):
        return None
    return type(form), key


def _joined(forms: list[Any]) -> Any:
    first = forms[0]
    if len(forms) == 1:
        return first
    fields = {
        name: _stack(
            [_library(v).broadcast_to(v, shape) for v in (getattr(f, name) for f in forms)]
        )
        for name, shape in _spread_fields(first).items()
    }
    if _function(first) is not None:
        function = _mapped([*map(_function, forms)])
        if isinstance(first, Bound):
            return function
        return first.replace(**fields, **{"A" if isinstance(first, Linear) else "fn": function})
    name, axes = ("A", 1) if isinstance(first, Linear) else ("P", 2)
    matrices = _stack([getattr(form, name) for form in forms])
    fields = {key: value.reshape(-1, *value.shape[2:]) for key, value in fields.items()}
    return first.replace(**fields, **{name: matrices.reshape(-1, *matrices.shape[-axes:])})


def _mapped(functions: Sequence[Any]) -> Bound:
    """One function that returns the stacked values of all these."""
    starts = [starts_of(each.code) for each in functions]
    moving = [i for i, start in starts[0].items() if any(other[i] != start for other in starts)]
    code = with_moving_slices(functions[0].code, moving)
    indices = np.array([[axis for i in moving for axis in each[i]] for each in starts], np.int32)
    data = [*indices.T]
    axes: list[int | None] = [0] * len(data)
    types: list[Any] = [variable.aval for variable in functions[0].code.jaxpr.invars]
    for column, kind in zip(zip(*(f.data for f in functions), strict=True), types, strict=False):
        # Scalars may be the same by chance, and other values must not change the code.
        is_shared = kind.ndim > 0 and len({identity_of(each) for each in column}) == 1
        data.append(column[0] if is_shared else _stack(column).astype(kind.dtype))
        axes.append(None if is_shared else 0)

    def values(*inputs: Any) -> Any:
        return jax.vmap(lambda own: Bound(code, own)(*inputs), (axes,), axis_size=len(functions))(
            data
        )

    types = types[len(functions[0].data) :]
    inputs = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    return detach(stage(values, *inputs, largest_hidden=0))


def _function(form: Any) -> Bound | None:
    held = form.A if isinstance(form, Linear) else form.fn if isinstance(form, Nonlinear) else form
    return held if isinstance(held, Bound) else None


def _shape(form: Any) -> tuple[int, ...]:
    """That of the rows."""
    if (function := _function(form)) is not None:
        return function.code.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]
    leading = np.shape(form.A)[:-1] if isinstance(form, Linear) else np.shape(form.P)[:-2]
    return (math.prod(leading),)


def _spread_fields(form: Any) -> dict[str, tuple[int, ...]]:
    """The fields that are broadcast, with their full shapes."""
    if isinstance(form, Quadratic):
        return {"q": (*_shape(form), np.shape(form.P)[-1]), "r": _shape(form)}
    return {} if isinstance(form, Bound) else dict.fromkeys(("lower", "upper"), _shape(form))


def _broadcasts(value: Any, shape: tuple[int, ...]) -> bool:
    pairs = zip(np.shape(value)[::-1], shape[::-1], strict=False)
    return is_numeric(value) and np.ndim(value) <= len(shape) and all(a in (1, b) for a, b in pairs)


def _is_large(leaf: Any) -> bool:
    return is_numeric(leaf) and np.size(leaf) > SMALL_CONSTANT


def _library(arrays: PyTree) -> Any:
    """NumPy where it can serve, since JAX would compile a program for so many operands."""
    leaves = jax.tree.leaves(arrays)
    is_placed = any(getattr(leaf, "committed", False) for leaf in leaves if not is_traced(leaf))
    return jnp if is_placed or is_traced(leaves) else np


def _stack(arrays: Sequence[Any]) -> Any:
    return _library(arrays).stack(arrays)


def _unstack(array: Any, shape: tuple[int, ...]) -> list[Any]:
    if _library(array) is jnp:
        return list(jnp.unstack(array.reshape(shape)))
    return jax.device_put([np.asarray(each) for each in np.asarray(array).reshape(shape)])
