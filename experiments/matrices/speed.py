"""The warm time of problems with matrices, beside Clarabel's or SCS's at the same tolerance."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd
from matplotlib.figure import Figure

from experiments.kinks import speed
from experiments.kinks.speed import cells
from experiments.matrices.workloads import WORKLOADS
from experiments.registry import Cell, Row
from experiments.runner.schema import Count

__all__ = ["Config", "cells", "plots", "run", "table"]

Name = Literal["inequalities", "lyapunov", "correlations"]


@dataclass(frozen=True)
class Config(speed.Config):
    """As for problems with kinks, with these workloads."""

    sizes: dict[Name, tuple[Count, Count]]  # type: ignore[assignment]


def run(config: Config, cell: Cell) -> list[Row]:
    return speed.compare(WORKLOADS[cell["workload"]], config, cell)


def table(config: Config, rows: pd.DataFrame) -> str:
    text = speed.table(config, rows, "The peer")
    return f"{text}The peer is SCS for the correlations, and otherwise Clarabel.\n"


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    return {"matrices_speed": speed.plot_ratios(rows, "The peer")}
