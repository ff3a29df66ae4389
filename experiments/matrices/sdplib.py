"""Borchers's SDPLIB: minimise `c @ x` subject to `x @ F[1:] - F[0] ⪰ 0` in each block."""

from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import acgdjax as ax
from experiments import datasets
from experiments.known_problems.verdicts import TOLERANCES, Verdict
from experiments.matrices.programs import outcome_of, violation_of


class LibraryProgram(NamedTuple):
    """`stacks` holds the blocks of each order k, with shape (1 + n, count, k, k)."""

    cost: np.ndarray
    stacks: list[np.ndarray]
    optimum: float

    @classmethod
    def load(cls, name: str, folder: Path | None = None) -> "LibraryProgram":
        file = datasets.read_arrays(folder, "sdplib", name)
        index, block, row, column = (file[f"F_{key}"] for key in ("index", "block", "row", "col"))
        by_order: dict[int, list[np.ndarray]] = {}
        for number, size in enumerate(file["block_sizes"]):
            own, F = block == number, np.zeros((1 + file["c"].size, abs(size), abs(size)))
            F[index[own], row[own], column[own]] = file["F_val"][own]
            F[index[own], column[own], row[own]] = file["F_val"][own]
            # A negative size marks a diagonal block.
            parts = [F] if size > 0 else [F[:, i, i, None, None] for i in range(-size)]
            by_order.setdefault(max(size, 1), []).extend(parts)
        stacks = [np.stack(each, axis=1) for each in by_order.values()]
        return cls(file["c"], stacks, float(file["objective"]))

    def arguments(self) -> dict[str, Any]:
        """The keywords of `minimize`, from zero."""
        cones = [
            ax.Semidefinite(lambda x, F=F: jnp.tensordot(x, F[1:], 1) - F[0]) for F in self.stacks
        ]
        return {"objective": lambda x: self.cost @ x, "x0": 0.0 * self.cost, "constraints": cones}

    def judge(self, solution: ax.Solution) -> Verdict:
        """Allowing ten times the default tolerance, which also covers the published digits."""
        x, allowed = np.asarray(solution.x), 10 * TOLERANCES["float64"]
        violation = max(violation_of(-F[0], F[1:], x) for F in self.stacks)
        claims = float(solution.value), self.cost @ x, float(solution.lower_bound)
        return outcome_of(solution.status, *claims, violation, self.optimum, allowed)
