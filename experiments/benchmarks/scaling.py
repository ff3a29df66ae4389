"""How the time per step and the peak memory grow with the size of large problems."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from experiments.benchmarks.isolation import Findings, isolated, limited
from experiments.benchmarks.workloads import large
from experiments.registry import Cell, Row
from experiments.runner.report import figure, markdown, style
from experiments.runner.schema import Count, Positive, Seed, Some

_PROBLEMS = {"smooth": large.smooth, "sparse": large.sparse_linear, "text": large.text}
_MEASURES = {"step_seconds": "Seconds per step", "peak_mb": "Peak MB"}


@dataclass(frozen=True)
class Config:
    """`sizes` gives the numbers of variables for each problem. `time_limit` is in seconds."""

    sizes: dict[Literal["smooth", "sparse", "text"], Some[Count]]
    seed: Seed = 0
    time_limit: Positive = 600.0

    def __post_init__(self) -> None:
        if not self.sizes:
            raise ValueError("'sizes' must name at least one problem")


def cells(config: Config) -> list[Cell]:
    return [{"problem": name, "n": n} for name, sizes in config.sizes.items() for n in sizes]


def run(config: Config, cell: Cell) -> list[Row]:
    row = isolated(_solve, config, cell)
    return [{"status": row.pop("stopped", None)} | row]


def _solve(config: Config, cell: Cell) -> Iterator[Findings]:
    arguments, judge = _PROBLEMS[cell["problem"]](cell["n"], config.seed)
    # The step limit is an input of the compiled program, so one step compiles the whole solve.
    with limited(config.time_limit) as elapsed:
        jax.block_until_ready(ax.minimize(**arguments, max_steps=1))
        first_step = elapsed()
    yield {"compile_and_first_step_seconds": first_step}
    with limited(config.time_limit) as elapsed:
        solution = jax.block_until_ready(ax.minimize(**arguments))
        seconds = elapsed()
    verdict = judge(np.asarray(solution.x))
    work = {name: int(count) for name, count in vars(solution.stats).items()}
    yield {
        "status": ax.Status(int(solution.status)).name,
        "accurate": verdict.passes(),
        "seconds": seconds,
        "step_seconds": seconds / max(1, work["steps"]),
        **verdict._asdict(),
        **work,
    }


def table(config: Config, rows: pd.DataFrame) -> str:
    titles = {
        "problem": "Problem",
        "n": "Variables",
        "status": "Status",
        "accurate": "Passes the outside test",
        "steps": "Steps",
        "matvecs": "Jacobian products",
        "seconds": "Seconds",
    }
    rows = rows.reindex(columns=[*titles, *_MEASURES])
    shown = rows[list(titles)].rename(columns=titles)
    for measure, title in _MEASURES.items():
        shown[title] = rows[measure]
        shown[f"{title}: growth"] = rows[measure] / rows.groupby("problem")[measure].shift()
    return markdown(shown) + (
        f"\n“smooth” has {large.SMOOTH_ROWS} dense nonlinear constraints. “sparse” has as many "
        f"linear rows as variables, with {large.ENTRIES_PER_ROW} entries in each. Both are built "
        "around a known solution. “text” has correlated word counts, and is judged by its duality "
        "gap. Times leave out compilation. Memory is the resident peak of the "
        "whole process, data included. Growth is from the row above.\n"
    )


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    if "step_seconds" not in rows:
        return {}
    canvas, panels = figure(1, len(_MEASURES))
    for axes, (measure, title) in zip(panels, _MEASURES.items(), strict=True):
        for index, (name, own) in enumerate(rows.groupby("problem")):
            axes.loglog(own["n"], own[measure], label=name, **style(index))
        axes.set(xlabel="variables", ylabel=title)
    panels[0].legend(frameon=False)
    return {"scaling": canvas}
