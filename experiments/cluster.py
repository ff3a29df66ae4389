"""Solve one problem with its rows sharded, and a sweep of many, on every device of a cluster.

Start the same command once for each process. With no options it uses this machine's devices.
"""

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import acgdjax as ax

# For small, well-scaled problems this compiles in a fraction of the default's time.
FIRST_ORDER = ax.RestartedACGD(metric="identity", step="sliding")
_RANK, _SWEPT_ROWS = 3, 3


def draw_row(index: int, n: int) -> np.ndarray:
    """The factor B of a row, above its linear term d. Its index is its seed."""
    random = np.random.default_rng([0, index])
    return np.vstack([random.normal(size=(_RANK, n)) / n**0.5, random.normal(size=n)])


def draw_target(index: int, n: int) -> np.ndarray:
    """A point to project."""
    return np.random.default_rng([1, index]).normal(size=n)


def project(target: Array, rows: Array, solver: ax.Solver | None = None) -> ax.Solution:
    """The nearest point to `target` with `|B @ x|² / 2 + d @ x <= 1` for every row."""
    constraints = ax.Quadratic.from_factors(rows[:, :-1], rows[:, -1], -1)
    return ax.minimize(
        _distance, jnp.zeros_like(target), constraints, args=(target,), solver=solver
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line. The exit status is 0 if everything was solved."""
    options = _parse(arguments)
    _join_cluster(options)
    jax.config.update("jax_enable_x64", options.float64)
    mesh, n = Mesh(np.array(jax.devices()), "all"), options.variables

    rows = _load_sharded(draw_row, options.rows, n, mesh)
    large = project(jnp.asarray(draw_target(0, n)), rows)

    few_rows = jnp.asarray(np.stack([draw_row(index, n) for index in range(_SWEPT_ROWS)]))
    targets = _load_sharded(draw_target, options.instances, n, mesh)
    many = ax.sweep(lambda target: project(target, few_rows, FIRST_ORDER), targets, mesh=mesh)

    # Every process must take part in a gather, though only the first one prints.
    report = {"rows": _gather(large), "sweep": _gather(many)}
    if jax.process_index() == 0:
        print(json.dumps({"processes": jax.process_count(), "devices": mesh.size} | report))
    return int(not all(np.all(part["solved"]) for part in report.values()))


def _distance(x: Array, target: Array) -> Array:
    return jnp.sum((x - target) ** 2) / 2


def _load_sharded(draw: Callable[[int, int], np.ndarray], each: int, n: int, mesh: Mesh) -> Array:
    """An array with `each` entries on each device. A process makes only those that it holds."""
    indices = range(each * mesh.size)

    def load(share: Any) -> np.ndarray:
        return np.stack([draw(index, n) for index in indices[share[0]]])

    shape = len(indices), *draw(0, n).shape
    return jax.make_array_from_callback(shape, NamedSharding(mesh, PartitionSpec("all")), load)


def _gather(solution: ax.Solution) -> dict[str, Any]:
    def everywhere(part: Array) -> Any:
        local = part.is_fully_addressable
        return (part if local else multihost_utils.process_allgather(part, tiled=True)).tolist()

    return {"solved": everywhere(solution.success), "value": everywhere(solution.value)}


def _join_cluster(options: argparse.Namespace) -> None:
    if options.detect:
        jax.distributed.initialize()
    elif options.coordinator:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process_id,
            cluster_detection_method="deactivate",
        )


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.cluster", description=__doc__)
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--detect", action="store_true", help="let JAX find the other processes")
    where.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    parser.add_argument("--processes", type=int, help="how many there are, with --coordinator")
    parser.add_argument("--process-id", type=int, help="this one's, from 0, with --coordinator")
    parser.add_argument("--rows", type=int, default=1000, help="of the large problem, per device")
    parser.add_argument("--instances", type=int, default=16, help="of the sweep, per device")
    parser.add_argument("--variables", type=int, default=50)
    parser.add_argument("--float64", action="store_true")
    options = parser.parse_args(arguments)

    given = [each is not None for each in (options.processes, options.process_id)]
    if given != [options.coordinator is not None] * 2:
        parser.error("--coordinator, --processes and --process-id go together")
    if options.coordinator is not None:
        if not options.coordinator.partition(":")[2].rpartition(":")[2].isdigit():
            parser.error("--coordinator needs the form HOST:PORT")
        if not 0 <= options.process_id < options.processes:
            parser.error("--process-id must be at least 0 and less than --processes")
    if min(options.rows, options.instances, options.variables) < 1:
        parser.error("--rows, --instances and --variables must be at least 1")
    return options


if __name__ == "__main__":
    sys.exit(main())
