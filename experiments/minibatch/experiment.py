"""`ax.optax.constrained` with its defaults, beside rivals that are tuned for each task."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from experiments import datasets
from experiments.minibatch import tasks, training
from experiments.minibatch.summary import plots, table
from experiments.minibatch.tasks import Examples, Layers, Task
from experiments.registry import Cell, Row
from experiments.runner.schema import Count, Positive, Seed, Some

__all__ = ["Config", "cells", "plots", "run", "table"]

HELD_OUT_SHARE = 0.2
FINAL_SHARE_OF_RATE = 0.01
NUM_RECORDS = 50  # the points of a curve


@dataclass(frozen=True)
class Config:
    """Without `ACGDJAX_DATA`, the tasks that need it are left out. The first task is drawn."""

    tasks: Some[tasks.Name]
    seeds: Some[Seed]
    units: Some[Positive]
    ascent_rates: Some[Positive]
    augmented_rates: Some[Positive]
    penalties: Some[Positive]
    steps: Count
    learning_rate: Positive
    width: Count
    timed_widths: Some[Count]
    timed_steps: Count
    repeats: Count

    def __post_init__(self) -> None:
        if self.steps % NUM_RECORDS:
            raise ValueError(f"'steps' must be a multiple of {NUM_RECORDS}, but is {self.steps}")


def cells(config: Config) -> Sequence[Cell]:
    names = [name for name in config.tasks if datasets.has_data() or name not in tasks.NEEDS_DATA]
    parts = itertools.product(names, ["constrained", "rivals", "time"])
    return [{"task": name, "part": part} for name, part in parts] + [
        {"task": name, "part": "curve"} for name in names[:1]
    ]


def run(config: Config, cell: Cell) -> Sequence[Row]:
    # Networks are trained in float32, and optax's Adam needs the standard promotion.
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        if cell["part"] == "time":
            return [_time(config, cell["task"], width) for width in config.timed_widths]
        task = tasks.load(cell["task"], config.width)
        parts = {"constrained": _constrained, "rivals": _rivals, "curve": _curve}
        return parts[cell["part"]](config, task)


def _constrained(config: Config, task: Task) -> list[Row]:
    measure = _trainer(config, task, lambda adam, unit: training.constrained(task, adam, unit))
    return [
        {"method": "constrained", "unit": unit, **measure(seed, unit)[-1]}
        for unit, seed in itertools.product(config.units, config.seeds)
    ]


def _rivals(config: Config, task: Task) -> list[Row]:
    measure = _trainer(config, task, lambda *given: training.augmented_lagrangian(task, *given))
    settings = [
        *itertools.product(config.ascent_rates, [0.0]),
        *itertools.product(config.augmented_rates, config.penalties),
    ]
    return [
        {"method": "augmented Lagrangian" if penalty else "descent-ascent"}
        | {"rate": rate, "penalty": penalty, **measure(seed, rate, penalty)[-1]}
        for (rate, penalty), seed in itertools.product(settings, config.seeds)
    ]


def _curve(config: Config, task: Task) -> list[Row]:
    methods: dict[str, Callable[..., training.Method]] = {
        "constrained": lambda adam: training.constrained(task, adam),
        "unconstrained": lambda adam: training.unconstrained(task, adam),
    }
    return [
        {"method": name, **row}
        for name, method in methods.items()
        for row in _trainer(config, task, method, NUM_RECORDS)(config.seeds[0])
    ]


def _trainer(
    config: Config, task: Task, method: Callable[..., training.Method], num_records: int = 1
) -> Callable[..., list[Row]]:
    """A function of a seed and the method's settings, which gives a row for each record."""

    @jax.jit
    def measure(parts: dict[str, Examples], seed: Array, *settings: Array) -> dict[str, Array]:
        def judge(params: Layers) -> dict[str, Array]:
            found: dict[str, Array] = {}
            for name, data in parts.items():
                loss, worst = task.judge(params, data)
                found |= {f"{name} loss": loss, f"{name} row": worst}
            return found

        chosen = method(_adam(config), *settings)
        records = training.train(task, chosen, parts["training"], config.steps, seed, num_records)
        return jax.lax.map(judge, records)

    def rows(seed: int, *settings: float) -> list[Row]:
        found = jax.device_get(measure(parts, np.uint32(seed), *settings))
        return [
            {"seed": seed, "step": (index + 1) * config.steps // num_records}
            | {name: values[index] for name, values in found.items()}
            for index in range(num_records)
        ]

    parts = _split(task)
    return rows


def _time(config: Config, name: tasks.Name, width: int) -> Row:
    """The median time of a step over that without limits, taken in turns on prepared batches."""
    task, adam = tasks.load(name, width), _adam(config)
    methods = {
        "unconstrained": training.unconstrained(task, adam),
        "one pass": training.constrained(task, adam),
        "two passes": training.constrained(task, adam, one_pass=False),
    }
    shape = config.timed_steps, task.batch_size
    chosen = np.random.default_rng(0).integers(len(task.data[0]), size=shape)
    batches = tuple(jnp.asarray(column[chosen]) for column in task.data)
    draws = batches, jax.random.split(jax.random.key(0), config.timed_steps)

    def timer(method: training.Method) -> Callable[[], float]:
        def step(pair: training.Pair, draw: Any) -> tuple[training.Pair, None]:
            return training.advance(task, method, pair, *draw), None

        def seconds() -> float:
            start = time.perf_counter()
            jax.block_until_ready(loop(pair, draws))
            return time.perf_counter() - start

        loop = jax.jit(lambda pair, draws: jax.lax.scan(step, pair, draws)[0])
        params = task.start(jax.random.key(0))
        pair = jax.block_until_ready(loop((params, method.init(params)), draws))
        return seconds

    timers = [timer(method) for method in methods.values()]
    times = np.array([[seconds() for seconds in timers] for _ in range(config.repeats)])
    ratios = dict(zip(methods, np.median(times / times[:, :1], axis=0), strict=True))
    return {"width": width, "seconds": np.median(times[:, 0]) / config.timed_steps, **ratios}


def _split(task: Task) -> dict[str, Examples]:
    order = np.random.default_rng(0).permutation(len(task.data[0]))
    parts = np.split(order, [int((1 - HELD_OUT_SHARE) * len(order))])
    return {
        name: tuple(jnp.asarray(column[chosen]) for column in task.data)
        for name, chosen in zip(["training", "held-out"], parts, strict=True)
    }


def _adam(config: Config) -> optax.GradientTransformation:
    schedule = optax.cosine_decay_schedule(config.learning_rate, config.steps, FINAL_SHARE_OF_RATE)
    return optax.adam(schedule)
