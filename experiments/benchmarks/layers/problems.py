"""Four kinds of layer. Each has the data `(Q, q, G, h)`, and maps them to the solution x.

- "qp": minimise x'Qx/2 + q'x subject to Gx <= h.
- "lp": the same with no Q.
- "cone": the objective of "qp", with h - Gx in a product of second-order cones.
- "entropy": minimise q'x + sum(x log x) on the simplex, subject to Gx <= h.
"""

import warnings
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

import acgdjax as ax

Kind = Literal["qp", "lp", "cone", "entropy"]
CONE_SIZE = 5


class Data(NamedTuple):
    """One instance or a batch. Q is `None` where the kind has none."""

    Q: Any
    q: Any
    G: Any
    h: Any


def draw(kind: Kind, n: int, m: int, batch: int, seed: int) -> Data:
    """Instances that are strictly feasible, and bounded."""
    rng = np.random.default_rng(seed)
    root, G = rng.normal(size=(batch, n, n)), rng.normal(size=(batch, m, n))
    Q = root @ root.mT / n + 0.1 * np.eye(n) if kind in ("qp", "cone") else None
    q, slacks = rng.normal(size=(batch, n)), rng.uniform(0.1, 1, (batch, m))
    if kind == "lp":  # any positive multipliers bound the objective from below
        q = -np.einsum("bm,bmn->bn", rng.uniform(0, 1, (batch, m)), G) / m**0.5
    if kind == "cone":
        slacks[:, ::CONE_SIZE] += CONE_SIZE**0.5
    if kind == "entropy":
        slacks = G.mean(axis=2) + slacks / n**0.5
    return Data(Q, q, G, slacks)


def direction(data: Data, seed: int) -> Data:
    """A random change in all the data, which keeps Q symmetric."""
    rng = np.random.default_rng([seed, 1])
    Q, *rest = (None if part is None else rng.normal(size=part.shape) for part in data)
    return Data(None if Q is None else (Q + Q.mT) / 2, *rest)


def solve(kind: Kind, data: Data, tol: float | None = None) -> Array:
    """One instance, stated as a user of acgdjax would state it."""
    objective: Any = {"lp": _linear, "entropy": _entropic}.get(kind, _quadratic)
    constraints = _cones if kind == "cone" else ax.Linear(data.G, upper=data.h)
    domain = ax.Simplex() if kind == "entropy" else None
    start = jnp.zeros_like(data.q)
    return ax.minimize(objective, start, constraints, args=(data,), domain=domain, tol=tol).x


def _linear(x: Array, data: Data) -> Array:
    return data.q @ x


def _quadratic(x: Array, data: Data) -> Array:
    return x @ data.Q @ x / 2 + data.q @ x


def _entropic(x: Array, data: Data) -> Array:
    return data.q @ x + jnp.sum(xlogy(x, x))


def _cones(x: Array, data: Data) -> Array:
    slacks = (data.h - data.G @ x).reshape(-1, CONE_SIZE)
    return jnp.linalg.norm(slacks[:, 1:], axis=1) - slacks[:, 0]


def by_reference(kind: Kind, data: Data) -> np.ndarray:
    """One instance, solved far more tightly than any library is asked to."""
    import cvxpy as cp

    x = cp.Variable(data.q.size)
    objective, slacks = data.q @ x, data.h - data.G @ x
    constraints: list[Any] = [slacks >= 0]
    if data.Q is not None:
        objective += cp.quad_form(x, cp.psd_wrap(data.Q)) / 2
    if kind == "cone":
        cones = cp.reshape(slacks, (data.h.size // CONE_SIZE, CONE_SIZE), order="C")
        constraints = [cp.SOC(cones[:, 0], cones[:, 1:], axis=1)]
    if kind == "entropy":
        objective, constraints = objective - cp.sum(cp.entr(x)), [*constraints, cp.sum(x) == 1]
    if kind == "cone":  # there Clarabel's x keeps too few digits to take differences of
        solver, tolerances = cp.SCS, ["eps_abs", "eps_rel"]
    else:
        solver, tolerances = cp.CLARABEL, ["tol_gap_abs", "tol_gap_rel", "tol_feas"]
    with warnings.catch_warnings(action="ignore"):  # it stops where it can get no closer
        problem = cp.Problem(cp.Minimize(objective), constraints)
        problem.solve(solver, **dict.fromkeys(tolerances, 1e-13))
    return np.asarray(x.value)
