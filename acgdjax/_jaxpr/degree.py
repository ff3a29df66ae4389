"""Whether a traced function is a polynomial, as its operations show."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core
from jax.extend.core.primitives import jit_p

from acgdjax._jaxpr.staging import Staged

# Linear in their floating-point operands. An index that depends on x is already no polynomial.
LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "copy"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad"),
    *("slice", "split", "concatenate", "stack", "unstack", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "scatter", "scatter-add", "convert_element_type"),
    *("pvary", "acgdjax_retype"),  # identities, inside `shard_map`
}


def polynomial_degree(function: Staged) -> float:
    """A bound on the degree in the function's inputs. Infinite if it may be no polynomial."""
    if function.has_effects:
        return math.inf
    return max(_degrees(function.jaxpr, [1] * len(function.jaxpr.invars)), default=0)


def _degrees(jaxpr: core.Jaxpr, inputs: Sequence[float]) -> list[float]:
    known: dict[Any, float] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[float]:
        return [known.get(v, 0) if isinstance(v, core.Var) else 0 for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if not any(operands):
            continue
        if equation.primitive is jit_p:
            results = _degrees(next(core.jaxprs_in_params(equation.params)), operands)
        else:
            results = [_degree_after(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _degree_after(equation: core.JaxprEqn, operands: list[float]) -> float:
    name = equation.primitive.name
    result: Any = equation.outvars[0].aval if equation.outvars else None
    if name in LINEAR and jnp.issubdtype(result.dtype, jnp.floating):
        return max(operands)
    if name in ("mul", "dot_general", "bcoo_dot_general") or (name == "div" and not operands[1]):
        return sum(operands)
    if name == "square":
        return 2 * operands[0]
    if name == "integer_pow" and equation.params["y"] > 0:
        return equation.params["y"] * operands[0]
    return math.inf
