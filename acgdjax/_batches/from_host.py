"""A sweep driven from Python, which can keep every core busy and can be interrupted.

The batch goes through one program in blocks of a fixed size, so its length compiles nothing new.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._batches.blas import one_blas_thread
from acgdjax._batches.chunks import Mapper, from_chunks, instance_bytes, into_chunks
from acgdjax._batches.tally import Tally
from acgdjax._core.pytree import PyTree

# A block must be long enough to hide Python's dispatch, and small enough to copy cheaply.
_BLOCK_INSTANCES, _BLOCK_BYTES = 64, 2**22
# Several blocks for each worker even out instances that take different times.
_BLOCKS_PER_WORKER = 4


def map_from_host(
    mapper: Mapper, chunk_size: int, on_cpu: bool, progress: bool, shared: PyTree, batch: PyTree
) -> PyTree:
    """The stacked results for a batch of concrete arrays."""
    length = len(jax.tree.leaves(batch)[0])
    workers = _count_workers(mapper, chunk_size, (shared, batch)) if on_cpu else 1
    chunks = max(min(_BLOCK_INSTANCES, _BLOCK_BYTES // instance_bytes(mapper)) // chunk_size, 1)
    span = chunk_size * min(chunks, -(-length // (chunk_size * workers * _BLOCKS_PER_WORKER)))
    starts = range(0, length, span)
    solve_block = mapper.compiled(_solve_block, chunk_size)
    x64, device = jax.enable_x64.value, jax.default_device.value

    def work(start: int) -> tuple[PyTree, int]:
        filled = min(span, length - start)
        with jax.enable_x64(x64), jax.default_device(device):  # these settings are per thread
            block = _take(batch, start, chunks * chunk_size)
            return jax.block_until_ready(solve_block(shared, block, filled)), filled

    tally = Tally(length) if progress else None
    with ThreadPoolExecutor(workers) as pool:
        # An empty block compiles the program, which the workers would otherwise each do.
        results = _allocate(pool.submit(work, length).result()[0], length)
        with one_blas_thread() if workers > 1 and mapper.factorizes else nullcontext():
            for start, (block, filled) in zip(starts, pool.map(work, starts), strict=True):
                results = _store(results, block, start, filled)
                if tally is not None:
                    tally.add(filled)
    return results


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _count_workers(mapper: Mapper, chunk_size: int, inputs: PyTree) -> int:
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    # A callback need not be thread-safe, and programs that span devices must not interleave.
    if mapper.has_callback or any(len(array.sharding.device_set) > 1 for array in arrays):
        return 1
    return 1 if mapper.may_deadlock and chunk_size > 1 else count_cores()


def _solve_block(
    mapper: Mapper, chunk_size: int, shared: PyTree, block: PyTree, filled: Array
) -> PyTree:
    """The results for the first `filled` instances of a block. The rest mean nothing."""
    chunks = into_chunks(block, chunk_size)
    shape = jax.tree.leaves(chunks)[0].shape[:2]

    def solve_chunk(index: Array, results: PyTree) -> PyTree:
        result = mapper.on_chunk(shared, jax.tree.map(lambda leaf: leaf[index], chunks))
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), results, result)

    blank = jax.tree.map(lambda out: jnp.zeros((*shape, *out.shape), out.dtype), mapper.result)
    return from_chunks(lax.fori_loop(0, -(-jnp.int32(filled) // chunk_size), solve_chunk, blank))


def _take(batch: PyTree, start: int, size: int) -> PyTree:
    """`size` instances, repeating the last one if need be. NumPy data stays on the host."""
    rows = np.arange(start, start + size, dtype=np.int32)

    def take(leaf: Array | np.ndarray) -> Array | np.ndarray:
        return (
            leaf.take(rows, 0, mode="clip") if isinstance(leaf, np.ndarray) else _rows(leaf, rows)
        )

    return jax.tree.map(take, batch)


@jax.jit
def _rows(leaf: Array, rows: Array) -> Array:
    return leaf.at[rows].get(mode="clip")


@functools.partial(jax.jit, static_argnums=1)
def _allocate(block: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape[1:]), leaf.dtype), block)


@functools.partial(jax.jit, donate_argnums=0)
def _store(results: PyTree, block: PyTree, start: Array, filled: Array) -> PyTree:
    def store(rows: Array, part: Array) -> Array:
        offsets = jnp.arange(len(part), dtype=jnp.int32)
        indices = jnp.where(offsets < filled, start + offsets, len(rows))
        return rows.at[indices].set(part, mode="drop")

    return jax.tree.map(store, results, block)
