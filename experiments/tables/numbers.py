"""Numbers as people write them: decimal commas, thousands, percent, currency and brackets."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.tables.cells import refuse

_CURRENCY = r"(?:[A-Z]{1,2})?\$|[€£¥₹₩₽₺₪¢]|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|SEK|PLN|kr\.?|zł"
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_POINT_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_DRESSED = re.compile(
    rf"(?P<before>(?:[-+(% ]|{_CURRENCY})*)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?:[eE](?P<exponent>[-+]?\d+))?"
    rf"(?P<after>(?:[-)% ]|{_CURRENCY})*)"
)
_LOOKALIKES = str.maketrans("−–‐’", "---'")
# By decimal mark. Groups of two digits are the Indian style.
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,' ])(\d{3}\2)*\d{3}|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.' ])(\d{3}\2)*\d{3})(,\d+)?"),
}
_SIGNS = {"": "", "+": "", "-": "-", "()": "-"}
_MARK_NAMES = {".": "decimal point", ",": "decimal comma"}
# So many numbers with exactly three digits after the mark, and none with fewer, are no accident.
_MANY_GROUPED = 10
# Beside percentages, bare numbers of up to this size are fractions, not percentages without a sign.
_SMALL_FRACTION = 0.1


class Reading(NamedTuple):
    """A cell's value under each decimal mark, or NaN where it has none, and its unit."""

    point: float
    comma: float
    unit: str


def read_number(text: str) -> Reading | None:
    """The ways to read a cell as a number, if there is one."""
    if _PLAIN.fullmatch(text) and not _POINT_OR_THOUSANDS.fullmatch(text):
        return Reading(float(text), np.nan if "." in text else float(text), "")
    match = _DRESSED.fullmatch(text.translate(_LOOKALIKES))
    if not match:
        return None
    dress = match["before"] + match["after"]
    sign, unit = _SIGNS.get(re.sub(r"[^-+()]", "", dress)), re.sub(r"[-+() ]", "", dress)
    if sign is None or not re.fullmatch(f"|%|{_CURRENCY}", unit):
        return None
    # Moving the exponent gives the very float that the fraction has, which dividing does not.
    exponent = int(match["exponent"] or 0) - (2 if unit == "%" else 0)
    values = {}
    for mark, pattern in _DIGITS.items():
        if pattern.fullmatch(match["digits"]):
            digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
            values[mark] = float(f"{sign}{digits}e{exponent}")
    return Reading(values.get(".", np.nan), values.get(",", np.nan), unit) if values else None


def is_number(text: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_PLAIN.fullmatch(text) or read_number(text))


def to_numbers(cells: pd.DataFrame, separator: str, notes: list[str]) -> pd.DataFrame:
    """Columns whose cells are all numbers, as floats. They settle each other's decimal mark."""
    readings = {name: _read_column(cells[name]) for name in cells}
    proven = {name: _proven_mark(cells[name], readings[name]) for name in cells}
    file_marks = {mark for mark in proven.values() if mark}
    columns = {}
    for name, reading in readings.items():
        column = cells[name]
        mark = proven[name] or _likely_mark(column, reading, file_marks, separator, notes)
        columns[name] = reading["point" if mark == "." else "comma"]
        refuse(column, ~np.isfinite(columns[name]), "is too large for a float")
        _check_units(column, columns[name], reading["unit"])
    return pd.DataFrame(columns, index=cells.index)


def _read_column(column: pd.Series) -> pd.DataFrame:
    readings = {text: read_number(text) for text in column.unique()}
    fields = zip(*map(readings.__getitem__, column.tolist()), strict=True)
    return pd.DataFrame(dict(zip(Reading._fields, fields, strict=True)), index=column.index)


def _proven_mark(column: pd.Series, reading: pd.DataFrame) -> str | None:
    """The decimal mark that some cell needs, as 0.5, 1,25 and 1.234,5 do."""
    needs = {".": reading["comma"].isna(), ",": reading["point"].isna()}
    usual, other = sorted(needs, key=lambda mark: -needs[mark].sum())
    refuse(column, needs[other], f"does not fit the {_MARK_NAMES[usual]} of the other cells")
    return usual if needs[usual].any() else None


def _likely_mark(
    column: pd.Series, reading: pd.DataFrame, file_marks: set[str], separator: str, notes: list[str]
) -> str:
    """The decimal mark of a column whose cells can be read both ways, as 1.234 can."""
    unclear = reading["point"] != reading["comma"]
    if not unclear.any():
        return "."
    line = unclear.idxmax()
    written = "." if "." in column[line] else ","
    # Decimals would not be left off a number like 250 while all the others have three.
    grouped = column[unclear].nunique() >= _MANY_GROUPED and (
        reading["point"][~unclear].abs().between(100, 999).any()
    )
    if separator == "," and written == "." and file_marks != {","}:
        return "."
    if len(file_marks) == 1:
        (mark,) = file_marks
    elif grouped or (separator == "," and not file_marks):
        mark = "," if written == "." else "."
    else:
        either = " or ".join(f"{reading[way][line]:g}" for way in ("point", "comma"))
        fix = "save the file without thousands separators, or with four decimals"
        refuse(column, unclear, f"could be {either}; {fix}")
    value = reading["point" if mark == "." else "comma"][line]
    notes.append(f"read {column[line]!r} in {column.name!r} as {value:g}, and the others likewise")
    return mark


def _check_units(column: pd.Series, values: pd.Series, units: pd.Series) -> None:
    marked = units != ""
    if not marked.any():
        return
    usual = units[marked].mode()[0]
    refuse(column, marked & (units != usual), f"is not in {usual}, as the other cells are")
    bare = ~marked & (values != 0)
    if usual == "%" and bare.any():
        largest = max(_SMALL_FRACTION, values[marked].abs().max())
        if values[bare].abs().median() > largest:
            odd = min(bare, marked, key=sum)
            refuse(
                column, odd, "is unclear, as only some cells have a % sign; give all or none one"
            )
