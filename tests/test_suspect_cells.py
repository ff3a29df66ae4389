"""Codes for missing values and repeated dates in a user's file get a note that names the cell."""

import numpy as np
import pandas as pd
import pytest

from experiments.applications import frontier
from experiments.tables import read_examples, read_returns

DAYS = pd.date_range("2020-01-01", periods=40)
MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS")
HOURS = pd.date_range("2020-01-01", periods=40, freq="6h")


def returns(scale=0.02, form="{:.4f}", **times):
    values = np.random.default_rng(0).normal(0, scale, (40, 3))
    assets = pd.DataFrame(values, columns=["A", "B", "C"]).map(form.format)
    labels = pd.DataFrame(times or {"date": DAYS.strftime("%Y-%m-%d")})
    return pd.concat([labels, assets], axis=1)


@pytest.fixture
def saved(tmp_path):
    def save(table, **options):
        table.to_csv(tmp_path / "own.csv", index=False, **options)
        return str(tmp_path / "own.csv")

    return save


CODES = "-99.99 -999 -999.0 -99.9900 -9999 -99 999 9999.99 -66 -88.0 -9.99E+02 -32768 -1e30"


@pytest.mark.parametrize("scale", [0.02, 5], ids=["fractions", "percent"])
@pytest.mark.parametrize("code", CODES.split())
def test_a_code_is_named_and_stays_in_the_data(code, scale, saved):
    table = returns(scale)
    table.loc[7, "B"] = code
    read = read_returns(saved(table))
    (note,) = read.notes
    assert note.startswith(f"line 9, column 'B': '{code}' may be a code")
    assert read.data.loc[9, "B"] == float(code)


@pytest.mark.parametrize(
    ("form", "code"), [("{:.2%}", "-99.99%"), ("{:.4f}", "-0.9999"), ("{:.4f}", "-9")]
)
@pytest.mark.parametrize("mark", ".,")
def test_a_code_in_other_units_and_with_either_decimal_mark(form, code, mark, saved):
    table = returns(form=form)
    table.loc[0, "C"] = code
    table = table.map(lambda text: text.replace(".", mark))
    (note,) = read_returns(saved(table, sep=";")).notes
    assert note.startswith("line 2, column 'C'")


def test_codes_that_fill_a_row_or_most_of_a_column(saved):
    table = returns(5)
    table.loc[3, ["A", "B"]] = table.loc[:35, "C"] = "-99.99"
    notes = read_returns(saved(table)).notes
    assert [note[:18] for note in notes] == [
        f"line {line}, column '{name}'" for line, name in [(5, "A"), (5, "B"), (2, "C")]
    ]
    assert "35 more" in notes[2]


@pytest.mark.parametrize(
    ("scale", "cell"),
    [(5, "-9.99"), (5, "9"), (5, "-61.2"), (0.02, "0.0099"), (0.02, "-0.55"), (150, "-99")],
)
def test_a_plausible_return_gets_no_note(scale, cell, saved):
    table = returns(scale)
    table.loc[7, "B"] = cell
    assert not read_returns(saved(table)).notes


def test_a_code_among_features(saved):
    table = pd.DataFrame(
        {"age": np.arange(40) % 9 + 60, "income": 1e4 * np.sin(np.arange(40)) ** 2}
    )
    table["label"] = np.arange(40) % 2
    table.loc[3, "age"], table.loc[5, "income"] = 99, -999
    (note,) = [note for note in read_examples(saved(table), ["label"]).notes if "code" in note]
    assert note.startswith("line 7, column 'income'")


TIMES = {
    "text": {"date": DAYS.strftime("%Y-%m-%d")},
    "words": {"when": DAYS.strftime("%d %b %Y")},
    "digits": {"": MONTHS.strftime("%Y%m")},
    "serials": {"t": np.arange(43831, 43871)},
    "beside an identifier": {"date": DAYS.strftime("%m/%d/%Y"), "id": np.arange(5000, 5040)},
    "year and month": {"year": MONTHS.year, "month": MONTHS.strftime("%B")},
    "date and clock": {"date": HOURS.strftime("%Y-%m-%d"), "at": HOURS.strftime("%H:%M")},
    "stamps": {"date": HOURS.strftime("%Y-%m-%dT%H:%M:%S")},
}


@pytest.mark.parametrize("name", TIMES)
def test_a_date_that_stands_twice_is_named_with_both_lines(name, saved):
    table, names = returns(**TIMES[name]), [each for each in TIMES[name] if each != "id"]
    assert not read_returns(saved(table)).notes
    table.loc[30, names] = table.loc[4, names]
    read = read_returns(saved(table))
    (note,) = read.notes
    assert note.startswith("line 32, column") and "date of line 6" in note
    assert len(read.data) == 40


@pytest.mark.parametrize("again", ["2020/1/5", "2020-01-05 00:00:00"])
def test_a_date_that_is_spelled_another_way(again, saved):
    table = returns()
    table.loc[5, "date"] = again
    (note,) = read_returns(saved(table)).notes
    assert f"line 7, column 'date': '{again}' repeats the date of line 6" in note


def test_the_frontier_prints_both_notes(saved, capsys):
    table = returns()
    table.loc[7, "B"] = "-99.99"
    frontier.cells(frontier.Config(points=3, file=saved(pd.concat([table, table[-1:]]))))
    printed = capsys.readouterr().err
    assert "line 9, column 'B'" in printed and "line 42, column 'date'" in printed
