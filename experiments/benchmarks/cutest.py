"""Small nonconvex problems of CUTEst, as sif2jax states them, beside IPOPT and SLSQP.

Each solver gets exact derivatives and the problem's own start. A success is judged from outside. It
is false if it misses a row, or if SLSQP finds a lower feasible point in a small box around it.
"""

import importlib.util
import sys
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import acgdjax as ax
from experiments.benchmarks.autodiff import Autodiff
from experiments.benchmarks.instance import Derivatives, Instance, Traceable
from experiments.benchmarks.peers import slsqp
from experiments.benchmarks.peers.base import Answer
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Some

_PACKAGES = ["sif2jax", "sif2jax.cutest", "sif2jax.cutest._constrained_minimisation"]
_MOST_STEPS, _PEERS_TOLERANCE = 3000, 1e-8
# A miss or a fall counts beyond this, beside the size of the terms or of the value, or beside 1.
_ERROR = 1e-5
# The box reaches this share of each entry, or of 1, and is searched from this many random points.
_BOX, _SEARCHES = 1e-2, 3
# A point that refutes a success must be far more exactly feasible than the success is.
_EXACT = 1e-10


@dataclass(frozen=True)
class Config:
    """The solver was developed on the problems of `development`, and not on those `held_out`."""

    development: Some[str]
    held_out: tuple[str, ...] = ()


def cells(config: Config) -> list[Cell]:
    sets = {"development": config.development, "held out": config.held_out}
    return [{"set": kind, "problem": name} for kind, names in sets.items() for name in names]


def run(config: Config, cell: Cell) -> list[Row]:
    instance = load(cell["problem"])
    answers = {"acgdjax": _by_acgdjax(instance), "SLSQP": slsqp.prepare(instance)(_PEERS_TOLERANCE)}
    if importlib.util.find_spec("cyipopt"):
        from experiments.benchmarks.peers import ipopt

        answers["IPOPT"] = ipopt.prepare_exact(instance)(_PEERS_TOLERANCE)
    rows = [
        {
            "solver": name,
            "variables": instance.x0.size,
            "status": answer.status,
            "value": instance.derivatives.objective(answer.x)[0],
            "gradients": answer.gradient_calls,
            "false": answer.status == "SOLVED" and _is_false(instance, answer.x),
        }
        for name, answer in answers.items()
    ]
    jax.clear_caches()
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    rows = rows.assign(solved=(rows["status"] == "SOLVED") & ~rows["false"])
    theirs = rows["problem"].map(rows[rows["solver"] == "IPOPT"].set_index("problem")["value"])
    is_higher = rows["value"] > theirs + _ERROR * np.maximum(theirs.abs(), 1)
    rows = rows.assign(low=rows["solved"] & ~is_higher)
    # Some problems are unbounded or infeasible as sif2jax states them.
    by_ipopt = rows[rows["solver"] == "IPOPT"].set_index("problem")["status"] == "SOLVED"
    is_other = (rows["set"] == "held out") & rows["problem"].isin(by_ipopt.index[~by_ipopt])
    rows = rows.assign(set=rows["set"].mask(is_other, "held out, where IPOPT fails"))
    totals = rows.groupby(["set", "solver"], sort=False, as_index=False).agg(
        **{
            "Problems": ("problem", "size"),
            "Solved": ("solved", "sum"),
            "As low as IPOPT": ("low", "sum"),
            "False successes": ("false", "sum"),
            "Median gradients": ("gradients", "median"),
        }
    )
    missed = rows.assign(IPOPT=theirs)[(rows["solver"] == "acgdjax") & ~rows["low"]]
    details = missed[["problem", "status", "false", "value", "IPOPT"]]
    return report.markdown(totals) + "\nWhere acgdjax falls short:\n\n" + report.markdown(details)


def plots(config: Config, rows: pd.DataFrame) -> dict[str, Figure]:
    canvas, (axes,) = report.figure()
    solved = rows[(rows["status"] == "SOLVED") & ~rows["false"]]
    for index, (name, own) in enumerate(solved.groupby("solver")):
        counts, colour = np.sort(own["gradients"]), report.style(index)["color"]
        axes.step(counts, np.arange(counts.size) + 1, where="post", label=name, color=colour)
    axes.set(xscale="log", xlabel="gradient calls", ylabel="problems solved")
    axes.legend(frameon=False)
    return {"cutest": canvas}


def load(name: str) -> Instance:
    """sif2jax states equalities, and then inequalities that must be at least zero."""
    problem = _class_of(name)()
    x0 = np.asarray(problem.y0, float)
    counts = [ravel_pytree(part)[0].size for part in problem.constraint(jnp.asarray(x0))]
    lb, ub = (np.full(x0.shape, side, float) for side in problem.bounds or (-np.inf, np.inf))
    functions = Traceable(
        lambda x, _: jnp.reshape(problem.objective(x, problem.args), ()),
        lambda x, _: ravel_pytree(problem.constraint(x))[0],
        None,
    )
    upper = np.repeat([0, np.inf], counts)
    instance = Instance(x0, lb, ub, np.zeros_like(upper), upper, Derivatives(), functions)
    return replace(instance, derivatives=Autodiff(instance))


def _class_of(name: str) -> Any:
    """The packages above its module are entered but not run, since they build every problem."""
    for package in _PACKAGES:
        if package not in sys.modules:
            if (spec := importlib.util.find_spec(package)) is None:
                raise ModuleNotFoundError("This experiment needs sif2jax, from the peers extra.")
            sys.modules[package] = importlib.util.module_from_spec(spec)
    return getattr(importlib.import_module(f"{_PACKAGES[-1]}.{name.lower()}"), name)


def _by_acgdjax(instance: Instance) -> Answer:
    functions: Any = instance.traceable
    solution = ax.minimize(
        lambda x: functions.objective(x, None),
        instance.x0,
        ax.Nonlinear(lambda x: functions.rows(x, None), instance.lower, instance.upper),
        domain=ax.Box(instance.lb, instance.ub),
        convex=False,
        max_steps=_MOST_STEPS,
    )
    status = ax.Status(int(solution.status)).name
    return Answer(np.asarray(solution.x), status, int(solution.stats.gradient_calls))


def _is_false(instance: Instance, x: np.ndarray) -> bool:
    if _miss(instance, x) > _ERROR:
        return True
    value, reach = instance.derivatives.objective(x)[0], _BOX * np.maximum(np.abs(x), 1)
    x = np.clip(x, instance.lb, instance.ub)
    lb, ub = np.maximum(instance.lb, x - reach), np.minimum(instance.ub, x + reach)
    for start in np.random.default_rng(0).uniform(lb, ub, (_SEARCHES, x.size)):
        other = slsqp.prepare(replace(instance, x0=start, lb=lb, ub=ub))(_EXACT).x
        fall = value - instance.derivatives.objective(other)[0]
        if _miss(instance, other) <= _EXACT and fall > _ERROR * max(abs(value), 1):
            return True
    return False


def _miss(instance: Instance, x: np.ndarray) -> float:
    rows = instance.derivatives.rows(x)
    sizes = np.maximum(np.abs(np.nan_to_num(instance.derivatives.jacobian(x))) @ np.abs(x), 1)
    misses = np.abs(rows - rows.clip(instance.lower, instance.upper)) / sizes
    return float(np.max(np.nan_to_num(misses, nan=np.inf), initial=0))
