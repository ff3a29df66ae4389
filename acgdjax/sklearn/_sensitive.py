"""Sensitive features as numeric columns: numbers as they are, and an indicator for each group."""

import warnings
from numbers import Real
from typing import Any

import numpy as np


def read_sensitive(features: Any, kept: np.ndarray) -> np.ndarray:
    """A numeric column for each sensitive feature or group, on the `kept` rows."""
    num_rows = len(kept)
    if features is None:
        message = "No sensitive_features were given, so the fit has no fairness constraint."
        warnings.warn(message, UserWarning, stacklevel=3)
        return np.zeros((kept.sum(), 0))
    table = np.asarray(features.toarray() if hasattr(features, "toarray") else features, object)
    if table.ndim not in (1, 2) or len(table) != num_rows or not table.size:
        raise ValueError(
            f"sensitive_features needs shape ({num_rows},) or ({num_rows}, k), to match X, but has "
            f"shape {table.shape}."
        )
    columns = table.reshape(num_rows, -1)[kept].T
    kinds = getattr(features, "dtypes", getattr(features, "dtype", None))
    pairs = zip(columns, np.broadcast_to(np.array(kinds, object), len(columns)), strict=True)
    return np.hstack([_encode(column, str(kind) == "category") for column, kind in pairs])


def _encode(column: np.ndarray, categorical: bool) -> np.ndarray:
    if any(map(_is_missing, column)):
        raise ValueError("sensitive_features holds missing values.")
    if not categorical and all(isinstance(entry, Real | np.bool_) for entry in column):
        numbers = column.astype(float)[:, None]
        if not np.isfinite(numbers).all():
            raise ValueError("sensitive_features holds infinite values.")
        # Centring a constant would leave rounding noise, and so a constraint that means nothing.
        return numbers if np.ptp(numbers) else np.zeros_like(numbers)
    if not (categorical or all(map(_names_a_group, column))):
        raise ValueError(
            "Each column of sensitive_features must hold only numbers, only strings or pandas "
            "categories."
        )
    try:
        groups = sorted(set(column))
    except TypeError:  # Categories may mix types, as 1, 2 and "more" do.
        groups = sorted(set(column), key=repr)
    positions = {group: position for position, group in enumerate(groups)}
    codes = np.array([positions[entry] for entry in column])
    indicators = (codes[:, None] == np.arange(len(groups))).astype(float)
    if len(groups) == 1:
        return np.zeros_like(indicators)
    # Of two groups, either one's constraint is the other's.
    return indicators[:, 1:] if len(groups) == 2 else indicators


def _is_missing(entry: Any) -> bool:
    # pandas' NA is neither equal nor unequal to itself.
    return entry is None or not isinstance(same := entry == entry, bool | np.bool_) or not same


def _names_a_group(entry: Any) -> bool:
    """Whether this is a string, or one of the intervals that `pandas.cut` makes."""
    return isinstance(entry, str | bytes) or hasattr(entry, "closed_right")
