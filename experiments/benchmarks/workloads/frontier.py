"""Points of a long-only efficient frontier: minimise x'Cx with a given return and sum(x) = 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import acgdjax as ax
from experiments import datasets
from experiments.benchmarks.instance import Derivatives, Instance, Traceable
from experiments.benchmarks.workloads.base import Workload

# In percent the variances are near 1, which suits the solvers whose tolerances are absolute.
_PERCENT = 100.0


class Data(NamedTuple):
    cov: Any
    mean: Any
    target: Any


def workload(number: int, count: int, seed: int) -> Workload:
    """`count` evenly spaced points of an OR-Library frontier; the seed shifts them."""
    market = datasets.load_portfolio(number)
    spacing = max(1, len(market.frontier_mean) // count)
    targets = market.frontier_mean[(seed + spacing // 2) % spacing :: spacing][:count]
    return from_market(_PERCENT**2 * market.cov, _PERCENT * market.mean, _PERCENT * targets)


def from_market(cov: np.ndarray, mean: np.ndarray, targets: np.ndarray) -> Workload:
    """One point for each target return. Every solve starts from equal weights."""
    start = np.full(mean.size, 1 / mean.size)

    def solve(target: jax.Array) -> ax.Solution:
        on_target = ax.Linear(mean, target, target)
        data = Data(cov, None, None)
        return ax.minimize(objective, start, on_target, args=(data,), domain=ax.Simplex())

    def prepare() -> Callable[[], ax.Solution]:
        on_device = jax.device_put(targets)
        return lambda: ax.sweep(solve, on_device)

    return Workload([_instance(Data(cov, mean, target), start) for target in targets], prepare)


def objective(x: Any, data: Data) -> Any:
    return x @ (data.cov @ x)


def rows(x: jax.Array, data: Data) -> jax.Array:
    return jax.numpy.stack([data.mean @ x - data.target, x.sum() - 1])


class _ByHand(Derivatives):
    def __init__(self, data: Data) -> None:
        self._cov = data.cov
        self._matrix = np.stack([data.mean, np.ones_like(data.mean)])
        self._levels = np.array([data.target, 1.0])

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        curved = self._cov @ x
        return x @ curved, 2 * curved

    def rows(self, x: np.ndarray) -> np.ndarray:
        return self._matrix @ x - self._levels

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._matrix

    def hessian(self, x: np.ndarray, weight: float, multipliers: np.ndarray) -> np.ndarray:
        return 2 * weight * self._cov


def _instance(data: Data, start: np.ndarray) -> Instance:
    def conic(x: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        variance = cp.quad_form(x, cp.psd_wrap(data.cov))
        return variance, [data.mean @ x == data.target, cp.sum(x) == 1]

    return Instance(
        x0=start,
        lb=np.zeros_like(start),
        ub=np.full_like(start, np.inf),
        lower=np.zeros(2),
        upper=np.zeros(2),
        derivatives=_ByHand(data),
        traceable=Traceable(objective, rows, data),
        conic=conic,
        program=_ByHand(data),
    )
