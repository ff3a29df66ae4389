"""What a solution knows of each row, and the names by which the user knows the rows."""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from acgdjax._core.pytree import PyTree, Record
from acgdjax._model.problem import named_parts

# A message names at most this many functions, and as many rows of each.
_NAMED = 3


class Standing(enum.IntEnum):
    """Where a row's value lies."""

    SLACK = 0
    BINDS = 1
    VIOLATED = 2
    NONFINITE = 3


class RowReport(Record):
    """Vectors with one entry for each row, in the order of the multipliers' leaves.

    Attributes:
        finite_limits: The lower and the upper ones. The largest float stands for infinity, so
            that a sound solution passes a test for finite numbers.
        standing: Their `Standing`.
        culprits: 1 for each function that caused `NONFINITE` or `NONCONVEX`, the objective first.
    """

    finite_limits: Array
    standing: Array
    culprits: Array

    def reordered(self, order: np.ndarray) -> "RowReport":
        """With the rows at these places."""
        culprits = self.culprits[np.r_[0, order + 1]]
        return RowReport(self.finite_limits[:, order], self.standing[order], culprits)

    @property
    def limits(self) -> np.ndarray:
        """Shape (2, m)."""
        limits = np.asarray(self.finite_limits)
        is_infinite = np.abs(limits) == np.finfo(limits.dtype).max
        return np.where(is_infinite, np.copysign(np.inf, limits), limits)


class Naming(NamedTuple):
    """What a pytree cannot hold: the user's order of the keys, and each constraint's row labels."""

    keys: tuple[Any, ...] = ()
    labels: Sequence[Any] = ()


class Part(NamedTuple):
    """One constraint.

    Attributes:
        key: Its key or its place, or `None` if it was given alone.
        name: The name by which errors refer to it.
        shape: That of its rows.
        rows: Their places in a `RowReport`.
        labels: One for each index along the first axis, or `None`.
    """

    key: Any
    name: str
    shape: tuple[int, ...]
    rows: slice
    labels: Any

    def row_name(self, row: int) -> str:
        """The label or the position of one of its rows."""
        first, *others = map(int, np.unravel_index(row, self.shape or (1,)))
        return ", ".join(map(str, [first if self.labels is None else self.labels[first], *others]))


def parts_of(multipliers: PyTree, naming: Naming, batch_axes: int = 0) -> list[Part]:
    """The constraints that have these multipliers, in the user's order where that is known."""
    named = named_parts(multipliers)
    keys = sorted(multipliers) if isinstance(multipliers, dict) else range(len(named))
    parts, start = [], 0
    for place, (key, (name, leaf)) in enumerate(zip(keys, named, strict=True)):
        shape = np.shape(leaf)[batch_axes:]
        rows = slice(start, start := start + math.prod(shape))
        labels = naming.labels[place] if len(naming.labels) == len(named) else None
        labels = labels if labels is not None and shape[:1] == (len(labels),) else None
        is_alone = not isinstance(multipliers, dict | list)
        parts.append(Part(None if is_alone else key, name, shape, rows, labels))
    places = {key: place for place, key in enumerate(naming.keys)}
    return sorted(parts, key=lambda part: places.get(part.key, 0))


def name_culprits(culprits: np.ndarray, parts: list[Part]) -> str:
    """Such as "the objective and row 2 of constraints['cap']". Empty if there are none."""
    names = ["the objective"] if culprits[0] else []
    for part in parts:
        rows = np.flatnonzero(culprits[1:][part.rows])
        if 0 < rows.size == math.prod(part.shape):
            names.append(part.name)
        elif rows.size:
            shown = [part.row_name(row) for row in rows[:_NAMED]]
            shown = [f"({each})" for each in shown] if len(part.shape) > 1 else shown
            names.append(f"row{'s' * (rows.size > 1)} {_listed(shown, rows.size)} of {part.name}")
    return _listed(names[:_NAMED], len(names))


def _listed(shown: list[str], total: int) -> str:
    words = shown + [f"{total - len(shown):,} more"] * (total > len(shown))
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
