"""The timed problems, each typed in `jax.numpy` and in CVXPY on the same data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import acgdjax as ax
from experiments.kinks.workloads import Workload

# Each system's slowest mode decays at this rate.
_DECAY = 0.5


def inequalities(rng: np.random.Generator, count: int, order: int) -> Workload:
    """A linear cost over `I + x @ F ⪰ 0`, with dense F and twice as many variables as the order."""
    F = rng.normal(size=(count, 2 * order, order, order))
    F, roots = F + F.mT, rng.normal(size=(count, order, order))
    costs = np.einsum("bnij,bij->bn", F, roots @ roots.mT) / order  # so that there is a minimum

    def one(F: Array, cost: Array) -> ax.Solution:
        inequality = ax.Semidefinite(lambda x: jnp.eye(order) + jnp.tensordot(x, F, 1))
        return ax.minimize(lambda x: cost @ x, jnp.zeros(2 * order), inequality)

    def model(cp: Any, F: np.ndarray, cost: np.ndarray) -> Any:
        x = cp.Variable(2 * order)
        matrix = np.eye(order) + cp.reshape(x @ F.reshape(len(F), -1), (order, order), "C")
        return cp.Problem(cp.Minimize(cost @ x), [matrix >> 0])

    return _batch(one, model, F, costs)


def lyapunov(rng: np.random.Generator, count: int, order: int) -> Workload:
    """The least trace of a symmetric P with `A.T @ P + P @ A + I ⪯ 0`, for stable systems."""
    A, eye = rng.normal(size=(count, order, order)) / order**0.5, np.eye(order)
    A -= (np.linalg.eigvals(A).real.max(axis=1) + _DECAY)[:, None, None] * eye
    places = np.zeros((order, order), int)
    places[np.triu_indices(order)] = np.arange(order * (order + 1) // 2)
    places = np.maximum(places, places.T)

    def one(A: Array) -> ax.Solution:
        decays = ax.Semidefinite(lambda p: -(A.T @ p[places] + p[places] @ A + eye))
        return ax.minimize(lambda p: jnp.trace(p[places]), jnp.zeros(places.max() + 1), decays)

    def model(cp: Any, A: np.ndarray) -> Any:
        P = cp.Variable((order, order), symmetric=True)
        return cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A + eye << 0])

    return _batch(one, model, A)


def correlations(rng: np.random.Generator, order: int, samples: int) -> Workload:
    """The correlation matrix nearest to a sample one whose entries have been disturbed."""
    data = rng.normal(size=(order, 3)) @ rng.normal(size=(3, samples))
    noise = np.triu(rng.uniform(-0.3, 0.3, (order, order)), 1)
    A = np.corrcoef(data + rng.normal(size=data.shape)) + noise + noise.T

    def solve(A: Array) -> ax.Solution:
        unit = ax.Linear(jnp.diag, 1, 1)
        return ax.minimize(lambda X: jnp.sum((X - A) ** 2) / 2, A, unit, domain=ax.PSDCone())

    def models(cp: Any) -> list[Any]:
        X = cp.Variable((order, order), PSD=True)
        return [cp.Problem(cp.Minimize(cp.sum_squares(X - A) / 2), [cp.diag(X) == 1])]

    return Workload(solve, (A,), models, peer="SCS")


def _batch(one: Callable[..., ax.Solution], model: Callable[..., Any], *data: Any) -> Workload:
    return Workload(
        jax.vmap(one), data, lambda cp: [model(cp, *each) for each in zip(*data, strict=True)]
    )


WORKLOADS = {each.__name__: each for each in (inequalities, lyapunov, correlations)}
