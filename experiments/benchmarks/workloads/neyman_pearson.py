"""A linear classifier on unscaled data: least loss on positives, with a cap on the negatives'."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.special import expit

import acgdjax as ax
from experiments import datasets
from experiments.benchmarks.instance import Derivatives, Instance, Traceable, remember_last
from experiments.benchmarks.workloads.base import Workload

CAP = 0.1
RIDGE = 1e-3


class Data(NamedTuple):
    """The features of each class, with a last column of ones."""

    positives: Any
    negatives: Any


def workload(name: str) -> Workload:
    """The problem on one of the public classification sets."""
    table = datasets.load_classification(name)
    return from_table(table.X, table.y)


def from_table(X: np.ndarray, y: np.ndarray) -> Workload:
    """The problem on any features, and labels of 0 or 1."""
    features = np.column_stack([X, np.ones(len(X))])
    data, n = Data(features[y == 1], features[y == 0]), features.shape[1]

    def prepare() -> Callable[[], ax.Solution]:
        x0, on_device = jax.device_put((np.zeros(n), data))
        solve = jax.jit(lambda x0, data: ax.minimize(objective, x0, rows, args=(data,)))
        return lambda: solve(x0, on_device)

    def conic(w: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        missed = cp.mean(cp.logistic(sparse.csr_array(-data.positives) @ w))
        alarms = cp.mean(cp.logistic(sparse.csr_array(data.negatives) @ w))
        return missed + RIDGE / 2 * cp.sum_squares(w), [alarms <= CAP]

    instance = Instance(
        x0=np.zeros(n),
        lb=np.full(n, -np.inf),
        ub=np.full(n, np.inf),
        lower=np.array([-np.inf]),
        upper=np.zeros(1),
        derivatives=_ByHand(data),
        traceable=Traceable(objective, rows, data),
        conic=conic,
    )
    return Workload([instance], prepare)


def objective(w: jax.Array, data: Data) -> jax.Array:
    return jax.nn.softplus(-(data.positives @ w)).mean() + RIDGE / 2 * w @ w


def rows(w: jax.Array, data: Data) -> jax.Array:
    return jax.nn.softplus(data.negatives @ w).mean(keepdims=True) - CAP


class _ByHand(Derivatives):
    def __init__(self, data: Data) -> None:
        self._data = data
        self._negative_scores = remember_last(lambda w: data.negatives @ w)

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        positives = self._data.positives
        scores = -(positives @ x)
        value = _mean_softplus(scores) + RIDGE / 2 * x @ x
        return value, RIDGE * x - expit(scores) @ positives / len(scores)

    def rows(self, x: np.ndarray) -> np.ndarray:
        return np.array([_mean_softplus(self._negative_scores(x)) - CAP])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        scores = self._negative_scores(x)
        return (expit(scores) @ self._data.negatives / len(scores))[None]

    def hessian(self, x: np.ndarray, weight: float, multipliers: np.ndarray) -> np.ndarray:
        total = weight * RIDGE * np.eye(x.size)
        for features, share in zip(self._data, [weight, *multipliers], strict=True):
            chances = expit(features @ x)
            total += features.T * (share * chances * (1 - chances) / len(features)) @ features
        return total


def _mean_softplus(scores: np.ndarray) -> float:
    """Written out, because these functions are vectorised and `logaddexp` is not."""
    return float(np.mean(np.maximum(scores, 0) + np.log1p(np.exp(-np.abs(scores)))))
