"""Solve thousands of generated problems with known answers, and count false claims."""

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
from experiments.runner.schema import Count, Rule, Seed, Some, suggest

_PER_CELL = 100


@dataclass(frozen=True)
class Config:
    """Consecutive seeds from `seed` on, for each size and dtype.

    `problems` is a table of how many each family gets. A plain number is shared in turn among
    `known_problems.FAMILIES`, with the seeds of `known_problems.Recipe`.
    """

    problems: dict[str, Count] | Count
    sizes: Some[Annotated[int, Rule(lambda size: size >= 4, "be at least 4")]]
    dtypes: Some[Literal["float64", "float32"]]
    seed: Seed = 0

    def __post_init__(self) -> None:
        if self.problems == {}:
            raise ValueError("'problems' must name at least one family")
        for family in self.problems if isinstance(self.problems, dict) else ():
            if family not in known_problems.ALL_FAMILIES:
                hint = suggest(family, known_problems.ALL_FAMILIES)
                raise ValueError(f"'problems' has no family {family!r}; {hint}")


def cells(config: Config) -> Sequence[Cell]:
    groups: list[Cell] = [{}]
    if isinstance(config.problems, dict):
        groups = [{"family": family} for family in config.problems]
    return [
        {"dtype": dtype, "size": size, **group, "first_seed": first}
        for dtype in config.dtypes
        for size in config.sizes
        for group in groups
        for first in range(config.seed, _last_seed(config, group) + 1, _PER_CELL)
    ]


def run(config: Config, cell: Cell) -> Sequence[Row]:
    end = min(cell["first_seed"] + _PER_CELL, _last_seed(config, cell) + 1)
    rows, tol = [], known_problems.TOLERANCES[cell["dtype"]]
    for seed in range(cell["first_seed"], end):
        problem, labels = _problem(cell, seed)
        solution, derivative = known_problems.differentiate(problem, cell["dtype"], seed)
        verdict = known_problems.judge(problem, solution, tol)
        status = ax.Status(int(solution.status)).name
        result = {"status": status, "steps": int(solution.stats.steps)}
        result["derivative"] = derivative.outcome(tol) if solution.success else "none"
        result["derivative_error"] = derivative.error()
        rows.append(labels | result | verdict._asdict())
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    if "built" not in rows:
        rows = rows.assign(built=np.where(rows["miss"] > 0, "infeasible", "feasible"))
    if "derivative" not in rows:  # older results
        rows = rows.assign(derivative="none")
    text = _counts(rows, ["dtype", "size", "built"])
    if isinstance(config.problems, dict):
        text += "\nBy family:\n\n" + _counts(rows, ["dtype", "family"])
        text += "\nIn all:\n\n" + _counts(rows, ["dtype"])
    false = rows[(rows["outcome"] == "false") | (rows["derivative"] == "false")]
    if len(false):
        columns = ["dtype", "size", "seed", "family", "twist", "miss", "status", "value_error"]
        columns += ["derivative_error"]
        text += "\nFalse verdicts and derivatives:\n\n" + report.markdown(false.filter(columns))
    return text


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    figure, panels = report.figure(1, len(config.dtypes), sharey=True)
    for axes, dtype in zip(panels, config.dtypes, strict=True):
        for index, (family, group) in enumerate(rows[rows["dtype"] == dtype].groupby("family")):
            steps = np.sort(group.loc[group["outcome"] == "right", "steps"])
            shares = np.arange(1, len(steps) + 1) / len(group)
            dashes = ("-", "--", ":")[index // len(report.COLOURS)]
            axes.step(steps, shares, where="post", label=family, linestyle=dashes)
        axes.set(title=dtype, xscale="log", xlabel="steps")
    panels[0].set_ylabel("share with the right verdict")
    panels[0].legend(fontsize="x-small", ncols=2)
    return {"steps": figure}


def _last_seed(config: Config, cell: Cell) -> int:
    problems = config.problems
    return config.seed + (problems[cell["family"]] if isinstance(problems, dict) else problems) - 1


def _problem(cell: Cell, seed: int) -> tuple[known_problems.Problem, Row]:
    """The problem, and the entries of a row that describe it."""
    if "family" not in cell:
        recipe = known_problems.Recipe.from_seed(seed, cell["size"])
        return known_problems.build(recipe), recipe._asdict()
    problem = known_problems.generate(cell["family"], seed, cell["size"], cell["dtype"])
    unsolvable = "infeasible" if problem.ray is None else "unbounded"
    return problem, {"seed": seed, "built": unsolvable if problem.solution is None else "feasible"}


def _counts(rows: pd.DataFrame, keys: list[str]) -> str:
    outcomes = {name: rows["outcome"] == name for name in ("right", "undecided", "false")}
    outcomes |= {f"derivative_{name}": rows["derivative"] == name for name in outcomes}
    summary = (
        rows.assign(**outcomes)
        .groupby(keys, sort=False)
        .agg(
            problems=("seed", "size"),
            **{name: (name, "sum") for name in outcomes},
            median_steps=("steps", "median"),
            most_steps=("steps", "max"),
        )
    )
    return report.markdown(summary.reset_index().rename(columns=lambda c: c.replace("_", " ")))
