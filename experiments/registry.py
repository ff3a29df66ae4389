"""The experiments that a config can name, and what each must provide."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, cast

import pandas as pd
from matplotlib.figure import Figure

Cell = dict[str, Any]
Row = dict[str, Any]

# Modules are imported on demand, so that one experiment's optional peers burden no other.
MODULES: dict[str, str] = {
    "speed": "experiments.benchmarks.speed.experiment",
    "reliability": "experiments.benchmarks.reliability",
    "scaling": "experiments.benchmarks.scaling",
    "large": "experiments.benchmarks.large.experiment",
    "layers": "experiments.benchmarks.layers.experiment",
    "control": "experiments.benchmarks.control",
    "trajectories": "experiments.benchmarks.trajectories",
    "cutest": "experiments.benchmarks.cutest",
    "overhead": "experiments.benchmarks.overhead",
    "compile_time": "experiments.benchmarks.compile_time",
    "generated": "experiments.generated",
    "conflicts": "experiments.conflicts",
    "kinks_reliability": "experiments.kinks.reliability",
    "kinks_speed": "experiments.kinks.speed",
    "matrices_reliability": "experiments.matrices.reliability",
    "matrices_speed": "experiments.matrices.speed",
    "minibatch": "experiments.minibatch.experiment",
    "neyman_pearson": "experiments.applications.neyman_pearson",
    "fairness": "experiments.applications.fairness",
    "frontier": "experiments.applications.frontier",
    "decision_focused": "experiments.differentiation.decision_focused",
    "gradient_cost": "experiments.differentiation.gradient_cost",
    "convergence": "experiments.paper.convergence",
    "lower_bounds": "experiments.paper.lower_bounds",
    "paper_options": "experiments.paper.options",
    "scale": "experiments.paper.scale",
    "size": "experiments.paper.size",
}


class Experiment(Protocol):
    """A module that defines an experiment. `Config` is a dataclass whose fields are its keys."""

    Config: type

    def cells(self, config: Any) -> Sequence[Cell]:
        """The units of work, as dictionaries of plain values. Each is saved as it finishes."""

    def run(self, config: Any, cell: Cell) -> Sequence[Row]:
        """Measure one cell. The runner adds the cell's own entries to each row.

        A `run` with a third parameter named `earlier` is also given the rows finished so far.
        """

    def table(self, config: Any, rows: pd.DataFrame) -> str:
        """Summarise all rows in Markdown."""

    def plots(self, config: Any, rows: pd.DataFrame) -> Mapping[str, Figure]:
        """Draw all rows. Each figure is saved under its key."""


def find(name: str) -> Experiment:
    """Import the experiment of this name."""
    return cast(Experiment, importlib.import_module(MODULES[name]))
