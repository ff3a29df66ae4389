"""The CPU time of first calls, each in a fresh process with no compiler flags."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from experiments.benchmarks import first_calls
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Positive, Some, suggest


@dataclass(frozen=True)
class Config:
    """`other` is the folder of another checkout of the package, to time beside this one."""

    cases: Some[str]
    repeats: Count = 1
    other: str = ""
    time_limit: Positive = 300.0

    def __post_init__(self) -> None:
        for case in set(self.cases).difference(first_calls.CASES):
            raise ValueError(f"'cases' has no case {case!r}; {suggest(case, first_calls.CASES)}")
        if self.other and not Path(self.other, "acgdjax").is_dir():
            raise ValueError(f"'other' must be a checkout, but {self.other!r} holds no acgdjax")


def cells(config: Config) -> Sequence[Cell]:
    checkouts = ["this", "other"] if config.other else ["this"]
    return [
        {"repeat": repeat, "case": case, "checkout": checkout}
        for repeat in range(config.repeats)
        for case in config.cases
        for checkout in checkouts
    ]


def run(config: Config, cell: Cell) -> Sequence[Row]:
    root = config.other if cell["checkout"] == "other" else str(Path(ax.__file__).parents[1])
    settings = {"PYTHONPATH": root, "XLA_FLAGS": "", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    try:
        printed = subprocess.check_output(
            [sys.executable, "-P", first_calls.__file__, cell["case"]],
            env=os.environ | settings,
            timeout=config.time_limit,
        )
    except subprocess.TimeoutExpired:
        return [{"solved": False, "first": float("nan"), "warm": float("nan")}]
    return [json.loads(printed)]


def table(config: Config, rows: pd.DataFrame) -> str:
    firsts, own = _medians(rows), rows[rows["checkout"] == "this"].groupby("case", sort=False)
    lines = pd.DataFrame({"solved": own["solved"].all(), "first call, s": firsts["this"]})
    lines["second call, ms"] = 1e3 * own["warm"].median()
    if "other" in firsts:
        lines["the other's first call, s"] = firsts["other"]
        lines["ratio"] = firsts["this"] / firsts["other"]
    return report.markdown(lines.reset_index())


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    figure, (axes,) = report.figure()
    _medians(rows).plot.barh(ax=axes, xlabel="first call, CPU seconds")
    return {"compile_time": figure}


def _medians(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby(["case", "checkout"], sort=False)["first"].median().unstack()
