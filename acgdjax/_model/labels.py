"""The labels of pandas objects: how they are kept, and when two axes may be paired by position.

A table is a Series or a DataFrame. Nothing here imports pandas, which is optional.
"""

import dataclasses
import enum
import operator
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from acgdjax._core.pytree import PyTree

_SHOWN_LABELS = 5


class Sourced(np.ndarray):
    """Numbers that remember the table or sparse matrix that they were read from.

    A solve reads the source again, for its labels and for what has changed in place.
    """

    source: Any = None

    @classmethod
    def of(cls, values: np.ndarray, source: Any) -> "Sourced":
        """A view of `values`. Arrays derived from it have no source."""
        view = values.view(cls)
        view.source = source
        return view

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        # Of `Sourced.of` itself, cloudpickle would store the code and this file's path.
        return operator.methodcaller("of", np.asarray(self), self.source), (Sourced,)


def is_table(value: Any) -> bool:
    """Whether this is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def table_of(leaf: Any) -> Any:
    """The table that a leaf is or was read from, or `None`."""
    source = leaf.source if isinstance(leaf, Sourced) else leaf
    return source if is_table(source) else None


def numbers_in(table: Any, name: str) -> np.ndarray:
    """A table's values, whose columns may be nullable or of mixed types. Missing ones are NaN."""
    values = np.asarray(table)
    if values.dtype.kind in "biufc":
        return values
    for column, dtype in table.dtypes.items() if table.ndim == 2 else [(None, table.dtype)]:
        cells = table if column is None else table[column]
        if dtype.kind not in "biuf" and np.asarray(cells.infer_objects()).dtype.kind not in "biuf":
            where = "it" if column is None else f"its column {column!r}"
            raise TypeError(f"{name} must hold numbers, but {where} has dtype {dtype}.")
    return table.astype("Float64").to_numpy(float, na_value=np.nan)


def same_rows(leaves: dict[str, Any], reference: Any = None) -> tuple[list[Any], Any]:
    """Named leaves, whose tables take the row order of the first, and the `Axis` of that one."""
    aligned = []
    for name, leaf in leaves.items():
        table = table_of(leaf)
        if table is not None and len(table) > 1:
            axis = Axis(name, table.index)
            if reference is None or (reference.is_default and not axis.is_numbered):
                reference = axis
            leaf = _follow(table, axis, reference)
        aligned.append(leaf)
    return aligned, reference


def side_by_side(lower: Any, upper: Any, name: str) -> tuple[Any, Any]:
    """Two bounds, in one order if both are tables."""
    first, second = table_of(lower), table_of(upper)
    if first is None or second is None:
        return lower, upper
    for number in range(min(first.ndim, second.ndim)):
        # The labels of a Series may be those of a DataFrame's columns, along which it broadcasts.
        if first.shape[number] > 1 and (first.ndim == second.ndim or first.size == second.size):
            reference = Axis(f"{name}'s lower", first.axes[number])
            second = _follow(
                second, Axis(f"{name}'s upper", second.axes[number]), reference, number
            )
    return numbers_in(first, name), numbers_in(second, name)


def with_same_rows(tree: PyTree, name: str) -> PyTree:
    """A tree whose tables have the row order of the first."""
    return jax.tree.unflatten(jax.tree.structure(tree), same_rows(named_leaves(tree, name))[0])


def named_leaves(tree: PyTree, name: str) -> dict[str, Any]:
    """Each leaf, under the name by which errors refer to it."""
    pairs = jax.tree.leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): leaf for path, leaf in pairs}


def without_labels(tree: PyTree, name: str) -> PyTree:
    """The same tree, with the present numbers of each table."""

    def read(leaf: Any) -> Any:
        table = table_of(leaf)
        return leaf if table is None else numbers_in(table, name)

    return jax.tree.map(read, tree)


class Pairing(enum.IntEnum):
    """How sure it is that an axis is paired, by position, with others of its length."""

    UNLIKELY = enum.auto()  # the rows of a constraint
    POSSIBLE = enum.auto()  # a function dropped the labels itself
    LIKELY = enum.auto()  # a function computes with the table as an array
    CERTAIN = enum.auto()  # the axis runs over the variables


@dataclasses.dataclass(eq=False)
class Axis:
    """The labels along one axis of the input called `name`."""

    name: str
    index: Any

    @property
    def is_numbered(self) -> bool:
        """Whether the labels are integers."""
        return self.index.dtype.kind in "iu"

    @property
    def is_default(self) -> bool:
        """Whether these are the positions, which pandas gives to data with no labels."""
        return self.is_numbered and np.array_equal(self.index, np.arange(len(self.index)))

    def is_comparable(self, other: "Axis") -> bool:
        """Names and mere positions say nothing about each other."""
        pairs = [(self, other), (other, self)]
        unlabelled = any(one.is_default and not two.is_numbered for one, two in pairs)
        return len(self.index) == len(other.index) and not unlabelled

    def order_for(self, other: "Axis") -> np.ndarray | None:
        """Where each of the other's labels is here, if the two hold the same ones, once each."""
        if not (self.is_comparable(other) and self.index.is_unique and other.index.is_unique):
            return None
        if self.index.nlevels != other.index.nlevels:
            return None
        positions = self.index.get_indexer(other.index)
        return positions if np.all(positions >= 0) else None

    def as_text(self) -> np.ndarray | None:
        """The labels without pandas, or `None` if they are mere positions."""
        if self.is_default:
            return None
        if self.index.nlevels > 1:
            return np.array([", ".join(map(str, label)) for label in self.index])
        return np.asarray(self.index.astype(str), object)

    def __str__(self) -> str:
        shown = ", ".join(map(repr, self.index[:_SHOWN_LABELS].tolist()))
        return f"{self.name} has [{shown}{', ...' if len(self.index) > _SHOWN_LABELS else ''}]"


