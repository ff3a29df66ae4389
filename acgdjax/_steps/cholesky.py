"""Cholesky factors of matrices that rounding may have left indefinite."""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._numerics import epsilon, tiny


def try_cholesky(matrix: Array, shift: Array) -> tuple[Array, Array]:
    """The lower factor of `matrix + diag(shift)`, and whether it exists."""
    factor = lax.linalg.cholesky(matrix + jnp.diag(shift), symmetrize_input=False)
    return factor, jnp.isfinite(factor[-1, -1])


def cholesky(matrix: Array) -> Array:
    """The lower factor, after the least relative lift of the diagonal that lets it exist."""
    diagonal = jnp.abs(jnp.diag(matrix))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lift = state[2]
        return *try_cholesky(matrix, lift * diagonal + tiny(matrix)), 100 * lift

    start = (
        jnp.zeros_like(matrix),
        jnp.array(False),
        jnp.asarray(4 * epsilon(matrix), matrix.dtype),
    )
    return lax.while_loop(lambda state: ~state[1] & (state[2] < 1e3), attempt, start)[0]
