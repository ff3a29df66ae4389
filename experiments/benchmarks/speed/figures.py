"""The speed benchmark's plots."""

import pandas as pd
from matplotlib.figure import Figure

from experiments.benchmarks.peers import OURS
from experiments.benchmarks.speed.config import Config
from experiments.benchmarks.speed.summary import our_seconds, peer_seconds, summarise
from experiments.runner.report import figure, style


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    figures = {"speed": _relative_times(config, rows)}
    if rows["case"].isin([case.name for case in config.counted_cases]).any():
        figures["gradient_calls"] = _gradient_calls(config, rows)
    return figures


def _relative_times(config: Config, rows: pd.DataFrame) -> Figure:
    names = [case.name for case in config.cases if not case.beside]
    ratios = pd.DataFrame([peer_seconds(rows, name) / our_seconds(rows, name) for name in names])
    canvas, (axes,) = figure()
    canvas.set_size_inches(8, 1.8 + 0.3 * len(names))
    axes.axvline(1, color=style(0)["color"], label=OURS)
    for index, peer in enumerate((name for name in config.solvers if name != OURS), start=1):
        if peer in ratios:
            axes.plot(ratios[peer].to_numpy(), range(len(names)), " ", label=peer, **style(index))
    axes.set_yticks(range(len(names)), names)
    axes.set(xscale="log", ylim=(len(names) - 0.5, -0.5))
    axes.set_xlabel(f"warm time of each accurate peer, as a multiple of that of {OURS}")
    canvas.legend(loc="outside upper center", ncols=4, frameon=False)
    return canvas


def _gradient_calls(config: Config, rows: pd.DataFrame) -> Figure:
    canvas, (axes,) = figure()
    for index, steps in enumerate(["default", "first-order"]):
        calls = {
            case.size[0]: summarise(rows, case.name).median("gradient_calls")
            for case in config.counted_cases
            if case.steps == steps
        }
        if 0 in calls:
            label = f"{steps} steps, no constraints"
            axes.axhline(calls.pop(0), linestyle="--", color=style(index)["color"], label=label)
        axes.plot(list(calls), list(calls.values()), label=f"{steps} steps", **style(index))
    axes.set(xscale="log", xlabel="m", ylabel="gradient calls", ylim=(0, None))
    axes.legend(frameon=False)
    return canvas
