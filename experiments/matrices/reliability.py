"""Verdicts on generated problems with matrix inequalities in mixed units, and on SDPLIB."""

import itertools
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
import pandas as pd

import acgdjax as ax
from experiments.kinks.reliability import Size, plots, verdict_tables
from experiments.known_problems.verdicts import Verdict
from experiments.matrices.programs import FAMILIES, HELD_OUT, Program
from experiments.matrices.sdplib import LibraryProgram
from experiments.registry import Cell, Row
from experiments.runner.schema import Count, Seed, Some, suggest

__all__ = ["Config", "cells", "plots", "run", "table"]


@dataclass(frozen=True)
class Config:
    """Each family gets `problems` consecutive seeds from `seed` on, for each size and dtype.

    `sdplib` names files of that library, which are solved in float64.
    """

    problems: Count
    sizes: Some[Size]
    dtypes: Some[Literal["float64", "float32"]]
    families: Some[str] = tuple(FAMILIES)
    sdplib: tuple[str, ...] = ()
    seed: Seed = 0

    def __post_init__(self) -> None:
        for family in set(self.families) - FAMILIES.keys():
            raise ValueError(f"'families' has no {family!r}; {suggest(family, FAMILIES)}")


def cells(config: Config) -> list[Cell]:
    drawn = itertools.product(config.dtypes, config.families, config.sizes)
    every = [*drawn, *(("float64", name, 0) for name in config.sdplib)]
    return [dict(zip(("dtype", "family", "size"), each, strict=True)) for each in every]


def run(config: Config, cell: Cell) -> list[Row]:
    rows = []
    if cell["family"] in config.sdplib:
        published = LibraryProgram.load(cell["family"])
        solution = ax.minimize(**published.arguments())
        rows.append(_row(solution, published.judge(solution), 0, published.optimum))
    else:
        for seed in range(config.seed, config.seed + config.problems):
            program = Program.draw(cell["family"], seed, cell["size"])
            solution, optimum = ax.minimize(**program.arguments(cell["dtype"])), program.optimum()
            rows.append(_row(solution, program.judge(solution, optimum), seed, optimum))
    jax.clear_caches()
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    kinds = [rows["family"].isin(names) for names in (config.sdplib, HELD_OUT)]
    return verdict_tables(
        rows.assign(kind=np.select(kinds, ["SDPLIB", "held out"], "developed on"))
    )


def _row(solution: ax.Solution, verdict: Verdict, seed: int, optimum: float) -> Row:
    status, steps = ax.Status(int(solution.status)).name, int(solution.stats.steps)
    return {"seed": seed, "optimum": optimum, "status": status, "steps": steps} | verdict._asdict()
