"""The bookkeeping of the paper's experiments: time limits, counts of work and options."""

import dataclasses
from pathlib import Path

import pandas as pd
import pytest

from acgdjax.problems import random_qcqp
from experiments.paper import size
from experiments.paper.reference import reference
from experiments.runner.config import load
from experiments.runner.schema import ConfigError, is_unused

CONFIGS = Path(__file__).parents[1] / "configs"


def test_a_cell_that_runs_out_of_time_says_so():
    config = size.Config(
        sizes=((4, 8),),
        alpha=0.0,
        accuracies=(1e-3,),
        methods=("APDB", "APDB last"),
        seeds=(0, 1),
        first_guess=1.0,
        time_limit=60.0,
        last_size_limits={"APDB": 1e-9},
    )
    rows = pd.DataFrame(cell | row for cell in size.cells(config) for row in size.run(config, cell))
    assert list(rows["outcome"]) == ["time limit", "reached", "reached"]
    assert "time limit of 1e-09 s after" in size.table(config, rows)
    # The call at the start, and one for each trial; none for watching the mean.
    assert list(rows["gradients"]) == list(1 + rows["matvecs"] // 2)

    # The first seed may overrun the limit, and no other is then begun.
    patient = dataclasses.replace(config, first_seed_limit=60.0)
    rows = size.run(patient, size.cells(patient)[0])
    assert [(row["seed"], row["outcome"]) for row in rows] == [(0, "reached")]


def test_a_misspelt_solver_option_gets_the_nearest_name(tmp_path):
    text = (CONFIGS / "paper_options.toml").read_text(encoding="utf-8")
    (tmp_path / "mine.toml").write_text(text.replace("best_bound", "best_bond"), encoding="utf-8")
    with pytest.raises(ConfigError, match=r"mine\.toml.*'best_bond'.*'best_bound'"):
        load(tmp_path / "mine.toml", quick=False)


def test_the_scale_multiplies_the_smoothness_and_keeps_the_solution():
    plain, scaled = (reference(random_qcqp(0, 8, 4, scale=scale)) for scale in (1, 50))
    assert scaled.smoothness == pytest.approx(50 * plain.smoothness, rel=1e-6)
    assert scaled.minimizer == pytest.approx(plain.minimizer, abs=1e-6)


def test_a_key_that_older_folders_lack_counts_only_when_it_is_set():
    _, config = load(CONFIGS / "scale_convex.toml", quick=False)
    assert not is_unused(config, "scale") and not is_unused(config, "seeds")
    assert is_unused(dataclasses.replace(config, scale=1.0), "scale")
