"""Model predictive control under `jit`, beside PIQP's set-up and solve of the same programs."""

import functools
import importlib.util
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import sparse

import acgdjax as ax
from experiments.benchmarks.isolation import Findings, isolated, limited
from experiments.benchmarks.speed.timing import median_seconds
from experiments.benchmarks.workloads import control
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Positive, Seed, Some


@dataclass(frozen=True)
class Case:
    """A `batch` of more than one start is solved with `sweep`."""

    horizon: Count
    form: control.Form = "matrix"
    batch: Count = 1


@dataclass(frozen=True)
class Config:
    """Each call has `time_limit` seconds."""

    cases: Some[Case]
    masses: Count = 6
    seed: Seed = 0
    time_limit: Positive = 120.0


def cells(config: Config) -> list[Cell]:
    return [vars(case) for case in config.cases]


def run(config: Config, cell: Cell) -> list[Row]:
    return [isolated(_measure, config, Case(**cell))]


def table(config: Config, rows: pd.DataFrame) -> str:
    titles = {
        "horizon": "Horizon",
        "form": "Dynamics as a",
        "batch": "Batch",
        "solved": "Solved",
        "steps": "Newton steps",
        "first": "First call, s",
        "ms": "Warm, ms",
        "piqp_ms": "PIQP, ms",
        "ratio": "Ours over PIQP's",
        "difference": "Difference in value",
        "working_mb": "Working MB",
    }
    return report.markdown(report.titled(rows, titles)) + (
        "\nPIQP loops over a batch on one core. Working memory is that of the compiled program.\n"
    )


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    canvas, (axes,) = report.figure()
    single = rows[(rows["batch"] == 1) & (rows["form"] == "matrix")].set_index("horizon")
    for index, (column, name) in enumerate({"ms": "acgdjax", "piqp_ms": "PIQP"}.items()):
        if column in single:
            axes.loglog(single[column], label=name, **report.style(index))
    axes.set(xlabel="horizon", ylabel="warm time, ms")
    axes.legend(frameon=False)
    return {"control": canvas}


def _measure(config: Config, case: Case) -> Iterator[Findings]:
    plant = control.Plant.chain(config.masses)
    starts = control.starts(plant, case.batch, config.seed)
    one = functools.partial(control.solve, plant, case.horizon, form=case.form)
    solve = jax.jit(lambda starts: ax.sweep(one, starts) if case.batch > 1 else one(starts[0]))

    def timed(function: Any) -> tuple[Any, float]:
        with limited(config.time_limit) as elapsed:
            return jax.block_until_ready(function(starts)), elapsed()

    compiled, first = timed(lambda starts: solve.lower(starts).compile())
    solution, once = timed(compiled)
    ms = 1e3 * median_seconds(lambda: timed(compiled)[1])
    yield {
        "solved": int(np.sum(solution.success)),
        "steps": float(np.mean(solution.stats.newton_steps)),
        "first": first + once,
        "ms": ms,
        "working_mb": compiled.memory_analysis().temp_size_in_bytes / 1e6,
    }
    if importlib.util.find_spec("piqp"):
        peer = _by_piqp([control.program(plant, case.horizon, start) for start in starts])
        theirs = 1e3 * median_seconds(lambda: timed(peer)[1])
        errors = np.abs(np.ravel(solution.value) / peer(starts) - 1)
        difference = float(np.max(errors, where=np.ravel(solution.success), initial=0))
        yield {"piqp_ms": theirs, "ratio": ms / theirs, "difference": difference}


def _by_piqp(programs: list[control.Program]) -> Any:
    import piqp

    weights, A, _, limits = programs[0]
    P, A = sparse.diags(weights, format="csc"), sparse.csc_matrix(A)

    def solve(b: np.ndarray) -> float:
        solver = piqp.SparseSolver()
        solver.setup(P, 0 * weights, A, b, x_l=-limits, x_u=limits)
        solver.solve()
        return solver.result.info.primal_obj

    return lambda _: np.array([solve(program.b) for program in programs])
