"""The map between a pytree of variables and one vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._core.numerics import cut, join
from acgdjax._core.pytree import PyTree

# Up to this many leaves are cut as slices, which XLA fuses with whatever reads them.
_FEW_LEAVES = 4


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, leaf shapes and dtype of a pytree. Hashable, so it can be static."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any

    @classmethod
    def of_variables(cls, x0: PyTree) -> "Layout":
        """The layout of a starting point. Integers become the default float."""
        leaves, structure = jax.tree.flatten(x0)
        shapes = tuple(np.shape(leaf) for leaf in leaves)
        if not sum(map(math.prod, shapes)):
            raise ValueError(f"x0 must hold at least one number, but got shapes {list(shapes)}.")
        dtype = jnp.result_type(*leaves, float)
        if dtype not in (jnp.float32, jnp.float64):
            raise TypeError(f"x0 must be float32, float64 or integer, but got {dtype}.")
        return cls(structure, shapes, dtype)

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(map(math.prod, self.shapes))

    @property
    def vector(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of the vector."""
        return jax.ShapeDtypeStruct((self.size,), self.dtype)

    def ravel(self, tree: PyTree) -> Array:
        """Join the leaves of a tree with this layout."""
        parts = [jnp.asarray(leaf, self.dtype).ravel() for leaf in jax.tree.leaves(tree)]
        return join(parts, self.dtype)

    def unravel(self, vector: Any) -> PyTree:
        """Cut a vector into a tree with this layout."""
        sizes = [math.prod(shape) for shape in self.shapes]
        # The gradient of a split is one concatenation. That of each slice is a whole vector.
        is_split = isinstance(vector, jax.core.Tracer) and len(sizes) > _FEW_LEAVES
        parts = lax.split(vector, sizes) if is_split else cut(vector, sizes)
        return self.structure.unflatten(
            [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
        )

    def ravel_checked(self, tree: PyTree, name: str, leading: tuple[int, ...] = ()) -> Array:
        """Join a tree that must have this layout behind `leading` axes, into shape (..., size)."""
        leaves = self.check(tree, name, leading)
        parts = [
            jnp.asarray(leaf, self.dtype).reshape(*leading, math.prod(shape))
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return jnp.concatenate(parts, axis=-1)

    def check(self, tree: PyTree, name: str, leading: tuple[int, ...] = ()) -> list[Any]:
        """The leaves of a tree that must have this layout behind `leading` axes."""
        wanted = [leading + shape for shape in self.shapes]
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            leaves = []
        if [_shape(leaf) for leaf in leaves] != wanted:
            raise ValueError(
                f"{name} must have shape {self.structure.unflatten(wanted)}, but has shape "
                f"{jax.tree.map(np.shape, tree)}."
            )
        return leaves

    def spread(self, values: PyTree, name: str, dtype: Any = None) -> Array:
        """One value for each entry, from a flat vector or a broadcastable prefix of the tree."""
        dtype = dtype or self.dtype
        if hasattr(values, "shape") and is_vector(values.shape, self.size):
            return jnp.asarray(values, dtype).ravel()
        shapes = self.structure.unflatten(self.shapes)
        try:
            leaves = jax.tree.leaves(jax.tree.broadcast(values, self.placeholder()))
            pairs = zip(leaves, self.shapes, strict=True)
            parts = [broadcast(jnp.asarray(v, dtype), shape).ravel() for v, shape in pairs]
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} has shape {jax.tree.map(np.shape, values)}, which does not broadcast to "
                f"the variables' shape {shapes}."
            ) from None
        return join(parts, dtype)

    def placeholder(self) -> PyTree:
        """A tree of shapes and dtypes."""
        return self.structure.unflatten([jax.ShapeDtypeStruct(s, self.dtype) for s in self.shapes])


def is_vector(shape: tuple[int, ...], size: int) -> bool:
    """Whether this is the shape of `size` numbers in a line: flat, or as a row or a column."""
    return math.prod(shape) == size and sum(length != 1 for length in shape) <= 1


def broadcast(values: Array, shape: tuple[int, ...]) -> Array:
    """As `jnp.broadcast_to`. Where that fails, a row, a column and a vector are all the same."""
    try:
        return jnp.broadcast_to(values, shape)
    except (TypeError, ValueError):
        if not is_vector(values.shape, values.size):
            raise
    if is_vector(shape, values.size):
        return values.reshape(shape)
    return jnp.broadcast_to(values.squeeze(), shape)


def _shape(leaf: Any) -> tuple[int, ...] | None:
    if isinstance(leaf, list | tuple):
        return jnp.asarray(leaf).shape
    return None if leaf is None or isinstance(leaf, dict) else np.shape(leaf)
