"""A user's NumPy function with its Jacobian, given or estimated."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from acgdjax._flat.host import require_pair
from acgdjax._model.checks import require_callable
from acgdjax._model.labels import Axis, is_table, same_rows
from acgdjax.scipy._differences import Differences, LeastStep
from acgdjax.scipy._numbers import as_real
from acgdjax.scipy._variables import Variables


class Function:
    """`fun(x, *args)` as a vector. `jac` is a function, `True` if `fun` returns it, or absent.

    As in SciPy, a call at the point of the one before is not repeated. `rows` has the labels of
    the values, once the function has returned a Series.
    """

    def __init__(
        self,
        fun: Any,
        jac: Any,
        args: tuple[Any, ...],
        variables: Variables,
        least_step: LeastStep,
        name: str,
    ) -> None:
        require_callable(fun, name, "fun(x, *args)")
        self.name, self.box = name, variables.box
        self.calls = self.jacobian_calls = 0
        self.rows: Axis | None = None
        self._fun, self._jac, self._args = fun, jac, variables.align_inside(args, f"{name}'s args")
        self._variables, self._least_step = variables, least_step
        self._call, self._linearize = _keep_last(self._evaluate), _keep_last(self._differentiate)

    @property
    def has_jacobian(self) -> bool:
        """Whether the user supplies the Jacobian."""
        return self._jac is True or callable(self._jac)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The values, shape (m,)."""
        return self._call(x)[0].copy()

    def linearize(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the Jacobian of shape (m, n)."""
        values, matrix = self._linearize(x)
        return values.copy(), matrix.copy()

    def _differentiate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, matrix = self._call(x)
        self.jacobian_calls += 1
        if not self.has_jacobian:
            return values, Differences(self.values, x, values, self.box).jacobian(self._least_step)
        if callable(self._jac):
            matrix = self._jac(x.copy(), *self._args)
        name, shape = f"The jac of {self.name}", (values.size, x.size)
        if is_table(matrix):
            self._variables.require_aligned(matrix, name)
            if len(matrix) == values.size:
                (matrix,), _ = same_rows({name: matrix}, self.rows)
        elif hasattr(matrix, "toarray") or hasattr(matrix, "matmat"):
            matrix = matrix @ np.eye(x.size)
        matrix = as_real(matrix, name)
        if np.squeeze(matrix).shape != tuple(size for size in shape if size != 1):
            raise ValueError(f"{name} must have shape {shape}, but has shape {matrix.shape}.")
        return values, matrix.reshape(shape)

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        self.calls += 1
        result = self._fun(x.copy(), *self._args)
        values, matrix = require_pair(result, self.name) if self._jac is True else (result, None)
        name = f"The value of {self.name}"
        if is_table(values):
            (values,), self.rows = same_rows({name: values}, self.rows)
        return as_real(values, name).ravel(), matrix


def _keep_last(compute: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    cached = functools.lru_cache(maxsize=1)(lambda point: compute(np.frombuffer(point)))
    return lambda x: cached(x.tobytes())
