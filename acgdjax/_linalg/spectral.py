"""Functions of the eigenvalues or singular values of each matrix in a stack.

The derivative of an eigenvector is infinite where eigenvalues meet. Those of these functions are
not, so each has a rule of its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import LONG_ROUNDING, by_precision, divide, epsilon
from acgdjax._linalg import dense

# Mirror images that differ by this share of their size (float64, float32) do so by more than the
# rounding of any data.
_LOPSIDED = (1e-4, 1e-3)


def _on_stacks(decompose: Callable[[Array], Any]) -> Callable[[Array], Any]:
    @jax.custom_jvp
    def each(matrices: Array) -> Any:
        if len(matrices) == 1:  # which needs no loop
            return jax.tree.map(lambda part: part[None], decompose(matrices[0]))
        return jax.vmap(decompose)(matrices)

    @each.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(
            "A solve with PSDCone or NuclearNorm has first derivatives only. For higher ones, "
            "state the matrix constraint with Semidefinite."
        )

    return each


eigh, svd = _on_stacks(dense.eigh), _on_stacks(dense.svd)
singular_values = _on_stacks(dense.singular_values)
lower_factor, _invert = _on_stacks(dense.lower_factor), _on_stacks(dense.inverse)


def is_square(shape: tuple[int, ...]) -> bool:
    """Whether this is the shape of a square matrix, or of a stack of them."""
    return len(shape) >= 2 and shape[-1] == shape[-2]


def outer(values: Array) -> Array:
    """The products of each pair of entries on the last axis."""
    return values[..., :, None] * values[..., None, :]


def pair_sums(values: Array) -> Array:
    """Their sums."""
    return values[..., :, None] + values[..., None, :]


def diagonal(matrices: Array) -> Array:
    """That of each matrix."""
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def from_diagonal(values: Array) -> Array:
    """The diagonal matrices that hold these values."""
    return jnp.where(jnp.eye(values.shape[-1], dtype=bool)[None], values[:, None], 0)


def symmetric_part(matrices: Array) -> Array:
    """The mean of each matrix and its transpose."""
    return (matrices + matrices.mT) / 2


def lopsided_entries(matrices: Array) -> Array:
    """Those that clearly differ from their mirror images."""
    sizes = jnp.abs(matrices)
    noise = LONG_ROUNDING * epsilon(sizes) * jnp.max(sizes, axis=(-2, -1), keepdims=True, initial=0)
    sizes += sizes.mT + outer(jnp.sqrt(diagonal(sizes)))
    return jnp.abs(matrices - matrices.mT) > by_precision(sizes, *_LOPSIDED) * sizes + noise


def is_symmetric(matrices: Array) -> Array:
    """Whether each has no such entry."""
    return ~jnp.any(lopsided_entries(matrices), axis=(-2, -1))


def is_definite(matrices: Array) -> Array:
    """Whether the symmetric part of each is positive definite."""
    return jnp.all(diagonal(lower_factor(matrices)) > 0, axis=1)


def congruent(matrices: Array, basis: Array) -> Array:
    """`basis.T @ matrix @ basis`."""
    return basis.mT @ matrices @ basis


def map_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    """The symmetric matrices with the same eigenvectors, and this function of the eigenvalues."""
    values, vectors = eigh(matrices)
    return symmetric_part((vectors * function(values)[:, None]) @ vectors.mT)


def relative_eigenvalues(matrices: Array, definite: Array) -> Array:
    """Those of `inverse(definite) @ matrices`."""
    return eigh(congruent(matrices, _invert(lower_factor(definite)).mT))[0]


def ramp_slopes(values: Array) -> Array:
    """The slope of `maximum(t, 0)` between each pair of values."""
    return divide(pair_sums(jnp.maximum(values, 0)), pair_sums(jnp.abs(values)))


@jax.custom_jvp
def positive_part(matrices: Array) -> Array:
    """The nearest positive semidefinite matrix to each symmetric one."""
    values, vectors = eigh(matrices)
    # Only the smaller of the two parts is rebuilt, since it carries the rounding.
    is_nearly = values[:, :1] + values[:, -1:] > 0
    smaller = jnp.maximum(jnp.where(is_nearly, -values, values), 0)
    rebuilt = (vectors * smaller[:, None]) @ vectors.mT
    return symmetric_part(rebuilt + jnp.where(is_nearly[:, None], matrices, 0))


@positive_part.defjvp
def _move_positive_part(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The formula of Daleckii and Krein."""
    values, vectors = eigh(*primals)
    change = ramp_slopes(values) * congruent(*tangents, vectors)
    return positive_part(*primals), congruent(change, vectors.mT)


@jax.custom_jvp
def inverse(matrices: Array) -> Array:
    """It has derivatives of every order, in both modes."""
    return _invert(matrices)


@inverse.defjvp
def _move_inverse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


@jax.custom_jvp
def nuclear_norm(matrices: Array) -> Array:
    """The sum of each matrix's singular values."""
    return jnp.sum(singular_values(matrices), axis=1)


@nuclear_norm.defjvp
def _move_nuclear_norm(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    left, values, right = svd(*primals)
    is_positive = values > values.shape[1] * jnp.finfo(values.dtype).eps * values[:, :1]
    slope = jnp.where(is_positive[:, None], left, 0) @ right
    return jnp.sum(values, axis=1), jnp.sum(slope * tangents[0], axis=(1, 2))


@jax.custom_jvp
def shrink_singular_values(matrices: Array, amount: Array) -> Array:
    """Move each towards zero by `amount`, and no further. This is the nuclear norm's prox."""
    left, values, right = svd(matrices)
    return (left * jnp.maximum(values - amount, 0)[:, None]) @ right


@shrink_singular_values.defjvp
def _move_shrunk(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The symmetric and skew parts within the singular vectors, and the part outside them."""
    (left, values, right), amount, (move, d_amount) = svd(primals[0]), primals[1], tangents
    kept, within = jnp.maximum(values - amount, 0), left.mT @ move @ right.mT
    symmetric, is_free = symmetric_part(within), amount == 0
    change = jnp.where(is_free, 1, ramp_slopes(values - amount)) * symmetric
    change += divide(pair_sums(kept), pair_sums(values), is_free) * (within - symmetric)
    change -= from_diagonal(jnp.where(kept > 0, d_amount, 0))
    shares = divide(kept, values, is_free)
    outside = ((move @ right.mT - left @ within) * shares[:, None]) @ right
    outside += (left * shares[:, None]) @ (left.mT @ move - within @ right)
    return (left * kept[:, None]) @ right, left @ change @ right + outside
