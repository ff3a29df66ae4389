"""The certificates of the adaptive methods step by step, with their restarts."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from acgdjax.problems import random_qcqp
from experiments.paper.methods import make_solver
from experiments.paper.reference import reference
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, NonNegative, Positive, Seed, Some


@dataclass(frozen=True)
class Panel:
    """One run."""

    method: Literal["AdaptiveACGD", "AdaptiveACGDS"]
    alpha: NonNegative
    steps: Count


@dataclass(frozen=True)
class Config:
    """`size` is (constraints, variables)."""

    size: tuple[Count, Count]
    seed: Seed
    first_guess: Positive
    panels: Some[Panel]


def cells(config: Config) -> list[Cell]:
    return [vars(panel) for panel in config.panels]


def run(config: Config, cell: Cell) -> list[Row]:
    instance = random_qcqp(config.seed, config.size[1], config.size[0], cell["alpha"])
    solver: Any = make_solver(cell["method"], config.first_guess)
    problem, optimum = instance.problem, reference(instance).optimum
    state, step = solver.init(problem, instance.x0), jax.jit(solver.step)
    rows: list[Row] = []
    while state.running and len(rows) < cell["steps"]:
        state = step(problem, state)
        rows.append(
            {
                "step": len(rows) + 1,
                "certificate": float(solver.gap(state)),
                "gap": float(state.value - state.lower_bound),
                "error": float(state.value - optimum),
                "violation": float(state.violation),
                "smoothness": float(state.smoothness),
                "restart": ax.Restart(int(state.restart)).name,
            }
        )
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    lines, columns = [], ["step", "smoothness", "certificate", "gap", "error", "violation"]
    for (method, alpha, _), steps in rows.groupby(["method", "alpha", "steps"], sort=False):
        restarts, last = steps[steps["restart"] != "NONE"], steps.iloc[-1]
        causes = ", ".join(f"{row.step} {row.restart}" for row in restarts.itertuples())
        line = {"method": method, "α": alpha, "restarts (step, cause)": causes or "none"}
        lines.append(line | last.reindex(columns).to_dict())
    return report.markdown(pd.DataFrame(lines))


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    runs = rows.groupby(["method", "alpha", "steps"], sort=False)
    figure, panels = report.figure(1, len(runs))
    for axes, ((method, alpha, _), steps) in zip(panels, runs, strict=True):
        step, kind = steps["step"], "FP" if method == "AdaptiveACGD" else "PD"
        # Older results folders hold the gap without its term for the violation.
        gap, name = (
            (steps["certificate"], "Δ(r̃)") if "certificate" in steps else (steps["gap"], "Δ(0)")
        )
        axes.semilogy(step, np.abs(gap), label=f"|{kind} gap {name}|")
        axes.semilogy(step, np.abs(steps["error"]), label="|F − F*|")
        axes.semilogy(step, steps["violation"].where(steps["violation"] > 0), label="violation")
        for number, when in enumerate(step[steps["restart"] != "NONE"]):
            axes.axvline(when, color="grey", linestyle=":", label=None if number else "restart")
        if alpha == 0:
            slope = 4 * abs(gap.iloc[-1]) * (step.iloc[-1] / step) ** 2
            axes.loglog(step, slope, "k--", linewidth=1, label="slope of 1/t²")
        axes.set(xlabel="step", title=f"{method}, α = {alpha:g}")
        axes.legend(fontsize="small")
    return {"gaps": figure}
