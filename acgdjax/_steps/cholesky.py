"""Cholesky factors of matrices that rounding may have left indefinite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from acgdjax._numerics import epsilon, tiny


def try_cholesky(matrix: Array, shift: Array) -> tuple[Array, Array]:
    """The upper factor of `matrix + diag(shift)`, and whether it exists."""
    # The transposes cost nothing, and spare LAPACK's column order a copy each way.
    factor = lax.linalg.cholesky(add_diagonal(matrix, shift).T, symmetrize_input=False).T
    return factor, jnp.isfinite(factor[-1, -1])


def cholesky(matrix: Array, shift: Array) -> Array:
    """The same, after the least relative lift of the diagonal that lets the factor exist."""
    diagonal = jnp.abs(jnp.diag(matrix) + shift)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lift = state[2]
        return *try_cholesky(matrix, shift + lift * diagonal + tiny(matrix)), 30 * lift

    least = jnp.asarray(4 * epsilon(matrix), matrix.dtype)
    start = (jnp.zeros_like(matrix), jnp.array(False), least)
    return lax.while_loop(lambda state: ~state[1] & (state[2] < 1e3), attempt, start)[0]


def solve_factored(factor: Array, right: Array) -> Array:
    """Solve with the matrix whose upper factor is given."""
    return cho_solve((factor.T, True), right)


def add_diagonal(matrix: Array, shift: Array) -> Array:
    """`matrix + diag(shift)`, in one pass."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + shift, matrix)
