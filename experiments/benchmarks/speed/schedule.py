"""Which measurements there are, and which of them earlier ones make pointless."""

import json
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path

from experiments import datasets
from experiments.benchmarks.isolation import isolated
from experiments.benchmarks.peers import OURS, PEERS
from experiments.benchmarks.speed import timing, unit_costs
from experiments.benchmarks.speed.config import Case, Config
from experiments.registry import Cell, Row

CACHED = "cached-first-call"
UNIT_COSTS = "unit-costs"
NOT_TRIED = "not tried"
NOT_REPEATED = "not repeated"

_FIRST_DIGITS = 5
_OPTIMA: dict[str, list[float]] = {}


def cells(config: Config) -> list[Cell]:
    plan: list[tuple[str, str, int]] = []
    for case in config.cases:
        likeliest_first = sorted(config.solvers, key=lambda name: name != case.reference)
        solvers = [OURS] if case.beside else likeliest_first
        plan += [(case.name, solver, seed) for seed in config.seeds for solver in solvers]
    plan += [(case.name, OURS, seed) for case in config.counted_cases for seed in config.seeds]
    extras = {CACHED: config.cached_case, UNIT_COSTS: config.profiled_case}
    plan += [(name, OURS, config.seeds[0]) for name, case in extras.items() if case]
    return [{"case": case, "solver": solver, "seed": seed} for case, solver, seed in plan]


def run(config: Config, cell: Cell, earlier: Sequence[Row] = ()) -> list[Row]:
    row = _measure(config, cell["case"], cell["solver"], cell["seed"], earlier)
    stopped = row.pop("stopped", None)
    # A peer that has passed keeps its time, even if a later trial of it ran out of time.
    return [row if row.get("outcome") == "ok" or not stopped else row | {"outcome": stopped}]


def _measure(config: Config, name: str, solver: str, seed: int, earlier: Sequence[Row]) -> Row:
    if name == UNIT_COSTS:
        return isolated(unit_costs.measure, config.case(config.profiled_case), seed)
    case = config.case(config.cached_case if name == CACHED else name)
    if reason := _reason_to_skip(config, case, solver, seed, earlier):
        return {"outcome": reason}
    optima = _optima(config, case, seed)
    if isinstance(optima, str):
        return {"outcome": "no reference", "error": optima}
    job = timing.Job(config, case, seed, optima)
    if name == CACHED:
        with tempfile.TemporaryDirectory() as folder:
            cache = {
                "JAX_ENABLE_COMPILATION_CACHE": "true",
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            isolated(timing.time_ours, job, **cache)
            return isolated(timing.time_ours, job, **cache)
    if solver == OURS:
        return isolated(timing.time_ours, job)
    passed = [row for row in earlier if row["solver"] == solver and row["outcome"] == "ok"]
    alike = [row for row in passed if row["case"] in (name, *case.harder_than)]
    digits = alike[-1]["digits"] if alike else _FIRST_DIGITS
    hopeless = config.repeat_within * _best_peer_seconds(earlier, name, seed)
    return isolated(timing.time_peer, job, solver, digits, hopeless)


def _reason_to_skip(
    config: Config, case: Case, solver: str, seed: int, earlier: Sequence[Row]
) -> str | None:
    if case.problem != "qcqp" and not datasets.has_data():
        return "no data"
    if solver == OURS:
        return None
    if case.uses_autodiff and PEERS[solver].takes == "conic":
        return "not applicable"
    if case.problem != "frontier" and PEERS[solver].takes == "program":
        return "not applicable"
    if not PEERS[solver].is_installed:
        return "not installed"
    first_seed = config.seeds[0]
    first = {
        row["case"]: row for row in earlier if (row["solver"], row["seed"]) == (solver, first_seed)
    }
    easier = [first[name]["outcome"] for name in case.harder_than if name in first]
    if {"time limit", "memory limit", NOT_TRIED} & set(easier):
        return NOT_TRIED
    if seed != first_seed and case.name in first:
        row = first[case.name]
        limit = config.repeat_within * _best_peer_seconds(earlier, case.name, first_seed)
        if row["outcome"] != "ok" or row["seconds"] > limit:
            return NOT_REPEATED
    return None


def _best_peer_seconds(rows: Sequence[Row], case: str, seed: int) -> float:
    passed = [
        row for row in rows if (row["case"], row["seed"], row["outcome"]) == (case, seed, "ok")
    ]
    return min((row["seconds"] for row in passed if row["solver"] != OURS), default=math.inf)


def _optima(config: Config, case: Case, seed: int) -> list[float] | str:
    """The optimum of each instance, or why there is none."""
    key = f"{case.identity(seed)}-{case.reference}"
    path = Path(config.references) / f"{key}.json"
    if config.references and path.exists():
        return json.loads(path.read_text())
    if key not in _OPTIMA:
        findings = isolated(timing.find_optima, config, case, seed)
        if "stopped" in findings:
            return str(findings.get("error", findings["stopped"]))
        _OPTIMA[key] = findings["optima"]
    if config.references:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(_OPTIMA[key]))
    return _OPTIMA[key]
