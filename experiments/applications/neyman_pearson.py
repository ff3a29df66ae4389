"""The miss rate of `NeymanPearsonClassifier` against its limit on false alarms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.model_selection import train_test_split

from acgdjax.sklearn import NeymanPearsonClassifier
from experiments.applications import sources
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Rule, Seed, Some
from experiments.tables import read_examples

Share = Annotated[float, Rule(lambda share: 0 < share < 1, "lie between 0 and 1")]


@dataclass(frozen=True)
class Config:
    """With `file`, a CSV whose column `label` holds the classes replaces `datasets`."""

    limits: Some[Share]
    datasets: Some[Literal["spambase", "adult", "german", "breast_cancer"]] = ("breast_cancer",)
    file: str | None = None
    label: str = "y"
    seed: Seed = 0

    def __post_init__(self) -> None:
        if self.file is not None:
            sources.read_classification(self.file, self.label)


def cells(config: Config) -> Sequence[Cell]:
    own = None if config.file is None else read_examples(config.file, [config.label])
    return sources.data_cells(own, config.datasets, "breast_cancer")


def run(config: Config, cell: Cell) -> Sequence[Row]:
    if config.file is None:
        X, y, *_ = sources.load_named(cell["data"])
    else:
        X, y, *_ = sources.read_classification(config.file, config.label)
    train, test = train_test_split(
        np.arange(len(y)), test_size=1 / 3, stratify=y, random_state=config.seed
    )
    rows = []
    for limit in sorted(config.limits):
        model = NeymanPearsonClassifier(limit).fit(X[train], y[train])
        row: Row = {"limit": limit, "steps": model.n_iter_}
        for part, chosen in {"train": train, "test": test}.items():
            flagged, positive = model.predict(X[chosen]) == 1, y[chosen] == 1
            row[f"{part} false alarms"] = flagged[~positive].mean()
            row[f"{part} misses"] = 1 - flagged[positive].mean()
        rows.append(row)
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    return report.markdown(rows.drop(columns="digest", errors="ignore"))


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    figure, (misses, alarms) = report.figure(1, 2)
    for index, (name, group) in enumerate(rows.groupby("data", sort=False)):
        style = report.style(index)
        for axes, measure in [(misses, "misses"), (alarms, "false alarms")]:
            axes.plot(group["limit"], group[f"test {measure}"], label=name, **style)
        misses.plot(group["limit"], group["train misses"], ":", color=style["color"])
    alarms.axline((0, 0), slope=1, color="0.5", linewidth=1, label="the limit")
    misses.set(xlabel="false-alarm limit", ylabel="miss rate", title="held out (dotted: training)")
    alarms.set(xlabel="false-alarm limit", ylabel="false-alarm rate", title="held out")
    alarms.legend()
    return {"neyman_pearson": figure}
