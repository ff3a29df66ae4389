"""Run the cells of an experiment and write its results."""

import dataclasses
import inspect
import json
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from experiments import registry
from experiments.runner import environment
from experiments.runner.journal import Journal
from experiments.runner.schema import ConfigError, is_unused, suggest


def execute(
    name: str,
    config: Any,
    folder: Path,
    fresh: bool = False,
    only: Sequence[str] = (),
    again: bool = False,
) -> str:
    """Run what `folder` does not hold yet, write every output there, and return the table."""
    experiment = registry.find(name)
    settings = dataclasses.asdict(config)
    conditions = {"experiment": name, "config": settings, "versions": environment.versions()}
    in_force = {key: value for key, value in settings.items() if not is_unused(config, key)}
    seeds = {key: value for key, value in settings.items() if "seed" in key}
    folder.mkdir(parents=True, exist_ok=True)
    record = conditions | {"seeds": seeds, "machine": environment.machine()}
    record["versions"] = environment.versions(environment.RECORDED)
    (folder / "run.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    if fresh:
        (folder / "cells.jsonl").unlink(missing_ok=True)
    journal = Journal(folder / "cells.jsonl", conditions | {"config": in_force})

    cells = experiment.cells(config)
    chosen = _choose(cells, only)
    try:
        _run_missing(experiment, config, chosen, journal, folder.name, again)
    finally:
        rows = pd.DataFrame(journal.rows(cells))
        rows.to_csv(folder / "rows.csv", index=False)

    table = experiment.table(config, rows)
    (folder / "table.md").write_text(table, encoding="utf-8")
    for stem, figure in experiment.plots(config, rows).items():
        figure.savefig(folder / f"{stem}.png")
    return table


def _choose(cells: Sequence[registry.Cell], only: Sequence[str]) -> Sequence[registry.Cell]:
    """The cells that match every `KEY=A,B` in `only`."""
    for demand in only:
        key, _, patterns = demand.partition("=")
        keys = {name for cell in cells for name in cell}
        if key not in keys:
            raise ConfigError(f"--only cannot choose by {key!r}; {suggest(key, keys)}")
        values = {str(cell[key]) for cell in cells if key in cell}
        wanted = set()
        for pattern in patterns.split(","):
            matches = {value for value in values if fnmatchcase(value, pattern)}
            if not matches:
                raise ConfigError(f"no cell has {key}={pattern!r}; {suggest(pattern, values)}")
            wanted |= matches
        cells = [cell for cell in cells if str(cell.get(key)) in wanted]
    return cells


def _run_missing(
    experiment: registry.Experiment,
    config: Any,
    cells: Sequence[registry.Cell],
    journal: Journal,
    title: str,
    again: bool,
) -> None:
    missing = [cell for cell in cells if again or cell not in journal]
    looks_back = "earlier" in inspect.signature(experiment.run).parameters
    with tqdm(total=len(cells), initial=len(cells) - len(missing), desc=title, unit="cell") as bar:
        for cell in missing:
            bar.set_postfix(cell)
            extra = {"earlier": journal.rows(experiment.cells(config))} if looks_back else {}
            journal.add(cell, experiment.run(config, cell, **extra))
            bar.update()