class Labels:
    """The axes of all the inputs of one problem.

    What a function does with its arguments is not known, so axes that hold the same labels are
    taken to be one axis, and others of one length are doubted once both are used by position.
    """

    def __init__(self, x0: PyTree, follow_x0: bool) -> None:
        leaves = named_leaves(x0, "x0")
        tables = {name: table_of(leaf) for name, leaf in leaves.items()}
        shapes = [np.shape(leaf) for leaf in leaves.values()]
        self._lengths = {sum(map(np.prod, shapes)), *(size for each in shapes for size in each)}
        self._is_vector = len(shapes) == 1 and np.prod(shapes[0]) in shapes[0]
        self._known: list[Axis] = []
        self._apart: set[frozenset[Axis]] = set()
        for name, table in tables.items():
            if table is not None:
                self._register(table, name, range(table.ndim))
        if len(tables) > 1 and all(each is not None and each.ndim == 1 for each in tables.values()):
            first, *rest = (each.index for each in tables.values())
            self._known.append(Axis("x0", first.append(rest)))
        self._variables = list(self._known)
        self._follow_x0 = follow_x0
        self._used = dict.fromkeys(self._variables, Pairing.CERTAIN)

    def admit(self, table: Any, name: str, axes: Sequence[int], reorder: bool = True) -> Any:
        """The table, with these axes in the order of earlier inputs that have the same labels."""
        own: list[Axis] = []
        for number in axes if reorder else ():
            axis = Axis(name, table.axes[number])
            if self._find(axis.index) is None:
                related = [each for each in own if not (each.is_default or axis.is_default)]
                for reference in [*self._known, *related]:
                    order = axis.order_for(reference)
                    if order is not None and self._may_follow(reference):
                        table = table.take(order, axis=number)
                        break
            own.append(Axis(name, table.axes[number]))
        self._register(table, name, axes)
        return table

    def use(self, indexes: Sequence[Any], pairing: Pairing) -> None:
        """Note that these axes lose their labels, and object if they disagree with others."""
        for axis in filter(None, map(self._find, indexes)):
            if axis in self._variables:
                for other in self._variables:
                    if other is not axis and axis.order_for(other) is not None:
                        self._compare(axis, other, pairing)
            elif self._used.get(axis, 0) < pairing:
                for other, its_pairing in self._used.items():
                    self._compare(axis, other, min(pairing, its_pairing))
                self._used[axis] = pairing

    def _compare(self, axis: Axis, other: Axis, pairing: Pairing) -> None:
        if axis is other or not axis.is_comparable(other) or {axis, other} in self._apart:
            return
        if axis.order_for(other) is not None:
            hint = ", or give x0 as a Series to set the order" if self._follow_x0 else ""
            raise ValueError(
                f"Labels are in different orders: {other}, but {axis}. Reindex one like the "
                f"other{hint}."
            )
        same_variables = self._is_vector or other in self._variables
        overlap = not set(axis.index).isdisjoint(other.index)
        if pairing >= (Pairing.LIKELY if overlap else Pairing.CERTAIN) and (
            overlap or same_variables
        ):
            raise ValueError(_disagreement(axis, other))
        if overlap or Pairing.UNLIKELY < pairing < Pairing.CERTAIN:
            warnings.warn(_disagreement(axis, other), stacklevel=2)

    def _may_follow(self, reference: Axis) -> bool:
        """The answer has no labels, so only x0 can say in which order it is wanted."""
        if reference in self._variables:
            return self._follow_x0
        return len(reference.index) not in self._lengths

    def _find(self, index: Any) -> Axis | None:
        return next((each for each in self._known if each.index.equals(index)), None)

    def _register(self, table: Any, name: str, axes: Sequence[int]) -> None:
        own = []
        for index in (table.axes[number] for number in axes if table.shape[number] > 1):
            if (axis := self._find(index)) is None:
                self._known.append(axis := Axis(name, index))
            own.append(axis)
        # Rows and columns that hold different labels show that these are different things.
        if len(own) == 2 and (own[0].order_for(own[1]) is None or any(a.is_default for a in own)):
            self._apart.add(frozenset(own))


def _follow(table: Any, axis: Axis, reference: Axis, number: int = 0) -> Any:
    if axis.index.equals(reference.index) or not axis.is_comparable(reference):
        return table
    if (order := axis.order_for(reference)) is None:
        raise ValueError(_disagreement(axis, reference))
    return table.take(order, axis=number)


def _disagreement(axis: Axis, other: Axis) -> str:
    odd = set(axis.index).difference(other.index)
    first = next((label for label in axis.index if label in odd), None)
    cause = f"{first!r} is only in {axis.name}" if odd else "some labels repeat"
    return (
        f"Labels disagree: {other}, but {axis}; {cause}. Give both the same labels, or pass "
        ".to_numpy() if they are unrelated or are meant to be paired by position."
    )
