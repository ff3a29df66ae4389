"""From a file's bytes to its rows of cells: the encoding and the separator."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

from pandas.io.common import get_handle

from experiments.tables.cells import tidy
from experiments.tables.numbers import is_number

Rows = dict[int, list[str]]  # by the line on which each starts

# Enough to get past any title, and to see what the columns hold.
SAMPLE_ROWS = 200
# A tie goes to the first, since commas also stand inside numbers.
_SEPARATORS = "\t;|,"
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_rows(file: str, notes: list[str]) -> tuple[Rows, str]:
    """The rows that are not blank, and the separator."""
    # pandas unpacks .gz, .zip and the like.
    with get_handle(Path(file), "rb", compression="infer", is_text=False) as opened:
        text = re.sub(r"\r+\n|\r", "\n", _decode(opened.handle.read(), notes))
    lines = io.StringIO(text.rstrip("\x1a")).readlines()
    if lines and re.fullmatch(r'"?sep=."?\W*', lines[0], re.IGNORECASE):
        lines[0] = "\n"
    separator = _find_separator([line for line in lines if line.strip()][:SAMPLE_ROWS])
    return _split(lines, separator), separator


def _decode(raw: bytes, notes: list[str]) -> str:
    if raw.startswith(_WORKBOOK_MARKS):
        raise ValueError("this is a workbook or an archive, not text; save the sheet as CSV")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    # Without a mark, UTF-16 shows in the zero byte of each digit and separator.
    for start, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if raw[start::2].count(0) > len(raw) / 4 > raw[1 - start :: 2].count(0):
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    # Western text has no long runs of accents, and none of the five bytes that its code page lacks.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", raw):
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8")
    notes.append(f"line {line} is not UTF-8, so the file was read as Windows-1252")
    return raw.decode("cp1252")


def _find_separator(lines: list[str]) -> str:
    """The separator that leaves the most numbers whole, and then the most rows of one length."""
    if not lines:
        raise ValueError("the file is empty")
    scores = {}
    for separator in _SEPARATORS:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        lengths = Counter(len(row) for row in rows if len(row) > 1)
        if lengths:
            cells = (tidy(cell) for row in rows if len(row) > 1 for cell in row)
            digits = sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))
            # A few notes with this character in them do not make a table.
            scores[separator] = lengths.total() > len(rows) / 2, digits, max(lengths.values())
    if not scores:
        raise ValueError("it has one column; separate columns by commas, semicolons or tabs")
    return max(scores, key=scores.__getitem__)


def _split(lines: list[str], separator: str) -> Rows:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, done = {}, 0
    try:
        for row in reader:
            if reader.line_num > done + 1:
                # A quote that is never closed would swallow the rows below it.
                spanned = lines[done : reader.line_num]
                next(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            if any(cells := [tidy(cell) for cell in row]):
                rows[done + 1] = cells
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {done + 1} has a quote that is not closed ({error})") from None
    if not rows:
        raise ValueError("the file is empty")
    return rows
