"""The time and memory of a gradient through a solve, beside those of the solve alone."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import acgdjax as ax
from experiments.benchmarks.isolation import Findings, isolated, limited
from experiments.benchmarks.workloads import qcqp
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Positive, Seed, Some

_CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}
_RATIOS = {"vectors": "c, d and b", "all": "all data"}


@dataclass(frozen=True)
class Case:
    """A QCQP with m rows of rank k. `wide` has a diagonal objective, so that n can be large."""

    m: Count
    n: Count
    k: Count
    form: Literal["quadratic", "factors", "wide"]


@dataclass(frozen=True)
class Config:
    """`targets` says what the gradient is taken in: c, d and b, or the matrices too."""

    cases: Some[Case]
    targets: Some[Literal["vectors", "all"]] = ("vectors", "all")
    seeds: Some[Seed] = (0,)
    seconds: Positive = 2.0
    clock: Literal["wall", "cpu"] = "wall"
    time_limit: Positive = 900.0


def cells(config: Config) -> Sequence[Cell]:
    return [asdict(case) for case in config.cases]


def run(config: Config, cell: Cell) -> Sequence[Row]:
    findings = isolated(_measure, config, cell, OPENBLAS_NUM_THREADS="1")
    by_seed = {seed: findings.pop(str(seed), {}) for seed in config.seeds}
    return [{"seed": seed} | times | findings for seed, times in by_seed.items()]


def table(config: Config, rows: pd.DataFrame) -> str:
    return report.markdown(_summary(config, rows))


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    summary = _summary(config, rows)
    figure, (axes,) = report.figure()
    labels = [f"{m} × {n}" for m, n in zip(summary["m"], summary["n"], strict=True)]
    for index, target in enumerate(config.targets):
        name = _RATIOS[target]
        axes.plot(labels, summary[f"ratio, {name}"], ls="", label=name, **report.style(index))
    axes.set(xlabel="rows × variables", ylabel="time of solve and gradient / solve", ylim=(0, None))
    axes.legend(title="gradient in")
    return {"gradient_cost": figure}


def _summary(config: Config, rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(
        **{name: np.nan for name in ["solve", "miss", *config.targets] if name not in rows}
    )
    rows = rows.assign(
        ms=1e3 * rows["solve"], **{t: rows[t] / rows["solve"] for t in config.targets}
    )
    measures = {
        "solve, ms": ("ms", "median"),
        **{f"ratio, {_RATIOS[target]}": (target, "median") for target in config.targets},
        "difference from central differences": ("miss", "max"),
        "peak MB": ("peak_mb", "max"),
    }
    return rows.groupby(["form", "m", "n", "k"], sort=False).agg(**measures).reset_index()


def _measure(config: Config, cell: Cell) -> Iterator[Findings]:
    """The seeds share one process, because compiling takes longer than measuring."""
    functions = {"solve": _loss} | {target: _gradient_in(target) for target in config.targets}
    programs: dict[str, Any] = {}
    with limited(config.time_limit):
        for seed in config.seeds:
            data = jax.device_put(_draw({**cell, "seed": seed}))
            programs = programs or {
                name: jax.jit(function).lower(data, 1e-6).compile()
                for name, function in functions.items()
            }
            times = _median_times(programs, data, config)
            yield {str(seed): times}  # kept even if the check runs out of time
            gradient = programs[config.targets[0]](data, 1e-6)["c"]
            yield {str(seed): times | {"miss": _check(programs["solve"], data, gradient)}}


def _draw(cell: Cell) -> dict[str, Any]:
    m, n, k = cell["m"], cell["n"], cell["k"]
    if cell["form"] == "wide":
        rng = np.random.default_rng(cell["seed"])
        objective: dict[str, Any] = {"Q": rng.uniform(0.1, 10, n), "c": 3 * rng.normal(size=n)}
        factors = rng.normal(scale=n**-0.5, size=(m, k, n))
        return objective | {
            "B": factors,
            "d": rng.normal(size=(m, n)),
            "b": rng.uniform(0.5, 1.5, m),
        }
    data = qcqp.draw(m, n, k, cell["seed"])
    matrices = {"P": data.B.mT @ data.B} if cell["form"] == "quadratic" else {"B": data.B}
    return {"Q": data.Q, "c": data.c, "d": data.d, "b": data.b} | matrices


def _objective(x: jax.Array, Q: jax.Array, c: jax.Array) -> jax.Array:
    return x @ (Q @ x if Q.ndim == 2 else Q * x) / 2 + c @ x


def _loss(data: dict[str, jax.Array], tol: float) -> jax.Array:
    """A loss that depends on x, so that its gradient needs the linear solve."""
    form = ax.Quadratic if "P" in data else ax.Quadratic.from_factors
    solution = ax.minimize(
        _objective,
        jnp.zeros_like(data["c"]),
        form(data.get("P", data.get("B")), data["d"], -data["b"]),
        args=(data["Q"], data["c"]),
        domain=ax.Box(-qcqp.RADIUS, qcqp.RADIUS),
        tol=tol,
    )
    return jnp.where(solution.success, jnp.sum(jnp.sin(solution.x)), jnp.nan)


def _gradient_in(target: str) -> Callable[..., Any]:
    def gradient(data: dict[str, jax.Array], tol: float) -> dict[str, jax.Array]:
        chosen = data if target == "all" else {name: data[name] for name in "cdb"}
        return jax.grad(lambda chosen: _loss(data | chosen, tol))(chosen)

    return gradient


def _median_times(programs: Mapping[str, Any], data: Any, config: Config) -> Findings:
    """The programs take turns, so that a change in the machine's load meets all of them."""
    now, end = _CLOCKS[config.clock], time.perf_counter() + config.seconds
    times: dict[str, list[float]] = {name: [] for name in programs}
    while time.perf_counter() < end or len(times["solve"]) < 3:
        for name, program in programs.items():
            start = now()
            jax.block_until_ready(program(data, 1e-6))
            times[name].append(now() - start)
    return {name: float(np.median(each)) for name, each in times.items()}


def _check(loss: Any, data: dict[str, jax.Array], gradient: jax.Array) -> float:
    """The relative error of the slope along the gradient in c, against two tighter solves."""
    slope, length = jnp.linalg.norm(gradient), 1e-3
    ahead, behind = (
        loss(data | {"c": data["c"] + step * gradient / slope}, 1e-10) for step in (length, -length)
    )
    return float(abs((ahead - behind) / (2 * length) / slope - 1))
