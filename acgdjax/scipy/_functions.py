"""A user's NumPy function with its Jacobian, given or estimated."""

from typing import Any

import numpy as np

from acgdjax._model.checks import describe, require_callable
from acgdjax._model.domains import Box
from acgdjax.scipy._differences import Differences


class Function:
    """`fun(x, *args)` as a vector. `jac` is a function, `True` if `fun` returns it, or absent."""

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], box: Box, name: str) -> None:
        require_callable(fun, name, "fun(x, *args)")
        self.name, self.box = name, box
        self.calls = self.jacobian_calls = 0
        self._fun, self._jac, self._args = fun, jac, args

    @property
    def has_jacobian(self) -> bool:
        """Whether the user supplies the Jacobian."""
        return self._jac is True or callable(self._jac)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The values, shape (m,)."""
        return self._call(x)[0]

    def linearize(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the Jacobian of shape (m, n)."""
        values, matrix = self._call(x)
        self.jacobian_calls += 1
        if not self.has_jacobian:
            return values, Differences(self.values, x, values, self.box).jacobian()
        if callable(self._jac):
            matrix = self._jac(x.copy(), *self._args)
        if hasattr(matrix, "toarray") or hasattr(matrix, "matmat"):
            matrix = matrix @ np.eye(x.size)
        matrix, shape = np.array(matrix, float), (values.size, x.size)
        if np.squeeze(matrix).shape != tuple(size for size in shape if size != 1):
            raise ValueError(
                f"The jac of {self.name} must have shape {shape}, but has shape {matrix.shape}."
            )
        return values, matrix.reshape(shape)

    def _call(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        self.calls += 1
        result = self._fun(x.copy(), *self._args)
        values, matrix = result if self._jac is True else (result, None)
        if np.asarray(values).dtype.kind not in "iuf":
            raise TypeError(f"{self.name} must return real numbers, but gave {describe(values)}.")
        return np.array(values, float).ravel(), matrix
