"""The accuracy of `FairLogisticRegression` against the gap between two groups' selection rates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.model_selection import train_test_split

from acgdjax.sklearn import FairLogisticRegression
from experiments.applications import sources
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import NonNegative, Seed, Some
from experiments.tables import read_examples


@dataclass(frozen=True)
class Config:
    """With `file`, a CSV with the columns `label` and `sensitive` replaces `datasets`."""

    limits: Some[NonNegative]
    datasets: Some[Literal["adult", "german", "diabetes"]] = ("diabetes",)
    file: str | None = None
    label: str = "y"
    sensitive: str = "s"
    seed: Seed = 0

    def __post_init__(self) -> None:
        if self.file is not None:
            sources.read_classification(self.file, self.label, self.sensitive)


def cells(config: Config) -> Sequence[Cell]:
    own = (
        None
        if config.file is None
        else read_examples(config.file, [config.label, config.sensitive])
    )
    return sources.data_cells(own, config.datasets, "diabetes")


def run(config: Config, cell: Cell) -> Sequence[Row]:
    if config.file is None:
        X, y, groups, _ = sources.load_named(cell["data"])
    else:
        X, y, groups, _ = sources.read_classification(config.file, config.label, config.sensitive)
    assert groups is not None
    train, test = train_test_split(
        np.arange(len(y)), test_size=1 / 3, stratify=2 * y + groups, random_state=config.seed
    )
    rows = []
    for limit in sorted(config.limits):
        model = FairLogisticRegression(limit).fit(X[train], y[train], groups[train])
        row: Row = {"limit": limit, "steps": model.n_iter_, "covariance": model.covariance_[0]}
        for part, chosen in {"train": train, "test": test}.items():
            predicted, member = model.predict(X[chosen]), groups[chosen] == 1
            row[f"{part} accuracy"] = np.mean(predicted == y[chosen])
            row[f"{part} gap"] = predicted[member].mean() - predicted[~member].mean()
        rows.append(row)
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    # Rounding leaves the sign of a covariance that is zero but for noise.
    return report.markdown(rows.drop(columns="digest", errors="ignore").round(6).replace(-0.0, 0.0))


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    figure, panels = report.figure(1, rows["data"].nunique())
    for axes, (name, group) in zip(panels, rows.groupby("data", sort=False), strict=True):
        for index, (part, label) in enumerate([("test", "held out"), ("train", "training")]):
            gaps, accuracies = group[f"{part} gap"], group[f"{part} accuracy"]
            axes.plot(gaps, accuracies, label=label, **report.style(index))
        axes.set(title=name, xlabel="gap between the groups' selection rates", ylabel="accuracy")
    panels[0].legend()
    return {"fairness": figure}
