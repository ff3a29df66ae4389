"""Users' CSV files give the clean file's data, or an error that names the cell, column or row."""

import gzip

import numpy as np
import pandas as pd
import pytest

from experiments.__main__ import main
from experiments.applications.sources import read_classification
from experiments.tables import read_examples, read_returns

N = 24
RANDOM = np.random.default_rng(0)
LOANS = pd.DataFrame(
    {
        "city": RANDOM.choice(["Average", "Köln", "New York"], N),
        "income": RANDOM.uniform(900, 2e6, N).round(2),
        "amount": RANDOM.integers(1000, 20_000, N),
        "rate": RANDOM.normal(0.02, 0.05, N).round(4),
        "owner": RANDOM.choice([True, False], N),
        "children": ["0", "1", "2", "3+"] * (N // 4),
        "sex": RANDOM.choice(["Female", "Male"], N),
        "repaid": RANDOM.choice(["No", "Yes"], N),
    }
)
RETURNS = pd.DataFrame(RANDOM.normal(0, 0.03, (N, 3)).round(4), columns=["A", "DAY", "Nestlé"])
DATES = pd.date_range("2021-01-01", periods=N, freq="7D")
SERIALS = (DATES - pd.Timestamp("1899-12-30")).days
DATED = RETURNS.set_index(DATES.rename("Date")).reset_index()
CONTINENTAL = str.maketrans(",.", ".,")


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def spelled(frame, spell, names=("income", "amount", "rate")):
    return frame.assign(**{name: frame[name].map(spell) for name in names})


def with_cell(frame, name, text, row=3):
    """Row 3 is line 5."""
    changed = frame.astype({name: object})
    changed.loc[row, name] = text
    return changed


def with_line(text, position, line):
    lines = text.splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]])


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return save


