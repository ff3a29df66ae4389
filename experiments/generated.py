"""Solve thousands of generated problems with known answers, and count false verdicts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from experiments import known_problems
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Rule, Seed, Some

_PER_CELL = 100


@dataclass(frozen=True)
class Config:
    """`problems` consecutive seeds from `seed` on, for each size and dtype."""

    problems: Count
    sizes: Some[Annotated[int, Rule(lambda size: size >= 4, "be at least 4")]]
    dtypes: Some[Literal["float64", "float32"]]
    seed: Seed = 0


def cells(config: Config) -> Sequence[Cell]:
    return [
        {"dtype": dtype, "size": size, "first_seed": first}
        for dtype in config.dtypes
        for size in config.sizes
        for first in range(config.seed, config.seed + config.problems, _PER_CELL)
    ]


def run(config: Config, cell: Cell) -> Sequence[Row]:
    end = min(cell["first_seed"] + _PER_CELL, config.seed + config.problems)
    rows = []
    for seed in range(cell["first_seed"], end):
        recipe = known_problems.Recipe.from_seed(seed, cell["size"])
        problem = known_problems.build(recipe)
        solution = known_problems.solve(problem, cell["dtype"])
        verdict = known_problems.judge(problem, solution, known_problems.TOLERANCES[cell["dtype"]])
        status = ax.Status(int(solution.status)).name
        result = {"status": status, "steps": int(solution.stats.steps)}
        rows.append(recipe._asdict() | result | verdict._asdict())
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    rows = rows.assign(built=np.where(rows["miss"] > 0, "infeasible", "feasible"))
    outcomes = {name: rows["outcome"] == name for name in ("right", "undecided", "false")}
    counts = rows.assign(**outcomes).groupby(["dtype", "size", "built"], sort=False)
    summary = counts.agg(
        problems=("seed", "size"),
        **{name: (name, "sum") for name in outcomes},
        median_steps=("steps", "median"),
        most_steps=("steps", "max"),
    )
    text = report.markdown(summary.reset_index().rename(columns=lambda c: c.replace("_", " ")))
    false = rows[outcomes["false"]]
    if len(false):
        columns = ["dtype", "size", "seed", "family", "twist", "miss", "status", "value_error"]
        text += "\nFalse verdicts:\n\n" + report.markdown(false[columns])
    return text


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    figure, panels = report.figure(1, len(config.dtypes), sharey=True)
    for axes, dtype in zip(panels, config.dtypes, strict=True):
        for family, group in rows[rows["dtype"] == dtype].groupby("family"):
            steps = np.sort(group.loc[group["outcome"] == "right", "steps"])
            axes.step(steps, np.arange(1, len(steps) + 1) / len(group), where="post", label=family)
        axes.set(title=dtype, xscale="log", xlabel="steps")
    panels[0].set_ylabel("share with the right verdict")
    panels[0].legend()
    return {"steps": figure}
