"""The course of one solve."""

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acgdjax._results.history import History
from acgdjax._results.solution import Solution
from acgdjax._results.status import Restart, Status
from acgdjax.plot._series import finite, history_of


def convergence(solution: Solution) -> Figure:
    """Draw the residuals, the value with its lower bound, and the restarts, step by step.

    Args:
        solution: One solve made with `history=True`.

    Returns:
        A pyplot figure with three axes. Save it with `figure.savefig(path)`.
    """
    if isinstance(solution, list | tuple | dict):
        raise TypeError(
            f"convergence draws one solve, but got a {type(solution).__name__}. For several, use "
            "ax.plot.compare({'first': a, 'second': b})."
        )
    history = history_of(solution, "The solution")
    steps = np.arange(1, int(solution.stats.steps) + 1)
    figure, (top, middle, bottom) = pyplot.subplots(
        3, sharex=True, figsize=(7, 6.5), height_ratios=(4, 3, 1.2), layout="constrained"
    )
    _draw_residuals(top, history, steps)
    _draw_bounds(middle, history, steps)
    _draw_restarts(bottom, history, steps)
    top.set_title(f"{Status(int(solution.status)).name} after {steps.size} steps")
    bottom.set_xlabel("step")
    bottom.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    for axes in (top, middle, bottom):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_residuals(axes: Axes, history: History, steps: np.ndarray) -> None:
    for name in ("stationarity", "feasibility", "complementarity"):
        sizes = finite(getattr(history, name), steps.size)
        # A logarithmic axis has no place for zero.
        _draw_line(axes, steps, np.where(sizes > 0, sizes, np.nan), name)
    if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")
    axes.set_ylabel("residual (zeros not drawn)")
    axes.legend(frameon=False)


def _draw_bounds(axes: Axes, history: History, steps: np.ndarray) -> None:
    values, bounds = finite(history.value, steps.size), finite(history.lower_bound, steps.size)
    _draw_line(axes, steps, values, "value")
    if np.isfinite(bounds).any():
        _draw_line(axes, steps, bounds, "lower bound")
        seen = values[np.isfinite(values)]
        # The first bounds can be so low that they would flatten everything else.
        if seen.size and (spread := np.ptp(seen)) > 0:
            floor = min(seen.min(), np.nanmax(bounds)) - spread
            axes.set_ylim(max(floor, axes.get_ylim()[0]), seen.max() + 0.1 * spread)
    axes.set_ylabel("objective")
    axes.legend(frameon=False)


def _draw_restarts(axes: Axes, history: History, steps: np.ndarray) -> None:
    codes = np.asarray(history.restart)[: steps.size]
    causes = [cause for cause in Restart if cause != Restart.NONE and cause in codes]
    for row, cause in enumerate(causes):
        axes.vlines(steps[codes == cause], row - 0.35, row + 0.35, color="0.25", linewidth=1)
    axes.set_yticks(range(len(causes)), [cause.name.lower() for cause in causes])
    axes.set_ylabel("restarts" if causes else "no restarts")


def _draw_line(axes: Axes, steps: np.ndarray, values: np.ndarray, label: str) -> None:
    axes.plot(steps, values, marker="." if steps.size <= 100 else "", label=label)
