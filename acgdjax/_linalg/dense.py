"""Every factorisation in the package, guarded by `in_turn` against a deadlock under `vmap`.

The guard has no reverse mode. The derivative needs none, as it factorises only inside
`custom_linear_solve`, which JAX does not differentiate.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import cho_solve

from acgdjax._core.control import in_turn

# Up to this order the factor is inverted, since a product is far cheaper to launch than LAPACK.
_INVERTED = 32
# From this order on, a symmetric product is worth putting together from halves.
_HALVED = 400


def _lanes_as_columns(solve: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Array]:
    """Guard `solve(factors, right)`. Lanes that share their factors become columns of one call."""
    guarded = in_turn(solve)
    folded = custom_vmap(guarded)

    @folded.def_vmap
    def rule(size: int, batched: list[Any], factors: Any, right: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
            return jax.vmap(guarded, axes)(factors, right), True
        columns = jnp.moveaxis(right, 0, -1)
        solved = folded(factors, lax.collapse(columns, 1))
        return jnp.moveaxis(solved.reshape(columns.shape), -1, 0), True

    return folded


@in_turn
def cholesky(matrix: Array, shift: Array) -> Array:
    """What `solve_factored` needs for `matrix + diag(shift)`. NaN if that has no factor."""
    # The transposes cost nothing, and spare LAPACK's column order a copy each way.
    lower = lax.linalg.cholesky(add_diagonal(matrix, shift).T, symmetrize_input=False)
    return (lower if len(matrix) > _INVERTED else _invert_lower(lower)).T


def solve_factored(factor: Array, right: Array) -> Array:
    """Solve with the matrix that was given to `cholesky`."""
    if len(factor) > _INVERTED:
        return _substitute(factor, right)
    return factor @ jnp.tensordot(factor, right, (0, 0))


def add_diagonal(matrix: Array, shift: Array) -> Array:
    """`matrix + diag(shift)`, in one pass."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + jnp.atleast_2d(shift), matrix)


def gram(rows: Array) -> Array:
    """`rows @ rows.T`. XLA would compute both triangles of a large one."""
    if len(rows) < _HALVED:
        return jnp.tensordot(rows, rows, (1, 1))
    top, bottom = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    corner = bottom @ top.T
    return jnp.block([[gram(top), corner.T], [corner, gram(bottom)]])


@in_turn
def inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The inverse of the lower Cholesky factor, and the pivots. NaN if there is no factor."""
    factor = jnp.linalg.cholesky(matrix)
    return _invert_lower(factor), jnp.diag(factor) ** 2


@in_turn
def singular_values(matrix: Array) -> Array:
    """In descending order."""
    return jnp.linalg.svd(matrix, compute_uv=False)


@in_turn
def lower_factor(matrix: Array) -> Array:
    """Cholesky's. NaN if there is none."""
    return jnp.linalg.cholesky(matrix)


@in_turn
def inverse(matrix: Array) -> Array:
    """By Gaussian elimination."""
    return jnp.linalg.inv(matrix)


@in_turn
def lu(matrix: Array) -> tuple[Array, Array]:
    """Both factors in one matrix, whose diagonal holds the pivots, and the order of the rows."""
    factors, _, order = lax.linalg.lu(matrix)
    return factors, order


@_lanes_as_columns
def solve_lu(factors: tuple[Array, Array], right: Array) -> Array:
    """Solve with the matrix that was given to `lu`."""
    halfway = _solve_unit_lower(factors[0], right[factors[1]])
    return lax.linalg.triangular_solve(factors[0], halfway, left_side=True)


def solve_once(matrix: Array, right: Array, least_pivot: float = 0.0) -> Array:
    """Gaussian elimination. NaN unless every pivot is above `least_pivot` in magnitude."""
    return _eliminate((matrix, jnp.asarray(least_pivot, matrix.dtype)), right)


@_lanes_as_columns
def _eliminate(given: tuple[Array, Array], right: Array) -> Array:
    (matrix, least_pivot), n = given, len(right)
    factors, halfway = lax.platform_dependent(
        matrix, right.reshape(n, -1), cpu=_reduce_together, default=_reduce_apart
    )
    solution = lax.linalg.triangular_solve(factors, halfway, left_side=True)
    is_sound = jnp.all(jnp.abs(jnp.diag(factors)) > least_pivot)
    return jnp.where(is_sound, solution, jnp.nan).reshape(right.shape)


