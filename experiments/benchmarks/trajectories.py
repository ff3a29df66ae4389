"""Nonlinear trajectories, beside IPOPT through CasADi and beside slsqp-jax.

Every answer is judged by the same functions. It counts if its solver reports success and it misses
no row or bound by more than `_MISS`.
"""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import acgdjax as ax
from experiments.benchmarks.isolation import Findings, isolated, limited, usable_cores
from experiments.benchmarks.speed.timing import median_seconds
from experiments.benchmarks.workloads import trajectories
from experiments.benchmarks.workloads.trajectories import TASKS, Task
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, Positive, Seed, Some

_MISS, _TOLERANCE, _MOST_STEPS = 1e-5, 1e-6, 3000

# Maps the starts to the states, the controls, the successes and the steps, each with a first axis.
Solve = Callable[[np.ndarray], tuple[Any, Any, Any, Any]]


@dataclass(frozen=True)
class Case:
    """With a `batch` of 1, each of the config's `singles` starts is solved alone."""

    task: trajectories.Name
    horizon: Count
    batch: Count = 1


@dataclass(frozen=True)
class Config:
    """Each pass over a case's starts has `time_limit` seconds."""

    cases: Some[Case]
    singles: Count = 8
    seed: Seed = 0
    time_limit: Positive = 120.0


def cells(config: Config) -> list[Cell]:
    present = [name for name, (module, _) in _SOLVERS.items() if importlib.util.find_spec(module)]
    return [vars(case) | {"solver": name} for case in config.cases for name in present]


def run(config: Config, cell: Cell) -> list[Row]:
    case = Case(cell["task"], cell["horizon"], cell["batch"])
    return [isolated(_measure, config, case, cell["solver"])]


def table(config: Config, rows: pd.DataFrame) -> str:
    titles = {
        "task": "Task",
        "horizon": "Horizon",
        "batch": "Batch",
        "solver": "Solver",
        "solved": "Solved",
        "steps": "Steps",
        "value": "Mean value",
        "first": "First pass, s",
        "ms": "Warm, ms a solve",
        "working_mb": "Working MB",
        "stopped": "Stopped",
    }
    return report.markdown(report.titled(rows, titles)) + (
        f"\nA batch of 1 is {config.singles} starts, solved one by one. IPOPT loops over a larger "
        "batch, and its time is divided by the number of cores.\n"
    )


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    canvas, (axes,) = report.figure()
    rows = rows.reindex(columns=["task", "solver", "horizon", "batch", "ms"]).dropna()
    single = rows[rows["batch"] == 1].set_index("horizon")
    for index, (names, own) in enumerate(single.groupby(["task", "solver"])):
        axes.loglog(own["ms"], label=", ".join(names), **report.style(index))
    axes.set(xlabel="horizon", ylabel="warm time, ms")
    axes.legend(frameon=False)
    return {"trajectories": canvas}


def _measure(config: Config, case: Case, solver: str) -> Iterator[Findings]:
    task, is_batch = TASKS[case.task], case.batch > 1
    starts = task.starts(case.batch if is_batch else config.singles, config.seed)
    with limited(config.time_limit) as elapsed:
        solve = _SOLVERS[solver][1](task, case.horizon, is_batch)
        states, controls, claims, steps = jax.block_until_ready(solve(starts))
        first = elapsed()
    solved = claims & (jax.vmap(functools.partial(_miss, task))(states, controls, starts) <= _MISS)
    yield {
        "solved": int(np.sum(solved)),
        "steps": float(np.mean(steps)),
        "value": float(jnp.mean(jax.vmap(task.effort)(controls), where=solved)),
        "first": first,
    }

    def seconds() -> float:
        with limited(config.time_limit) as elapsed:
            jax.block_until_ready(solve(starts))
            return elapsed()

    cores = usable_cores() if is_batch and solver == "IPOPT" else 1
    yield {"ms": 1e3 * median_seconds(seconds) / len(starts) / cores}
    if solver == "acgdjax" and not is_batch:
        compiled = _one_by_acgdjax(task, case.horizon).lower(starts[0]).compile()
        yield {"working_mb": compiled.memory_analysis().temp_size_in_bytes / 1e6}


def _miss(task: Task, states: Any, controls: Any, start: Any) -> Any:
    limits = task.limits(len(controls))
    misses = [jnp.abs(task.defects(states, controls, start)), -task.margins(states)]
    misses += [jnp.abs(states) - limits[0], jnp.abs(controls) - limits[1]]
    return jnp.max(ravel_pytree(misses)[0])


