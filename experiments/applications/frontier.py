"""The efficient frontier from one batched call, over the published one where there is one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from acgdjax.portfolio import frontier
from experiments import datasets
from experiments.applications import sources
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Seed, Some
from experiments.tables import read_returns


@dataclass(frozen=True)
class Config:
    """With `file`, a CSV of returns (a column for each asset) replaces `datasets`."""

    points: Count
    datasets: Some[Literal["port1", "port2", "port3", "port4", "port5", "generated"]] = (
        "generated",
    )
    file: str | None = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        if self.file is not None:
            _read_returns(self.file)


def cells(config: Config) -> Sequence[Cell]:
    own = None if config.file is None else read_returns(config.file)
    return sources.data_cells(own, config.datasets, "generated")


def run(config: Config, cell: Cell) -> Sequence[Row]:
    if _is_published(config, cell["data"]):
        mean, covariance, published, variances = _load_published(cell["data"])
        # The last point is the least variance, which leaves a limit no room for its rounding.
        chosen = np.linspace(0, len(variances), config.points, endpoint=False).astype(int)
        limits, published = variances[chosen], published[chosen]
    else:
        returns = _generate(config.seed) if config.file is None else _read_returns(config.file)
        mean, covariance = returns.mean(axis=0), np.cov(returns, rowvar=False)
        limits = _spread_limits(mean, covariance, config.points)
        published = np.full(len(limits), np.nan)
    curve = frontier(mean, covariance, limits)
    columns = {
        "assets": len(mean),
        "variance": limits,
        "return": np.asarray(curve.expected_return),
        "published": published,
        "solved": np.asarray(curve.success),
        "steps": np.asarray(curve.solution.stats.steps),
    }
    return pd.DataFrame(columns).to_dict("records")


def table(config: Config, rows: pd.DataFrame) -> str:
    rows = rows.assign(error=(rows["return"] / rows["published"] - 1).abs())
    measures = {
        "points": ("solved", "size"),
        "solved": ("solved", "sum"),
        "most steps": ("steps", "max"),
        "largest relative difference in return": ("error", "max"),
    }
    summary = rows.groupby(["data", "assets"], sort=False).agg(**measures)
    return report.markdown(summary.reset_index())


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    figure, (axes,) = report.figure()
    figure.set_size_inches(7, 4.5)
    for index, (name, group) in enumerate(rows[rows["solved"]].groupby("data", sort=False)):
        style = report.style(index)
        label = f"{name}, {group['assets'].iloc[0]} assets"
        deviations = np.sqrt(group["variance"])
        axes.plot(deviations, group["return"], linestyle="", markersize=4, label=label, **style)
        if _is_published(config, name):
            _, _, returns, variances = _load_published(name)
            axes.plot(np.sqrt(variances), returns, color=style["color"], linewidth=0.8)
            axes.set_title("points: computed; lines: published")
    axes.set(xlabel="standard deviation of the return", ylabel="expected return")
    axes.legend()
    return {"frontier": figure}


def _is_published(config: Config, name: str) -> bool:
    return config.file is None and name != "generated"


def _load_published(name: str) -> datasets.Portfolio:
    return datasets.load_portfolio(int(name.removeprefix("port")))


def _read_returns(file: str) -> np.ndarray:
    return read_returns(file).data.to_numpy(float)


def _generate(seed: int) -> np.ndarray:
    """Five years of weekly returns on 30 assets that follow one market."""
    random = np.random.default_rng(seed)
    market = random.normal(0.002, 0.02, (260, 1))
    return market * random.uniform(0.5, 1.5, 30) + random.normal(0, 0.03, (260, 30))


def _spread_limits(mean: np.ndarray, covariance: np.ndarray, points: int) -> np.ndarray:
    """From the variance of the best single asset down to nearly the least of any portfolio."""
    least = ax.minimize(_variance, np.ones_like(mean), args=(covariance,), domain=ax.Simplex())
    ends = np.sqrt([covariance.diagonal()[mean.argmax()], max(float(least.value), 0)])
    return np.linspace(ends[0], ends[1], points, endpoint=False) ** 2


def _variance(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return weights @ covariance @ weights
