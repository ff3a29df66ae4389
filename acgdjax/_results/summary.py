"""The table of a solution's constraints."""

import html
from typing import Any, NamedTuple

import numpy as np

from acgdjax._results.row_report import Part, Standing

# The most lines of rows. A constraint that does not fit keeps at least a few of its own.
_MOST_LINES, _LEAST_LINES = 30, 3
_HEADER = ("constraint", "value", "lower", "upper", "multiplier", "state")
_WORDS = {
    Standing.NONFINITE: "not finite",
    Standing.VIOLATED: "violated",
    Standing.BINDS: "binds",
    Standing.SLACK: "slack",
}
# A line of one cell spans the table.
_Line = tuple[str, ...]


class Summary(str):
    """A table as text, which a notebook shows as HTML."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Rows(NamedTuple):
    """The vectors of a solution, in NumPy."""

    values: np.ndarray
    multipliers: np.ndarray
    limits: np.ndarray
    standing: np.ndarray

    def most_telling(self, places: np.ndarray) -> np.ndarray:
        """The violated by their excess, the binding by their force, and then the nearest."""
        values, (lower, upper) = self.values[places], self.limits[:, places]
        with np.errstate(invalid="ignore"):
            excess = np.maximum(values - upper, lower - values)
        standing = self.standing[places]
        sizes = np.where(standing == Standing.BINDS, np.abs(self.multipliers[places]), excess)
        return places[np.lexsort((-sizes, -standing))]

    def tally(self, places: np.ndarray) -> str:
        """Such as "2 violated, 40 slack"."""
        counts = np.bincount(self.standing[places], minlength=len(Standing))
        words = _WORDS | {Standing.BINDS: "binding"}
        return ", ".join(f"{counts[each]:,} {word}" for each, word in words.items() if counts[each])

    def line(self, part: Part, place: int) -> _Line:
        """The cells of one row."""
        name = "constraints" if part.key is None else part.key
        name = name if isinstance(name, str) else part.name
        if np.prod(part.shape) > 1 or part.labels is not None:
            name += f"[{part.row_name(place - part.rows.start)}]"
        return (
            name,
            _number(self.values[place]),
            *("" if np.isinf(limit) else _number(limit) for limit in self.limits[:, place]),
            _number(self.multipliers[place]),
            _WORDS[Standing(int(self.standing[place]))],
        )


def summarize(title: str, parts: list[Part], rows: Rows) -> Summary:
    """The table under its title."""
    lines: list[_Line] = (
        [_HEADER, *_lines(parts, rows)] if rows.values.size else [("No constraints.",)]
    )
    summary = Summary(f"{title}\n{_as_text(lines)}")
    summary._html = f"<p>{html.escape(title)}</p>\n{_as_html(lines)}"
    return summary


def _lines(parts: list[Part], rows: Rows) -> list[_Line]:
    every = np.arange(rows.values.size)
    owned = [rows.most_telling(every[part.rows]) for part in parts]
    sizes = np.array([each.size for each in owned])
    # The largest number of rows that each constraint can show, with a line for those left out.
    fitting = [n for n in range(_MOST_LINES + 1) if np.minimum(sizes, n + 1).sum() <= _MOST_LINES]
    lines: list[_Line] = []
    if max(fitting, default=0) >= _LEAST_LINES:
        for part, places in zip(parts, owned, strict=True):
            shown = places.size if places.size <= fitting[-1] + 1 else fitting[-1]
            lines += [rows.line(part, place) for place in np.sort(places[:shown])]
            lines += _rest(rows, places[shown:])
        return lines
    places = rows.most_telling(every)
    shown_places = np.sort(places[:_MOST_LINES]).tolist()
    for part in parts:
        lines += [rows.line(part, i) for i in shown_places if part.rows.start <= i < part.rows.stop]
    return lines + _rest(rows, places[_MOST_LINES:])


def _rest(rows: Rows, places: np.ndarray) -> list[_Line]:
    return [(f"... and {places.size:,} more: {rows.tally(places)}",)] if places.size else []


def _number(value: Any) -> str:
    return f"{value + 0.0:.6g}"  # the sum has no negative zero


def _as_text(lines: list[_Line]) -> str:
    widths = [max(map(len, column)) for column in zip(*(e for e in lines if e[1:]), strict=True)]

    def text(line: _Line) -> str:
        name, *numbers, state = line
        cells = [cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=False)]
        return "  ".join([name.ljust(widths[0]), *cells, state])

    return "\n".join(text(line) if line[1:] else line[0] for line in lines)


def _as_html(lines: list[_Line]) -> str:
    def cells(line: _Line) -> str:
        tag, span = "th" if line is _HEADER else "td", len(_HEADER) // len(line)
        sides = ["left", *["right"] * (len(_HEADER) - 2), "left"]
        return "".join(
            f'<{tag} colspan="{span}" style="text-align: {side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(line, sides, strict=False)
        )

    return "\n".join(["<table>", *(f"<tr>{cells(line)}</tr>" for line in lines), "</table>"])
