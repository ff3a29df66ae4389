"""Cholesky factors of matrices that rounding may have left indefinite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from acgdjax._control import in_turn
from acgdjax._numerics import epsilon, tiny

# Up to this order the factor is inverted, since a product is far cheaper to launch than LAPACK.
_INVERTED = 32


@in_turn
def is_definite(matrix: Array, shift: Array) -> Array:
    """Whether `matrix + diag(shift)` has a factor."""
    return _try_cholesky(matrix, shift)[1]


@in_turn
def cholesky(matrix: Array, shift: Array) -> Array:
    """What `solve_factored` needs for `matrix + diag(shift)`, after the least relative lift of
    the diagonal that lets a factor exist."""
    diagonal = jnp.abs(jnp.diag(matrix) + shift)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lift = state[2]
        return *_try_cholesky(matrix, shift + lift * diagonal + tiny(matrix)), 30 * lift

    least = jnp.asarray(4 * epsilon(matrix), matrix.dtype)
    start = (jnp.zeros_like(matrix), jnp.array(False), least)
    factor = lax.while_loop(lambda state: ~state[1] & (state[2] < 1e3), attempt, start)[0]
    if len(matrix) > _INVERTED:
        return factor
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor.T, identity, left_side=True, lower=True).T


def solve_factored(factor: Array, right: Array) -> Array:
    """Solve with the matrix that was given to `cholesky`."""
    if len(factor) > _INVERTED:
        return _substitute(factor, right)
    return factor @ jnp.tensordot(factor, right, (0, 0))


def add_diagonal(matrix: Array, shift: Array) -> Array:
    """`matrix + diag(shift)`, in one pass."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + shift, matrix)


def _try_cholesky(matrix: Array, shift: Array) -> tuple[Array, Array]:
    """The upper factor, and whether it exists."""
    # The transposes cost nothing, and spare LAPACK's column order a copy each way.
    factor = lax.linalg.cholesky(add_diagonal(matrix, shift).T, symmetrize_input=False).T
    return factor, jnp.isfinite(factor[-1, -1])


@in_turn
def _substitute(factor: Array, right: Array) -> Array:
    return cho_solve((factor.T, True), right)
