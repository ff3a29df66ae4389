"""The null-space method, for a system that is singular or nearly so.

Dependent rows get the multipliers of least norm, and x does not move along a direction that is
flat. If a force acts along one there is no derivative, and the method fails.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from acgdjax._core.numerics import (
    BATCH_COLUMNS,
    PRODUCT_ROUNDING,
    ROUNDING,
    by_precision,
    default_tolerance,
    epsilon,
    largest,
)
from acgdjax._derivatives.system import Attempt, System
from acgdjax._linalg.dense import eigh, svd
from acgdjax._linalg.krylov import Operator, is_negligible

# An axis is itself rounded, so a flat one shows a curvature of this many roundings, squared.
_FLAT = 3
# A curvature is rounding if two measurements of it differ by more than this share.
_REPEATABLE = 0.1


def solve_by_eigenvalues(system: System, force: Array, offsets: Array) -> Attempt:
    """Meet the rows, then balance the forces along them."""
    force, stiffness, eps = system.prox(force), system.stiffness(unformed=True), epsilon(force)
    inverse, normals = _invert_rows(jax.vmap(system.prox)(system.dense_rows()))

    def along(move: Array) -> Array:
        return move - (normals @ move) @ normals

    def product(move: Array) -> Array:
        """The directions that rows and bounds hold get a unit curvature, and no force."""
        image = along(stiffness(along(move))) + (normals @ move) @ normals
        held = move - system.prox(move)
        return image + (held - system.prox(held)) if system.is_projector else image

    axes, expected = _diagonalize(product, force)
    curvatures = jnp.sum(lax.map(product, axes.T, batch_size=BATCH_COLUMNS) * axes.T, axis=1)
    is_flat = jnp.abs(curvatures) <= (_FLAT * eps) ** 2
    start = inverse @ offsets
    pending = along(force - stiffness(start))
    shares, side = pending @ axes, jnp.concatenate([force, offsets, pending])
    # A singular matrix that the user formed shows only rounding along its flat axes.
    is_noise = jnp.abs(curvatures - expected) > _REPEATABLE * jnp.abs(curvatures)
    is_noise &= jnp.abs(shares) <= ROUNDING * eps * norm(side)
    compliances = jnp.where(is_flat | is_noise, 0, 1 / curvatures)

    move = axes @ (compliances * shares)
    free = start + along(move - axes @ jnp.where(is_flat, move @ axes, 0))
    residual = force - stiffness(free)
    correction = axes @ (compliances * (along(residual) @ axes))
    # Neither refinement nor the rounding of the force may change it by more than x is off itself.
    error = norm(correction) + eps * norm(side) * largest(compliances)
    is_accurate = error <= default_tolerance(force) ** 0.5 * (norm(free) + norm(side))
    is_balanced = is_negligible(jnp.where(is_flat, shares, 0), side)
    return (free, residual @ inverse), is_accurate & is_balanced


def rank_tolerance(like: Array) -> float:
    """Rows of unit norm are dependent if they have a singular value below this."""
    return by_precision(like, 1e-9, 1e-5)


def _diagonalize(product: Operator, like: Array) -> tuple[Array, Array]:
    """Conjugate axes of unit length as columns, and their curvatures.

    A formed matrix loses the curvatures below the machine's precision. A second pass stretches
    those axes and multiplies again, which for least squares recovers them down to its square.
    """

    def refine(basis: Array, _: None) -> tuple[Array, Array]:
        matrix = lax.map(product, basis.T, batch_size=BATCH_COLUMNS) @ basis
        vectors = eigh((matrix + matrix.T) / 2)[1]
        # Rayleigh quotients keep the digits of small eigenvalues, which `eigh` does not.
        values = jnp.sum(vectors * (matrix @ vectors), axis=0)
        floor = PRODUCT_ROUNDING * epsilon(like) * jnp.maximum(largest(values), 1)
        scales = jnp.maximum(jnp.abs(values), floor)
        return basis @ vectors * lax.rsqrt(scales), values / scales

    basis, values = lax.scan(refine, jnp.eye(like.size, dtype=like.dtype), length=2)
    lengths = norm(basis, axis=0)
    return basis / lengths, values[-1] / lengths**2


def _invert_rows(rows: Array) -> tuple[Array, Array]:
    """The pseudo-inverse of rows of norm at most 1, and an orthonormal basis of their span."""
    if not len(rows):
        return rows.T, rows
    left, values, right = svd(rows)
    dependent = values <= rank_tolerance(rows) * jnp.maximum(values[0], 1)
    right = jnp.where(dependent[:, None], 0, right)
    return (right.T / jnp.where(dependent, 1, values)) @ left.T, right
