"""`find_conflict` on generated infeasible problems in mixed units, judged by Clarabel."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Seed, Some

# Rows and variables have units between 10 to minus these powers and 10 to them.
_ROW_DECADES, _VARIABLE_DECADES = 6, 3
# In the original units, rows that can be met to within this are feasible.
_MET = 1e-7
_OUTCOMES = ("minimal", "doubtful", "undecided", "false")


@dataclass(frozen=True)
class Config:
    """`problems` consecutive seeds from `seed` on, for each number of variables."""

    problems: Count
    sizes: Some[Count]
    seed: Seed = 0


class Instance(NamedTuple):
    """`lower <= A @ y <= upper` and `norm(y - centres)**2 <= radii**2`, with `abs(y) <= box`.

    The solver sees x = y * `variable_units`, and each row times its unit.
    """

    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    box: float
    row_units: np.ndarray
    variable_units: np.ndarray

    @classmethod
    def draw(cls, seed: int, size: int = 6) -> "Instance":
        """Rows that hold at one point, of which some then move until no point is left."""
        random, m, discs = np.random.default_rng([seed, size]), 3 * size, 4
        point = random.uniform(-1, 1, size)
        A = random.normal(size=(m, size)) * (random.random((m, size)) < random.uniform(0.3, 1))
        A[np.arange(m), random.integers(size, size=m)] = 1
        room = random.exponential(1, (2, m))
        room[:, : seed % 3] = 0
        lower, upper = A @ point - room[0], A @ point + room[1]
        lower[(random.random(m) < 0.7) & (room[0] > 0)] = -np.inf
        centres = point + random.normal(size=(discs, size))
        radii = np.linalg.norm(centres - point, axis=1) + random.exponential(1, discs)
        rows = 10 ** random.uniform(-_ROW_DECADES, _ROW_DECADES, m + discs)
        variables = 10 ** random.uniform(-_VARIABLE_DECADES, _VARIABLE_DECADES, size)
        drawn = cls(A, lower, upper, centres, radii, (3.0, np.inf)[seed % 2], rows, variables)
        while drawn.least_violation(np.ones(m + discs, bool)) < 1e-3:
            moved = random.choice(m, 3)
            lower[moved], upper[moved] = lower[moved] - 1, upper[moved] - 1
        return drawn

    def find(self) -> np.ndarray:
        """The mask of all the rows."""
        (linear, curved), units = np.split(self.row_units, [len(self.A)]), self.variable_units
        constraints = [
            ax.Linear(linear[:, None] * self.A / units, linear * self.lower, linear * self.upper),
            lambda x: (
                curved * (jnp.sum(((x / units)[None] - self.centres) ** 2, 1) - self.radii**2)
            ),
        ]
        domain = ax.Box(-self.box * units, self.box * units)
        return np.concatenate(ax.find_conflict(constraints, 0 * units, domain=domain))

    def judge(self, mask: np.ndarray) -> str:
        """Whether the rows are a "minimal" conflict, a "larger" one, or "feasible"."""
        if not mask.any() or self.least_violation(mask) <= _MET:
            return "feasible"
        subsets = (mask & (np.arange(mask.size) != row) for row in np.flatnonzero(mask))
        return (
            "minimal" if all(self.least_violation(each) <= _MET for each in subsets) else "larger"
        )

    def least_violation(self, mask: np.ndarray) -> float:
        """That of the worst of these rows, by Clarabel in the original units."""
        import cvxpy as cp

        y, t = cp.Variable(self.A.shape[1]), cp.Variable(nonneg=True)
        linear, curved = np.split(mask, [len(self.A)])
        rows: list[Any] = [cp.abs(y) <= self.box] if self.box < np.inf else []
        for sign, limits in [(1, self.upper), (-1, self.lower)]:
            if (kept := linear & np.isfinite(limits)).any():
                rows.append(sign * (self.A[kept] @ y - limits[kept]) <= t)
        for centre, radius in zip(self.centres[curved], self.radii[curved], strict=True):
            rows.append(cp.norm(y - centre) <= radius + t)
        return float(cp.Problem(cp.Minimize(t), rows).solve(solver="CLARABEL"))


def cells(config: Config) -> Sequence[Cell]:
    return [{"size": size} for size in config.sizes]


def run(config: Config, cell: Cell) -> Sequence[Row]:
    seeds = range(config.seed, config.seed + config.problems)
    return [{"seed": seed} | _outcome(Instance.draw(seed, cell["size"])) for seed in seeds]


def table(config: Config, rows: pd.DataFrame) -> str:
    counts = pd.crosstab(rows["size"], rows["outcome"]).reindex(columns=_OUTCOMES, fill_value=0)
    return report.markdown(counts.reset_index())


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    figure, (axes,) = report.figure()
    for size, group in rows.groupby("size"):
        axes.hist(group["rows"], histtype="step", label=f"{size} variables")
    axes.set(xlabel="rows in the conflict", ylabel="problems")
    axes.legend(frameon=False)
    return {"conflicts": figure}


def _outcome(instance: Instance) -> Row:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            mask = instance.find()
        except RuntimeError:
            return {"outcome": "undecided", "rows": 0}
    verdict = instance.judge(mask)
    is_doubtful = verdict != "feasible" and any("cannot decide" in str(w.message) for w in caught)
    outcome = "doubtful" if is_doubtful else "minimal" if verdict == "minimal" else "false"
    return {"outcome": outcome, "rows": int(mask.sum())}
