"""One look for all tables and plots."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vP*X"


def figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Any]]:
    """A figure and its axes as a flat list. `options` go to `Figure.subplots`."""
    canvas = Figure(figsize=(1 + 4.2 * columns, 0.5 + 3.3 * rows), dpi=100, layout="constrained")
    panels = list(canvas.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        axes.set_prop_cycle(color=COLOURS)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return canvas, panels


def style(index: int) -> dict[str, Any]:
    """The colour and marker of a plot's series number `index`."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def markdown(frame: pd.DataFrame) -> str:
    """A Markdown table of the columns of `frame`, without its index."""
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(text, line))} |\n" for line in lines)


def titled(frame: pd.DataFrame, titles: dict[str, str]) -> pd.DataFrame:
    """The columns that `titles` names, under those titles. One that no row has is empty."""
    return frame.reindex(columns=[*titles]).rename(columns=titles)


def text(value: Any) -> str:
    """A table entry: numbers to three digits or to the unit, and a dash for what is missing."""
    if pd.isna(value):
        return "–"
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    return str(value).replace("|", r"\|")
