"""Pair the rows of X with those of the other inputs, by their pandas labels where they have any."""

import warnings
from typing import Any

import numpy as np


def align_rows(X: Any, **inputs: Any) -> list[Any]:
    """The `inputs`, each in the order of X's rows. Labels that cannot be paired are refused."""
    indexes = {name: index for name, each in inputs.items() if (index := _index(each)) is not None}
    if (own := _index(X)) is not None:
        indexes = {"X": own} | indexes
    names = list(indexes)
    for count, name in enumerate(names):
        for earlier in names[:count]:
            index, target = indexes[name], indexes[earlier]
            # Inputs of the wrong length get their error from the checks on shapes.
            if len(index) != len(target) or index.equals(target):
                continue
            if earlier == "X" and _can_reorder(index, target):
                inputs[name], indexes[name] = inputs[name].iloc[index.get_indexer(target)], target
            else:
                _allow_by_position(index, target, f"The row labels of {name} and {earlier}")
    return list(inputs.values())


def _index(value: Any) -> Any:
    return value.index if hasattr(value, "iloc") else None


def _can_reorder(index: Any, target: Any) -> bool:
    # Against 0, 1, 2, ... there is no telling whether one was shuffled or the other was reset.
    return (
        not (_is_default(index) or _is_default(target))
        and index.is_unique
        and set(index) == set(target)
    )


def _allow_by_position(index: Any, target: Any, subject: str) -> None:
    """Refuse differing labels, unless those on one side may be mere positions."""
    pairs = zip(map(str, index), map(str, target), strict=True)
    row = next((row for row, (label, other) in enumerate(pairs) if label != other), None)
    if row is None:
        return
    fault = f"{subject} differ: row {row} is {index[row]} in one and {target[row]} in the other."
    remedy = "Give both the same index, or pass .to_numpy() of one to pair them by position."
    is_permuted = set(index) == set(target) or set(map(str, index)) == set(map(str, target))
    if is_permuted or not (_may_be_positions(index, target) or _may_be_positions(target, index)):
        raise ValueError(f"{fault} {remedy}")
    # Names and dates cannot be mistaken for the numbers of a default index.
    if (_is_integer(index) and _is_integer(target)) or not any(map(_is_default, (index, target))):
        guess = "One looks like a default index, so they are paired by position."
        warnings.warn(f"{fault} {guess} {remedy}", UserWarning, stacklevel=4)


def _may_be_positions(index: Any, labels: Any) -> bool:
    """Whether `index` is a default index, or what a fold of a cross-validation leaves of one."""
    if _is_default(index):
        return True
    if not _ascends(index) or (_is_range(index) and _is_range(labels)):
        return False
    # Labels that ascend can only run further and further ahead of their positions.
    return not _ascends(labels) or bool(np.all(np.diff(np.r_[0, labels - index]) >= 0))


def _is_integer(index: Any) -> bool:
    return index.dtype.kind in "iu" and not index.hasnans


def _ascends(index: Any) -> bool:
    return _is_integer(index) and index[0] >= 0 and bool(np.all(index[1:] > index[:-1]))


def _is_range(index: Any) -> bool:
    return _is_integer(index) and bool(np.all(np.diff(index) == 1))


def _is_default(index: Any) -> bool:
    return _is_range(index) and index[0] == 0
