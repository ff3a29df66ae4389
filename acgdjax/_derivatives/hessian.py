"""The Hessian of the Lagrangian as an operator."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import BATCH_COLUMNS, PROBES, probe
from acgdjax._flat.blocks import Block, FactoredBlock, QuadraticBlock
from acgdjax._flat.flat_problem import FlatProblem

_ROUNDS = 5


class Hessian:
    """A sum over the curved blocks. Each is stored as a matrix or known by its products."""

    def __init__(self, problem: FlatProblem, x: Array, multipliers: Array, stored: bool) -> None:
        self._x = x
        self._dropped: Array | None = None
        self._matrices: list[Any] = []
        self._implicit: list[tuple[Block, Array]] = []
        terms = problem.weighted_blocks(jnp.ones((), x.dtype), multipliers)
        if problem.structure is not None:
            curved = [(block, weights) for block, weights in terms if not block.is_linear]
            self._matrices, terms = [problem.structure.hessian(curved, x)], []
        for block, weights in terms:
            # Summing m matrices once is far cheaper than reading them all in each product.
            if (stored and not block.is_linear) or isinstance(block, QuadraticBlock):
                self._matrices.append(_matrix(block, x, weights))
            elif not block.is_linear:
                self._implicit.append((block, weights))
        self._products = [_product(block, x, weights) for block, weights in self._implicit]

    def without(self, variables: Array) -> "Hessian":
        """With zeros in the rows of these variables."""
        other = copy.copy(self)
        other._dropped = variables
        # Autodiff spreads an infinite entry as NaN over its row or over its column, but not both.
        other._matrices = [
            jnp.where(jnp.isnan(each), each.T, each) if isinstance(each, Array) else each
            for each in self._matrices
        ]
        return other

    def matvec(self, direction: Array) -> Array:
        """`H @ direction`."""
        images = [matrix @ direction for matrix in self._matrices]
        images += [product(direction) for product in self._products]
        image = sum(images, jnp.zeros_like(direction))
        return image if self._dropped is None else jnp.where(self._dropped, 0, image)

    def dense(self) -> Array:
        """H as an array."""
        matrices = [_matrix(block, self._x, weights) for block, weights in self._implicit]
        chex.assert_shape(self._matrices + matrices, (self._x.size,) * 2)  # a sum would broadcast
        whole = sum(self._matrices + matrices, jnp.zeros((self._x.size,) * 2, self._x.dtype))
        return whole if self._dropped is None else jnp.where(self._dropped[:, None], 0, whole)

    def diagonal(self) -> Array:
        """The diagonal of H where a formula gives it; elsewhere a stand-in of the same scale."""
        parts, unknown = [jnp.abs(matrix.diagonal()) for matrix in self._matrices], []
        for (block, weights), product in zip(self._implicit, self._products, strict=True):
            if isinstance(block, FactoredBlock):
                parts.append(jnp.sum(jnp.abs(weights)[:, None, None] * block.B**2, axis=(0, 1)))
            else:
                unknown.append(product)
        if unknown:
            parts.append(_equilibrate(unknown, self._x))
        return sum(parts, jnp.zeros_like(self._x))


def _equilibrate(products: list[Callable[[Array], Array]], like: Array) -> Array:
    """A diagonal that balances the rows of a sum of operators (Ruiz's method, by probing)."""

    def balance(diagonal: Array, seeds: Array) -> tuple[Array, None]:
        root = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
        probes = jax.vmap(functools.partial(probe, like))(seeds)
        images = sum(jax.vmap(product)(probes / root) for product in products)
        return root * jnp.linalg.norm(images, axis=0) / jnp.linalg.norm(probes, axis=0), None

    seeds = jnp.arange(_ROUNDS * PROBES, dtype=jnp.int32).reshape(_ROUNDS, PROBES)
    return lax.scan(balance, jnp.ones_like(like), seeds)[0]


def _product(block: Block, x: Array, weights: Array) -> Callable[[Array], Array]:
    if block.has_hessian:
        return jax.linearize(lambda point: block.pull_back(point, weights), x)[1]
    # Reverse mode gives the same product, by symmetry, and a `custom_vjp` allows no other.
    backward = jax.vjp(lambda point: block.pull_back(point, weights), x)[1]
    return lambda direction: backward(direction)[0]


def _matrix(block: Block, x: Array, weights: Array) -> Array:
    if block.has_hessian:
        return block.hessian(x, weights)
    return lax.map(
        _product(block, x, weights), jnp.eye(x.size, dtype=x.dtype), batch_size=BATCH_COLUMNS
    )
