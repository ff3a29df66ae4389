"""Meshes with explicit axes, which `jax.make_mesh` makes by default.

On them every operation must say how its result is sharded. The solvers leave that to the compiler.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from acgdjax._core.pytree import PyTree


def explicit_mesh(arrays: list[Any]) -> AbstractMesh | None:
    """The mesh of the context or of an array, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_automatic_axes(function: Callable[..., PyTree], mesh: AbstractMesh) -> Callable[..., Any]:
    """Let the compiler shard what `function` computes, and replicate its result."""
    replicated = NamedSharding(mesh, PartitionSpec())
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=replicated)
