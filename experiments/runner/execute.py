"""Run the cells of an experiment and write its results."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from experiments import registry
from experiments.runner import environment
from experiments.runner.journal import Journal


def execute(name: str, config: Any, folder: Path, fresh: bool = False) -> str:
    """Run what `folder` does not hold yet, write every output there, and return the table."""
    experiment = registry.find(name)
    settings = dataclasses.asdict(config)
    conditions = {"experiment": name, "config": settings, "versions": environment.versions()}
    seeds = {key: value for key, value in settings.items() if "seed" in key}
    folder.mkdir(parents=True, exist_ok=True)
    record = conditions | {"seeds": seeds, "machine": environment.machine()}
    (folder / "run.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    if fresh:
        (folder / "cells.jsonl").unlink(missing_ok=True)
    journal = Journal(folder / "cells.jsonl", conditions)

    cells = experiment.cells(config)
    try:
        _run_missing(experiment, config, cells, journal, folder.name)
    finally:
        rows = pd.DataFrame(journal.rows(cells))
        rows.to_csv(folder / "rows.csv", index=False)

    table = experiment.table(config, rows)
    (folder / "table.md").write_text(table, encoding="utf-8")
    for stem, figure in experiment.plots(config, rows).items():
        figure.savefig(folder / f"{stem}.png")
    return table


def _run_missing(
    experiment: registry.Experiment,
    config: Any,
    cells: Sequence[registry.Cell],
    journal: Journal,
    title: str,
) -> None:
    missing = [cell for cell in cells if cell not in journal]
    with tqdm(total=len(cells), initial=len(cells) - len(missing), desc=title, unit="cell") as bar:
        for cell in missing:
            bar.set_postfix(cell)
            journal.add(cell, experiment.run(config, cell))
            bar.update()
