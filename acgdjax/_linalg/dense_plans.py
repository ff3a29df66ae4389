"""The factorisations of a `Saddle` whose matrices are arrays."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import tiny
from acgdjax._linalg.dense import cholesky, gram, solve_factored
from acgdjax._linalg.saddle import Plan, Solve


class Cholesky:
    """Eliminates the rows, which leaves `hessian + rows.T @ rows`."""

    def factorize(self, saddle: Any, shift: Array) -> Solve:
        hessian, rows = saddle
        matrix = rows.add_gram(hessian if hessian.ndim == 2 else jnp.diag(hessian))
        factor = cholesky(matrix, shift * jnp.abs(jnp.diag(matrix)) + tiny(matrix))

        def solve(force: Array, offsets: Array) -> tuple[Array, Array]:
            move = solve_factored(factor, force + rows.rmatvec(offsets))
            return move, rows.matvec(move) - offsets

        return solve


class Schur:
    """Eliminates the variables, whose Hessian is a diagonal: `I + rows @ inv(hessian) @ rows.T`."""

    def factorize(self, saddle: Any, shift: Array) -> Solve:
        diagonal, rows = saddle
        if not len(rows.matrix):
            return lambda force, offsets: (force / diagonal, offsets)
        schur = gram(rows.matrix * diagonal[None] ** -0.5)
        factor = cholesky(schur, 1 + shift * jnp.diag(schur))

        def solve(force: Array, offsets: Array) -> tuple[Array, Array]:
            pulls = solve_factored(factor, rows.matvec(force / diagonal) - offsets)
            return (force - rows.rmatvec(pulls)) / diagonal, pulls

        return solve


def dense_plan(hessian: Array, num_rows: int) -> Plan:
    """The cheaper of the two, for a matrix or a diagonal."""
    return Schur() if hessian.ndim == 1 and num_rows < len(hessian) else Cholesky()
