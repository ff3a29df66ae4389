"""Make the positions of slices inputs, so that `x[1]` and `x[2]` have the same code."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.extend import core
from jax.extend.core.primitives import dynamic_slice_p, slice_p

from acgdjax._jaxpr.staging import Code

Starts = dict[int, tuple[int, ...]]


def starts_of(code: Code) -> Starts:
    """Where each slice without strides begins, by the number of its operation."""
    return {
        number: tuple(each.params["start_indices"])
        for number, each in enumerate(code.jaxpr.eqns)
        if each.primitive is slice_p and set(each.params["strides"] or [1]) == {1}
    }


def with_moving_slices(code: Code, numbers: Sequence[int]) -> Code:
    """The code whose first inputs are the starts of these slices, one for each axis."""
    equations, inputs = list(code.jaxpr.eqns), []
    for number in numbers:
        old = equations[number]
        sizes = tuple(
            np.subtract(old.params["limit_indices"], old.params["start_indices"]).tolist()
        )
        starts = [core.Var(jax.core.ShapedArray((), np.int32)) for _ in sizes]
        equations[number] = old.replace(
            primitive=dynamic_slice_p, invars=[*old.invars, *starts], params={"slice_sizes": sizes}
        )
        inputs += starts
    jaxpr = code.jaxpr.replace(invars=[*inputs, *code.jaxpr.invars], eqns=equations)
    return Code(jaxpr, code.output)