def _in_turn(one: Callable[[Any], Any]) -> Solve:
    return lambda starts: tuple(map(np.stack, zip(*map(one, starts), strict=True)))  # type: ignore


@functools.cache
def _one_by_acgdjax(task: Task, horizon: int) -> Any:
    def one(start: Any) -> tuple[Any, ...]:
        solution = trajectories.solve(task, horizon, start)
        return *solution.x, solution.success, solution.stats.steps

    return jax.jit(one)


def _by_acgdjax(task: Task, horizon: int, is_batch: bool) -> Solve:
    one = _one_by_acgdjax(task, horizon)
    return functools.partial(ax.sweep, one) if is_batch else _in_turn(one)


def _by_ipopt(task: Task, horizon: int, is_batch: bool) -> Solve:
    """CasADi gives the exact Jacobian and Hessian as sparse matrices, from scalar expressions."""
    import casadi

    limits = task.limits(horizon)
    states, controls = (casadi.SX.sym("z", *each.T.shape) for each in limits)
    start, goal = casadi.SX.sym("start", len(task.goal)), casadi.DM(task.goal)
    before, pushes, inner = map(casadi.vertsplit, (states[:, :-1], controls, states[:, 1:-1]))
    reached = casadi.horzcat(
        start, casadi.vertcat(*task.following(casadi, before, pushes, horizon))
    )
    defects = casadi.vec(casadi.horzcat(states - reached, states[:, -1] - goal))
    margins = casadi.vec(casadi.vertcat(*task.clearances(inner)))
    program = {
        "x": casadi.veccat(states, controls),
        "p": start,
        "f": task.duration / horizon * casadi.sumsqr(controls),
        "g": casadi.vertcat(defects, margins),
    }
    options: Any = {"tol": _TOLERANCE, "max_iter": _MOST_STEPS, "print_level": 0, "sb": "yes"}
    solver = casadi.nlpsol("ipopt", "ipopt", program, {"ipopt": options, "print_time": False})
    box = np.concatenate(limits, axis=None)
    upper = np.r_[np.zeros(defects.numel()), np.full(margins.numel(), np.inf)]

    def one(start: np.ndarray) -> tuple[Any, ...]:
        guess = np.concatenate(task.guess(start, horizon), axis=None)
        found = solver(x0=guess, p=start, lbx=-box, ubx=box, lbg=0, ubg=upper)
        halves, stats = np.split(found["x"].full().ravel(), [limits[0].size]), solver.stats()
        shaped = [half.reshape(like.shape) for half, like in zip(halves, limits, strict=True)]
        return *shaped, stats["success"], stats["iter_count"]

    return _in_turn(one)


def _by_slsqp_jax(task: Task, horizon: int, is_batch: bool) -> Solve:
    import optimistix
    from slsqp_jax import SLSQP, SLSQPConfig, ToleranceConfig

    defects: Any = task.defects
    box, unravel = ravel_pytree(task.limits(horizon))
    options: dict[str, Any] = {
        "eq_constraint_fn": lambda z, start: defects(*unravel(z), start).ravel(),
        "n_eq_constraints": (horizon + 2) * len(task.goal),
    }
    if rows := task.margins(unravel(box)[0]).size:
        options["ineq_constraint_fn"] = lambda z, _: task.margins(unravel(z)[0]).ravel()
        options["n_ineq_constraints"] = rows
    config = SLSQPConfig(tolerance=ToleranceConfig(rtol=_TOLERANCE, max_steps=_MOST_STEPS))
    solver = SLSQP(config=config, bounds=np.column_stack([-box, box]), **options)

    def one(start: Any) -> tuple[Any, ...]:
        found = optimistix.minimise(
            lambda z, _: (task.effort(unravel(z)[1]), None),
            solver,
            ravel_pytree(task.guess(start, horizon))[0],
            start,
            has_aux=True,
            max_steps=_MOST_STEPS,
            throw=False,
        )
        is_solved = found.result == optimistix.RESULTS.successful
        return *unravel(found.value), is_solved, found.stats["num_steps"]

    return functools.partial(ax.sweep, one) if is_batch else _in_turn(jax.jit(one))


# The module that each needs, and what prepares it.
_SOLVERS: dict[str, tuple[str, Callable[[Task, int, bool], Solve]]] = {
    "acgdjax": ("acgdjax", _by_acgdjax),
    "IPOPT": ("casadi", _by_ipopt),
    "slsqp-jax": ("slsqp_jax", _by_slsqp_jax),
}
