"""What a column holds: numbers, categories, or dates and row names, which are not data."""

import re
from collections.abc import Callable

import pandas as pd

from experiments.tables.cells import fold, is_date, is_fault, refuse
from experiments.tables.numbers import is_number

# More distinct values than this are measurements or names, rather than the levels of a scale.
_FEW = 10
# A spelling that is less common than this does not say how the clean file had it.
_DOMINANT_SHARE = 0.75
_ANSWERS = ({"no", "yes"}, {"n", "y"}, {"false", "true"})
_PLACEHOLDER = re.compile(r"[-–—?.*]+|none|n\.a\.?|missing", re.IGNORECASE)
_OPEN_LEVEL = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?(\+|(or )?more)")
_WITH_UNIT = re.compile(r"^(.*\d) ?([^\W\d_][\w/]*|°[CF])$")
_MULTIPLIERS = {"k", "m", "mn", "mio", "b", "bn", "bp", "bps", "pct", "percent"}
_DATE_WORDS = {"date", "dates", "datum", "fecha", "datetime", "timestamp", "dob"}
_TIME_WORDS = {"time", "day", "week", "month", "quarter", "year", "period"}
_INDEX_WORDS = {"id", "index", "idx", "row", "no", "nr", "number", "obs", "#"}
# Spreadsheets count days from 1900. These are 1970 and 2050.
_SERIAL_DATES = (25569, 54789)
# No return is this large, and no date written as a number is smaller.
_LEAST_DATE = 1000
NUMBERED_DATES = "dates or identifiers as numbers"


def holds_numbers(column: pd.Series) -> bool:
    """Whether the column is one of numbers. If so, a cell that is not a number is an error."""
    numeric = _where(column, is_number)
    if numeric.all():
        return True
    gaps = ~numeric & _where(column, _is_gap)
    numbers, words = column[numeric], column[~numeric & ~gaps]
    if numbers.empty and not words.empty:
        if words.nunique() > len(words) / 2 and _mostly(words, _has_decimals):
            refuse(column, ~gaps, "cannot be read as a number")
        return False
    # A scale such as 0, 1, 2, 3+ is categories. A word that stands alone among numbers is a slip.
    slips = ~words.duplicated(keep=False) & ~_where(words, _OPEN_LEVEL.fullmatch)
    is_scale = not words.empty and not slips.any() and _where(numbers, str.isdigit).all()
    if numbers.nunique() > max(_FEW, words.nunique()) or (
        len(numbers) >= len(words) and not is_scale
    ):
        refuse(column, ~numeric & (column != ""), "is not a finite number")
        require_values(column)
    return False


def without_unit(column: pd.Series, notes: list[str]) -> pd.Series:
    """Measurements such as 12 kg without their common unit. Other columns are unchanged."""
    if not _WITH_UNIT.match(column.iloc[0]) or column.nunique() <= _FEW:
        return column
    numbers, units = (part for _, part in column.str.extract(_WITH_UNIT).items())
    if units.nunique(dropna=False) > 1 or not _where(numbers, is_number).all():
        return column
    refuse(column, units.str.lower().isin(_MULTIPLIERS), "may be scaled; write the number out")
    notes.append(f"read {column.name!r} as numbers in {units.iloc[0]}")
    return numbers.rename(column.name)


def require_values(column: pd.Series) -> None:
    """Refuse empty cells, and what programs write in place of a value."""
    refuse(column, (column == "") | _where(column, is_fault), "is a missing value")


def holds_dates(column: pd.Series) -> bool:
    """Whether a column of text is many dates. If so, a row without one is an error."""
    if not (_is_varied(column) and _mostly(column, is_date)):
        return False
    refuse(column, ~_where(column, is_date), "is not a date, so this may not be a row of data")
    return True


