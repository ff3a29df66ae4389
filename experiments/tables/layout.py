"""Where the table is among a file's rows: below titles and units, above totals and footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, zip_longest

import pandas as pd

from experiments.tables.cells import fold, is_date, is_fault
from experiments.tables.numbers import is_number
from experiments.tables.text import SAMPLE_ROWS, Rows

SUMMARY = re.compile(
    r"(grand |sub-? ?)?(totals?|totale|totaal|sums?|summe|gesamt\w*|average|avg|mean|mittelwert"
    r"|moyenne|median|min|minimum|max|maximum|count|std|st\.? ?dev|standard deviation)\b.*",
    re.IGNORECASE,
)


def find_table(rows: Rows, named: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """The rows of data as text, indexed by line. The `named` columns take the given spelling."""
    sample = dict(islice(rows.items(), SAMPLE_ROWS))
    top = _find_header(sample, named)
    header = rows[top]
    left_out = {line: "above the header" for line in rows if line < top}
    body = {line: row for line, row in rows.items() if line > top}
    left_out |= {line: "the header again" for line, row in body.items() if row == header}
    left_out |= _remarks(_without(body, left_out))
    positions = [_locate(name, header, top) for name in named]
    left_out |= _summaries(_without(body, left_out), positions)
    for line in sorted(left_out):
        start = next(filter(None, rows[line]))[:40]
        notes.append(f"left out line {line} ({left_out[line]}): {start!r}")
    body = _without(body, left_out)
    if not body:
        raise ValueError(f"there are no rows of data below the header in line {top}")

    header = [dict(zip(positions, named, strict=True)).get(i, own) for i, own in enumerate(header)]
    if _has_row_names(header, body):
        header = ["", *header]
    return _frame(header, body, top)


def _without(rows: Rows, lines: dict[int, str]) -> Rows:
    return {line: row for line, row in rows.items() if line not in lines}


def _columns(rows: Rows) -> list[tuple[str, ...]]:
    return list(zip_longest(*rows.values(), fillvalue=""))


def _cell(row: list[str], position: int) -> str:
    return row[position] if position < len(row) else ""


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_fault(cell)


def _mostly_values(column: Sequence[str]) -> bool:
    filled = [cell for cell in column[:SAMPLE_ROWS] if cell]
    return sum(map(_is_value, filled)) > len(filled) / 2


def _find_header(rows: Rows, named: Sequence[str]) -> int:
    """The line with the `named` columns, or else with the most words above the first full row."""
    columns = _columns(rows)
    counts = [sum(map(bool, column)) for column in columns]
    filled = [i for i, count in enumerate(counts) if count > max(counts) / 2]
    numeric = [i for i in filled if _mostly_values(columns[i])]
    wide = {line: row for line, row in rows.items() if sum(map(bool, row)) > len(filled) / 2}
    wanted = set(map(fold, named))
    naming = [line for line, row in wide.items() if wanted and wanted <= set(map(fold, row))]
    if naming:
        return max(naming, key=lambda line: sum(map(bool, rows[line])))

    words: dict[int, int] = {}
    for line, row in (wide or rows).items():
        is_full = all(_is_value(_cell(row, i)) for i in numeric)
        if is_full and words:
            break
        words[line] = len({cell for cell in row if cell and not _is_value(cell)})
        if is_full:
            break
    top = max(words, key=words.__getitem__)
    above = [line for line in rows if line < top]
    if not words[top] and above and sum(map(bool, rows[above[-1]])) > 1:
        return above[-1]  # Its rows are too long, as when decimal commas have split their numbers.
    # Whole numbers can be names, as 0, 1, 2 and Tokyo's tickers are.
    values = [cell for cell in rows[top] if _is_value(cell) and not cell.isdigit()]
    if any(is_date(cell) for cell in values) or len(values) > words[top]:
        raise ValueError(
            f"line {top} holds values such as {values[0]!r}; the table needs a header above them, "
            "with a name for each column"
        )
    return top


def _locate(name: str, header: list[str], line: int) -> int:
    exact = [i for i, own in enumerate(header) if own == name]
    found = exact or [i for i, own in enumerate(header) if fold(own) == fold(name)]
    if not found:
        names = ", ".join(filter(None, header))
        raise ValueError(f"there is no column {name!r}; the header in line {line} has {names}")
    if len(found) > 1:
        raise ValueError(f"the header in line {line} has {len(found)} columns named {name!r}")
    return found[0]


def _remarks(body: Rows) -> dict[int, str]:
    """Rows at either end with no value in them, and no text that is also a category."""
    columns = _columns(body)
    numeric = [_mostly_values(column) for column in columns]
    counts = [Counter(map(fold, () if numeric[i] else each)) for i, each in enumerate(columns)]

    def is_remark(row: list[str]) -> bool:
        cells = [(i, cell) for i, cell in enumerate(row) if cell]
        return (any(numeric) or len(cells) == 1) and not any(
            _is_value(cell) or counts[i][fold(cell)] > 1 for i, cell in cells
        )

    found = {}
    for lines, reason in [(list(body), "units or a remark"), (list(body)[::-1], "a footnote")]:
        for line in lines:
            if not is_remark(body[line]):
                break
            found[line] = reason
    return found


def _summaries(body: Rows, label_positions: list[int]) -> dict[int, str]:
    """Rows that start with a word like Total, unless it is a category in a labelled example."""
    starts = {line: next(i for i, cell in enumerate(row) if cell) for line, row in body.items()}
    suspects = {line: "a summary" for line, i in starts.items() if SUMMARY.fullmatch(body[line][i])}
    if not (suspects and label_positions):
        return suspects
    numeric = [_mostly_values(column) for column in _columns(body)]

    def is_example(line: int) -> bool:
        labels = [_cell(body[line], i) for i in label_positions]
        return not numeric[starts[line]] and all(
            label and counts[fold(label)] > 1 for label, counts in zip(labels, seen, strict=True)
        )

    def is_category(line: int) -> bool:
        return not numeric[starts[line]] and words[fold(body[line][starts[line]])] > 1

    seen = [Counter(fold(_cell(row, i)) for row in body.values()) for i in label_positions]
    words = Counter(fold(body[line][starts[line]]) for line in suspects)
    return {
        line: why for line, why in suspects.items() if not (is_example(line) or is_category(line))
    }


def _has_row_names(header: list[str], body: Rows) -> bool:
    """Whether each row starts with a name of its own that the header leaves out, as R writes it."""
    if not all(len(row) == len(header) + 1 and row[-1] for row in body.values()):
        return False
    names = [row[0] for row in body.values()]
    # Other numbers may be the first halves of numbers that were split at their commas.
    numbers = [int(name) for name in names if name.lstrip("-").isdecimal()]
    return len(set(names)) == len(names) and numbers == sorted(numbers)


def _frame(header: list[str], body: Rows, top: int) -> pd.DataFrame:
    width = len(header)
    while not header[width - 1] and not all(_cell(row, width - 1) for row in body.values()):
        width -= 1
    for line, row in body.items():
        if any(row[width:]):
            raise ValueError(
                f"line {line} has more cells than the {width} of the header in line {top}; put "
                "quotes around cells that contain the separator"
            )
    names: list[str] = []
    for position, own in enumerate(header[:width]):
        name, copies = own or f"Unnamed: {position}", 0
        while name in names:
            copies += 1
            name = f"{own}.{copies}"
        names.append(name)
    cells = [row[:width] + [""] * (width - len(row)) for row in body.values()]
    return pd.DataFrame(cells, index=list(body), columns=names, dtype=object)
