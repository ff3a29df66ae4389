"""The problems whose first call is timed. Run as a script, it times one in a fresh process.

It imports nothing else from the experiments, so that any release of the package can run it.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import acgdjax as ax

Call = Callable[[], Any]


def _program(n: int, m: int, batch: tuple[int, ...] = ()) -> tuple[np.ndarray, ...]:
    random = np.random.default_rng(0)
    root, G = random.normal(size=(*batch, n, n)), random.normal(size=(*batch, m, n))
    Q = root @ root.mT / n + 0.1 * np.eye(n)
    return Q, random.normal(size=(*batch, n)), G, random.uniform(0.1, 1, (*batch, m))


def _solve_program(Q: Any, q: Any, G: Any, h: Any) -> ax.Solution:
    return ax.minimize(lambda x: x @ Q @ x / 2 + q @ x, np.zeros(q.shape), ax.Linear(G, upper=h))


def _qp() -> Call:
    data = _program(20, 30)
    return lambda: _solve_program(*data).success


def _layer() -> Call:
    def loss(data: Any) -> tuple[Any, Any]:
        solutions = jax.vmap(_solve_program)(*data)
        return jnp.sum(solutions.x**2), solutions.success

    data, gradient = _program(20, 30, (64,)), jax.jit(jax.grad(loss, has_aux=True))
    return lambda: jax.block_until_ready(gradient(data))[1]


def _logistic() -> Call:
    random = np.random.default_rng(0)
    X = random.normal(size=(1000, 2000)) / 2000**0.5
    positive, negative = X[:500] + 0.01, X[500:]

    def loss(w: Any) -> Any:
        return jnp.mean(jax.nn.softplus(-positive @ w)) + 1e-3 * w @ w

    def false_alarms(w: Any) -> Any:
        return jnp.mean(jax.nn.softplus(negative @ w)) - 0.4

    return lambda: ax.minimize(loss, np.zeros(2000), false_alarms).success


def _closures(count: int) -> Call:
    centres = np.random.default_rng(0).normal(size=(count, 10)) / 4
    rows = [lambda x, c=c: jnp.sum((x - c) ** 2) - 4 for c in centres]
    return lambda: ax.minimize(lambda x: jnp.sum((x - 3) ** 2), np.zeros(10), rows).success


def _leaves(count: int) -> Call:
    x0, box = [np.zeros(200 // count)] * count, [ax.Box(-1.0, 1.0)] * count
    target = np.random.default_rng(0).normal(size=200)

    def distance(x: Any) -> Any:
        return jnp.sum(jnp.cosh(jnp.concatenate(x) - target))

    def size(x: Any) -> Any:
        return jnp.sum(jnp.concatenate(x) ** 2) - 50

    return lambda: ax.minimize(distance, x0, size, domain=box).success


CASES: dict[str, Callable[[], Call]] = {
    "qp": _qp,
    "logistic": _logistic,
    "layer": _layer,
    "closures-10": lambda: _closures(10),
    "closures-200": lambda: _closures(200),
    "closures-1000": lambda: _closures(1000),
    "leaves-1": lambda: _leaves(1),
    "leaves-200": lambda: _leaves(200),
}


def main(case: str) -> None:
    """Print the CPU seconds of the first call and of the second."""
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jnp.zeros(1) + 1)  # JAX's own start is not the solve's
    call, found = CASES[case](), dict[str, Any]()
    for name in ("first", "warm"):
        start = time.process_time()
        found["solved"] = bool(np.all(call()))
        found[name] = time.process_time() - start
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
