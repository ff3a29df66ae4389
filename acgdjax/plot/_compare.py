"""Several solves in one figure."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from acgdjax._model.checks import describe, require_choice
from acgdjax._results.solution import Solution
from acgdjax._results.status import Status
from acgdjax.plot._series import finite, history_of

_COSTS = {
    "steps": "steps",
    "gradient_calls": "gradient calls",
    "matvecs": "products with the Jacobian",
}
# Shapes tell the lines apart in black and white.
_MARKERS = "os^Dv<>PX"
_MARKS_PER_LINE = 8
# In inches. Two panels fill the text width of a page, so the labels print at their own size.
_PANEL_WIDTH, _HEIGHT = 3.4, 3.0


class _Curve(NamedTuple):
    """One entry for each step. `violation` is `None` without constraints."""

    name: str
    cost: np.ndarray
    error: np.ndarray
    violation: np.ndarray | None


def compare(
    solutions: Mapping[str, Solution],
    optimum: float | None = None,
    x: Literal["steps", "gradient_calls", "matvecs"] = "steps",
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw the error and the violation of several solves against their cost, on log axes.

    The violation is the Euclidean norm of the rows' violations. Where a number is exactly zero,
    its line drops out of the bottom of the axes.

    Args:
        solutions: Solves made with `history=True`, by the names to show in the legend.
        optimum: The optimal value F*. The error is then `abs(value - optimum)`. Without it, the
            error is the largest of the three residuals.
        x: The cost. `"gradient_calls"` leaves out `History.monitor_calls`. `"matvecs"` counts
            products with the Jacobian. Neither includes Hessians or factorizations.
        ax: Two matplotlib axes, for the error and the violation, or one for both, where the
            violation is dashed. By default a new figure has two, or one without constraints.

    Returns:
        The figure that holds the axes. Save it with `figure.savefig(path)`.
    """
    if not isinstance(solutions, Mapping):
        raise TypeError(
            "compare takes a dict of names and solutions, such as {'ACGD': a, 'mine': b}, but got "
            f"{describe(solutions)}."
        )
    if not solutions:
        raise ValueError("compare needs at least one solution, but the dict is empty.")
    require_choice(x, "x", tuple(_COSTS))
    optimum = None if optimum is None else _read_optimum(optimum)
    curves = []
    for name, solution in solutions.items():
        curves.append(_curve(str(name), solution, optimum, x))
        if solution.status != Status.NONFINITE:
            _warn_of_missing(curves[-1], optimum, x)

    has_rows = any(curve.violation is not None for curve in curves)
    panels = _panels(ax, 1 + has_rows)
    errors, violations = panels[0], panels[-1]
    is_shared, handles = errors is violations, []
    for curve, marker in zip(curves, itertools.cycle(_MARKERS)):
        marks = _marked(curve.cost)
        style: dict[str, Any] = {"marker": marker, "markersize": 4, "markevery": marks}
        (line,) = errors.plot(curve.cost, curve.error, label=curve.name, **style)
        handles.append(line)
        if curve.violation is not None:
            style |= {"color": line.get_color(), "linestyle": "--" if is_shared else "-"}
            violations.plot(curve.cost, curve.violation, **style)

    label = "largest residual" if optimum is None else r"$|F - F^*|$"
    if not is_shared:
        _finish(violations, _COSTS[x], "violation")
    elif has_rows:
        handles.append(Line2D([], [], color="0.3", linestyle="--", label="violation"))
        label += " and violation"
    _finish(errors, _COSTS[x], label)
    errors.legend(handles=handles, frameon=False, fontsize="small")
    return errors.figure.figure  # the whole figure, even from a subfigure


def _read_optimum(given: Any) -> float:
    if np.ndim(given) or np.asarray(given).dtype.kind not in "iuf":
        raise TypeError(f"optimum must be one number, the optimal value, not {describe(given)}.")
    if not np.isfinite(given):
        raise ValueError(f"optimum must be finite, but got {given}.")
    return float(given)


def _curve(name: str, solution: Solution, optimum: float | None, x: str) -> _Curve:
    history, length = history_of(solution, f"solutions[{name!r}]"), int(solution.stats.steps)
    cost = np.asarray(getattr(history, x))
    if x == "gradient_calls":
        cost = cost - np.asarray(history.monitor_calls)
    if optimum is None:
        error = np.max([history.stationarity, history.feasibility, history.complementarity], axis=0)
    else:
        error = np.abs(np.asarray(history.value, float) - optimum)
    has_rows = any(map(np.size, jax.tree.leaves(solution.multipliers)))
    violation = finite(history.violation, length) if has_rows else None
    return _Curve(name, cost[:length], finite(error, length), violation)


def _warn_of_missing(curve: _Curve, optimum: float | None, x: str) -> None:
    """A line that is missing in silence would pass for one that is zero throughout."""
    judge = "A solver of your own gets that from ax.assess."
    has_no_violation = curve.violation is not None and np.isnan(curve.violation).all()
    for is_missing, what, remedy in [
        (not curve.cost.any(), x, "Choose another x, or count them with state.stats.add."),
        (np.isnan(curve.error).all(), "residuals" if optimum is None else "value", judge),
        (has_no_violation, "violation", judge),
    ]:
        if is_missing:
            message = f"{curve.name!r} recorded no {what}, so a line is missing. {remedy}"
            warnings.warn(message, stacklevel=3)
            return


def _panels(given: Any, count: int) -> list[Axes]:
    if given is None:
        size = (count * _PANEL_WIDTH, _HEIGHT)
        given = pyplot.subplots(1, count, sharex=True, figsize=size, layout="constrained")[1]
    panels = list(np.ravel(given))
    if len(panels) not in (1, 2) or not all(isinstance(each, Axes) for each in panels):
        raise TypeError(f"ax must be one matplotlib Axes or two, but got {describe(given)}.")
    return panels


def _marked(cost: np.ndarray) -> list[int]:
    """Steps that are evenly spaced on a logarithmic axis, from the first to the last."""
    if not cost.size:
        return []
    return np.unique(np.geomspace(1, cost.size, _MARKS_PER_LINE).round().astype(int) - 1).tolist()


def _finish(axes: Axes, cost: str, measure: str) -> None:
    # A logarithmic axis needs something positive to show.
    points = [np.asarray(line.get_xydata()) for line in axes.lines]
    if any(np.all(each > 0, axis=1).any() for each in points):
        axes.set(xscale="log", yscale="log")
    axes.set(xlabel=cost, ylabel=measure)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
