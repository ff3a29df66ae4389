"""The bookkeeping of the paper's experiments: time limits, counts of work and options."""

from pathlib import Path

import pandas as pd
import pytest

from experiments.paper import size
from experiments.runner.config import load
from experiments.runner.schema import ConfigError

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


def test_a_misspelt_solver_option_gets_the_nearest_name(tmp_path):
    text = (CONFIGS / "paper_options.toml").read_text(encoding="utf-8")
    (tmp_path / "mine.toml").write_text(text.replace("best_bound", "best_bond"), encoding="utf-8")
    with pytest.raises(ConfigError, match=r"mine\.toml.*'best_bond'.*'best_bound'"):
        load(tmp_path / "mine.toml", quick=False)
