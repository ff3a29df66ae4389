"""The domain and the penalty that act on the eigenvalues or singular values of a leaf of x."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._core.numerics import cut
from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._flat.layout import Layout
from acgdjax._flat.sets import ConvexSet
from acgdjax._linalg import spectral
from acgdjax._linalg.spectral import diagonal, outer, symmetric_part


class SemidefiniteSet(ConvexSet):
    """Stacks of symmetric matrices of this `order`, with no eigenvalue below `floor`.

    A `step` that is a vector must be one of `spread`. Dividing by its root keeps the cone.
    """

    order: int = static()
    floor: Array

    @property
    def identity(self) -> Array:
        """The identity matrices, as a vector."""
        eye = jnp.eye(self.order, dtype=self.floor.dtype).ravel()
        return jnp.tile(eye, self.size // eye.size)

    def stack(self, vector: Array) -> Array:
        """Its matrices."""
        return vector.reshape(-1, self.order, self.order)

    def symmetric(self, point: Array) -> Array:
        return symmetric_part(self.stack(point)).ravel()

    def project(self, point: Array, step: Array) -> Array:
        apex, units = self.floor * self.identity, jnp.sqrt(step) if step.ndim else 1
        above = self.stack(self.symmetric(point - apex) / units)
        return apex + units * spectral.positive_part(above).ravel()

    def support(self, slope: Array, l1: Array) -> Array:
        is_flat = jnp.all(self.stack(self.symmetric(slope)) == 0, axis=(1, 2))
        is_bounded = jnp.all(is_flat | spectral.is_definite(self.stack(slope)))
        return jnp.where(is_bounded, self.floor * (slope @ self.identity), -jnp.inf)

    def bounds(self, like: Array) -> tuple[Array, Array]:
        infinite = jnp.full(self.size, jnp.inf, like.dtype)
        return jnp.where(self.identity > 0, self.floor, -infinite), infinite

    def spread(self, sizes: Array) -> Array:
        """`sqrt(size_ii * size_jj)` for each entry."""
        return outer(jnp.sqrt(diagonal(self.stack(sizes)))).ravel()

    def pooled(self, forces: Array) -> Array:
        return jnp.maximum(2 * self.symmetric(forces), self.spread(forces))

    def unabsorbed(self, slope: Array, point: Array) -> tuple[Array, Array]:
        slope, sizes = self.symmetric(slope), self.spread(jnp.abs(slope))
        units = jnp.where(jnp.all(sizes > 0), sizes, 1)
        rest = -units * spectral.positive_part(self.stack(-slope / units)).ravel()
        return rest, (slope - rest) @ (point - self.floor * self.identity)


class NuclearPenalty(Record):
    """The weighted nuclear norms of the leaves of these `shapes`. A vector has no weight."""

    weights: list[Array | None]
    shapes: tuple[tuple[int, ...], ...] = static()

    def value(self, x: Array) -> Array:
        """The penalty."""
        pairs = zip(self.weights, self._leaves(x), strict=True)
        terms = [
            w * spectral.nuclear_norm(_stack(leaf)).sum() for w, leaf in pairs if w is not None
        ]
        return sum(terms[1:], terms[0])

    def shrink(self, point: Array, step: Array) -> Array:
        """The proximal map, for a scalar step."""
        return self._map(lambda w, each: spectral.shrink_singular_values(each, step * w), point)

    def unabsorbed(self, slope: Array) -> Array:
        """The slope without the matrices along which it cannot outweigh the penalty."""

        def rest(weight: Array, matrices: Array) -> Array:
            return jnp.where(spectral.singular_values(matrices)[:, :1, None] <= weight, 0, matrices)

        return self._map(rest, slope)

    def pooled(self, forces: Array) -> Array:
        """The penalty turns a force on one entry into forces on all of its matrix."""

        def at_least_typical(weight: Array, matrices: Array) -> Array:
            typical = jnp.mean(matrices, axis=(1, 2), keepdims=True)
            return jnp.maximum(matrices, jnp.where(weight > 0, typical, 0))

        return self._map(at_least_typical, forces)

    def scaled(self, factor: Array) -> "NuclearPenalty":
        """This multiple of it."""
        return self.replace(weights=[None if w is None else factor * w for w in self.weights])

    def _leaves(self, vector: Array) -> list[Array]:
        parts = cut(vector, [*map(math.prod, self.shapes)])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _map(self, function: Callable[[Array, Array], Array], vector: Array) -> Array:
        pairs = zip(self.weights, self._leaves(vector), strict=True)
        leaves = [leaf if w is None else function(w, _stack(leaf)) for w, leaf in pairs]
        return jnp.concatenate([leaf.ravel() for leaf in leaves])


@dataclasses.dataclass(frozen=True)
class SymmetricLayout(Layout):
    """Hands a function the symmetric part of each leaf that has a `PSDCone`.

    That changes no value on the domain. But the function's curvature off it is then zero, where
    that of a trace of a square or of a log-determinant would have the wrong sign.
    """

    is_symmetric: tuple[bool, ...] = ()

    @classmethod
    def of(cls, layout: Layout, sets: list[ConvexSet]) -> Layout:
        """`layout` itself, if there is no such leaf."""
        marks = np.repeat([isinstance(s, SemidefiniteSet) for s in sets], [s.size for s in sets])
        if not marks.any():
            return layout
        own = tuple(bool(each.any()) for each in cut(marks, [*map(math.prod, layout.shapes)]))
        return cls(layout.structure, layout.shapes, layout.dtype, own)

    def unravel(self, vector: Any) -> PyTree:
        leaves = self.structure.flatten_up_to(super().unravel(vector))
        pairs = zip(leaves, self.is_symmetric, strict=True)
        return self.structure.unflatten([symmetric_part(a) if mark else a for a, mark in pairs])


def _stack(leaf: Array) -> Array:
    return leaf.reshape(-1, *leaf.shape[-2:])
