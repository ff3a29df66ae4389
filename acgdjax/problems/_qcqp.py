"""The random quadratically constrained quadratic programs of the paper's experiments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._linalg.dense import largest_eigenvalue
from acgdjax._model.constraints import ForEach
from acgdjax._model.domains import Box
from acgdjax._model.problem import Problem
from acgdjax._model.regularizers import SquaredL2
from acgdjax.problems._instance import Instance


class QCQP(Instance):
    """Minimise `x @ Q @ x / 2 + q @ x + alpha * x @ x / 2` over `[-10, 10]**n`, subject to
    `x @ P @ x / 2 + d[i] @ x <= 0` for each row i of `d`.
    """

    Q: Array
    q: Array
    P: Array
    d: Array
    alpha: Array

    def smoothness(self, multipliers: Array, radius: Any = 1.0) -> Array:
        """The paper's aggregate constant, `L_f + (norm(multipliers) + radius) * L_g`.

        With the optimal multipliers, it is an L for which the theorems hold with r = `radius`.
        """
        objective = jnp.maximum(largest_eigenvalue(self.Q), self.alpha)
        rows = len(self.d) ** 0.5 * largest_eigenvalue(self.P)
        return objective + (jnp.linalg.norm(multipliers) + radius) * rows


def random_qcqp(
    seed: Any,
    num_variables: int,
    num_constraints: int,
    alpha: Any = 0.0,
    dtype: Any = float,
    scale: Any = 1.0,
) -> QCQP:
    """Draw a `QCQP` that starts at zero, which is feasible.

    The paper names no distributions. Here q and d are standard normal, and Q and P are each
    `G.T @ G / n + 0.1 * I` for a standard normal n × n matrix G.

    Args:
        seed: An integer. It and `alpha` can be traced, so that `vmap` draws a batch.
        num_variables: n.
        num_constraints: m.
        alpha: Zero for the convex family, positive for the strongly convex one.
        dtype: The floating-point type of the data and of `x0`.
        scale: Multiplies Q, q, P and d, and with them the smoothness constant, but not `alpha`.

    Examples:
        >>> from acgdjax.problems import random_qcqp
        >>> random_qcqp(0, num_variables=20, num_constraints=10).d.shape
        (10, 20)
    """
    n, m = num_variables, num_constraints
    if n < 1 or m < 1:
        raise ValueError(f"num_variables and num_constraints must be at least 1, but got {n}, {m}.")
    draws = jax.random.normal(jax.random.key(seed), (2 * n + 1 + m, n), dtype)
    Q, P = (G.T @ G / n + 0.1 * jnp.eye(n, dtype=dtype) for G in (draws[:n], draws[n : 2 * n]))
    Q, P, q, d = (
        jnp.asarray(scale, dtype) * each for each in (Q, P, draws[2 * n], draws[2 * n + 1 :])
    )
    # With `ForEach`, the Jacobian costs one product with the shared P, not one for each row.
    problem = Problem(
        _objective,
        ForEach(_row, d),
        args=(Q, q, P),
        domain=Box(-10.0, 10.0),
        regularizer=SquaredL2(alpha),
    )
    return QCQP(problem, jnp.zeros_like(q), Q, q, P, d, jnp.asarray(alpha, dtype))


def _objective(x: Array, Q: Array, q: Array, P: Array) -> Array:
    return _half_square(Q, x) + q @ x


def _row(x: Array, d: Array, Q: Array, q: Array, P: Array) -> Array:
    return _half_square(P, x) + d @ x


def _half_square(matrix: Array, x: Array) -> Array:
    return x @ (matrix @ x) / 2
