"""How much memory a traced program needs, estimated without compiling it."""

import math
from typing import Any

from jax.extend import core


def peak_bytes(jaxpr: core.Jaxpr) -> int:
    """The most that its own arrays take at one time. XLA fuses some away, and copies others."""
    last_use = {
        atom: position
        for position, atoms in enumerate([*(each.invars for each in jaxpr.eqns), jaxpr.outvars])
        for atom in atoms
        if isinstance(atom, core.Var)
    }
    freed = [0] * (len(jaxpr.eqns) + 1)
    alive = peak = 0
    for position, equation in enumerate(jaxpr.eqns):
        for result in equation.outvars:
            alive += bytes_of(result.aval)
            freed[last_use.get(result, position)] += bytes_of(result.aval)
        inside = max(map(peak_bytes, core.jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, alive + inside)
        alive -= freed[position]
    return peak


def bytes_of(array: Any) -> int:
    """The size of anything with a shape and a dtype. A token has neither."""
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "dtype") else 0
