"""The tables and the picture of the minibatch experiment."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from experiments.runner import report

MET = 0.05  # a row meets its limit if it ends at most this share beyond it
TIMES = ["task", "width", "one pass", "two passes"]


def table(config: Any, rows: pd.DataFrame) -> str:
    """Mean losses and worst rows over the seeds, and then the time of a step."""
    trained = rows[rows["part"].isin(["constrained", "rivals"])]
    lines = [
        _line(task, method, runs)
        for (task, method), runs in (
            trained.groupby(["task", "method"], sort=False) if len(trained) else []
        )
    ]
    frames = [pd.DataFrame(lines), rows[rows["part"] == "time"].reindex(columns=TIMES)]
    return "\n".join(report.markdown(frame) for frame in frames if len(frame))


def _line(task: str, method: str, runs: pd.DataFrame) -> dict[str, Any]:
    """All the runs of `constrained`. For a rival, those of its best setting."""
    setting, met = "defaults", "–"
    if method != "constrained":
        by_setting = runs.fillna(float("inf")).groupby(["rate", "penalty"])
        worst, loss = by_setting["training row"].max(), by_setting["training loss"].mean()
        meets = worst <= MET
        rate, penalty = loss[meets].idxmin() if meets.any() else worst.idxmin()
        runs = runs[(runs["rate"] == rate) & (runs["penalty"] == penalty)]
        setting = f"rate {rate:g}" + (f", penalty {penalty:g}" if penalty else "")
        met = f"{meets.sum()} of {len(meets)}"
    line = {"task": task, "method": method, "setting": setting, "settings that meet": met}
    for part in ("training", "held-out"):
        line[f"{part} loss"] = f"{runs[f'{part} loss'].mean(skipna=False):.4g}"
        line[f"{part} row"] = f"{runs[f'{part} row'].max(skipna=False):+.1%}"
    return line


def plots(config: Any, rows: pd.DataFrame) -> Mapping[str, Figure]:
    curves = rows[rows["part"] == "curve"]
    if curves.empty:
        return {}
    figure, (losses, limits) = report.figure(1, 2)
    for index, (method, curve) in enumerate(curves.groupby("method", sort=False)):
        for part, dashes in {"training": "-", "held-out": ":"}.items():
            look = {"color": report.COLOURS[index], "linestyle": dashes}
            losses.plot(curve["step"], curve[f"{part} loss"], **look)
            limits.plot(curve["step"], curve[f"{part} row"] + 1, label=f"{method}, {part}", **look)
    limits.axhline(1, color="black", linewidth=0.8)
    limits.yaxis.set_major_formatter(PercentFormatter(1))
    limits.set(xlabel="step", ylabel="worst row, as a share of its limit", ylim=(0, None))
    losses.set(xlabel="step", ylabel="loss")
    limits.legend()
    return {"minibatch": figure}
