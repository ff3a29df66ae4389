"""The timed problems, each typed in `jax.numpy` and in CVXPY on the same data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import signal

import acgdjax as ax

_TAIL, _TV_WEIGHT, _CONE_HEIGHT = 0.05, 0.1, 5
# The trend turns once in this many points. The mass has this long, against this much drag.
_SEGMENT, _HORIZON, _DRAG = 200, 30, 0.05


class Workload(NamedTuple):
    """`solve(*data)` gives a `Solution` or a batch of them, and `models(cvxpy)` the same problems.

    CVXPY is passed in, so that it adds nothing to the memory of our own process.
    """

    solve: Callable[..., ax.Solution]
    data: tuple[Any, ...]
    models: Callable[[Any], list[Any]]
    tol: float = 1e-6
    peer: str = "CLARABEL"


def absolute_error(rng: np.random.Generator, rows: int, columns: int) -> Workload:
    """A linear fit to responses with heavy tails."""
    A = rng.normal(size=(rows, columns))
    b = A @ rng.normal(size=columns) + rng.standard_t(2, rows)

    def solve(A: Array, b: Array) -> ax.Solution:
        return ax.minimize(lambda x: jnp.abs(A @ x - b).mean(), jnp.zeros(columns))

    def models(cp: Any) -> list[Any]:
        return [cp.Problem(cp.Minimize(cp.norm1(A @ cp.Variable(columns) - b) / rows))]

    return Workload(solve, (A, b), models)


def cvar(rng: np.random.Generator, scenarios: int, assets: int) -> Workload:
    """The best mean return, in percent, with a tail loss no worse than that of equal weights."""
    factors = rng.standard_t(4, (scenarios, 5)) @ rng.normal(0.3, 0.3, (5, assets))
    returns = rng.uniform(0, 0.3, assets) + factors + rng.standard_t(4, (scenarios, assets))
    limit = -np.sort(returns.mean(axis=1))[: round(_TAIL * scenarios)].mean()

    def solve(returns: Array) -> ax.Solution:
        def tail_loss(x: tuple[Array, Array]) -> Array:
            return x[1] + jax.nn.relu(-returns @ x[0] - x[1]).mean() / _TAIL - limit

        mean, start = returns.mean(axis=0), (jnp.full(assets, 1 / assets), 0.0)
        return ax.minimize(lambda x: -mean @ x[0], start, tail_loss, domain=(ax.Simplex(), None))

    def models(cp: Any) -> list[Any]:
        w, level = cp.Variable(assets), cp.Variable()
        tail_loss = level + cp.mean(cp.pos(-returns @ w - level)) / _TAIL
        rows = [w >= 0, cp.sum(w) == 1, tail_loss <= limit]
        return [cp.Problem(cp.Minimize(-returns.mean(axis=0) @ w), rows)]

    return Workload(solve, (returns,), models)


def cones(rng: np.random.Generator, batch: int, n: int) -> Workload:
    """Linear costs under n / 2 second-order cones, which leave room around the origin."""
    m = n // 2
    A, b = rng.normal(size=(batch, m, _CONE_HEIGHT, n)), rng.normal(size=(batch, m, _CONE_HEIGHT))
    c, cost = rng.normal(size=(batch, m, n)) / 2, rng.normal(size=(batch, n))
    d = np.linalg.norm(b, axis=2) + 1

    def solve(A: Array, b: Array, c: Array, d: Array, cost: Array) -> ax.Solution:
        def rows(x: Array) -> Array:
            return jnp.linalg.norm(A @ x + b, axis=1) - c @ x - d

        return ax.minimize(lambda x: cost @ x, jnp.zeros(n), rows)

    def model(cp: Any, i: int) -> Any:
        x = cp.Variable(n)
        rows = [cp.SOC(c[i, j] @ x + d[i, j], A[i, j] @ x + b[i, j]) for j in range(m)]
        return cp.Problem(cp.Minimize(cost[i] @ x), rows)

    return Workload(
        jax.vmap(solve), (A, b, c, d, cost), lambda cp: [model(cp, i) for i in range(batch)]
    )


def total_variation(rng: np.random.Generator, height: int, width: int) -> Workload:
    """Denoise a picture of a disc, a square and a ramp, by isotropic total variation."""
    v, h = np.meshgrid(np.linspace(0, 1, height), np.linspace(0, 1, width), indexing="ij")
    disc, square = np.hypot(v - 0.35, h - 0.35) < 0.2, (abs(v - 0.7) < 0.15) & (abs(h - 0.65) < 0.2)
    noisy = 0.3 * h + 0.6 * disc + 0.4 * square + 0.1 * rng.normal(size=v.shape)

    def slopes(x: Any) -> list[Any]:
        return [x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]]

    def solve(noisy: Array) -> ax.Solution:
        def objective(x: Array) -> Array:
            down, across = slopes(x)
            return jnp.sum((x - noisy) ** 2) / 2 + _TV_WEIGHT * jnp.sqrt(down**2 + across**2).sum()

        return ax.minimize(objective, noisy, tol=1e-4)

    def models(cp: Any) -> list[Any]:
        x = cp.Variable(noisy.shape)
        lengths = cp.norm(cp.vstack([cp.vec(each, order="C") for each in slopes(x)]), axis=0)
        return [
            cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) / 2 + _TV_WEIGHT * cp.sum(lengths)))
        ]

    return Workload(solve, (noisy,), models, 1e-4)


def trend_filter(rng: np.random.Generator, points: int, weight: int) -> Workload:
    """Fit a broken line to a noisy one, by a penalty on the absolute second differences."""
    turns = np.where(rng.random(points) < 1 / _SEGMENT, rng.normal(size=points), 0)
    slopes = signal.lfilter([1], [1, -(1 - 1 / _SEGMENT)], turns) / 10
    noisy = np.cumsum(slopes) + rng.normal(size=points)

    def solve(noisy: Array) -> ax.Solution:
        def objective(x: Array) -> Array:
            return jnp.sum((x - noisy) ** 2) / 2 + weight * jnp.abs(jnp.diff(x, 2)).sum()

        return ax.minimize(objective, jnp.zeros(points))

    def models(cp: Any) -> list[Any]:
        x = cp.Variable(points)
        cost = cp.sum_squares(x - noisy) / 2 + weight * cp.norm1(cp.diff(x, 2))
        return [cp.Problem(cp.Minimize(cost))]

    return Workload(solve, (noisy,), models)


def least_fuel(rng: np.random.Generator, stages: int, axes: int) -> Workload:
    """Bring a mass to rest at the origin, with the norm of its thrust limited and paid for."""
    dt, eye = _HORIZON / stages, np.eye(axes)
    A = np.kron([[1, dt], [0, 1 - _DRAG * dt]], eye)
    B = np.kron([[dt * dt / 2], [dt]], eye)
    start = np.r_[10 * rng.normal(size=axes), rng.normal(size=axes)]

    def solve(start: Array) -> ax.Solution:
        def dynamics(z: tuple[Array, Array]) -> Array:
            states = jnp.vstack([start, z[0], jnp.zeros_like(start)])
            return states[1:] - states[:-1] @ A.T - z[1] @ B.T

        def thrust(z: tuple[Array, Array]) -> Array:
            return jnp.linalg.norm(z[1], axis=1)

        z0 = jnp.zeros((stages - 1, 2 * axes)), jnp.zeros((stages, axes))
        rows = [ax.Linear(dynamics, 0.0, 0.0), lambda z: thrust(z) - 1]
        return ax.minimize(lambda z: dt * thrust(z).sum(), z0, rows)

    def models(cp: Any) -> list[Any]:
        x, u = cp.Variable((stages + 1, 2 * axes)), cp.Variable((stages, axes))
        thrust = cp.norm(u, axis=1)
        rows = [x[0] == start, x[-1] == 0, x[1:] == x[:-1] @ A.T + u @ B.T, thrust <= 1]
        return [cp.Problem(cp.Minimize(dt * cp.sum(thrust)), rows)]

    return Workload(solve, (start,), models)


WORKLOADS: dict[str, Callable[[np.random.Generator, int, int], Workload]] = {
    each.__name__: each
    for each in (absolute_error, cvar, cones, total_variation, trend_filter, least_fuel)
}
