"""What `minimize` costs under a user's `jit`, beside a Newton loop with no safeguards."""

import functools
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from experiments.benchmarks.isolation import Clock, Findings, isolated, limited
from experiments.benchmarks.plain_newton import plain_newton
from experiments.benchmarks.workloads import qcqp
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Positive, Seed, Some

_CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}
_CALLS = {"first": "first call", "warm": "warm call"}
_FEWEST_TURNS = 3


@dataclass(frozen=True)
class Config:
    """A QCQP with m rows of rank k in n variables, and a box. A batch above 1 is under `vmap`.

    The compiler gets no flags, unless `keep_xla_flags` passes on those of the environment.
    """

    m: Count = 10
    n: Count = 20
    k: Count = 10
    forms: Some[Literal["quadratic", "function"]] = ("quadratic", "function")
    batches: Some[Count] = (1, 256)
    seeds: Some[Seed] = (0,)
    seconds: Positive = 1.0
    clock: Clock = "wall"
    time_limit: Positive = 300.0
    keep_xla_flags: bool = False


def cells(config: Config) -> Sequence[Cell]:
    return [
        {"form": form, "batch": batch, "seed": seed}
        for seed in config.seeds
        for form in config.forms
        for batch in config.batches
    ]


def run(config: Config, cell: Cell) -> Sequence[Row]:
    """Each first call has a process of its own, and the seed says which of the two goes first."""
    flags = {} if config.keep_xla_flags else {"XLA_FLAGS": ""}
    row: Row = {}
    for name in sorted(_SOLVERS, reverse=cell["seed"] % 2 == 1):
        row |= isolated(_measure, config, cell, name, OPENBLAS_NUM_THREADS="1", **flags)
    del row["peak_mb"]
    return [row]


def table(config: Config, rows: pd.DataFrame) -> str:
    finished = _finished(rows)
    times, sizes = [], []
    for (form, batch), group in finished.groupby(["form", "batch"], sort=False):
        case = {"form": form, "batch": batch}
        for call, label in _CALLS.items():
            ratios = _ratios(group, call)
            times.append(
                case
                | {"call": label}
                | {f"{name}, ms": 1e3 * group[f"{call}_{name}"].median() for name in _SOLVERS}
                | {"median ratio": ratios.median(), "least": ratios.min(), "most": ratios.max()}
            )
        sizes.append(
            case
            | {
                f"{part}, {name}": int(group[f"{part}_{name}"].max())
                for part in ("fusions", "loops")
                for name in _SOLVERS
            }
            | {"share solved": group["solved"].mean()}
            | {"largest difference in value": group["difference"].max(skipna=False)}
        )
    text = "\n".join(report.markdown(pd.DataFrame(lines)) for lines in (times, sizes) if lines)
    if len(stopped := rows.drop(finished.index)):
        columns = ["form", "batch", "seed", "stopped", "error"]
        text += "\nNot finished:\n\n" + report.markdown(stopped.filter(columns))
    return text


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    figure, (axes,) = report.figure()
    if len(rows := _finished(rows)):
        labels = rows["form"] + "\n× " + rows["batch"].astype(str)
        for index, (call, label) in enumerate(_CALLS.items()):
            axes.plot(labels, _ratios(rows, call), ls="", label=label, **report.style(index))
        axes.legend()
    axes.set(ylabel="time of minimize / plain Newton loop", ylim=(0, None))
    return {"overhead": figure}


def _finished(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["stopped"].isna()] if "stopped" in rows else rows


def _ratios(rows: pd.DataFrame, call: str) -> pd.Series:
    return rows[f"{call}_minimize"] / rows[f"{call}_plain"]


def _by_minimize(form: qcqp.Form, data: qcqp.Data) -> tuple[Any, ...]:
    solution = ax.minimize(**qcqp.arguments(form, data))
    return solution.x, solution.success


def _by_plain_newton(form: qcqp.Form, data: qcqp.Data) -> tuple[Any, ...]:
    def rows(x: jax.Array) -> jax.Array:
        curved = (
            qcqp.rows(x, data) if form == "function" else (data.P @ x / 2 + data.d) @ x - data.b
        )
        return jnp.concatenate([curved, x - qcqp.RADIUS, -qcqp.RADIUS - x])

    return (plain_newton(lambda x: qcqp.objective(x, data), rows, jnp.zeros_like(data.c)),)


_SOLVERS = {"minimize": _by_minimize, "plain": _by_plain_newton}


def _program(name: str, cell: Cell) -> Any:
    solve = functools.partial(_SOLVERS[name], cell["form"])
    return jax.jit(solve if cell["batch"] == 1 else jax.vmap(solve))


def _measure(config: Config, cell: Cell, name: str) -> Iterator[Findings]:
    """The process of `minimize` goes on to the warm calls, so that it is compiled only once."""
    batch = [
        qcqp.in_form(cell["form"], qcqp.draw(config.m, config.n, config.k, cell["seed"], index))
        for index in range(cell["batch"])
    ]
    stacked = batch[0] if len(batch) == 1 else jax.tree.map(lambda *parts: np.stack(parts), *batch)
    data = jax.block_until_ready(jax.device_put(stacked))
    now = _CLOCKS[config.clock]

    def seconds(program: Callable[..., Any]) -> float:
        start = now()
        jax.block_until_ready(program(data))
        return now() - start

    with limited(config.time_limit):
        program = _program(name, cell)
        yield {f"first_{name}": seconds(program)}
        text = program.lower(data).compile().as_text()
        for part, operation in {"fusions": "fusion", "loops": "while"}.items():
            yield {f"{part}_{name}": len(re.findall(rf" {operation}\(", text))}
        if name == "plain":
            return
        plain = _program("plain", cell)
        yield _agreement(batch, *program(data), *plain(data))
        # The two take turns, so that a change in the machine's load meets both.
        turns, end = list[tuple[float, float]](), time.perf_counter() + config.seconds
        while time.perf_counter() < end or len(turns) < _FEWEST_TURNS:
            turns.append((seconds(program), seconds(plain)))
        yield dict(zip(("warm_minimize", "warm_plain"), np.median(turns, 0).tolist(), strict=True))


def _agreement(batch: Sequence[qcqp.Data], x: Any, solved: Any, plain_x: Any) -> Findings:
    """Times compare only if both found the same optimum."""
    ours, plain = (
        np.array(list(map(qcqp.objective, np.atleast_2d(points), batch))) for points in (x, plain_x)
    )
    difference = np.max(np.abs(ours - plain) / np.maximum(1, np.abs(plain)))
    return {"solved": float(np.mean(np.asarray(solved))), "difference": float(difference)}
