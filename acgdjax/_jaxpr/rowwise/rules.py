"""What each linear operation does to an array that several rows share."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from acgdjax._core.products import contract
from acgdjax._jaxpr.equations import bind
from acgdjax._jaxpr.primitives import ENTRYWISE
from acgdjax._jaxpr.staging import shape_of


class Shared(NamedTuple):
    """An array whose `axis` is dealt out in equal runs, one to each of `rows`."""

    array: Array
    axis: int
    rows: range

    @property
    def run(self) -> int:
        return self.array.shape[self.axis] // len(self.rows)


def keep_shared(equation: JaxprEqn, inputs: list[Any], shared: Shared) -> list[Shared] | None:
    """The results, if each of their entries still belongs to one row."""
    if equation.primitive.name in ("slice", "split"):
        pieces, axis = _rows_after_cut(equation, shared), shared.axis
    elif (moved := _axis_after(equation, inputs, shared)) is not None:
        pieces, axis = [shared.rows], int(moved)  # JAX may state axes as NumPy integers
    else:
        return None
    if pieces is None:
        return None
    results = bind(equation, [x.array if isinstance(x, Shared) else x for x in inputs])
    return [Shared(result, axis, rows) for result, rows in zip(results, pieces, strict=True)]


def sum_within_rows(equation: JaxprEqn, inputs: list[Any], shared: Shared) -> Array:
    """A sum or product over the shared axis, taken for each row alone. Rows are the first axis."""

    def unfold(array: Array, axis: int) -> Array:
        shape = array.shape
        return array.reshape(*shape[:axis], len(shared.rows), shared.run, *shape[axis + 1 :])

    if equation.primitive.name == "reduce_sum":
        unfolded = unfold(shared.array, shared.axis)
        return jax.vmap(lambda row: bind(equation, [row])[0], shared.axis)(unfolded)
    summed, batch = equation.params["dimension_numbers"]
    pair = list(summed[inputs[0] is not shared]).index(shared.axis)
    result: Any = equation.outvars[0].aval
    operands, sums, batches = [], [], []
    for side, operand in enumerate(inputs):
        axis, array = summed[side][pair], shared.array if operand is shared else operand
        operands.append(unfold(jnp.asarray(array, result.dtype), axis))
        sums.append([i + (i >= axis) for i in summed[side]])
        batches.append([axis, *(i + (i >= axis) for i in batch[side])])
    return contract(operands[0], operands[1], (sums[0], sums[1]), (batches[0], batches[1]))


def _axis_after(equation: JaxprEqn, inputs: list[Any], shared: Shared) -> int | None:
    """Where an operation with one result puts the shared axis, if it keeps the rows separate."""
    name, options, axis = equation.primitive.name, equation.params, shared.axis
    before, after = shared.array.shape, shape_of(equation.outvars[0])
    if name in ENTRYWISE:
        lengths = {each.array.shape[axis] for each in inputs if isinstance(each, Shared)}
        return axis if lengths == {after[axis]} else None
    if name == "broadcast_in_dim":
        moved = options["broadcast_dimensions"][axis]
        return moved if after[moved] == before[axis] else None
    if name == "transpose":
        return options["permutation"].index(axis)
    if name == "squeeze" or (name == "reshape" and options["dimensions"] is None):
        aligned = [i for i in range(len(after)) if math.prod(after[:i]) == math.prod(before[:axis])]
        return next((i for i in aligned if after[i] and after[i] % len(shared.rows) == 0), None)
    if name == "reduce_sum" and axis not in options["axes"]:
        return axis - sum(other < axis for other in options["axes"])
    if name == "pad" and not any(options["padding_config"][axis]):
        return axis
    if name == "concatenate" and options["dimension"] != axis:
        return axis
    if name == "dot_general":
        side = inputs[0] is not shared
        summed, batch = (list(axes[side]) for axes in options["dimension_numbers"])
        if axis in batch:
            return batch.index(axis)
        if axis not in summed:
            free = [i for i in range(len(before)) if i not in summed + batch]
            return (len(after) - len(free) if side else len(batch)) + free.index(axis)
    return None


def _rows_after_cut(equation: JaxprEqn, shared: Shared) -> list[range] | None:
    """The rows in each piece, unless a cut runs through the entries of a row."""
    options, axis, run = equation.params, shared.axis, shared.run
    if equation.primitive.name == "slice":
        if options["strides"] and options["strides"][axis] != 1:
            return None
        cuts = [options["start_indices"][axis], options["limit_indices"][axis]]
    elif options["axis"] == axis:
        cuts = [0, *itertools.accumulate(map(int, options["sizes"]))]
    else:
        return [shared.rows] * len(equation.outvars)
    pieces = [shared.rows[start // run : stop // run] for start, stop in itertools.pairwise(cuts)]
    return pieces if all(pieces) and not any(cut % run for cut in cuts) else None
