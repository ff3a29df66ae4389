"""Time the default solver beside its peers, each in a process of its own."""

from experiments.benchmarks.speed.config import Config
from experiments.benchmarks.speed.figures import plots
from experiments.benchmarks.speed.schedule import cells, run
from experiments.benchmarks.speed.tables import table

__all__ = ["Config", "cells", "plots", "run", "table"]
