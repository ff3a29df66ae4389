"""A user's file as labelled examples or as returns, with an account of how it was read."""

import csv
import lzma
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from experiments.tables import columns
from experiments.tables.cells import refuse
from experiments.tables.layout import SUMMARY, find_table
from experiments.tables.numbers import to_numbers
from experiments.tables.suspects import note_codes, note_repeated_dates
from experiments.tables.text import read_rows

_UNREADABLE = (OSError, EOFError, csv.Error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)
# The rounding allowed in each term of a total, in standard deviations. Two columns come this close
# to their totals by chance in about one table in 50,000.
_ROUNDING = 0.005


@dataclass
class Table:
    """What was read from a file.

    Attributes:
        data: The columns that are used, indexed by line: floats, booleans and categories.
        left_out: The reason for each other column.
        notes: The rows that were left out, and whatever else was decided.
    """

    file: str
    data: pd.DataFrame = field(default_factory=pd.DataFrame)
    left_out: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        used = [
            f"{name} ({len(kind.categories)} categories)" if kind == "category" else name
            for name, kind in self.data.dtypes.items()
        ]
        left_out = [f"{name} ({reason})" for name, reason in self.left_out.items()]
        lines = [
            f"{self.file}: {len(self.data)} rows",
            f"columns used: {', '.join(used)}",
            f"columns left out: {', '.join(left_out) or 'none'}",
        ]
        return "\n  ".join(lines + self.notes)


def read_examples(file: str, named: Sequence[str]) -> Table:
    """Features, and the `named` columns, whose two values become 0 and 1 in sorted order."""
    with _blaming(file):
        table, cells, numbers = _read(file, named)
        data = {}
        for name, column in cells.items():
            values = numbers.get(name)
            if name in named:
                data[name] = _to_binary(column, values, table.notes)
            elif reason := _why_no_feature(column, values, name == cells.columns[0], table.notes):
                table.left_out[name] = reason
            elif values is not None:
                data[name] = values
            elif (categories := columns.to_categories(column, table.notes)).nunique() > 1:
                data[name] = categories
            else:
                table.left_out[name] = "the same text in every row"
        table.data = pd.DataFrame(data)
        if len(data) == len(set(named)):
            raise ValueError(f"no column is left as a feature{_reasons(table)}")
        features = [name for name in data if name in numbers and name not in named]
        note_codes(cells, numbers[features], table.notes, is_one_unit=False)
    return table


def read_returns(file: str) -> Table:
    """A row for each period and a column for each asset."""
    with _blaming(file):
        table, cells, numbers = _read(file, ())
        for name, column in cells.items():
            if name not in numbers:
                table.left_out[name] = "dates" if columns.holds_dates(column) else "text"
            elif reason := columns.why_no_asset(column, numbers[name]):
                table.left_out[name] = reason
        returns = numbers.drop(columns=list(table.left_out), errors="ignore")
        for name in filter(SUMMARY.fullmatch, returns.columns):
            if _summarises(returns[name], returns.drop(columns=name).T):
                table.left_out[name] = "a summary of the other columns"
        table.data = returns = returns.drop(columns=list(table.left_out), errors="ignore")
        if min(returns.shape) < 2:
            needs = "it needs at least two rows and two numeric columns of returns"
            raise ValueError(needs + _reasons(table))
        if "dates" not in table.left_out.values() and _summarises(returns.iloc[-1], returns[:-1]):
            raise ValueError(
                f"line {returns.index[-1]} is the total or the mean of the rows above; remove it"
            )
        note_codes(cells, returns, table.notes, is_one_unit=True)
        labels = cells.drop(columns=returns.columns)
        numbered = [name for name in labels if table.left_out[name] == columns.NUMBERED_DATES]
        note_repeated_dates(labels, numbered, table.notes)
    return table


@contextmanager
def _blaming(file: str) -> Iterator[None]:
    """Turn every fault into a `ValueError` of one line that names the file."""
    try:
        yield
    except (ValueError, *_UNREADABLE) as error:
        raise ValueError(f"cannot read {file}: {' '.join(str(error).split())}") from None


def _read(file: str, named: Sequence[str]) -> tuple[Table, pd.DataFrame, pd.DataFrame]:
    """The account so far, the text of the columns that are not empty, and the numeric ones."""
    table = Table(file)
    rows, separator = read_rows(file, table.notes)
    kept = {}
    for name, column in find_table(rows, named, table.notes).items():
        if name in named or (column != "").any():
            kept[name] = columns.without_unit(column, table.notes)
        else:
            table.left_out[name] = "empty"
    cells = pd.DataFrame(kept, dtype=object)
    numeric = [name for name in cells if columns.holds_numbers(cells[name])]
    return table, cells, to_numbers(cells[numeric], separator, table.notes)


def _why_no_feature(
    column: pd.Series, values: pd.Series | None, is_first: bool, notes: list[str]
) -> str | None:
    if values is not None:
        return columns.why_no_feature(column, values, is_first, notes)
    if columns.holds_dates(column):
        return "dates"
    return "different text in every row" if column.is_unique else None


def _to_binary(column: pd.Series, numbers: pd.Series | None, notes: list[str]) -> pd.Series:
    values = columns.to_categories(column, notes) if numbers is None else numbers
    counts = values.value_counts()
    demand = f"must hold 2 values, but holds {len(counts)}"
    if len(counts) < 2:
        raise ValueError(f"the column {column.name!r} {demand}")
    refuse(column, values.isin(counts.index[2:]), f"is a further value; the column {demand}")
    codes = pd.Series(pd.factorize(values, sort=True)[0], column.index)
    zero, one = (column[codes == code].mode()[0] for code in (0, 1))
    notes.append(f"in {column.name!r}, {zero!r} is class 0 and {one!r} is class 1")
    return codes


def _summarises(summary: pd.Series, terms: pd.DataFrame) -> bool:
    """Whether `summary` is the sum or the mean of the rows of `terms`, but for rounding."""
    slack = _ROUNDING * terms.std()
    is_sum = (summary - terms.sum()).abs() < slack * np.sqrt(len(terms))
    is_mean = (summary - terms.mean()).abs() < slack
    varies = slack > 0
    return len(terms) > 2 and varies.sum() > 1 and (is_sum[varies].all() or is_mean[varies].all())


def _reasons(table: Table) -> str:
    return "".join(f"; {name!r} was left out ({why})" for name, why in table.left_out.items())
