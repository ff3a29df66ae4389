"""Families of problems with kinks, each typed once in `jax.numpy` and once in CVXPY."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy.linalg import norm


class Data(NamedTuple):
    """What every family draws on, for n variables and m = 3n observations.

    Attributes:
        A: Correlated features, shape (m, n).
        b: Noisy responses with outliers, shape (m,).
        B: A stack of n small matrices, shape (n, 3, n).
        c: Costs, shape (n,).
        p: A target, shape (n,).
        w: Positive weights, shape (m,).
        s: A strength between 0.03 and 3.
        q: A level between 0.1 and 0.9.
    """

    A: Any
    b: Any
    B: Any
    c: Any
    p: Any
    w: Any
    s: Any
    q: Any

    @classmethod
    def draw(cls, rng: np.random.Generator, n: int) -> "Data":
        m = 3 * n
        A = rng.normal(size=(m, n)) + rng.uniform(0, 2) * rng.normal(size=(m, 1))
        noise = 10 ** rng.uniform(-2, 0.5) * rng.standard_t(2, m)
        b, B = A @ rng.normal(size=n) + noise, rng.normal(size=(n, 3, n))
        c, p, w = rng.normal(size=n), 2 * rng.normal(size=n), 10 ** rng.uniform(-1, 1, m)
        return cls(A, b, B, c, p, w, 10 ** rng.uniform(-1.5, 0.5), rng.uniform(0.1, 0.9))


class Family(NamedTuple):
    """`typed` and `conic` each give the objective and a list of rows that must be at most zero.

    `domain` is the box [-1, 1], or the weights of a portfolio: positive, with a row for their sum.
    """

    typed: Callable[[Array, Data], tuple[Array, list[Array]]]
    conic: Callable[[Any, Data], tuple[Any, list[Any]]]
    domain: Literal["free", "box", "weights"] = "free"


def _squares(x: Any) -> Any:
    return cp.sum_squares(x) if isinstance(x, cp.Expression) else jnp.sum(x**2)


def _cones(x: Any, d: Data) -> list[Any]:
    return [cp.norm(B @ x + d.p[i]) for i, B in enumerate(d.B)]


def _labels(d: Data) -> Any:
    return 2.0 * (d.b * d.w > 0.3) - 1


def _even(d: Data) -> Any:
    return 1 / d.c.size


def _cvar(x: Array, d: Data) -> tuple[Array, list[Array]]:
    losses, level = -d.A[:, 1:] @ x[1:], x[0]
    tail = level + jnp.mean(jax.nn.relu(losses - level)) / (1 - d.q)
    return d.c[1:] @ x[1:], [tail - d.s]


def _conic_cvar(x: Any, d: Data) -> tuple[Any, list[Any]]:
    tail = x[0] + cp.mean(cp.pos(-d.A[:, 1:] @ x[1:] - x[0])) / (1 - d.q)
    return d.c[1:] @ x[1:], [tail - d.s]


def _stock(x: Array, d: Data) -> tuple[Array, list[Array]]:
    def period(level: Array, flows: tuple[Array, Array]) -> tuple[Array, Array]:
        level = 0.9 * level + flows[0] - flows[1]
        return level, jnp.maximum(d.q * level, -level) + d.s * jnp.abs(flows[0])

    return jnp.sum(jax.lax.scan(period, jnp.zeros((), x.dtype), (x, d.p / 2))[1]), []


def _conic_stock(x: Any, d: Data) -> tuple[Any, list[Any]]:
    lags = np.subtract.outer(np.arange(x.size), np.arange(x.size))
    level = np.tril(0.9**lags) @ (x - d.p / 2)
    return cp.sum(cp.maximum(d.q * level, -level)) + d.s * cp.norm1(x), []


def _picture(x: Array, d: Data) -> tuple[Array, list[Array]]:
    image = x.reshape(2, -1)
    down, across = image[1, :-1] - image[0, :-1], jnp.diff(image[0])
    return _squares(x - d.p) / 2 + d.s * jnp.sum(jnp.sqrt(down**2 + across**2)), []


def _conic_picture(x: Any, d: Data) -> tuple[Any, list[Any]]:
    top, bottom = x[: x.size // 2], x[x.size // 2 :]
    slopes = cp.vstack([bottom[:-1] - top[:-1], cp.diff(top)])
    return _squares(x - d.p) / 2 + d.s * cp.sum(cp.norm(slopes, axis=0)), []


DEVELOPED = {
    "absolute_error": Family(
        lambda x, d: (d.w @ jnp.abs(d.A @ x - d.b), []),
        lambda x, d: (d.w @ cp.abs(d.A @ x - d.b), []),
    ),
    "minimax": Family(
        lambda x, d: (norm(d.A @ x - d.b, jnp.inf), []),
        lambda x, d: (cp.norm_inf(d.A @ x - d.b), []),
    ),
    "hinge": Family(
        lambda x, d: (jnp.maximum(0, 1 - _labels(d) * (d.A @ x)).sum() + d.s * _squares(x), []),
        lambda x, d: (cp.sum(cp.pos(1 - cp.multiply(_labels(d), d.A @ x))) + d.s * _squares(x), []),
    ),
    "cones": Family(
        lambda x, d: (d.c @ x, [norm(d.B @ x + d.p[:, None], axis=1) - 2 * jnp.abs(d.p) - d.s]),
        lambda x, d: (d.c @ x, [cp.hstack(_cones(x, d)) - 2 * np.abs(d.p) - d.s]),
    ),
    "cvar": Family(_cvar, _conic_cvar, "box"),
    "turnover": Family(
        lambda x, d: (d.c @ x + d.s * _squares(d.B[0] @ x), [norm(x - _even(d), 1) - d.q]),
        lambda x, d: (d.c @ x + d.s * _squares(d.B[0] @ x), [cp.norm1(x - _even(d)) - d.q]),
        "weights",
    ),
    "robust_rows": Family(
        lambda x, d: (_squares(x - d.p), [d.A @ x + d.s * norm(x) - d.w]),
        lambda x, d: (_squares(x - d.p), [d.A @ x + d.s * cp.norm(x) - d.w]),
    ),
    "group_norms": Family(
        lambda x, d: (norm(d.A @ x - d.b) + 3 * d.s * norm(x.reshape(-1, 2), axis=1).sum(), []),
        lambda x, d: (
            cp.norm(d.A @ x - d.b)
            + 3 * d.s * cp.sum(cp.norm(cp.vstack([x[::2], x[1::2]]), axis=0)),
            [],
        ),
    ),
    "penalty": Family(
        lambda x, d: (d.c @ x + 10 * d.s * jax.nn.relu(((d.B @ x) ** 2).sum(1) - d.q).sum(), []),
        lambda x, d: (d.c @ x + 10 * d.s * sum(cp.pos(_squares(B @ x) - d.q) for B in d.B), []),
    ),
    "apex": Family(
        lambda x, d: (_squares(x - d.p), [norm(x[1:]) - d.s * x[0]]),
        lambda x, d: (_squares(x - d.p), [cp.norm(x[1:]) - d.s * x[0]]),
    ),
    "stock": Family(_stock, _conic_stock, "box"),
    "nested_row": Family(
        lambda x, d: (norm(x - d.p, 1), [jnp.abs(d.B @ x).sum(axis=1).max() - d.s]),
        lambda x, d: (cp.norm1(x - d.p), [cp.max(cp.hstack([cp.norm1(B @ x) for B in d.B])) - d.s]),
    ),
    "maybe_infeasible": Family(
        lambda x, d: (d.c @ x, [norm(x - d.p) - 2 * d.q * norm(d.p), norm(x, 1) - d.s]),
        lambda x, d: (d.c @ x, [cp.norm(x - d.p) - 2 * d.q * norm(d.p), cp.norm1(x) - d.s]),
    ),
}

# The method was not run on these until its rules and constants had been fixed.
HELD_OUT = {
    "quantile": Family(
        lambda x, d: (jnp.maximum(d.q * (d.b - d.A @ x), (d.q - 1) * (d.b - d.A @ x)).mean(), []),
        lambda x, d: (cp.mean(cp.maximum(d.q * (d.b - d.A @ x), (d.q - 1) * (d.b - d.A @ x))), []),
    ),
    "total_variation": Family(_picture, _conic_picture),
    "enclosing_ball": Family(
        lambda x, d: (jax.vmap(lambda a, w: norm(x - a) + w)(d.A, d.w / 10).max(), []),
        lambda x, d: (cp.max(cp.hstack([cp.norm(x - a) for a in d.A]) + d.w / 10), []),
    ),
    "worst_return": Family(
        lambda x, d: (d.s * jnp.sqrt(x @ (d.A.T @ d.A) @ x) / 10 - (d.A @ x).min(), []),
        lambda x, d: (d.s * cp.norm(d.A @ x) / 10 - cp.min(d.A @ x), []),
        "weights",
    ),
    "dantzig": Family(
        lambda x, d: (norm(x, 1), [jnp.abs((d.A @ x - d.b) @ d.A).max() - 10 * d.s]),
        lambda x, d: (cp.norm1(x), [cp.norm_inf(d.A.T @ (d.A @ x - d.b)) - 10 * d.s]),
    ),
    "sparse_logistic": Family(
        lambda x, d: (jax.nn.softplus(-_labels(d) * (d.A @ x)).sum(), [norm(x, 1) - 3 * d.s]),
        lambda x, d: (
            cp.sum(cp.logistic(-cp.multiply(_labels(d), d.A @ x))),
            [cp.norm1(x) - 3 * d.s],
        ),
    ),
    "dead_zone": Family(
        lambda x, d: (jnp.clip(jnp.abs(d.A @ x - d.b) - d.q, min=0).sum() + d.s * norm(x), []),
        lambda x, d: (cp.sum(cp.pos(cp.abs(d.A @ x - d.b) - d.q)) + d.s * cp.norm(x), []),
    ),
}

FAMILIES = DEVELOPED | HELD_OUT
