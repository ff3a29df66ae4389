"""What the text of one cell looks like, and how to point at a cell."""

import re
import unicodedata

import pandas as pd

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_FAULT = re.compile(
    r"#(n/?a.*|nv|[\w/]+[!?]|#+)|err:\d+|[-+]?(nan|inf|infinity|∞|1\.#\w+)|n/?a|<na>|nat|null",
    re.IGNORECASE,
)
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})",
    r"\d{4}[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])/\d{4}|\d{4}[- ]?[qwm]\d\d?",
    rf"(\d\d?\.?[- ]?)?{_MONTH}[- ](\d\d|\d{{4}})",
    rf"{_MONTH} \d\d?,? \d{{4}}",
)
_DATE = re.compile(rf"([a-z]+, )?({'|'.join(_DAYS)})(,?[ t]\d\d?:\d\d.*)?", re.IGNORECASE)


def tidy(text: str) -> str:
    """The text without invisible characters, spare spaces or full-width forms."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def fold(text: str) -> str:
    """What the spellings of one name or category have in common."""
    return tidy(text).casefold().removesuffix(".")


def is_fault(text: str) -> bool:
    """Whether a program wrote this in place of a value, like `#VALUE!`, `NaN` or `inf`."""
    return bool(_FAULT.fullmatch(text))


def is_date(text: str) -> bool:
    """Whether this is a date. Dates are only compared, so day and month may be in any order."""
    return bool(_DATE.fullmatch(text))


def refuse(column: pd.Series, wrong: pd.Series, complaint: str) -> None:
    """Raise for the first `wrong` cell, if any."""
    if wrong.any():
        raise ValueError(point_at(column, wrong, complaint))


def point_at(column: pd.Series, wrong: pd.Series, complaint: str) -> str:
    """A sentence on the first `wrong` cell. A column's index holds its line numbers."""
    line, others = wrong.idxmax(), int(wrong.sum()) - 1
    cell = repr(column[line]) if column[line] else "the empty cell"
    more = f" (and {others} more in this column)" if others else ""
    return f"line {line}, column {column.name!r}: {cell} {complaint}{more}"
