"""Work and time as the problem grows. Runs are timed, so they go one at a time, not in a batch."""

import functools
import time
from dataclasses import dataclass, field
from typing import Any

import jax
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from acgdjax.problems import QCQP, random_qcqp
from experiments.paper.methods import Method, make_solver, newton_share, title, work
from experiments.paper.pursuit import meets, pursue
from experiments.paper.reference import Reference, reference
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, NonNegative, Positive, Seed, Some, added

_pursue = jax.jit(pursue)
_init = jax.jit(lambda solver, instance: solver.init(instance.problem, instance.x0))


@dataclass(frozen=True)
class Config:
    """Each size is (constraints, variables).

    `time_limit` is in CPU seconds, for all the seeds of one method at one size. The seeds run in
    turn while there is time for another. `last_size_limits` replaces it at the last size. The first
    seed may overrun it, up to `first_seed_limit`.
    """

    sizes: Some[tuple[Count, Count]]
    alpha: NonNegative
    accuracies: Some[Positive]
    methods: Some[Method]
    seeds: Some[Seed]
    first_guess: Positive
    time_limit: Positive
    last_size_limits: dict[Method, Positive] = field(default_factory=dict)
    first_seed_limit: NonNegative = added(0.0)

    def limit(self, cell: Cell) -> float:
        """The CPU seconds that a cell may spend."""
        last = (cell["m"], cell["n"]) == self.sizes[-1]
        return (self.last_size_limits if last else {}).get(cell["method"], self.time_limit)


def cells(config: Config) -> list[Cell]:
    return [{"m": m, "n": n, "method": name} for m, n in config.sizes for name in config.methods]


def run(config: Config, cell: Cell) -> list[Row]:
    rows: list[Row] = []
    left = config.limit(cell)
    for seed in config.seeds:
        drawn = seed, cell["n"], cell["m"], config.alpha
        limit = left if rows else max(left, config.first_seed_limit)
        trial = _trial(config, cell["method"], random_qcqp(*drawn), _reference(*drawn), limit)
        rows += [{"seed": seed} | row for row in trial]
        left -= trial[-1]["seconds"]
        # A run that is begun too late would count only if it were quick, and bias the mean.
        if left < 1.5 * trial[-1]["seconds"]:
            break
    return rows


@functools.cache
def _reference(seed: int, n: int, m: int, alpha: float) -> Reference:
    return reference(random_qcqp(seed, n, m, alpha))


def _trial(
    config: Config, method: str, instance: QCQP, known: Reference, limit: float
) -> list[Row]:
    """One run, with a row for each accuracy. It goes in bursts, to look at the clock between."""
    solver, optimum = make_solver(method, config.first_guess), float(known.optimum)

    def burst(state: ax.State, accuracy: float, steps: int) -> ax.State:
        until = int(state.stats.steps) + steps
        return jax.block_until_ready(
            _pursue(solver, instance.problem, state, optimum, accuracy, until)
        )

    state = burst(_init(solver, instance), 1.0, 0)  # compiles, off the clock
    rows, seconds = [], 0.0
    for accuracy in sorted(config.accuracies, reverse=True):
        while not (reached := meets(state, optimum, accuracy)) and state.running:
            if seconds >= limit:
                break
            steps, begun = 1 + int(state.stats.steps) // 10, time.process_time()
            state = burst(state, accuracy, steps)
            seconds += time.process_time() - begun
        failure = "time limit" if state.running else ax.Status(int(state.status)).name
        row = {"L_agg": known.smoothness, "accuracy": accuracy, "seconds": seconds}
        rows.append(
            row | {"outcome": "reached" if reached else failure} | work(method, state.stats)
        )
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    lines = []
    for (m, n, accuracy), group in rows.groupby(["m", "n", "accuracy"], sort=False):
        line: dict[str, Any] = {"m × n": f"{m} × {n}", "accuracy": f"{accuracy:.0e}"}
        line["L_agg"] = group.groupby("seed")["L_agg"].first().mean()
        methods = group.groupby("method", sort=False)
        lines.append(line | {title(name): _entry(config, runs) for name, runs in methods})
    return (
        "Steps : gradient calls (products with the Jacobian) / CPU seconds. Means over the seeds "
        f"that reach the accuracy, with their number in brackets unless it is {len(config.seeds)}."
        "\n\n" + report.markdown(pd.DataFrame(lines))
    )


def _entry(config: Config, runs: pd.DataFrame) -> str:
    good, first = runs[runs["outcome"] == "reached"], runs.iloc[0]
    if good.empty:
        seconds = max(config.limit(first.to_dict()), config.first_seed_limit)
        limit = f" of {seconds:g} s" * (first["outcome"] == "time limit")
        return f"{first['outcome']}{limit} after {first['steps']:.0f} steps"
    means = good.reindex(columns=["steps", "gradients", "matvecs", "seconds"]).mean()
    words = [f"{report.text(means['steps'])} : {report.text(means['gradients'])}"]
    if means["matvecs"] > 0:
        words.append(f"({means['matvecs']:.0f})")
    seconds = means["seconds"]
    words.append(f"/ {seconds:.2g}" if seconds < 10 else f"/ {report.text(seconds)}")
    if len(good) < len(config.seeds):
        words.append(f"[{len(good)}]")
    return " ".join(words) + newton_share(good)


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    figure, panels = report.figure(1, 2)
    accuracy = min(config.accuracies)
    finest = rows[rows["accuracy"] == accuracy]
    for axes, column in zip(panels, ("gradients", "seconds"), strict=True):
        for index, (method, runs) in enumerate(finest.groupby("method", sort=False)):
            good = runs[runs["outcome"] == "reached"]
            axes.loglog(
                good.groupby("n")[column].mean(), label=title(method), **report.style(index)
            )
            cut_short = runs[~runs["n"].isin(good["n"])].groupby("n")[column].max()
            axes.loglog(cut_short, linestyle="", fillstyle="none", **report.style(index))
        axes.set(xlabel="variables (hollow: stopped short)")
    panels[0].set(ylabel=f"gradient calls to {accuracy:g}")
    panels[1].set(ylabel=f"CPU seconds to {accuracy:g}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return {"work": figure}
