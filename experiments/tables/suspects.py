"""Cells that are read as data but may not be: codes for a missing value, and repeated dates."""

import re

import pandas as pd

from experiments.tables.cells import fold, is_date, point_at
from experiments.tables.columns import names_a_time

# Data vendors and surveys write nines for a missing value, or -66, -77 and -88 for its causes.
_CODE = re.compile(r"9+|99+[78]|([678])\1+")
# From this size on, a negative number of that form is a code in any units.
_SURE_CODE = -99.5
# A code is this many times the size that most numbers stay under, and any other outlier this many.
_CODE_RATIO, _OUTLIER_RATIO, _MOST = 5, 100, 0.9
_FINAL_ZEROS = re.compile(r"([.,]\d*?)0+(?![\d.,])")
_CLOCK = re.compile(r"\d\d?:\d\d.*")


def note_codes(
    cells: pd.DataFrame, values: pd.DataFrame, notes: list[str], is_one_unit: bool
) -> None:
    """Note what may stand for a missing value. Columns in one unit are judged together."""
    has_form = cells[values.columns].map(_has_form_of_code)
    sizes = values.abs().mask(has_form | (values == 0))
    usual = sizes.stack().quantile(_MOST) if is_one_unit else sizes.quantile(_MOST)
    is_far = values.abs() > _CODE_RATIO * usual
    suspect = has_form & (is_far | (values <= _SURE_CODE))
    if is_one_unit:
        suspect |= values.abs() > _OUTLIER_RATIO * usual
    for name in values.columns[suspect.any()]:
        doubt = "may be a code for a missing value, but was read as a number"
        notes.append(f"{point_at(cells[name], suspect[name], doubt)}; if so, remove those rows")


def note_repeated_dates(cells: pd.DataFrame, numbered: list[str], notes: list[str]) -> None:
    """Note a row for a time that an earlier row has. A time may be spread over several columns.

    `cells` are the columns that are not returns, of which the `numbered` could be dates.
    """
    names = [name for name in cells if names_a_time(cells[name]) or _holds_times(cells[name])]
    names = names or [name for name in numbered if cells[name].nunique() > 1]
    if not names:
        return
    times = cells[names].map(_spelling_apart).agg(tuple, axis=1)
    if (is_repeated := times.duplicated()).any():
        first = times.index[times.map(times[is_repeated.idxmax()].__eq__)][0]
        doubt = f"repeats the date of line {first}, but was read as another period"
        notes.append(point_at(cells[names[0]], is_repeated, doubt))


def _has_form_of_code(text: str) -> bool:
    """By its significant digits, so that -99.990, -99,99% and -9.99E+02 all have it."""
    mantissa = _FINAL_ZEROS.sub(r"\1", re.sub(r"[eE][-+]?\d+", "", text))
    return bool(_CODE.fullmatch(re.sub(r"\D", "", mantissa).lstrip("0")))


def _holds_times(column: pd.Series) -> bool:
    return column.map(lambda text: is_date(text) or bool(_CLOCK.fullmatch(text))).mean() > 1 / 2


def _spelling_apart(text: str) -> str:
    """What 2020-01-03, 2020/1/3 and 2020-01-03 00:00 have in common, as Jan and January do."""
    parts = re.findall(r"\d+|[^\W\d]{2,}", fold(text))
    plain = " ".join(str(int(part)) if part.isdecimal() else part[:3] for part in parts)
    return re.sub(r"( 0)+$", "", plain)
