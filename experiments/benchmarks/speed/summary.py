"""Medians over seeds, for the tables and the plots."""

from typing import NamedTuple

import pandas as pd

from experiments.benchmarks.peers import OURS
from experiments.benchmarks.speed.schedule import NOT_REPEATED


class Summary(NamedTuple):
    """One solver on one case.

    Attributes:
        medians: Of each measured number, over the seeds that passed, or over all if none did.
        passed: How many seeds passed the outside test.
        failures: The outcomes of the other seeds that were measured or refused.
        cut_short: Whether later seeds were left out.
    """

    medians: pd.Series
    passed: int
    failures: list[str]
    cut_short: bool

    def median(self, name: str) -> float:
        return float(self.medians.get(name, float("nan")))


def summarise(rows: pd.DataFrame, case: str, solver: str = OURS) -> Summary:
    own = rows[(rows["case"] == case) & (rows["solver"] == solver)]
    left_out = own["outcome"] == NOT_REPEATED
    own = own[~left_out]
    ok = own["outcome"] == "ok"
    medians = (own[ok] if ok.any() else own).select_dtypes("number").median()
    return Summary(medians, int(ok.sum()), list(own["outcome"][~ok]), bool(left_out.any()))


def peer_seconds(rows: pd.DataFrame, case: str) -> pd.Series:
    """The median time of each peer that passed on some seed, fastest first."""
    passed = rows[(rows["case"] == case) & (rows["solver"] != OURS) & (rows["outcome"] == "ok")]
    if passed.empty:
        return pd.Series(dtype=float)
    return passed.groupby("solver")["seconds"].median().sort_values()


def our_seconds(rows: pd.DataFrame, case: str) -> float:
    """Our median time, which counts only if every measured seed passed; otherwise NaN."""
    ours = summarise(rows, case)
    return float("nan") if ours.failures else ours.median("seconds")
