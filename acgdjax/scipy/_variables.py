"""What all inputs share: the variables' start and bounds, and the order of their pandas labels."""

from typing import Any

import numpy as np
from scipy import optimize

from acgdjax._model.checks import require_ordered
from acgdjax._model.domains import Box
from acgdjax._model.labels import Labels, Pairing, is_table
from acgdjax.scipy._numbers import as_real


class Variables:
    """Tables follow the labels of `x0`. If it has none, tables that disagree are refused.

    Attributes:
        start: `x0`, moved within the bounds.
        box: The bounds.
    """

    def __init__(self, x0: Any, bounds: Any) -> None:
        start = np.atleast_1d(as_real(x0, "x0"))
        if start.ndim != 1 or not start.size or not np.isfinite(start).all():
            raise ValueError(f"x0 must be a vector of finite numbers, but got {start!r}.")
        self.size = start.size
        self._labels = Labels(x0 if is_table(x0) else start, follow_x0=True)
        self.box = self._read_bounds(bounds)
        self.start = np.clip(start, self.box.lower, self.box.upper)

    def align(self, value: Any, name: str, axis: int = 0) -> Any:
        """A value whose `axis` runs over the variables, in their order."""
        if not is_table(value):
            return value
        return self._admit(value, name, [axis % value.ndim], Pairing.CERTAIN)

    def require_aligned(self, derivative: Any, name: str) -> None:
        """Refuse a derivative in another order: its function has read `x` in that order too."""
        if is_table(derivative) and derivative.shape[-1] == self.size:
            self._admit(derivative, name, [derivative.ndim - 1], Pairing.CERTAIN, reorder=False)

    def align_inside(self, value: Any, name: str, pairing: Pairing = Pairing.LIKELY) -> Any:
        """A value whose tables may run over the variables. It is copied only to reorder them."""
        if is_table(value):
            axes = [axis for axis, length in enumerate(value.shape) if length == self.size]
            return self._admit(value, name, axes, pairing)
        if type(value) not in (tuple, list, dict):
            return value
        keys = list(value) if isinstance(value, dict) else range(len(value))
        parts = {key: self.align_inside(value[key], f"{name}[{key!r}]", pairing) for key in keys}
        if all(parts[key] is value[key] for key in keys):
            return value
        return parts if isinstance(value, dict) else type(value)(parts.values())

    def _admit(
        self, table: Any, name: str, axes: list[int], pairing: Pairing, reorder: bool = True
    ) -> Any:
        table = self._labels.admit(table, name, axes, reorder)
        self._labels.use([table.axes[axis] for axis in axes], pairing)
        return table

    def _read_bounds(self, bounds: Any) -> Box:
        """A `Bounds`, pairs with `None` for no bound, a table of pairs, or `None`."""
        if isinstance(bounds, optimize.Bounds):
            sides = [self.align(bounds.lb, "bounds.lb"), self.align(bounds.ub, "bounds.ub")]
        else:
            if is_table(bounds):
                bounds = self.align(bounds, "bounds").to_numpy(object)
            pairs = ([] if bounds is None else list(bounds)) or [(None, None)]
            if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
                raise ValueError(f"bounds must be Bounds or (min, max) pairs, but got {bounds!r}.")
            sides = [
                [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs],
                [np.inf if high is None else np.asarray(high).item() for _, high in pairs],
            ]
        if np.size(sides[0]) not in (1, self.size):
            raise ValueError(f"x0 has {self.size} entries, but bounds has {np.size(sides[0])}.")
        lower, upper = (np.full(self.size, as_real(side, "A bound").ravel()) for side in sides)
        require_ordered(lower, upper, "bounds")
        return Box(lower, upper)
