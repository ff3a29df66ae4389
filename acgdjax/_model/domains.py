"""The simple sets X. Every point at which the solver evaluates a function lies in X."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from acgdjax._core.pytree import PyTree, Record
from acgdjax._jaxpr.staging import is_traced
from acgdjax._model.checks import (
    as_array,
    as_arrays,
    require_callable,
    require_nonnegative,
    require_ordered,
)
from acgdjax._model.function import hold


class Domain(Record):
    """A convex set that acts jointly on all the leaves under it."""


class Box(Domain):
    """`lower <= x <= upper`, entry by entry.

    Args:
        lower: A number, an array that broadcasts to each leaf, or a pytree of these like `x`.
        upper: The same.
    """

    lower: PyTree = -math.inf
    upper: PyTree = math.inf

    def __post_init__(self) -> None:
        lower = as_arrays(-math.inf if self.lower is None else self.lower, "Box's lower")
        upper = as_arrays(math.inf if self.upper is None else self.upper, "Box's upper")
        require_ordered(lower, upper, "Box")
        self._set(lower=lower, upper=upper)


class NonNegative(Domain):
    """`x >= 0`."""


class Simplex(Domain):
    """`x >= 0` and `sum(x) == total`."""

    total: Any = 1.0

    def __post_init__(self) -> None:
        self._set(total=_read_size(self.total, "Simplex's total"))


class Ball(Domain):
    """The Euclidean ball `norm(x) <= radius`."""

    radius: Any

    def __post_init__(self) -> None:
        self._set(radius=_read_size(self.radius, "Ball's radius"))


class L1Ball(Domain):
    """`sum(abs(x)) <= radius`."""

    radius: Any

    def __post_init__(self) -> None:
        self._set(radius=_read_size(self.radius, "L1Ball's radius"))


class PSDCone(Domain):
    """Each leaf is a symmetric matrix, or a stack of them, with no eigenvalue below `floor`."""

    floor: Any = 0.0

    def __post_init__(self) -> None:
        floor = as_array(self.floor, "PSDCone's floor")
        if not is_traced(floor) and not np.all(np.isfinite(floor)):
            raise ValueError(f"PSDCone's floor must be finite, but got {floor}.")
        self._set(floor=floor)


class Projection(Domain):
    """Any closed convex set, given by its Euclidean projection.

    Args:
        fn: `fn(x)` returns the nearest point of the set, shaped like `x`. The functions in
            `optax.projections` fit.
    """

    fn: Callable[[PyTree], PyTree]

    def __post_init__(self) -> None:
        require_callable(self.fn, "Projection's fn", "fn(x)")
        self._set(fn=hold(self.fn))


def _read_size(value: Any, name: str) -> Any:
    value = as_array(value, name)
    require_nonnegative(value, name)
    return value
