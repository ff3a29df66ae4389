"""The Newton system of a quadratic program, solved by one dense Cholesky factorisation."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import tiny
from acgdjax._linalg.dense import cholesky, gram, solve_factored
from acgdjax._linalg.saddle import Saddle
from acgdjax._steps.quadratic_program import QuadraticProgram

# Maps (a, b) to the (d, y) with `(H + diag(damping)) d + C.T y = a` and `C d - y / weights = b`.
NewtonSolve = Callable[[Array, Array], tuple[Array, Array]]


def factorize(qp: QuadraticProgram, weights: Array, damping: Array, shift: Array) -> NewtonSolve:
    """A solver of the system, which gives NaN if the matrix is not definite.

    The matrix's diagonal is first raised by the fraction `shift`, against rounding.
    """
    if qp.plan is not None:
        return _follow_plan(qp, weights, damping, shift)
    m, n = qp.rows.matrix.shape
    if qp.hessian.ndim == 1 and m < n:
        return _eliminate_variables(qp, weights, damping, shift)
    hessian = qp.hessian if qp.hessian.ndim == 2 else jnp.diag(qp.hessian)
    matrix, diagonal = qp.rows.add_gram(hessian, weights[:m]), weights[m:] + damping
    factor = cholesky(matrix, diagonal + shift * jnp.abs(jnp.diag(matrix)) + tiny(matrix))

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        move = solve_factored(factor, a + qp.rmatvec(weights * b))
        return move, weights * (qp.matvec(move) - b)

    return solve


def _follow_plan(qp: Any, weights: Array, damping: Array, shift: Array) -> NewtonSolve:
    m = qp.num_rows
    roots, hessian = jnp.sqrt(weights[:m]), qp.hessian.add_diagonal(weights[m:] + damping)
    solve_saddle = qp.plan.factorize(Saddle(hessian, qp.rows.scale(roots)), shift)

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        move, pulls = solve_saddle(a + weights[m:] * b[m:], roots * b[:m])
        return move, jnp.concatenate([roots * pulls, weights[m:] * (move - b[m:])])

    return solve


def _eliminate_variables(
    qp: QuadraticProgram, weights: Array, damping: Array, shift: Array
) -> NewtonSolve:
    """A diagonal Hessian leaves an m × m Schur complement."""
    m = qp.num_rows
    diagonal, roots = qp.hessian + weights[m:] + damping, jnp.sqrt(weights[:m])
    schur = gram(roots[:, None] * qp.rows.matrix * diagonal[None] ** -0.5)
    factor = cholesky(schur, 1 + shift * jnp.diag(schur)) if m else schur

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        free = (a + weights[m:] * b[m:]) / diagonal
        missed = roots * (qp.rows.matvec(free) - b[:m])
        rows = roots * solve_factored(factor, missed) if m else b[:0]
        move = free - qp.rows.rmatvec(rows) / diagonal
        return move, jnp.concatenate([rows, weights[m:] * (move - b[m:])])

    return solve
