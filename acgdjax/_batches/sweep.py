"""The entry point for batches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from acgdjax._batches.chunks import Mapper
from acgdjax._batches.from_host import count_cores, map_from_host
from acgdjax._batches.in_program import map_in_program
from acgdjax._compile.program import Program, awaited, on_device, program_for
from acgdjax._core.pytree import PyTree
from acgdjax._devices.meshes import explicit_mesh, with_automatic_axes
from acgdjax._devices.placement import on_platform, platform_of
from acgdjax._jaxpr.staging import detach, is_traced, split, stage
from acgdjax._model.alignment import call_with_tables
from acgdjax._model.checks import as_arrays, as_count, describe, require_callable
from acgdjax._model.labels import with_same_rows, without_labels

# An accelerator needs many lanes to be busy. These bound a chunk's lanes and its working memory,
# which leaves most of a small device to the data, the results and any derivative.
_ACCELERATOR_LANES, _ACCELERATOR_BYTES = 1024, 2**31
# On a CPU, lanes share the cost of launching each operation, which pays while arrays are small.
_CPU_LANES, _CPU_ENTRIES = 16, 2**16


def sweep(
    fn: Callable[[PyTree], PyTree],
    batch: PyTree,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PyTree:
    """Apply `fn` to each instance along the leading axis of `batch`, and stack the results.

    The result is that of `jax.vmap(fn)(batch)`, but working memory is bounded and an instance
    waits only for the others in its chunk. `fn` is traced once in each call, and compiled again
    only when its code or its shapes change.
    A sweep can be differentiated and jitted. Called plainly on a CPU, it can use every core.

    Args:
        fn: A JAX function of one instance. It usually calls `minimize`.
        batch: A pytree of arrays that share their first axis, which may have any length.
        chunk_size: How many instances a core or device solves at once, under `vmap`. The default
            is up to 16 on a CPU and up to 1,024 on an accelerator, and fewer for large instances.
        mesh: Divide the instances among all the devices of this mesh.
        progress: Show a progress bar that counts instances.

    Examples:
        >>> import jax.numpy as jnp, acgdjax as ax
        >>> def lowest(radius):
        ...     return ax.minimize(jnp.sum, jnp.zeros(4), lambda x: x @ x - radius**2).value
        >>> [round(float(value), 2) for value in ax.sweep(lowest, jnp.array([1.0, 2.0, 3.0]))]
        [-2.0, -4.0, -6.0]
    """
    require_callable(fn, "fn", "fn(instance)")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, but got {describe(mesh)}.")
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size")
    batch = as_arrays(batch, "batch", allow_complex=True)
    length = _length(batch)
    batch = without_labels(with_same_rows(batch, "batch"), "batch")
    if (explicit := explicit_mesh(jax.tree.leaves(batch))) is not None:
        again = functools.partial(sweep, fn, chunk_size=chunk_size, mesh=mesh, progress=progress)
        return with_automatic_axes(again, explicit)(batch)
    instance = jax.tree.map(lambda leaf: _without_first_axis(jax.typeof(leaf)), batch)
    with on_platform(_platform(mesh, batch)):  # the solves in fn see only tracers
        traced = detach(stage(lambda one: call_with_tables(fn, one), instance, largest_hidden=0))
    program, numbers = program_for(_build, (traced, instance))
    mapper, shared = program.function, (program.captured, numbers)
    assert isinstance(mapper, Mapper)
    if length == 0:
        return jax.tree.map(lambda out: jnp.zeros((0, *out.shape), out.dtype), mapper.result)

    on_cpu, devices = _platform(mesh, (batch, shared)) == "cpu", 1 if mesh is None else mesh.size
    # A CPU's default is small, and left whole it spares a short batch a compilation of its own.
    longest = _CPU_LANES if on_cpu and chunk_size is None else -(-length // devices)
    if chunk_size is None and longest > 1:
        chunk_size = _cpu_lanes(mapper) if on_cpu else _accelerator_lanes(mapper, shared)
    chunk_size = min(chunk_size or 1, longest)
    if on_cpu and mapper.may_deadlock and devices > 1:
        chunk_size = 1
    # A new array is traced whenever an enclosing `jit` or `scan` is, even if the inputs are not.
    if mesh is None and not is_traced([shared, batch, jnp.zeros(1)]):
        return map_from_host(mapper, chunk_size, on_cpu, bool(progress), on_device(shared), batch)
    mesh = mesh and Mesh(mesh.devices, mesh.axis_names)  # the same, with automatic axes
    mapped = mapper.compiled(map_in_program, chunk_size, mesh, bool(progress))
    return awaited(mapped(shared, batch), (shared, batch))


def _platform(mesh: Mesh | None, inputs: PyTree) -> str:
    return platform_of(inputs) if mesh is None else mesh.devices.flat[0].platform


def _accelerator_lanes(mapper: Mapper, shared: PyTree) -> int:
    share = _ACCELERATOR_BYTES / mapper.working_bytes(shared, _ACCELERATOR_LANES)
    return max(int(_ACCELERATOR_LANES * min(share, 1)), 1)


def _cpu_lanes(mapper: Mapper) -> int:
    lanes = min(_CPU_LANES, _CPU_ENTRIES // max(mapper.largest_array, 1))
    # Chunks that may deadlock must take turns, and gain about as much as three cores would.
    threads_are_better = mapper.may_deadlock and count_cores() > 2
    # Lanes share little of a band's work, and each would wait for the slowest.
    threads_are_better |= mapper.has_band
    return 1 if lanes < 8 or mapper.has_callback or threads_are_better else lanes


def _build(tree: PyTree) -> Program:
    numbers, rebuild = split(tree[0])
    staged = on_device(stage(lambda numbers, one: rebuild(numbers)(one), numbers, tree[1]))
    return Program(staged.captured, Mapper(staged, tree[1]))


def _without_first_axis(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[1:], array.dtype)


def _length(batch: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(batch)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(
            f"batch needs arrays that share a first axis, but got shapes {shapes}. Let fn close "
            "over whatever is the same for all instances."
        )
    return shapes[0][0]
