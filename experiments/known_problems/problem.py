"""What every generated problem offers, and the parts that all families draw alike."""

from typing import Any, NamedTuple, Protocol

import numpy as np


class Units(NamedTuple):
    """The solver sees `objective * (f + offset)`, `rows * c` and the variables `x / variables`."""

    objective: float
    offset: float
    rows: np.ndarray
    variables: np.ndarray

    @classmethod
    def original(cls, rows: int, variables: int) -> "Units":
        """Units that change nothing."""
        return cls(1.0, 0.0, np.ones(rows), np.ones(variables))

    @classmethod
    def scrambled(cls, rng: np.random.Generator, rows: int, variables: int) -> "Units":
        """Units that span 18 decades for the functions, and 8 for the variables."""
        return cls(
            objective=10 ** rng.uniform(-8, 10),
            offset=rng.choice([0, 1e6]),
            rows=10 ** rng.uniform(-8, 10, rows),
            variables=10 ** rng.uniform(-4, 4, variables),
        )

    def offset_in(self, dtype: Any) -> float:
        """The offset that is applied: none in float32, which would lose f in it."""
        return self.offset if np.dtype(dtype) == np.float64 else 0.0


class Problem(Protocol):
    """Minimise `objective` over a domain, subject to `lower <= rows(x) <= upper`.

    All but `arguments` is in original units, and in NumPy.
    """

    @property
    def lower(self) -> np.ndarray: ...
    @property
    def upper(self) -> np.ndarray: ...
    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]: ...
    @property
    def start(self) -> np.ndarray: ...
    @property
    def units(self) -> Units: ...

    @property
    def total(self) -> float | None:
        """The sum of the variables, if the domain is a simplex."""

    @property
    def solution(self) -> np.ndarray | None:
        """One minimiser, unless the problem is infeasible or unbounded."""

    @property
    def ray(self) -> np.ndarray | None:
        """A feasible direction of endless descent, if the problem is unbounded."""

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""

    def rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobian."""

    def arguments(self, dtype: Any) -> dict[str, Any]:
        """The keywords for `minimize`, in scrambled units."""


def cast(dtype: Any, *arrays: Any) -> tuple[np.ndarray, ...]:
    """Each of `arrays` in `dtype`."""
    return tuple(np.asarray(array, dtype) for array in arrays)


def bounds_around(
    rng: np.random.Generator, values: np.ndarray, side: np.ndarray, scale: Any = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that touch `values` from below where `side` is -1, and from above where it is 1."""
    below, above = scale * 10 ** rng.uniform(-2, 1, (2, len(values)))
    return values - below * (side >= 0), values + above * (side <= 0)
