"""Large problems whose answers can be judged without another solver.

Two minimise a weighted squared distance to a target, which is placed so that a chosen point and
chosen multipliers satisfy the optimality conditions. The third is judged by its duality gap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.special import expit

import acgdjax as ax
from experiments import datasets
from experiments.benchmarks.workloads import correlated

SMOOTH_ROWS = 10
ENTRIES_PER_ROW = 5


class Planted(NamedTuple):
    """The arguments of `minimize`, and a NumPy judge of its `x`."""

    arguments: dict[str, Any]
    judge: Callable[[np.ndarray], datasets.Verdict]


class Data(NamedTuple):
    weights: Any
    target: Any
    slopes: Any = None
    bounds: Any = None


def smooth(n: int, seed: int) -> Planted:
    """Ten dense rows `sum(softplus(a_i * x)) <= b_i` in one plain function, half of them active."""
    rng = np.random.default_rng(seed)
    slopes, solution = rng.normal(size=(SMOOTH_ROWS, n)), rng.normal(size=n)
    active = np.arange(SMOOTH_ROWS) % 2 == 0

    # One row at a time, so that the solver and not the judge sets the peak memory.
    def levels(x: np.ndarray) -> np.ndarray:
        return np.array([np.logaddexp(0, slope * x).sum() for slope in slopes])

    def normal(row: int, x: np.ndarray) -> np.ndarray:
        return slopes[row] * expit(slopes[row] * x)

    bounds = levels(solution) * np.where(active, 1, 1.05)
    push = sum(rng.uniform(0.5, 1.5) * normal(row, solution) for row in range(0, SMOOTH_ROWS, 2))
    data = _pushed(rng, solution, push)._replace(slopes=slopes, bounds=bounds)

    def judge(x: np.ndarray) -> datasets.Verdict:
        value, optimum, excess = _objective(x, data), _objective(solution, data), levels(x) - bounds
        verdicts = [
            datasets.judge(value, optimum, x, excess[row], normal(row, x))
            for row in range(SMOOTH_ROWS)
        ]
        return datasets.Verdict(*np.max(verdicts, axis=0).tolist())

    return Planted(_arguments(data, _smooth_rows), judge)


def sparse_linear(n: int, seed: int) -> Planted:
    """n linear rows in n variables, with five entries each at random places; 30% are active."""
    rng = np.random.default_rng(seed)
    entries = n * ENTRIES_PER_ROW
    places = np.arange(entries) // ENTRIES_PER_ROW, rng.integers(n, size=entries)
    A = sparse.csr_array((rng.normal(size=entries), places), shape=(n, n))
    solution, active = rng.normal(size=n), rng.random(n) < 0.3
    upper = A @ solution + ~active * rng.uniform(0.1, 1, n)
    data = _pushed(rng, solution, (active * rng.uniform(0.5, 1.5, n)) @ A)

    def judge(x: np.ndarray) -> datasets.Verdict:
        return datasets.judge(_objective(x, data), _objective(solution, data), x, A @ x - upper, A)

    return Planted(_arguments(data, ax.Linear(A, upper=upper)), judge)


def text(n: int, seed: int) -> Planted:
    """The false-alarm limit on counts of n words, whose ridge makes it strongly convex."""
    problem = correlated.text(n, seed)
    *tables, limit = problem.data

    def loss(table: Any, sign: float, x: np.ndarray) -> tuple[float, np.ndarray]:
        counts = sparse.coo_array((table.data, tuple(np.asarray(table.indices).T)), table.shape)
        scores = sign * (counts @ x)
        return np.logaddexp(0, scores).mean(), sign * (expit(scores) @ counts) / scores.size

    def judge(x: np.ndarray) -> datasets.Verdict:
        (misses, slope), (alarms, normal) = loss(tables[0], -1, x), loss(tables[1], 1, x)
        value, slope = misses + correlated.RIDGE * (x @ x) / 2, slope + correlated.RIDGE * x
        multiplier = max(-(slope @ normal) / (normal @ normal), 0)
        force = slope + multiplier * normal
        bound = value + multiplier * (alarms - limit) - force @ force / (2 * correlated.RIDGE)
        return datasets.judge(value, bound, x, alarms - limit, normal)

    return Planted(problem.arguments(), judge)


def _pushed(rng: np.random.Generator, solution: np.ndarray, push: Any) -> Data:
    """An objective whose gradient at `solution` is `-push`."""
    weights = 10 ** rng.uniform(-0.5, 0.5, solution.size)
    return Data(weights, solution + push / weights)


def _arguments(data: Data, constraints: Any) -> dict[str, Any]:
    x0 = np.zeros_like(data.target)
    return {"objective": _objective, "x0": x0, "constraints": constraints, "args": (data,)}


def _objective(x: Any, data: Data) -> Any:
    return (data.weights * (x - data.target) ** 2).sum() / 2


def _smooth_rows(x: jax.Array, data: Data) -> jax.Array:
    return jax.nn.softplus(data.slopes * x).sum(axis=1) - data.bounds
