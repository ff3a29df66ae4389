"""Random QCQPs: minimise x'Qx/2 + c'x subject to |B_i x|²/2 + d_i'x <= b_i and |x| <= 10."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

import acgdjax as ax
from experiments.benchmarks.instance import Derivatives, Instance, Traceable, remember_last
from experiments.benchmarks.workloads.base import Workload

Form = Literal["quadratic", "factors", "function", "foreach"]
RADIUS = 10.0


class Data(NamedTuple):
    """`P` holds the matrices B_i'B_i when the rows are stated by them, and is otherwise None."""

    Q: Any
    c: Any
    B: Any
    d: Any
    b: Any
    P: Any = None


def draw(m: int, n: int, k: int, seed: int, index: int = 0) -> Data:
    """Instance `index` of a seed. The objective does not depend on `m` or `k`."""
    rng = np.random.default_rng([seed, index])
    R, c = rng.normal(size=(n // 2, n)), 3 * rng.normal(size=n)
    B = rng.normal(scale=n**-0.5, size=(m, k, n))
    return Data(R.T @ R / n, c, B, rng.normal(size=(m, n)), rng.uniform(0.5, 1.5, m))


def in_form(form: Form, data: Data) -> Data:
    """Add the matrices P_i if the form states its rows by them."""
    return data._replace(P=data.B.mT @ data.B) if form == "quadratic" else data


def workload(
    m: int, n: int, k: int, form: Form, count: int, seed: int, first_order: bool = False
) -> Workload:
    """`count` instances; more than one are solved with `sweep`."""
    options: dict[str, Any] = {}
    if first_order:
        options["solver"] = ax.RestartedACGD(metric="identity", step="sliding")
    batch = [in_form(form, draw(m, n, k, seed, index)) for index in range(count)]

    def prepare() -> Callable[[], ax.Solution]:
        solve = functools.partial(_solve, form, options)
        if count == 1:  # jitted like the peers in JAX, since a plain call traces the functions anew
            return functools.partial(jax.jit(solve), jax.device_put(batch[0]))
        stacked = jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *batch))
        return lambda: ax.sweep(solve, stacked)

    return Workload([_instance(data, form) for data in batch], prepare)


def objective(x: Any, data: Data) -> Any:
    return x @ (data.Q @ x) / 2 + data.c @ x


def rows(x: Any, data: Data) -> Any:
    return ((data.B @ x) ** 2).sum(axis=1) / 2 + data.d @ x - data.b


def jacobian(x: Any, data: Data) -> Any:
    if data.P is not None:
        return data.P @ x + data.d
    return ((data.B @ x)[:, None, :] @ data.B)[:, 0] + data.d


def _row(x: Any, row: tuple[Any, Any, Any], data: Data) -> Any:
    B, d, b = row
    return ((B @ x) ** 2).sum() / 2 + d @ x - b


def _solve(form: Form, options: dict[str, Any], data: Data) -> ax.Solution:
    return ax.minimize(**arguments(form, data), **options)


def arguments(form: Form, data: Data) -> dict[str, Any]:
    """What `minimize` takes for one instance."""
    constraints: Any = rows
    if not len(data.b):
        constraints = ()
    elif form == "quadratic":
        constraints = ax.Quadratic(data.P, data.d, -data.b)
    elif form == "factors":
        constraints = ax.Quadratic.from_factors(data.B, data.d, -data.b)
    elif form == "foreach":
        constraints = ax.ForEach(_row, (data.B, data.d, data.b))
    return {
        "objective": objective,
        "x0": jax.numpy.zeros_like(data.c),
        "constraints": constraints,
        "args": (data if form == "function" else Data(data.Q, data.c, None, None, None),),
        "domain": ax.Box(-RADIUS, RADIUS),
    }


class _ByHand(Derivatives):
    """The rows and their derivatives share one product with the stacked P_i or B_i."""

    def __init__(self, data: Data) -> None:
        stack = data.B if data.P is None else data.P
        self._data, self._flat = data, stack.reshape(-1, data.c.size)
        self._images = remember_last(lambda x: (self._flat @ x).reshape(stack.shape[:2]))

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        curved = self._data.Q @ x
        return x @ curved / 2 + self._data.c @ x, curved + self._data.c

    def rows(self, x: np.ndarray) -> np.ndarray:
        images, data = self._images(x), self._data
        squares = np.vecdot(images, images) if data.P is None else images @ x
        return squares / 2 + data.d @ x - data.b

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        images, data = self._images(x), self._data
        return data.d + ((images[:, None, :] @ data.B)[:, 0] if data.P is None else images)

    def hessian(self, x: np.ndarray, weight: float, multipliers: np.ndarray) -> np.ndarray:
        data = self._data
        if data.P is not None:
            return weight * data.Q + np.tensordot(multipliers, data.P, 1)
        return weight * data.Q + self._flat.T * np.repeat(multipliers, data.B.shape[1]) @ self._flat

    def pull_back(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        images, data = self._images(x), self._data
        if data.P is None:
            return (weights[:, None] * images).ravel() @ self._flat + weights @ data.d
        return weights @ images + weights @ data.d


def _instance(data: Data, form: Form) -> Instance:
    m, k, n = data.B.shape

    def conic(x: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        # |y|² <= 2s is the cone |(y, s - 1/2)| <= s + 1/2.
        slack = data.b - data.d @ x
        images = cp.reshape(data.B.reshape(-1, n) @ x, (m, k), order="C")
        tails = cp.hstack([images, cp.reshape(slack - 0.5, (m, 1), order="C")])
        value = cp.quad_form(x, cp.psd_wrap(data.Q)) / 2 + data.c @ x
        return value, [cp.SOC(slack + 0.5, tails, axis=1)]

    return Instance(
        x0=np.zeros(n),
        lb=np.full(n, -RADIUS),
        ub=np.full(n, RADIUS),
        lower=np.full(m, -np.inf),
        upper=np.zeros(m),
        derivatives=_ByHand(data),
        traceable=Traceable(objective, rows, data, None if form == "function" else jacobian),
        conic=conic,
    )
