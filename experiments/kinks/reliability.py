"""Solve generated problems with kinks in mixed units, and let Clarabel judge each verdict."""

from dataclasses import dataclass
from typing import Annotated, Literal

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from experiments.kinks.families import FAMILIES, HELD_OUT
from experiments.kinks.problems import Problem
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Rule, Seed, Some, suggest

Size = Annotated[int, Rule(lambda size: size >= 4 and size % 2 == 0, "be even and at least 4")]


@dataclass(frozen=True)
class Config:
    """Each family gets `problems` consecutive seeds from `seed` on, for each size and dtype."""

    problems: Count
    sizes: Some[Size]
    dtypes: Some[Literal["float64", "float32"]]
    families: Some[str] = tuple(FAMILIES)
    seed: Seed = 0

    def __post_init__(self) -> None:
        for family in set(self.families) - FAMILIES.keys():
            raise ValueError(f"'families' has no {family!r}; {suggest(family, FAMILIES)}")


def cells(config: Config) -> list[Cell]:
    return [{"family": family, "size": size} for family in config.families for size in config.sizes]


def run(config: Config, cell: Cell) -> list[Row]:
    rows = []
    for seed in range(config.seed, config.seed + config.problems):
        problem = Problem.draw(cell["family"], seed, cell["size"])
        optimum = problem.optimum()
        for dtype in config.dtypes:
            solution = ax.minimize(**problem.arguments(dtype))
            status, steps = ax.Status(int(solution.status)).name, int(solution.stats.steps)
            labels = {"seed": seed, "dtype": dtype, "optimum": optimum}
            verdict = problem.judge(solution, optimum)._asdict()
            rows.append(labels | {"status": status, "steps": steps} | verdict)
    jax.clear_caches()
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    kinds = np.where(rows["family"].isin(HELD_OUT), "held out", "developed on")
    return verdict_tables(rows.assign(kind=kinds))


def verdict_tables(rows: pd.DataFrame) -> str:
    """The counts for each `kind` and family, and the problems that were not right."""
    text = "\n".join(_counts(rows, keys) for keys in (["dtype", "kind"], ["dtype", "family"]))
    columns = ["dtype", "family", "size", "seed", "outcome", "status", "value_error", "violation"]
    wrong = rows.loc[rows["outcome"] != "right", columns]
    return f"{text}\nNot right:\n\n{report.markdown(wrong)}" if len(wrong) else text


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    canvas, (axes,) = report.figure()
    for dtype, own in rows.groupby("dtype"):
        steps = np.sort(own.loc[own["outcome"] == "right", "steps"])
        axes.step(steps, np.arange(1, len(steps) + 1) / len(own), where="post", label=dtype)
    axes.set(xscale="log", xlabel="steps", ylabel="share with the right verdict")
    axes.legend(frameon=False)
    return {"steps": canvas}


def _counts(rows: pd.DataFrame, keys: list[str]) -> str:
    outcomes = {name: rows["outcome"] == name for name in ("right", "undecided", "false")}
    sums = {name: (name, "sum") for name in outcomes}
    steps = {"median steps": ("steps", "median"), "most steps": ("steps", "max")}
    groups = rows.assign(**outcomes).groupby(keys)
    return report.markdown(groups.agg(problems=("seed", "size"), **sums, **steps).reset_index())
