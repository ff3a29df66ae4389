"""What each option that departs from the paper buys: the work until `SOLVED`."""

import functools
from dataclasses import dataclass, fields
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from acgdjax.problems import QCQP
from experiments.paper.methods import work
from experiments.paper.reference import Reference, draw_batch
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, NonNegative, Positive, Seed, Some, suggest


@dataclass(frozen=True)
class Variant:
    """A solver and the keyword arguments that it is given."""

    method: Literal["ACGD", "AdaptiveACGD", "ACGDS", "AdaptiveACGDS", "APDB"]
    options: dict[str, bool | float | str]

    def __post_init__(self) -> None:
        valid = [field.name for field in fields(getattr(ax, self.method))]
        for key in self.options:
            if key not in valid:
                raise ValueError(f"unknown option {key!r} of {self.method}; {suggest(key, valid)}")
        try:
            self.solver(1.0)
        except TypeError as error:
            raise ValueError(f"'options' of {self.method}: {error}") from None

    def solver(self, true_smoothness: Any) -> ax.Solver:
        """Only the methods that cannot do without it are told the true constant."""
        known = [true_smoothness] if self.method in ("ACGD", "ACGDS") else []
        return getattr(ax, self.method)(*known, **self.options)

    @property
    def label(self) -> str:
        """The call that builds the solver."""
        return f"{self.method}({', '.join(f'{k}={v!r}' for k, v in self.options.items())})"


@dataclass(frozen=True)
class Config:
    """`size` is (constraints, variables). Each family is (α, tol)."""

    size: tuple[Count, Count]
    families: Some[tuple[NonNegative, Positive]]
    variants: Some[Variant]
    seeds: Some[Seed]
    max_steps: Count


def cells(config: Config) -> list[Cell]:
    return [
        {"solver": variant.label, "alpha": alpha, "tol": tol}
        for variant in config.variants
        for alpha, tol in config.families
    ]


def run(config: Config, cell: Cell) -> list[Row]:
    variant = next(each for each in config.variants if each.label == cell["solver"])
    instances, references = _draw(config.seeds, config.size, cell["alpha"])

    def solve(instance: QCQP, known: Reference) -> dict[str, Any]:
        solver = variant.solver(known.smoothness)
        found = instance.solve(solver=solver, tol=cell["tol"], max_steps=config.max_steps)
        outcome = {"solved": found.success, "error": found.value - known.optimum}
        return outcome | work(variant.method, found.stats)

    outcome = jax.device_get(jax.vmap(solve)(instances, references))
    return [
        {"seed": seed} | {name: outcome[name][i] for name in outcome if name != "gradients"}
        for i, seed in enumerate(config.seeds)
    ]


_draw = functools.cache(draw_batch)


def table(config: Config, rows: pd.DataFrame) -> str:
    lines = [
        {"solver": f"`{solver}`"}
        | {
            f"α = {alpha:g}, tol = {tol:g}": _entry(runs)
            for (alpha, tol), runs in group.groupby(["alpha", "tol"], sort=False)
        }
        for solver, group in rows.groupby("solver", sort=False)
    ]
    return "Median steps (and inner steps) until SOLVED.\n\n" + report.markdown(pd.DataFrame(lines))


def _entry(runs: pd.DataFrame) -> str:
    inner = runs["inner_steps"].median() if "inner_steps" in runs else np.nan
    text = f"{runs['steps'].median():.0f}" + ("" if np.isnan(inner) else f" ({inner:.0f})")
    return text if runs["solved"].all() else f"{text}, {(~runs['solved']).sum()} unsolved"


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    figure, (axes,) = report.figure()
    figure.set_size_inches(9, 1.5 + 0.25 * len(config.variants))
    for index, ((alpha, tol), runs) in enumerate(rows.groupby(["alpha", "tol"], sort=False)):
        label = f"α = {alpha:g}, tol = {tol:g}"
        axes.semilogx(runs["steps"], runs["solver"], ls="", label=label, **report.style(index))
    axes.set(xlabel=f"steps until SOLVED, at most {config.max_steps}")
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2)
    return {"steps": figure}
