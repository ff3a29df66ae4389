"""The error of ACGD and ACGDS on the hard instances, between the proven lower and upper bounds."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from acgdjax.problems import HardInstance, hard_convex, hard_strongly_convex
from experiments.paper.methods import make_solver
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Rule, Some

_ERRORS = {"convex": "violation", "strongly convex": "squared distance to x*"}


@dataclass(frozen=True)
class Config:
    """`steps` is the length of each run, and `condition` is L/α for the strongly convex one."""

    instances: Some[Literal["convex", "strongly convex"]]
    methods: Some[Literal["ACGD", "ACGDS"]]
    steps: Count
    condition: Annotated[float, Rule(lambda value: 2 <= value < np.inf, "be at least 2")]


def cells(config: Config) -> list[Cell]:
    return [
        {"instance": kind, "method": name} for kind in config.instances for name in config.methods
    ]


def run(config: Config, cell: Cell) -> list[Row]:
    convex = cell["instance"] == "convex"
    hard = (
        hard_convex(config.steps)
        if convex
        else hard_strongly_convex(2 * config.steps, smoothness=config.condition, alpha=1.0)
    )
    solver = make_solver(cell["method"], hard.smoothness)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = solver.step(hard.problem, state)
        distance = ((state.point - hard.minimizer) ** 2).sum()
        return state, (state.violation if convex else distance, state.running)

    start = solver.init(hard.problem, hard.x0)
    errors, running = jax.device_get(jax.lax.scan(step, start, length=config.steps)[1])
    lower, upper = np.asarray(hard.error_floor), _guarantee(hard, cell["method"], convex, config)
    return [
        {"step": t + 1, "lower": lower[t + 1], "error": errors[t], "upper": upper[t]}
        for t in np.flatnonzero(running)
    ]


def _guarantee(hard: HardInstance, method: str, convex: bool, config: Config) -> np.ndarray:
    """The theorems' bounds, at r = c = R = 1 and α = 0 or 1."""
    smoothness, primal = float(hard.smoothness), float(hard.minimizer @ hard.minimizer)
    dual = (float(np.linalg.norm(hard.multipliers)) + 1) ** 2
    if method == "ACGD":
        constant, cap = smoothness * primal, smoothness**0.5
    else:
        constant = smoothness * ((3 * primal + dual) / 2 if convex else primal + 2 * dual)
        cap = (2 * smoothness) ** 0.5
    tau = np.minimum(np.arange(config.steps) / 2, np.inf if convex else cap)
    total_weight = np.cumsum(np.cumprod([1, *((tau[:-1] + 1) / tau[1:])]))
    return (1 if convex else 2) * constant / total_weight


def table(config: Config, rows: pd.DataFrame) -> str:
    inside = rows["error"].between(rows["lower"], rows["upper"])
    runs = rows.assign(inside=inside).groupby(["instance", "method"], sort=False)
    summary = runs.last().assign(inside=runs["inside"].sum()).reset_index()
    return report.markdown(summary.rename(columns={"inside": "steps between the bounds"}))


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    groups = rows.groupby("instance", sort=False)
    figure, panels = report.figure(1, len(groups))
    for axes, (kind, group) in zip(panels, groups, strict=True):
        for colour, (method, run) in zip(report.COLOURS, group.groupby("method"), strict=False):
            axes.semilogy(run["step"], run["upper"], "--", color=colour, label=f"{method} bound")
            axes.semilogy(run["step"], run["error"], color=colour, label=method)
        axes.semilogy(group.groupby("step")["lower"].first(), "k:", label="lower bound")
        scale = "log" if kind == "convex" else "linear"
        axes.set(xlabel="oracle calls", ylabel=_ERRORS[str(kind)], title=kind, xscale=scale)
        axes.legend(fontsize="small")
    return {"bounds": figure}
