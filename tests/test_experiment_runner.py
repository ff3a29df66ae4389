"""The runner, on a toy experiment: this module."""

import json
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import pandas as pd
import pytest

from experiments import registry
from experiments.__main__ import main
from experiments.runner import report
from experiments.runner.schema import Count, Positive, Seed, Some

TEXT = """# Größen
experiment = "toy"
seeds = [1, 2, 3]
scale = 2
shape = [2, 3]

[quick]
seeds = [7]
"""
measured = []
interrupt_at = set()


@dataclass(frozen=True)
class Config:
    seeds: Some[Seed]
    scale: Positive
    shape: tuple[Count, Count]
    method: Literal["exact", "sliding"] = "exact"


def cells(config):
    return [{"seed": seed} for seed in config.seeds]


def run(config, cell):
    if cell["seed"] in interrupt_at:
        raise KeyboardInterrupt
    measured.append(cell["seed"])
    return [{"result": jnp.asarray(config.scale) * cell["seed"], "missing": float("nan")}]


def table(config, rows):
    return report.markdown(rows)


def plots(config, rows):
    return {}


@pytest.fixture
def launch(tmp_path, monkeypatch):
    monkeypatch.setitem(registry.MODULES, "toy", __name__)
    measured.clear()
    interrupt_at.clear()

    def launch(text=TEXT, *options, encoding="utf-8"):
        (tmp_path / "toy.toml").write_bytes(text.encode(encoding))
        return main([str(tmp_path / "toy.toml"), "--output", str(tmp_path), *options])

    return launch


def results(folder):
    return list(pd.read_csv(folder / "rows.csv")["result"])


def test_outputs(launch, tmp_path):
    assert launch() == 0
    assert results(tmp_path) == [2, 4, 6]
    assert "| 3 | 6 | – |" in (tmp_path / "table.md").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "run.json").read_text())["seeds"] == {"seeds": [1, 2, 3]}
    assert launch(TEXT, "--quick") == 0
    assert results(tmp_path) == [14]


def test_an_interrupted_run_resumes(launch, tmp_path):
    interrupt_at.add(3)
    assert launch() == 130
    assert results(tmp_path) == [2, 4]
    with (tmp_path / "cells.jsonl").open("a") as journal:
        journal.write('\n{"conditions": "cut sho')
    interrupt_at.clear()
    assert launch() == launch() == 0
    assert measured == [1, 2, 3]
    assert results(tmp_path) == [2, 4, 6]


def test_rows_of_other_settings_are_not_reused(launch, tmp_path):
    launch()
    launch(TEXT.replace("scale = 2", "scale = 3"))
    assert results(tmp_path) == [3, 6, 9]
    launch(TEXT, "--fresh")
    assert measured == [1, 2, 3] * 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_files_load(launch, tmp_path, encoding):
    assert launch(TEXT.replace("\n", "\r\n"), encoding=encoding) == 0
    assert results(tmp_path) == [2, 4, 6]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("seeds = [1,", "sedes = [1,", ["'sedes'", "'seeds'"]),
        ("seeds = [7]", "seed = [7]", ["'quick.seed'", "'seeds'"]),
        ("[quick]", "[quik]", ["'quik'", "'quick'"]),
        ("experiment =", "experimnt =", ["'experimnt'", "'experiment'"]),
        ('"toy"', '"toi"', ["'experiment'", "'toy'"]),
        ("scale = 2", 'scale = "2"', ["'scale'", "a number"]),
        ("scale = 2", "scale = true", ["'scale'", "a number"]),
        ("scale = 2", "scale = nan", ["'scale'", "positive"]),
        ("scale = 2", "scale = 2,5", ["scale", "line 4"]),
        ("scale = 2", "", ["'scale'", "missing"]),
        ("scale = 2", 'scale = 2\nmethod = "slide"', ["'method'", "'sliding'"]),
        ("[1, 2, 3]", "[1, 2.5]", ["'seeds[1]'", "an integer"]),
        ("[1, 2, 3]", "[]", ["'seeds'", "at least one"]),
        ("shape = [2, 3]", "shape = [2]", ["'shape'", "2 entries"]),
    ],
)
def test_a_mistake_gets_one_line(launch, capsys, old, new, words):
    assert launch(TEXT.replace(old, new)) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert all(word in line for word in ["toy.toml", *words]), line
    assert not measured


def test_unreadable_files_get_one_line(launch, tmp_path, capsys):
    assert launch(encoding="cp1252") == 2
    assert "line 1 is not UTF-8" in capsys.readouterr().err
    assert main([str(tmp_path / "toi.toml")]) == 2
    assert "'toy.toml'" in capsys.readouterr().err


def test_chosen_cells_run_alone_and_again(launch, tmp_path):
    assert launch(TEXT, "--only", "seed=1,3") == 0
    assert results(tmp_path) == [2, 6]
    assert launch(TEXT, "--only", "seed=[23]", "--again") == 0
    assert measured == [1, 3, 2, 3]
    assert results(tmp_path) == [2, 4, 6]


@pytest.mark.parametrize(("choice", "nearest"), [("sede=1", "'seed'"), ("seed=22", "'2'")])
def test_a_choice_of_no_cell_gets_one_line(launch, capsys, choice, nearest):
    assert launch(TEXT, "--only", choice) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert nearest in line and not measured
