"""Batches of small problems under `jit`: solved, and solved with a gradient in all their data."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.benchmarks.isolation import Findings, isolated, limited, usable_cores
from experiments.benchmarks.layers import problems
from experiments.benchmarks.layers.libraries import LIBRARIES
from experiments.benchmarks.layers.problems import CONE_SIZE, Data, Kind
from experiments.benchmarks.speed.timing import median_seconds
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Positive, Seed, Some

Name = Literal[
    "acgdjax", "acgdjax-vmap", "acgdjax-mesh", "moreau", "qpax", "qpax-sweep", "qpax-mesh", "piqp"
]

# The first few instances are checked, by central differences with this step.
_CHECKED, _STEP = 5, 1e-5


@dataclass(frozen=True)
class Case:
    """`size` is (variables, rows). The libraries in `also` run on this case alone."""

    kind: Kind
    size: tuple[Count, Count]
    batch: Count
    also: tuple[Name, ...] = ()

    def __post_init__(self) -> None:
        if self.kind == "cone" and self.size[1] % CONE_SIZE:
            raise ValueError(f"the rows of a cone program must be a multiple of {CONE_SIZE}")

    @property
    def name(self) -> str:
        return f"{self.batch} {self.kind} {self.size[0]}×{self.size[1]}"


@dataclass(frozen=True)
class Config:
    """Every call of every library, first calls included, has `time_limit` seconds."""

    cases: Some[Case]
    libraries: Some[Name]
    seed: Seed = 0
    time_limit: Positive = 60.0

    def case(self, cell: Cell) -> Case:
        return next(case for case in self.cases if case.name == cell["case"])


def cells(config: Config) -> list[Cell]:
    return [
        {"case": case.name, "library": name}
        for case in config.cases
        for name in (*config.libraries, *case.also)
        if case.kind in LIBRARIES[name].kinds
    ]


def run(config: Config, cell: Cell) -> list[Row]:
    if not importlib.util.find_spec(LIBRARIES[cell["library"]].package):
        return [{"stopped": "not installed"}]
    devices = usable_cores() if LIBRARIES[cell["library"]].on_mesh else 1
    row = isolated(_measure, config, cell, JAX_NUM_CPU_DEVICES=str(devices))
    x, slopes = _reference(config.case(cell), config.seed)
    if "x" in row:
        row["x_error"] = np.median(np.max(np.abs(row.pop("x") - x), axis=1))
    if "slopes" in row:
        row["gradient_error"] = np.median(np.abs(row.pop("slopes") / slopes - 1))
    return [row]


def table(config: Config, rows: pd.DataFrame) -> str:
    titles = {
        "case": "Case",
        "library": "Library",
        "solve_ms": "Solve, ms",
        "gradient_ms": "With gradient, ms",
        "solve_first": "First solve, s",
        "gradient_first": "First with gradient, s",
        "x_error": "Error in x",
        "gradient_error": "Error in gradient",
        "stopped": "Stopped",
    }
    return report.markdown(report.titled(rows, titles)) + (
        f"\nErrors are medians over the first {_CHECKED} instances, against Clarabel's solutions "
        "(SCS's for cones) and their central differences along a random change in all the data. "
        "PIQP has no derivative, and the time of its loop is divided by the number of cores.\n"
    )


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    canvas, panels = report.figure(1, 2, sharey=True)
    titles = {"solve_ms": "solve, ms", "gradient_ms": "solve and gradient, ms"}
    rows = rows.reindex(columns=["case", "library", *titles])
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        for index, (name, own) in enumerate(rows.groupby("library", sort=False)):
            axes.semilogx(own[column], own["case"], " ", label=name, **report.style(index))
        axes.set(xlabel=title)
    canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return {"layers": canvas}


def _draw(case: Case, seed: int) -> tuple[Data, Data, np.ndarray]:
    """The data, a change in the checked instances, and the loss's weights on x."""
    data = problems.draw(case.kind, *case.size, case.batch, seed)
    change = problems.direction(jax.tree.map(lambda part: part[:_CHECKED], data), seed)
    return data, change, np.random.default_rng([seed, 2]).normal(size=case.size[0])


@functools.cache
def _reference(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray]:
    data, change, weights = _draw(case, seed)

    def solve(index: int, step: float) -> np.ndarray:
        moved = jax.tree.map(lambda part, way: part[index] + step * way[index], data, change)
        return problems.by_reference(case.kind, moved)

    steps, indices = (0, _STEP, -_STEP), range(len(change.q))
    x, ahead, behind = np.array([[solve(i, step) for i in indices] for step in steps])
    return x, (ahead - behind) @ weights / (2 * _STEP)


def _measure(config: Config, cell: Cell) -> Iterator[Findings]:
    case, library = config.case(cell), LIBRARIES[cell["library"]]
    data, change, weights = _draw(case, config.seed)
    layer = library.build(case.kind, *case.size)
    data = jax.device_put(data) if library.in_jax else data
    cores = 1 if library.in_jax else usable_cores()

    def timed(name: str, function: Callable[[Data], Any]) -> tuple[Any, Findings]:
        def call() -> tuple[Any, float]:
            with limited(config.time_limit) as elapsed:
                return jax.block_until_ready(function(data)), elapsed()

        result, first = call()
        warm = median_seconds(lambda: call()[1]) / cores
        return result, {f"{name}_first": first, f"{name}_ms": 1e3 * warm}

    x, times = timed("solve", jax.jit(layer) if library.in_jax else layer)
    yield times | {"x": np.asarray(x)[:_CHECKED].tolist()}
    if library.in_jax:
        with_gradient = jax.jit(jax.value_and_grad(lambda data: (layer(data) @ weights).sum()))
        (_, gradient), times = timed("gradient", with_gradient)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(change), strict=True)
        terms = [(np.asarray(a)[:_CHECKED] * b).reshape(len(b), -1).sum(axis=1) for a, b in pairs]
        yield times | {"slopes": np.sum(terms, axis=0).tolist()}
