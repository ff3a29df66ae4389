"""The quick form of every config runs and writes all of its outputs."""

import importlib.util
import json
from pathlib import Path

import pandas as pd
import pytest

from experiments.__main__ import main

# test_benchmarks.py runs these, and checks their rows too.
BENCHMARKS = ("reliability", "scaling", "speed")
FOLDER = Path(__file__).parents[1] / "configs"
CONFIGS = [path for path in sorted(FOLDER.glob("*.toml")) if path.stem not in BENCHMARKS]


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_quick_form(config, tmp_path):
    if config.stem == "cutest" and not importlib.util.find_spec("sif2jax"):
        pytest.skip("sif2jax, from the peers extra, is not installed")
    assert main([str(config), "--quick", "--output", str(tmp_path)]) == 0
    assert len(pd.read_csv(tmp_path / "rows.csv")) > 0
    assert "| --- |" in (tmp_path / "table.md").read_text(encoding="utf-8")
    plots = list(tmp_path.glob("*.png"))
    assert plots and all(plot.read_bytes().startswith(b"\x89PNG") for plot in plots)
    assert "jax" in json.loads((tmp_path / "run.json").read_text())["versions"]
