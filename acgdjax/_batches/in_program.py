"""A sweep as one program, which can be transformed and can span devices and processes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from acgdjax._batches.chunks import Mapper, from_chunks, into_chunks
from acgdjax._batches.tally import Tally
from acgdjax._core.pytree import PyTree


def map_in_program(
    mapper: Mapper,
    chunk_size: int,
    mesh: Mesh | None,
    progress: bool,
    shared: PyTree,
    batch: PyTree,
) -> PyTree:
    """The stacked results. Each device of `mesh` works through its own stretch of the batch."""
    length = len(jax.tree.leaves(batch)[0])
    padding = -length % (chunk_size * (1 if mesh is None else mesh.size))
    is_real = np.arange(length + padding) < length
    tally = Tally(_local_count(is_real, mesh)) if progress else None

    def map_share(shared: PyTree, share: PyTree, is_real: Array) -> PyTree:
        def solve_chunk(chunk: PyTree) -> PyTree:
            if tally is not None:
                jax.debug.callback(tally.add, jnp.sum(chunk[1], dtype=jnp.int32))
            return mapper.on_chunk(shared, chunk[0])

        return from_chunks(lax.map(solve_chunk, into_chunks((share, is_real), chunk_size)))

    def pad(leaf: Array) -> Array:
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, axis=0)]) if padding else leaf

    mapped = map_share
    if mesh is not None:
        everywhere, divided = PartitionSpec(), PartitionSpec(mesh.axis_names)
        # The check would refuse loop carries that start equal on all devices and then differ.
        mapped = jax.shard_map(
            map_share,
            mesh=mesh,
            in_specs=(everywhere, divided, divided),
            out_specs=divided,
            check_vma=False,
        )
    results = mapped(shared, jax.tree.map(pad, batch), jnp.asarray(is_real))
    return jax.tree.map(lambda leaf: leaf[:length], results)


def _local_count(is_real: np.ndarray, mesh: Mesh | None) -> int:
    """How many instances fall to this process."""
    if mesh is None:
        return int(is_real.sum())
    is_local = [device.process_index == jax.process_index() for device in mesh.devices.flat]
    return int(is_real.reshape(mesh.size, -1)[is_local].sum())