def to_categories(column: pd.Series, notes: list[str]) -> pd.Series:
    """Sorted categories, each under its commonest spelling. True and false become booleans."""
    require_values(column)
    keys = column.map({text: fold(text) for text in column.unique()})
    if set(keys) <= {"false", "true"}:
        return keys == "true"
    spellings, is_settled = {}, set(keys) not in _ANSWERS
    for key, cells in column.groupby(keys):
        shares = cells.value_counts(normalize=True)
        spellings[key] = shares.index[0]
        is_settled &= shares.iloc[0] >= _DOMINANT_SHARE
        if len(shares) > 1:
            notes.append(f"read {', '.join(map(repr, shares.index))} in {column.name!r} as one")
    # Capitals sort first, which must not let a change of case swap the classes.
    order = sorted(spellings.values(), key=None if is_settled else fold)
    return keys.map(spellings).astype(pd.CategoricalDtype(order))


def why_no_feature(
    cells: pd.Series, values: pd.Series, is_first: bool, notes: list[str]
) -> str | None:
    """The reason, if any, why a column of numbers does not describe the examples."""
    words, is_whole = _words(cells), (values % 1 == 0).all()
    could_be_dates = values.between(*_SERIAL_DATES).all()
    if (words & _DATE_WORDS and values.min() >= _LEAST_DATE) or (
        could_be_dates and (words & _TIME_WORDS or _has_even_steps(values))
    ):
        return "dates as numbers"
    counts_rows = is_first and values.iloc[0] in (0, 1) and (values.diff().iloc[1:] == 1).all()
    # A price index is a measurement, but a customer id is not.
    is_named_so = _is_unnamed(cells) or "id" in words or (words and words <= _INDEX_WORDS)
    if is_whole and (counts_rows or (is_named_so and values.is_unique)):
        return "row numbers"
    if could_be_dates and _where(cells, str.isdigit).all():
        if len(values) > _FEW and _is_sorted(values):
            raise ValueError(
                f"the column {cells.name!r} looks like dates saved as serial numbers; if it is, "
                f"put 'date' in its name, and if not, write {cells.iloc[0]} as {cells.iloc[0]}.0"
            )
        notes.append(f"{cells.name!r} could be serial dates; 'date' in its name leaves it out")
    return None


def why_no_asset(cells: pd.Series, values: pd.Series) -> str | None:
    """The reason, if any, why a column of numbers is not an asset's returns."""
    words, is_whole = _words(cells), (values % 1 == 0).all()
    is_time = names_a_time(cells)
    if values.min() >= _LEAST_DATE and (is_time or is_whole or _is_sorted(values)):
        return NUMBERED_DATES
    if is_whole and values.min() >= 0 and values.any():
        counts = len(values) > 2 and values.is_unique and _is_sorted(values)
        is_index = _is_unnamed(cells) or words & _INDEX_WORDS or counts
        return "periods" if is_time else "row numbers" if is_index else None
    return None


def names_a_time(column: pd.Series) -> bool:
    """Whether the column's name has a word such as date or month."""
    return bool(_words(column) & (_DATE_WORDS | _TIME_WORDS))


def _where(column: pd.Series, test: Callable[[str], object]) -> pd.Series:
    return pd.Series([bool(test(text)) for text in column.tolist()], column.index, bool)


def _mostly(column: pd.Series, test: Callable[[str], object]) -> bool:
    return _where(column, test).mean() > 1 / 2


def _is_gap(text: str) -> bool:
    return not text or is_fault(text) or bool(_PLACEHOLDER.fullmatch(text))


def _has_decimals(text: str) -> bool:
    return bool(re.fullmatch(r"\D*\d[\d ]*[.,]\d[\d.,]*\D*", text)) and not is_date(text)


def _is_varied(column: pd.Series) -> bool:
    return column.nunique() > min(_FEW, len(column) / 2)


def _words(column: pd.Series) -> set[str]:
    """The words of the column's name, which may be in snake case or camel case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|#", column.name)}


def _is_unnamed(column: pd.Series) -> bool:
    return column.name.startswith("Unnamed: ")


def _has_even_steps(values: pd.Series) -> bool:
    return len(values) > 2 and values.is_unique and values.diff().nunique() == 1


def _is_sorted(values: pd.Series) -> bool:
    is_monotonic = values.is_monotonic_increasing or values.is_monotonic_decreasing
    return is_monotonic and values.nunique() > 1