LAYOUTS = {
    "clean": csv,
    "semicolons and decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "tabs": lambda f: csv(f, sep="\t"),
    "bars and spaces": lambda f: csv(f, sep="|").replace("|", " | "),
    "sep line": lambda f: "sep=;\n" + csv(f, sep=";"),
    "titles": lambda f: "Report, 2024\nBy: me, you\nRows;24\n\n" + csv(f, sep=";", decimal=","),
    "padded title": lambda f: "Report,,,\n,,,\n" + csv(f),
    "units": lambda f: with_line(csv(f), 1, ",$,-,%"),
    "footnotes": lambda f: csv(f) + "\nSource: a bank, in 2024\nAll rights reserved\n",
    "code fence": lambda f: f"```csv\n{csv(f)}```\n",
    "blank rows": lambda f: with_line(csv(f), 4, " \n,,,") + "\n,,,\n\n",
    "repeated header": lambda f: csv(f[:9]) + csv(f[9:]),
    "trailing separators": lambda f: csv(f).replace("\n", ",\r\n"),
    "total": lambda f: csv(f) + "Total,1.5,2.5,3.5\n",
    "subtotal": lambda f: with_line(csv(f), 9, "SUBTOTAL 2021:,1.5,2.5,3.5"),
    "index": lambda f: csv(f.set_axis(np.arange(N)[::-1] ** 2), index=True),
    "row names of R": lambda f: csv(f, index=True, index_label=False),
    "row counter": lambda f: csv(f.set_axis(range(1, N + 1)), index=True, index_label="n"),
    "identifiers": lambda f: csv(f.assign(CustomerID=np.arange(N) ** 2)),
    "names": lambda f: csv(f.assign(name=[f"P{i}" for i in range(N)])),
    "dates": lambda f: csv(f.assign(when=DATES.strftime("%d.%m.%Y"))),
    "serial dates": lambda f: csv(f.assign(Date=np.roll(SERIALS, 5))),
    "serial dates by another name": lambda f: csv(f.assign(when=SERIALS)),
    "compact dates": lambda f: csv(f.assign(Date=DATES.strftime("%Y%m%d"))),
    "empty column": lambda f: csv(f.assign(notes="")),
    "capital header": lambda f: csv(f.rename(columns=lambda name: f" {name.upper()} ")),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    **{
        encoding: lambda f, encoding=encoding: csv(f).encode(encoding)
        for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
    },
}
SPELLINGS = {
    "thousands": csv(spelled(LOANS, "{:,}".format)),
    "points": csv(spelled(LOANS, lambda x: f"{x:,}".translate(CONTINENTAL)), sep=";"),
    "spaces": csv(spelled(LOANS, lambda x: f"{x:,}".replace(",", "\u202f")), sep="\t"),
    "percent": csv(spelled(LOANS, "{:.2%}".format, ["rate"])),
    "one percent": csv(with_cell(LOANS, "rate", f"{LOANS.rate[3]:.2%}")),
    "accounts": csv(spelled(LOANS, lambda x: f"(${-x:,})" if x < 0 else f"${x:,}")),
    "euros": csv(spelled(LOANS, lambda x: f"{x} €".replace(".", ",").replace("-", "−")), sep=";"),
    "unit": csv(spelled(LOANS, "{} kg".format, ["amount"])),
    "label": csv(with_cell(LOANS, "repaid", LOANS.repaid[3].lower() + " ")),
    "a whole class": csv(LOANS.replace({"No": "no"})),
    "most of a group": csv(LOANS).replace("Female", "female", sum(LOANS.sex == "Female") * 2 // 3),
    "category": csv(with_cell(LOANS, "city", f" {LOANS.city[3].upper()}\xa0")),
    "booleans": csv(with_cell(LOANS, "owner", str(LOANS.owner[3]).upper())),
}


def assert_is_loans(file):
    X, y, groups, _ = read_classification(file, "repaid", "sex")
    features = pd.get_dummies(LOANS.drop(columns=["sex", "repaid"]), drop_first=True)
    np.testing.assert_array_equal(X, features.to_numpy(float))
    np.testing.assert_array_equal(y, LOANS.repaid == "Yes")
    np.testing.assert_array_equal(groups, LOANS.sex == "Male")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_clean_data(save, layout):
    name = "data.csv.gz" if layout == "gzip" else "data.csv"
    assert_is_loans(save(LAYOUTS[layout](LOANS), name))
    np.testing.assert_array_equal(read_returns(save(LAYOUTS[layout](DATED), name)).data, RETURNS)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_data(save, spelling):
    assert_is_loans(save(SPELLINGS[spelling]))


@pytest.mark.parametrize(
    "text",
    [
        csv(RETURNS.map(lambda x: f"{x:.2%}".replace(".", ",")), sep=";"),
        csv(RETURNS.set_axis(range(3), axis=1), index=True),
        "Returns\n" + csv(RETURNS.set_axis([7203, 6758, 9984], axis=1)),
        with_line(csv(DATED), 0, "Price,Close,Close,Close"),
        csv(RETURNS.assign(Year=2021, Month=np.arange(N) % 12 + 1)),
        csv(RETURNS.assign(t=np.arange(N) ** 2)),
        csv(RETURNS.assign(Total=RETURNS.sum(axis=1))),
    ],
    ids=["percent", "numbered", "tickers", "two headers", "periods", "gaps", "total column"],
)
def test_tables_of_returns(save, text):
    np.testing.assert_array_equal(read_returns(save(text)).data, RETURNS)


def test_labels_in_one_case_keep_their_sorted_order(save):
    text = csv(LOANS.replace({"No": "Spam", "Yes": "not spam"}))
    np.testing.assert_array_equal(
        read_classification(save(text), "repaid").y, LOANS.repaid == "Yes"
    )


@pytest.mark.parametrize("row", [0, 3, N - 1])
@pytest.mark.parametrize("cell", ["#VALUE!", "inf", "-Infinity", "", "-", "1e999", "0.1x", "0,5"])
def test_a_bad_cell_is_named(save, cell, row):
    with pytest.raises(ValueError, match=f"line {row + 2}, column 'rate'"):
        read_examples(save(csv(with_cell(LOANS, "rate", cell, row))), ["repaid"])
    with pytest.raises(ValueError, match=f"line {row + 2}, column 'A'"):
        read_returns(save(csv(with_cell(RETURNS, "A", cell, row))))


FAULTS = [
    (csv(with_cell(LOANS, "city", "#N/A")), "line 5, column 'city': '#N/A'"),
    (csv(with_cell(LOANS, "repaid", "Yse")), "line 5, column 'repaid': 'Yse'"),
    (csv(with_cell(LOANS.assign(children=1), "children", "l")), "line 5, column 'children'"),
    (csv(with_cell(spelled(LOANS, "${}".format), "rate", "€2")), r"line 5.*not in \$"),
    (csv(with_cell(spelled(LOANS, "{:.2%}".format), "rate", "45")), "line 5.*% sign"),
    (csv(spelled(LOANS, "{}k".format, ["amount"])), "line 2, column 'amount'.*scaled"),
    ("x;repaid\n1.234;No\n2.500;Yes\n", "line 2, column 'x'.*1.234 or 1234"),
    (csv(LOANS.assign(when=SERIALS + np.arange(N) ** 2)), "'when' looks like dates"),
    (with_line(csv(LOANS), 4, "Köln,1,234.5,7,0.1,True,0,Male,No"), "line 5 has more cells"),
    (with_line(csv(LOANS), 4, '"Köln,1.5,7,0.1,True,0,Male,No'), "line 5 has a quote"),
    (csv(LOANS.rename(columns={"repaid": "paid"})), "no column 'repaid'.*sex, paid"),
    (csv(LOANS.rename(columns={"sex": "repaid"})), "2 columns named 'repaid'"),
    (csv(LOANS.assign(repaid="Yes")), "'repaid' must hold 2 values, but holds 1"),
    (csv(LOANS.replace({"Köln": "Москва"})).encode("cp1251"), "not UTF-8"),
    (csv(LOANS[:0]), "no rows of data"),
    (b"PK\x03\x04", "workbook"),
    ("", "empty"),
]


@pytest.mark.parametrize(("content", "words"), FAULTS, ids=[words for _, words in FAULTS])
def test_faults_in_examples_are_named(save, content, words):
    with pytest.raises(ValueError, match=f"data.csv: .*{words}"):
        read_examples(save(content), ["repaid"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (csv(RETURNS) + csv(RETURNS.agg(["sum"]), header=False), "line 26 is the total"),
        (csv(RETURNS) + csv(RETURNS.agg(["mean"]).round(4), header=False), "line 26 is the total"),
        (csv(DATED) + "Yhteensä,1,2,3", "line 26, column 'Date'"),
        (with_line(csv(DATED), 1, "2020-12-25,,,"), "line 2, column 'A'"),
        (csv(RETURNS.assign(A="#REF!")), "line 2, column 'A'"),
        ("A,B\n0,1,0,2\n0,3,0,4\n0,5,0,1\n", "line 2 has more cells"),
        (csv(DATED, header=False), "needs a header"),
        (csv(DATED[["Date", "A"]]), "two numeric columns.*'Date' was left out"),
    ],
    ids=[
        "sum",
        "mean",
        "foreign total",
        "no returns",
        "all faults",
        "split",
        "no header",
        "one asset",
    ],
)
def test_faults_in_returns_are_named(save, text, words):
    with pytest.raises(ValueError, match=words):
        read_returns(save(text))


def test_an_experiment_prints_what_it_used_and_left_out(save, tmp_path, capsys):
    file = save("Loans\n" + csv(LOANS.assign(Date=SERIALS), sep=";", decimal=",") + "Total;1;2;3")
    config = f"experiment = 'fairness'\nlimits = [0.1]\nfile = '{file}'\nlabel = 'repaid'\n"
    assert main([save(config + "sensitive = 'sex'", "a.toml"), "--output", str(tmp_path)]) == 0
    printed = capsys.readouterr().err
    for words in [
        "used: city (3 categories), income, amount, rate, owner, children (4 categories), sex",
        "left out: Date (dates as numbers)",
        "line 1 (above the header): 'Loans'",
        "line 27 (a summary): 'Total'",
        "'Yes' is class 1",
    ]:
        assert printed.count(words) == 1


@pytest.mark.parametrize("spell", ["{:.2f}", "{:,}"])
def test_german_credit_as_a_continental_spreadsheet_saves_it(data_dir, save, spell):
    original = data_dir / "apps" / "german.csv"
    frame = pd.read_csv(original)
    copy = frame.map(lambda x: spell.format(x).translate(CONTINENTAL))
    for file in [str(original), save("German credit, 1994\n" + csv(copy, sep=";"))]:
        X, y, groups, _ = read_classification(file, "good_credit", "sex")
        np.testing.assert_array_equal(np.column_stack([X, groups, y]), frame)
