"""The cells, the table and the plot."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.benchmarks.isolation import Findings, isolated
from experiments.benchmarks.large import measure
from experiments.benchmarks.peers import OURS, PEERS
from experiments.registry import Cell, Row
from experiments.runner.report import figure, markdown, style
from experiments.runner.schema import Count, Positive, Seed, Some

_YARDSTICK, _DESCENT_ASCENT = "unconstrained", "descent-ascent"
Problem = Literal["text", "multiclass", "deblurring", "markers", "spambase"]
Other = Literal["unconstrained", "auglag", "ipopt", "descent-ascent"]


@dataclass(frozen=True)
class Config:
    """`sizes` gives each problem's number of variables. `time_limit` is for one solve."""

    sizes: dict[Problem, Count]
    others: tuple[Other, ...] = ("unconstrained", "auglag", "ipopt", "descent-ascent")
    seeds: Some[Seed] = (0,)
    time_limit: Positive = 30.0

    def __post_init__(self) -> None:
        if not self.sizes:
            raise ValueError("'sizes' must name at least one problem")


def cells(config: Config) -> list[Cell]:
    return [{"problem": name, "seed": seed} for seed in config.seeds for name in config.sizes]


def run(config: Config, cell: Cell) -> list[Row]:
    job = measure.Job(
        cell["problem"], config.sizes[cell["problem"]], cell["seed"], config.time_limit
    )
    ours = _measure(OURS, measure.time_ours, job)
    if "optimum" not in ours:
        return [ours]
    job = job._replace(optimum=ours["optimum"], multipliers=ours.pop("multipliers"))
    return [ours, *(_measure_other(name, job) for name in config.others)]


def _measure_other(name: str, job: measure.Job) -> Findings:
    if name == _YARDSTICK:
        return _measure(name, measure.count_unconstrained, job)
    if name == _DESCENT_ASCENT:
        return _measure(name, measure.time_descent_ascent, job)
    if not PEERS[name].is_installed:
        return {"solver": name, "outcome": "not installed"}
    return _measure(name, measure.time_peer, job, name)


def _measure(name: str, function: Any, *inputs: Any) -> Findings:
    # BLAS threads spin while they wait, which takes the cores from the jitted derivatives.
    found = isolated(function, *inputs, OPENBLAS_NUM_THREADS="1")
    return found | {"solver": name, "outcome": found.pop("stopped", found.get("outcome"))}


def table(config: Config, rows: pd.DataFrame) -> str:
    rows = rows.reindex(columns=rows.columns.union(["calls", "seconds", "variables", "rows"]))
    lines = []
    for (problem, seed), group in rows.groupby(["problem", "seed"], sort=False):
        own = group.set_index("solver")
        passed = own[own["outcome"] == "ok"].reindex(own.index.union([_YARDSTICK]))
        peers = own.index.difference([OURS, _YARDSTICK])
        fastest = passed.loc[peers, "seconds"].min()
        # Peers that did not pass would have needed more than the limit.
        bound = "over " if pd.isna(fastest) else ""
        lead = (config.time_limit if bound else fastest) / passed.at[OURS, "seconds"]
        line = {"Problem": problem, "Seed": seed}
        line |= {"Variables": own.at[OURS, "variables"], "Rows": own.at[OURS, "rows"]}
        line |= {str(name): _entry(row) for name, row in own.iterrows()}
        line["Calls over unconstrained"] = passed.at[OURS, "calls"] / passed.at[_YARDSTICK, "calls"]
        line["Lead in time"] = f"{bound}{lead:.1f}×" if len(peers) and pd.notna(lead) else None
        lines.append(line)
    frame = pd.DataFrame(lines).astype({"Variables": "Int64", "Rows": "Int64"})
    return markdown(frame) + (
        f"\nEach entry is gradient calls and warm seconds, to an error of {measure.ACCURACY:g}. "
        "“unconstrained” is told the optimal multipliers, so it is a yardstick and no peer.\n"
    )


def _entry(row: pd.Series) -> str:
    if row["outcome"] == "inaccurate":
        return f"error {row['error_reached']:.0e}"
    return (
        f"{row['calls']:,.0f} in {row['seconds']:.2g} s"
        if row["outcome"] == "ok"
        else row["outcome"]
    )


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    passed = rows[rows["outcome"] == "ok"]
    if passed.empty:
        return {}
    canvas, panels = figure(1, 2, sharey=True)
    names = list(rows["problem"].unique())
    for axes, (column, label) in zip(
        panels, {"calls": "gradient calls", "seconds": "seconds"}.items(), strict=True
    ):
        for index, (solver, own) in enumerate(passed.groupby("solver", sort=False)):
            places = [names.index(name) for name in own["problem"]]
            axes.semilogx(own[column], places, ls="", label=solver, **style(index))
        axes.set(xlabel=label, yticks=np.arange(len(names)), yticklabels=names)
    canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return {"large": canvas}
