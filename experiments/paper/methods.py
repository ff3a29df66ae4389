"""The solvers by name, and their work as the paper counts it."""

from typing import Any, Literal

import pandas as pd

import acgdjax as ax

Method = Literal[
    "ACGD",
    "AdaptiveACGD",
    "ACGDS",
    "AdaptiveACGDS",
    "APDB",
    "APDB last",
    "RestartedACGD",
    "RestartedACGD first-order",
]
_TITLES = {
    "RestartedACGD": "Default solver",
    "RestartedACGD first-order": "Default solver, accelerated steps only",
}


def title(method: Any) -> str:
    """The default solver is not one of the paper's methods, and its name should not suggest it."""
    return _TITLES.get(method, method)


def newton_share(runs: pd.DataFrame) -> str:
    """Words for the mean share of the steps that were Newton's, if any were."""
    share = (runs.get("newton_steps", 0) / runs["steps"]).mean()
    return f", {share:.0%} Newton" if share > 0 else ""


def make_solver(method: str, smoothness: Any, max_inner_steps: int = 100_000) -> ax.Solver:
    """The solver with the paper's settings. Each takes only the arguments that it has use for."""
    if method == "RestartedACGD":
        return ax.RestartedACGD()
    if method == "RestartedACGD first-order":
        return ax.RestartedACGD(metric="identity", step="sliding")
    if method.startswith("APDB"):
        return ax.APDB(last_iterate=method == "APDB last")
    budget = {"max_inner_steps": max_inner_steps} if is_sliding(method) else {}
    return getattr(ax, method)(smoothness, **budget)


def is_sliding(method: str) -> bool:
    """Whether the method is Algorithm 3 or 4."""
    return method.endswith("ACGDS")


def work(method: str, stats: ax.Stats) -> dict[str, Any]:
    """The counts of a run, less the oracle calls that only monitor it."""
    counts: dict[str, Any] = {
        "steps": stats.steps,
        "gradients": stats.gradient_calls,
        "restarts": stats.restarts,
    }
    if method in ("ACGD", "ACGDS", "APDB"):
        counts["gradients"] = stats.gradient_calls - stats.steps
    if is_sliding(method):
        counts["inner_steps"] = (stats.matvecs - stats.steps) // 2
    # The exact steps of Algorithms 1 and 2 factorise, so products do not measure their work.
    if method not in ("ACGD", "AdaptiveACGD"):
        counts["matvecs"] = stats.matvecs
    if method == "RestartedACGD":
        counts |= {"hessians": stats.hessian_calls, "newton_steps": stats.newton_steps}
    return counts
