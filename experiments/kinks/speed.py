"""The warm time of problems with kinks, beside Clarabel's at the same tolerance."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.benchmarks.isolation import Findings, isolated, limited
from experiments.kinks.workloads import WORKLOADS, Workload
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Positive, Seed, Some

Name = Literal["absolute_error", "cvar", "cones", "total_variation", "trend_filter", "least_fuel"]

Maker = Callable[[np.random.Generator, int, int], Workload]
_TOLERANCES = {
    "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
    "SCS": ("eps_abs", "eps_rel"),
}


@dataclass(frozen=True)
class Config:
    """`sizes` gives each workload its two sizes. A time is the least of `repeats` solves."""

    sizes: dict[Name, tuple[Count, Count]]
    seeds: Some[Seed] = (0,)
    repeats: Count = 3
    time_limit: Positive = 600.0

    def __post_init__(self) -> None:
        if not self.sizes:
            raise ValueError("'sizes' must name at least one workload")


def cells(config: Config) -> list[Cell]:
    return [{"workload": name, "seed": seed} for name in config.sizes for seed in config.seeds]


def run(config: Config, cell: Cell) -> list[Row]:
    return compare(WORKLOADS[cell["workload"]], config, cell)


def compare(make: Maker, config: Config, cell: Cell) -> list[Row]:
    """Time one workload with each solver, in a process of its own."""
    ours, theirs = isolated(_ours, make, config, cell), isolated(_peer, make, config, cell)
    values, optima = (np.array(each.pop("values", np.nan)) for each in (ours, theirs))
    difference = np.max(np.abs(values - optima) / np.maximum(1, np.abs(optima)))
    return [ours | {f"clarabel_{key}": v for key, v in theirs.items()} | {"difference": difference}]


def table(config: Config, rows: pd.DataFrame, peer: str = "Clarabel") -> str:
    titles = {
        "workload": "Workload",
        "seed": "Seed",
        "solved": "Solved",
        "steps": "Steps",
        "difference": "Difference in value",
        "first_seconds": "First call, s",
        "seconds": "Warm, s",
        "clarabel_seconds": f"{peer}, s",
        "ratio": f"{peer}'s time over ours",
        "peak_mb": "Peak MB",
    }
    return report.markdown(report.titled(_with_ratio(rows), titles)) + (
        f"\n{peer}'s time is its own count of setup and solve, without CVXPY, summed over a "
        "batch. Steps are those of the slowest lane. Memory is that of our whole process.\n"
    )


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    return {"kinks_speed": plot_ratios(rows, "Clarabel")}


def plot_ratios(rows: pd.DataFrame, peer: str) -> Figure:
    """One point for each workload and seed."""
    canvas, (axes,) = report.figure()
    axes.scatter(_with_ratio(rows)["ratio"], rows["workload"])
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel=f"{peer}'s time over ours")
    return canvas


def _with_ratio(rows: pd.DataFrame) -> pd.DataFrame:
    times = rows.reindex(columns=["clarabel_seconds", "seconds"])
    return rows.assign(ratio=times["clarabel_seconds"] / times["seconds"])


def _draw(make: Maker, config: Config, cell: Cell) -> Workload:
    return make(np.random.default_rng(cell["seed"]), *config.sizes[cell["workload"]])


def _ours(make: Maker, config: Config, cell: Cell) -> Iterator[Findings]:
    workload, times = _draw(make, config, cell), []
    solve, data = jax.jit(workload.solve), jax.device_put(workload.data)
    with limited(config.time_limit):
        for _ in range(1 + config.repeats):
            start = time.perf_counter()
            solution = jax.block_until_ready(solve(*data))
            times.append(time.perf_counter() - start)
    yield {
        "solved": bool(np.all(solution.success)),
        "steps": int(np.max(solution.stats.steps)),
        "values": np.ravel(solution.value).tolist(),
        "first_seconds": times[0],
        "seconds": min(times[1:]),
    }


def _peer(make: Maker, config: Config, cell: Cell) -> Iterator[Findings]:
    import cvxpy as cp

    workload, times = _draw(make, config, cell), []
    models = workload.models(cp)
    options = dict.fromkeys(_TOLERANCES[workload.peer], workload.tol)
    with limited(config.time_limit):
        for _ in range(config.repeats):
            values = [
                float(each.solve(workload.peer, warm_start=False, **options)) for each in models
            ]
            # Only SCS counts its setup apart.
            stats = [each.solver_stats for each in models]
            times.append(sum(each.solve_time + (each.setup_time or 0) for each in stats))
    yield {"values": values, "seconds": min(times)}
