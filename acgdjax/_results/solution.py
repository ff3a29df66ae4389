"""The result of a solve."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._results.history import History
from acgdjax._results.row_report import Naming, RowReport, name_culprits, parts_of
from acgdjax._results.state import Residuals, Stats
from acgdjax._results.status import (
    ADVICE,
    BLAMES,
    KINKED,
    MESSAGES,
    SOLVED_LOCALLY,
    Obstacle,
    Status,
)
from acgdjax._results.summary import Rows, Summary, summarize


class Solution(Record):
    """What `minimize` returns. It is a pytree, so under `vmap` each array gains a leading axis.

    Attributes:
        x: The point, shaped like `x0`. When the default solver fails, the best point it saw.
        value: The objective plus the regularizer at `x`.
        multipliers: One array for one constraint, a list for a list and a dict for a dict.
            Positive at an upper limit and negative at a lower. On `INFEASIBLE` or
            `LOCALLY_INFEASIBLE`, weights that show it, in the units of the rows.
        status: An integer array that compares with `Status`.
        residuals: The `Residuals` at `x`.
        lower_bound: A proven lower bound on the optimum, or -inf where there is none.
        stats: The `Stats` of the work done.
        history: The `History` when it was asked for, otherwise `None`.
        obstacle: A code for the operation that `message` names if the solve stalls.
        is_local: Whether the solve looked for a local minimum.
        constraint_values: Each row's own function at `x`, shaped like `multipliers`. It is `None`
            in a solution that an earlier release stored.
    """

    x: PyTree
    value: Array
    multipliers: Any
    status: Array
    residuals: Residuals
    lower_bound: Array
    stats: Stats
    history: History | None
    obstacle: Array | int = 0
    is_local: bool = static(default=False)
    constraint_values: Any = None
    _rows: RowReport | None = None
    # No part of the pytree, or solutions with different labels could not be stacked.
    _naming: ClassVar[Naming] = Naming()

    @property
    def success(self) -> Array:
        """`status == Status.SOLVED`."""
        return self.status == Status.SOLVED

    @property
    def message(self) -> str:
        """The cause and the remedy in words; for a batch, one line for each status in it."""
        if not self._is_concrete():
            return "The status is not known while the solve is being traced."
        codes = np.asarray(self.status)
        if codes.ndim == 0:
            return self._explain(Status(int(codes)))
        return "\n".join(
            f"{number} of {codes.size} {Status(code).name}: {self._explain(Status(code))}"
            for code, number in zip(*np.unique(codes, return_counts=True), strict=True)
        )

    def summary(self) -> Summary:
        """A table to print: each row's value, limits and multiplier, and whether it binds.

        Of many rows it shows the violated and the binding first, and counts the rest. It is a
        string, which a notebook shows as HTML.
        """
        if not self._is_concrete():
            raise TypeError("summary() needs numbers. Call it outside jit, vmap and grad.")
        if np.ndim(self.status):
            raise ValueError(
                f"summary() describes one solve, but got a batch of shape {np.shape(self.status)}. "
                "Pick a lane with jax.tree.map(lambda leaf: leaf[i], solution)."
            )
        if self._rows is None:
            raise ValueError(
                "This solution was stored by an earlier release, which did not keep the values of "
                "the constraints. Solve again, from its x and its multipliers."
            )
        values, multipliers = map(self._flat, (self.constraint_values, self.multipliers))
        rows = Rows(values, multipliers, self._rows.limits, np.asarray(self._rows.standing))
        title = f"{Status(int(self.status)).name}, with value {self.value:.9g}. {self.message}"
        return summarize(title, parts_of(self.multipliers, self._naming), rows)

    def __repr__(self) -> str:
        if not self._is_concrete():
            return f"Solution(x={self.x!r}, value={self.value!r}, status={self.status!r})"
        if np.ndim(self.status):
            return f"Solution: a batch of shape {np.shape(self.status)}\n{self.message}"
        residuals = ", ".join(f"{name} {size:.1e}" for name, size in vars(self.residuals).items())
        counts = [(name, n) for name, n in vars(self.stats).items() if n or "_steps" not in name]
        work = ", ".join(f"{n} {name.replace('_', ' ')}" for name, n in counts)
        bound = f" (lower bound {self.lower_bound:.9g})" if np.isfinite(self.lower_bound) else ""
        with np.printoptions(precision=6, threshold=6, edgeitems=3, linewidth=1000):
            point = " ".join(str(jax.tree.map(np.asarray, self.x)).split())
        return (
            f"Solution: {Status(int(self.status)).name}. {self.message}\n"
            f"  value      {self.value:.9g}{bound}\n"
            f"  x          {point if len(point) <= 160 else point[:157] + '...'}\n"
            f"  residuals  {residuals}\n"
            f"  work       {work}"
        )

    def _explain(self, status: Status) -> str:
        if self.is_local and status == Status.SOLVED:
            return SOLVED_LOCALLY
        advice = ADVICE.get(Obstacle(int(np.max(self.obstacle)))) if status in KINKED else None
        message = MESSAGES[status]
        if status in BLAMES and (names := self._culprits(status)):
            message = f"{BLAMES[status].format(names)} {message.partition('. ')[2]}"
        return f"{message} {advice}" if advice else message

    def _culprits(self, status: Status) -> str:
        """Those of all the lanes that have this status."""
        if self._rows is None:
            return ""
        culprits = np.asarray(self._rows.culprits)[np.asarray(self.status) == status].any(axis=0)
        parts = parts_of(self.multipliers, self._naming, np.ndim(self.status))
        return name_culprits(culprits, parts)

    @staticmethod
    def _flat(rows: PyTree) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(np.ravel, jax.device_get(jax.tree.leaves(rows)))])

    def _is_concrete(self) -> bool:
        array = isinstance(self.status, jax.Array | np.ndarray | np.generic)
        return array and not isinstance(self.status, jax.core.Tracer)
