"""A traced function of one instance, applied a chunk at a time."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend import core

from acgdjax._batches.memory import bytes_of, peak_bytes
from acgdjax._compile.xla_options import tuned_jit
from acgdjax._core.control import IN_TURN
from acgdjax._core.pytree import PyTree
from acgdjax._jaxpr.equations import bodies_of, equations_of
from acgdjax._jaxpr.staging import Staged, stage

# On a CPU, jaxlib runs a batch of these by waiting on the thread pool that it occupies, so that
# several such batches at once can deadlock.
_FACTORIZATIONS = ("cholesky", "triangular_solve", "lu", "geqrf", "qr", "svd", "eig", "eigh")


class Mapper:
    """The user's function, and the programs that have been compiled around it.

    It holds no array: `shared` is the pair of what the function captured and its own leaves.
    """

    def __init__(self, staged: Staged, instance: PyTree) -> None:
        self._staged = staged.replace(captured=[])
        self._compiled: dict[Hashable, Callable[..., PyTree]] = {}
        self._peaks: dict[int, int] = {}
        self.instance = instance
        self.result = staged.result
        self.has_callback = staged.uses("callback")
        self.factorizes = not staged.primitives.isdisjoint(_FACTORIZATIONS)
        self.may_deadlock = self.factorizes and _factorizes_in_batches(staged.jaxpr)
        self.has_band = self.factorizes and any(map(_factorizes_band, equations_of(staged.jaxpr)))
        self.largest_array = staged.largest_array

    def __call__(self, shared: tuple[Any, Any], instance: PyTree) -> PyTree:
        captured, numbers = shared
        return self._staged.replace(captured=captured)(numbers, instance)

    def on_chunk(self, shared: tuple[Any, Any], chunk: PyTree) -> PyTree:
        """The stacked results. One instance skips `vmap`, which turns branches into selects."""
        if len(jax.tree.leaves(chunk)[0]) > 1:
            return jax.vmap(lambda instance: self(shared, instance))(chunk)
        result = self(shared, jax.tree.map(lambda leaf: leaf[0], chunk))
        return jax.tree.map(lambda leaf: leaf[None], result)

    def working_bytes(self, shared: tuple[Any, Any], lanes: int) -> int:
        """The memory that a chunk needs, beyond the data that all instances share."""
        if lanes not in self._peaks:
            chunk = jax.tree.map(lambda x: x.update(shape=(lanes, *x.shape)), self.instance)
            peak = peak_bytes(stage(self.on_chunk, shared, chunk).jaxpr)
            self._peaks[lanes] = peak + lanes * instance_bytes(self)
        return self._peaks[lanes]

    def compiled(
        self, function: Callable[..., PyTree], *options: Hashable
    ) -> Callable[..., PyTree]:
        """`function(self, *options, ...)`, jitted once."""
        key = (function, options)
        if key not in self._compiled:

            def acgdjax_sweep(*inputs: PyTree) -> PyTree:
                return function(self, *options, *inputs)

            self._compiled[key] = tuned_jit(acgdjax_sweep)
        return self._compiled[key]


def _factorizes_in_batches(jaxpr: core.Jaxpr) -> bool:
    return any(
        equation.primitive.name in _FACTORIZATIONS
        or any(map(_factorizes_in_batches, bodies_of(equation)))
        for equation in jaxpr.eqns
        if equation.params.get("name") != IN_TURN
    )


def _factorizes_band(equation: core.JaxprEqn) -> bool:
    """That is a loop over blocks, which on a CPU takes the lanes one after another."""
    if equation.params.get("name") != IN_TURN:
        return False
    inner = [each for body in bodies_of(equation) for each in equations_of(body)]
    return {"scan", "cholesky"} <= {each.primitive.name for each in inner}


def instance_bytes(mapper: Mapper) -> int:
    """The size of one instance and its result; at least 1."""
    leaves = jax.tree.leaves((mapper.instance, mapper.result))
    return max(sum(map(bytes_of, leaves)), 1)


def into_chunks(batch: PyTree, size: int) -> PyTree:
    """Cut the first axis in two, with `size` entries on the second."""
    return jax.tree.map(lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), batch)


def from_chunks(chunks: PyTree) -> PyTree:
    """Undo `into_chunks`."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), chunks)
