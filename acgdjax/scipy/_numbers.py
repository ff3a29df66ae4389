"""Users' numbers as float64, which a plain cast would strip of any imaginary part."""

from typing import Any

import numpy as np

from acgdjax._model.checks import describe


def as_real(value: Any, name: str) -> np.ndarray:
    """A float64 copy of `value`."""
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if array.dtype.kind == "c" or any(map(np.iscomplexobj, array.flat)):
        raise TypeError(
            f"{name} is complex, but complex variables are not supported, nor are complex values. "
            "Make the real and imaginary parts separate variables, and return real numbers."
        )
    try:
        return np.reshape([float(entry) for entry in array.flat], array.shape)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, but is {describe(value)}.") from None