def _reduce_together(matrix: Array, sides: Array) -> tuple[Array, Array]:
    """As further columns, the sides go through the exchanges of rows, which XLA does one by one."""
    factors = lax.linalg.lu(jnp.hstack([matrix, sides]))[0]
    return factors[:, : len(matrix)], factors[:, len(matrix) :]


def _reduce_apart(matrix: Array, sides: Array) -> tuple[Array, Array]:
    """The same by a square factorisation, the only kind that a GPU does for all lanes at once."""
    factors, _, order = lax.linalg.lu(matrix)
    return factors, _solve_unit_lower(factors, sides[order])


def _solve_unit_lower(factors: Array, right: Array) -> Array:
    options = {"left_side": True, "lower": True, "unit_diagonal": True}
    return lax.linalg.triangular_solve(factors, right, **options)


@in_turn
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@jax.custom_jvp
def largest_eigenvalue(matrix: Array) -> Array:
    """Of a symmetric matrix. It has a first derivative in both modes."""
    return eigh(matrix)[0][-1]


@largest_eigenvalue.defjvp
def _move_eigenvalue(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(*primals)
    return values[-1], vectors[:, -1] @ tangents[0] @ vectors[:, -1]


@in_turn
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin decomposition `left @ diag(values) @ right`, with falling values."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


def slogdet(matrices: Array) -> tuple[Array, Array]:
    """Unguarded, since it replaces the same call in a user's function and is differentiated."""
    return jnp.linalg.slogdet(matrices)


@in_turn
def pinv(matrix: Array, rtol: Array | float) -> Array:
    """The pseudo-inverse, in which singular values up to `rtol` times the largest count as 0."""
    return jnp.linalg.pinv(matrix, rtol=jnp.asarray(rtol, matrix.dtype))


@in_turn
def block_cholesky(slabs: Array) -> tuple[Array, Array]:
    """What `solve_blocks` needs for a block-tridiagonal matrix. NaN if that has no factor.

    A slab is the upper triangle of a diagonal block, beside the block to its right. The results are
    the inverse of each pivot block's lower factor, and its product with that block to the right.
    """
    b = slabs.shape[1]

    def eliminate(taken: Array, slab: Array) -> tuple[Array, Array]:
        lower = lax.linalg.cholesky((slab[:, :b] - taken).T, symmetrize_input=False)
        right = jnp.where(jnp.arange(2 * b) < b, jnp.eye(b, 2 * b, dtype=slab.dtype), slab)
        solved = lax.linalg.triangular_solve(lower, right, left_side=True, lower=True).T
        coupling = solved[b:]
        if b <= _INVERTED:
            return _inner(coupling[:, None], coupling[None]), solved
        return coupling @ coupling.T, solved

    solved = lax.scan(eliminate, jnp.zeros((b, b), slabs.dtype), slabs)[1]
    return solved[:, :b], solved[:, b:]


def solve_blocks(factors: tuple[Array, Array], sides: Array) -> Array:
    """Solve with the matrix that was given to `block_cholesky`, for one side in each block."""
    inverses, couplings = factors

    def forward(pull: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, coupling, side = given
        halfway = jnp.sum(inverse * (side - pull)[:, None], axis=0)
        return _inner(coupling, halfway), halfway

    def backward(following: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, coupling, halfway = given
        return (_inner(inverse, halfway - jnp.sum(coupling * following[:, None], axis=0)),) * 2

    zeros = jnp.zeros_like(sides[0])
    halfway = lax.scan(forward, zeros, (*factors, sides))[1]
    return lax.scan(backward, zeros, (*factors, halfway), reverse=True)[1]


def _inner(left: Array, right: Array) -> Array:
    """Over the last axis. Unlike `@`, this fuses with the slices that it reads."""
    return jnp.sum(left * right, axis=-1)


def _invert_lower(factor: Array) -> Array:
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


@_lanes_as_columns
def _substitute(factor: Array, right: Array) -> Array:
    return cho_solve((factor.T, True), right)
