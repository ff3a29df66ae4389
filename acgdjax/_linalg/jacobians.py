"""The Jacobian of the constraints as an operator: dense, sparse or known only by its products."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import PROBES, cut, join, probe
from acgdjax._core.pytree import Record, static


class Jacobian(Record):
    """An m × n matrix J."""

    def matvec(self, direction: Array) -> Array:
        """`J @ direction`."""
        raise NotImplementedError

    def rmatvec(self, weights: Array) -> Array:
        """`weights @ J`."""
        raise NotImplementedError

    def map(self, function: Callable[[Array], Array]) -> "Jacobian":
        """Apply a function that keeps zeros to each entry."""
        raise NotImplementedError

    def dense(self) -> Array:
        """J as an array."""
        raise NotImplementedError

    def row_sums(self, sizes: Array) -> Array:
        """`abs(J) @ sizes`, or an estimate from below."""
        return self.map(jnp.abs).matvec(sizes)

    def column_sums(self, sizes: Array) -> Array:
        """`sizes @ abs(J)`, or an estimate from below."""
        return self.map(jnp.abs).rmatvec(sizes)

    def row_squares(self, weights: Array) -> Array:
        """`J**2 @ weights`, or an estimate. A scalar stands for equal weights."""
        return self.map(jnp.square).matvec(weights)

    def column_squares(self, weights: Array) -> Array:
        """`weights @ J**2`, or an estimate."""
        return self.map(jnp.square).rmatvec(weights)


class DenseJacobian(Jacobian):
    """A stored array."""

    matrix: Array

    def matvec(self, direction: Array) -> Array:
        return self.matrix @ direction

    def rmatvec(self, weights: Array) -> Array:
        return weights @ self.matrix  # three times as fast as `matrix.T @ weights` in a CPU loop

    def map(self, function: Callable[[Array], Array]) -> Jacobian:
        return DenseJacobian(function(self.matrix))

    def dense(self) -> Array:
        return self.matrix

    def row_squares(self, weights: Array) -> Array:
        if weights.ndim:
            return super().row_squares(weights)
        return weights * jnp.vecdot(self.matrix, self.matrix)  # with no squared copy


class SparseJacobian(Jacobian):
    """Stored entries. Those whose indices are out of range are padding."""

    rows: Array
    columns: Array
    entries: Array
    shape: tuple[int, int] = static()

    def matvec(self, direction: Array) -> Array:
        return self._product(direction, self.columns, self.rows, self.shape[0])

    def rmatvec(self, weights: Array) -> Array:
        return self._product(weights, self.rows, self.columns, self.shape[1])

    def map(self, function: Callable[[Array], Array]) -> Jacobian:
        return self.replace(entries=function(self.entries))

    def row_squares(self, weights: Array) -> Array:
        return super().row_squares(jnp.broadcast_to(weights, self.shape[1]))

    def dense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.entries.dtype)
        return zeros.at[self.rows, self.columns].add(self.entries, mode="drop")

    def _product(self, vector: Array, source: Array, target: Array, size: int) -> Array:
        if 0 in self.shape:
            return jnp.zeros(size, self.entries.dtype)
        return jax.ops.segment_sum(self.entries * vector.at[source].get(mode="clip"), target, size)


class ImplicitJacobian(Jacobian):
    """Products by automatic differentiation. Sums over entries are estimated by probing."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    like: Array

    def matvec(self, direction: Array) -> Array:
        return self.forward(direction)

    def rmatvec(self, weights: Array) -> Array:
        return self.backward(weights)

    def dense(self) -> Array:
        return jax.vmap(self.forward, out_axes=1)(jnp.eye(self.like.size, dtype=self.like.dtype))

    def row_sums(self, sizes: Array) -> Array:
        return _probed_norms(self.forward, sizes) / 1.5

    def column_sums(self, sizes: Array) -> Array:
        return _probed_norms(self.backward, sizes) / 1.5

    def row_squares(self, weights: Array) -> Array:
        return _probed_norms(self.forward, jnp.full_like(self.like, jnp.sqrt(weights))) ** 2

    def column_squares(self, weights: Array) -> Array:
        return _probed_norms(self.backward, jnp.sqrt(weights)) ** 2


class StackedJacobian(Jacobian):
    """Blocks of rows, kept apart so that each keeps its own storage and sharding."""

    blocks: list[Jacobian]
    heights: tuple[int, ...] = static()
    width: int = static()
    dtype: Any = static()

    def matvec(self, direction: Array) -> Array:
        return join([block.matvec(direction) for block in self.blocks], self.dtype)

    def rmatvec(self, weights: Array) -> Array:
        return self._add([block.rmatvec(part) for block, part in self._pair(weights)])

    def dense(self) -> Array:
        if not self.blocks:
            return jnp.zeros((0, self.width), self.dtype)
        # Unlike `concatenate`, a sum of padded blocks leaves sharded rows sharded.
        ends, total = itertools.accumulate(self.heights), sum(self.heights)
        parts = [
            jnp.pad(block.dense(), ((end - height, total - end), (0, 0)))
            for block, height, end in zip(self.blocks, self.heights, ends, strict=True)
        ]
        return self._add(parts)

    def row_sums(self, sizes: Array) -> Array:
        return join([block.row_sums(sizes) for block in self.blocks], self.dtype)

    def column_sums(self, sizes: Array) -> Array:
        return self._add([block.column_sums(part) for block, part in self._pair(sizes)])

    def row_squares(self, weights: Array) -> Array:
        return join([block.row_squares(weights) for block in self.blocks], self.dtype)

    def column_squares(self, weights: Array) -> Array:
        return self._add([block.column_squares(part) for block, part in self._pair(weights)])

    def _pair(self, weights: Array) -> list[tuple[Jacobian, Array]]:
        return list(zip(self.blocks, cut(weights, list(self.heights)), strict=True))

    def _add(self, parts: list[Array]) -> Array:
        return sum(parts[1:], parts[0]) if parts else jnp.zeros(self.width, self.dtype)


def _probed_norms(product: Callable[[Array], Array], scales: Array) -> Array:
    seeds = jnp.arange(PROBES, dtype=jnp.int32)
    images = lax.map(lambda seed: product(scales * probe(scales, seed)), seeds)
    return jnp.sqrt(jnp.mean(images**2, axis=0))
