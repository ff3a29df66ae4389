"""What a wrong smoothness constant costs: each method starts from a multiple of the true one."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from acgdjax.problems import QCQP
from experiments.paper.methods import Method, make_solver, newton_share, title, work
from experiments.paper.pursuit import meets, pursue
from experiments.paper.reference import Reference, draw_batch
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, NonNegative, Positive, Seed, Some, added


@dataclass(frozen=True)
class Config:
    """`size` is (constraints, variables), and `scale` that of `random_qcqp`."""

    size: tuple[Count, Count]
    alphas: Some[NonNegative]
    factors: Some[Positive]
    methods: Some[Method]
    seeds: Some[Seed]
    accuracy: Positive
    max_steps: Count
    max_inner_steps: Count
    scale: Positive = added(1.0)


def cells(config: Config) -> list[Cell]:
    return [{"alpha": alpha, "method": name} for name in config.methods for alpha in config.alphas]


def run(config: Config, cell: Cell) -> list[Row]:
    instances, references = draw_batch(config.seeds, config.size, cell["alpha"], config.scale)
    factors = np.array(config.factors)
    outcome = jax.device_get(_sweep(config, cell["method"], factors, instances, references))
    rows = []
    for i, factor in enumerate(config.factors):
        for j, seed in enumerate(config.seeds):
            row = {name: values[i, j] for name, values in outcome.items()}
            row["status"] = "SOLVED" if row["reached"] else ax.Status(row["status"]).name
            rows.append({"factor": factor, "seed": seed, "L_agg": references.smoothness[j]} | row)
    return rows


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sweep(
    config: Config, method: str, factors: Any, instances: QCQP, references: Reference
) -> dict[str, Any]:
    def solve(factor: Any, instance: QCQP, known: Reference) -> dict[str, Any]:
        solver = make_solver(method, factor * known.smoothness, config.max_inner_steps)
        state = solver.init(instance.problem, instance.x0)
        target = known.optimum, config.accuracy
        state = pursue(solver, instance.problem, state, *target, config.max_steps)
        outcome = {"reached": meets(state, *target), "status": state.status}
        return outcome | {"violation": state.violation} | work(method, state.stats)

    return jax.vmap(lambda factor: jax.vmap(solve, (None, 0, 0))(factor, instances, references))(
        factors
    )


def table(config: Config, rows: pd.DataFrame) -> str:
    parts = [
        f"Outer steps (and inner steps) to accuracy {config.accuracy:g}: medians over the seeds "
        f"that reach it. MAX_STEPS is the cap of {config.max_steps} outer steps, and STALLED an "
        f"inner loop longer than {config.max_inner_steps}.\n"
    ]
    for alpha, group in rows.groupby("alpha", sort=False):
        entries = [
            {"factor": factor}
            | {title(name): _entry(runs) for name, runs in line.groupby("method", sort=False)}
            for factor, line in group.groupby("factor", sort=False)
        ]
        parts.append(f"α = {alpha:g}, mean L_agg = {report.text(group['L_agg'].mean())}\n")
        parts.append(report.markdown(pd.DataFrame(entries)))
    return "\n".join(parts)


def _entry(runs: pd.DataFrame) -> str:
    good, words = runs[runs["reached"]], []
    if len(good):
        inner = good["inner_steps"].median() if "inner_steps" in good else np.nan
        words.append(
            f"{good['steps'].median():.0f}" + ("" if np.isnan(inner) else f" ({inner:.0f})")
        )
        words[-1] += newton_share(good)
    failures = runs[~runs["reached"]]["status"].value_counts()
    words += [f"{number}/{len(runs)} {status}" for status, number in failures.items()]
    return ", ".join(words)


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    groups = rows.groupby("alpha", sort=False)
    figure, panels = report.figure(1, len(groups), sharey=True)
    for axes, (alpha, group) in zip(panels, groups, strict=True):
        for index, (method, runs) in enumerate(group.groupby("method", sort=False)):
            steps = runs["steps"].where(runs["reached"], config.max_steps)
            medians = steps.groupby(runs["factor"]).median()
            hollow = {"fillstyle": "none", "markersize": 9} if "Adaptive" in str(method) else {}
            axes.loglog(medians, label=title(method), **report.style(index), **hollow)
        axes.axhline(config.max_steps, color="grey", linestyle=":", label="not reached")
        axes.set(xlabel="first L / true L", title=f"α = {alpha:g}")
    panels[0].set(ylabel=f"median outer steps to {config.accuracy:g}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return {"steps": figure}
