"""The public test sets, solved by the default solver and by its peers, and judged from outside."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import acgdjax as ax
from experiments import datasets
from experiments.benchmarks.isolation import Clock, Findings, isolated, limited
from experiments.benchmarks.peers import OURS, PEERS
from experiments.benchmarks.workloads import public
from experiments.registry import Cell, Row
from experiments.runner.report import figure, markdown, style
from experiments.runner.schema import Count, Positive, Some

_SMALL = 600
_SETUP_LIMIT = 120.0
_NO_DATA = "No problem was run. Set ACGDJAX_DATA to the folder of the public test sets.\n"


@dataclass(frozen=True)
class Config:
    """The experiment.

    Attributes:
        tol: The tolerance of the outside test, and of acgdjax.
        peer_tol: The tolerance of each peer.
        time_limit: Seconds for a solve. For acgdjax they include compilation.
        qplib_time_limit: The same for acgdjax on the problems of QPLIB.
        clock: "cpu" counts the seconds of every thread, and is little moved by other programs.
        largest: Leave out the problems whose n + m is larger.
    """

    solvers: Some[
        Literal["acgdjax", "slsqp", "ipopt", "ipopt-exact", "piqp", "clarabel", "scs", "auglag"]
    ]
    tol: Positive = 1e-6
    peer_tol: dict[str, Positive] = field(default_factory=dict)
    time_limit: Positive = 60.0
    qplib_time_limit: Positive = 300.0
    clock: Clock = "cpu"
    largest: Count = 1_000_000

    def __post_init__(self) -> None:
        if unknown := set(self.peer_tol) - set(PEERS):
            raise ValueError(f"'peer_tol' names {min(unknown)!r}, which is no peer")


def cells(config: Config) -> list[Cell]:
    if not datasets.has_data():
        return []
    problems = sorted(
        (size, collection, name)
        for collection in datasets.COLLECTIONS
        for name, size in datasets.program_sizes(collection).items()
        if size <= config.largest
    )
    return [
        {"solver": solver, "collection": collection, "problem": name, "size": size}
        for solver in config.solvers
        for size, collection, name in problems
    ]


def run(config: Config, cell: Cell) -> list[Row]:
    if cell["solver"] != OURS and not PEERS[cell["solver"]].is_installed:
        return [{"status": "not installed", "accurate": False}]
    row = isolated(_solve, config, cell)
    return [{"status": row.pop("stopped", None), "accurate": False} | row]


def _solve(config: Config, cell: Cell) -> Iterator[Findings]:
    program = datasets.load_program(cell["collection"], cell["problem"])
    findings = _ours(config, program) if cell["solver"] == OURS else _peer(config, cell, program)
    verdict = program.judge(findings.pop("x"))
    yield findings | verdict._asdict() | {"accurate": verdict.passes(config.tol)}


def _ours(config: Config, program: datasets.Program) -> Findings:
    arguments = program.arguments()
    limit = config.qplib_time_limit if program.name.startswith("QPLIB") else config.time_limit
    with limited(limit, config.clock) as elapsed:
        solution = jax.block_until_ready(ax.minimize(**arguments, tol=config.tol))
        seconds = elapsed()
    return {
        "x": solution.x,
        "status": ax.Status(int(solution.status)).name,
        "seconds": seconds,
        **{name: int(count) for name, count in vars(solution.stats).items()},
    }


def _peer(config: Config, cell: Cell, program: datasets.Program) -> Findings:
    prepare = PEERS[cell["solver"]].load()
    with threadpool_limits(1):
        with limited(_SETUP_LIMIT, config.clock):
            solve = prepare(public.instance(program))
        with limited(config.time_limit, config.clock) as elapsed:
            answer = solve(config.peer_tol.get(cell["solver"], config.tol))
            seconds = elapsed()
    # A solver's own figure leaves out CVXPY, but is wall time, which other programs can inflate.
    return answer._asdict() | {"seconds": min(seconds, answer.seconds or seconds)}


def table(config: Config, rows: pd.DataFrame) -> str:
    if rows.empty:
        return _NO_DATA
    longer = f" ({config.qplib_time_limit:g} s for {OURS} on QPLIB)"
    longer = longer if config.qplib_time_limit != config.time_limit else ""
    return (
        f"## Problems solved\n\n{markdown(_counts(rows))}\n"
        f"A problem is solved when the answer passes the outside test at tol = {config.tol:g} "
        f"within {config.time_limit:g} s of {config.clock} time{longer}, "
        f"whatever status comes with it. The time of {OURS} includes "
        "compilation. Every problem is feasible, so each INFEASIBLE is false.\n\n"
        f"## Problems that some solver does not report as solved, or gets wrong\n\n"
        f"{markdown(_troubles(rows))}"
    )


def _counts(rows: pd.DataFrame) -> pd.DataFrame:
    quadratic_programs = rows["collection"] == "maros_meszaros"
    qplib = rows["problem"].str.startswith("QPLIB")
    groups = {
        f"Maros-Mészáros, n + m ≤ {_SMALL}": quadratic_programs & (rows["size"] <= _SMALL),
        "Maros-Mészáros, all the smaller": quadratic_programs,
        "Maros-Mészáros, large": rows["collection"] == "maros_meszaros_large",
        "CUTEst QCQPs": (rows["collection"] == "qcqp") & ~qplib,
        "QPLIB": qplib,
    }
    lines = []
    for solver, own in rows.groupby("solver", sort=False):
        line = {"Solver": solver}
        for title, members in groups.items():
            accurate = own["accurate"][members]
            applies = accurate.empty or (own["status"][members] != "not applicable").any()
            line[title] = f"{accurate.sum()} of {len(accurate)}" if applies else "not applicable"
        claimed = own["status"] == "SOLVED"
        line["Solved under another status"] = (own["accurate"] & ~claimed).sum()
        line["False SOLVED"] = (claimed & ~own["accurate"]).sum()
        line["False INFEASIBLE"] = (own["status"] == "INFEASIBLE").sum()
        absent = (own["status"] == "not installed").all()
        lines.append(dict.fromkeys(line, "not installed") | {"Solver": solver} if absent else line)
    return pd.DataFrame(lines)


def _troubles(rows: pd.DataFrame) -> pd.DataFrame:
    def describe(row: pd.Series) -> str:
        if row["status"] == "SOLVED":
            return "solved" if row["accurate"] else "false SOLVED"
        return row["status"] + (", but accurate" if row["accurate"] else "")

    rows = rows[rows["status"] != "not installed"]
    words = rows.assign(words=[describe(row) for _, row in rows.iterrows()])
    grid = words.pivot(index=["size", "problem"], columns="solver", values="words")
    troubled = grid[(grid.notna() & (grid != "solved")).any(axis=1)]
    return troubled.reset_index().rename(columns={"size": "n + m", "problem": "Problem"})


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    """Dolan and Moré's performance profile, beside the share solved within each time."""
    if rows.empty or not rows["accurate"].any():
        return {}
    rows = rows[rows["status"] != "not installed"]
    timed = rows.assign(seconds=rows["seconds"].where(rows["accurate"]))
    seconds = timed.pivot(index="problem", columns="solver", values="seconds")
    canvas, panels = figure(1, 2, sharey=True)
    measures = {
        "time, as a multiple of the fastest solver's": seconds.div(seconds.min(axis=1), axis=0),
        f"seconds ({OURS}: with compilation)": seconds,
    }
    solvers = sorted(seconds.columns, key=lambda name: name != OURS)
    for axes, (label, measure) in zip(panels, measures.items(), strict=True):
        ends = measure.min(axis=None), 2 * measure.max(axis=None)
        for index, solver in enumerate(solvers):
            steps = np.sort(np.r_[measure[solver].dropna(), ends[1]])
            shares = np.r_[0 : len(steps), len(steps) - 1] / len(measure)
            colour = style(index)["color"]
            axes.step(np.r_[ends[0], steps], shares, where="post", label=solver, color=colour)
        axes.set(xscale="log", xlabel=label, ylim=(0, 1.02))
    panels[0].set_ylabel(f"share of the {len(seconds)} problems solved")
    panels[1].legend(frameon=False)
    return {"performance_profile": canvas}
