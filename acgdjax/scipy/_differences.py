"""Jacobians by second-order differences, from points within the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from acgdjax._model.domains import Box

_EPSILON = float(np.finfo(float).eps)
# Balances the rounding and the truncation of a second-order difference.
_RELATIVE_STEP = _EPSILON ** (1 / 3)
# A variable nearer to zero than this is differenced as if it were this large.
_LEAST_SIZE = 1e-2
# A step is lengthened, a few times at most, until it changes a value by this fraction.
_RESOLVED = 1e-9
_LENGTHENINGS = 3


class LeastStep(NamedTuple):
    """The steps that the user asks for, to see through noise. Shorter ones only add rounding."""

    absolute: np.ndarray
    relative: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        """Each variable's least step."""
        return np.maximum(self.absolute, self.relative * np.maximum(np.abs(x), 1))


class Differences:
    """The slopes of a function at `x`, where it has `values`. A fixed variable's are zero."""

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        values: np.ndarray,
        box: Box,
    ) -> None:
        self._function, self._x, self._values, self._box = function, x, values, box

    def jacobian(self, least: LeastStep) -> np.ndarray:
        """The Jacobian, from steps that suit each variable."""
        sizes = np.maximum(np.abs(self._x), _LEAST_SIZE)
        steps = np.maximum(_RELATIVE_STEP * sizes, least.at(self._x))
        with np.errstate(all="ignore"):
            return np.stack([self._resolved_column(*each) for each in enumerate(steps)], axis=1)

    def _resolved_column(self, index: int, step: float) -> np.ndarray:
        """Beside a large value a short step changes nothing, which would pass for an optimum."""
        sizes = np.abs(self._values)
        slopes, changes = self._column(index, step)
        for _ in range(_LENGTHENINGS):
            if not np.all(changes < _RESOLVED * sizes):
                break
            noise = 8 * _EPSILON * sizes / step
            step *= np.clip(np.sqrt(np.min(_RESOLVED * sizes / changes)), 10, 1000)
            longer, changes = self._column(index, step)
            # Where the two differ by more than rounding, the long step has met curvature.
            if not np.all(np.abs(longer - slopes) <= noise):
                break
            slopes = longer
        return slopes

    def _column(self, index: int, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The slopes along one variable, and the largest change seen in each value."""
        below = self._x[index] - self._box.lower[index]
        above = self._box.upper[index] - self._x[index]
        if step <= min(below, above):
            near, far = self._slope(index, step), self._slope(index, -step)
            slopes = (near + far) / 2
        else:
            step = min(step, above / 2) if above >= below else -min(step, below / 2)
            near, far = self._slope(index, step), self._slope(index, 2 * step)
            slopes = 2 * near - far
        return slopes, abs(step) * np.maximum(np.abs(near), np.abs(far))

    def _slope(self, index: int, step: float) -> np.ndarray:
        point = self._x.copy()
        point[index] = min(max(point[index] + step, self._box.lower[index]), self._box.upper[index])
        taken = point[index] - self._x[index]
        if not taken:
            return np.zeros_like(self._values)
        return (self._function(point) - self._values) / taken
