"""What an operation of a jaxpr calls and what effects it has, in every supported release of JAX."""

from collections.abc import Iterator
from typing import Any

from jax.extend import core

# With `jax_remat3`, `jax_custom_jvp3` or `jax_custom_vjp3`, one primitive stands for all of these.
_USUAL_NAMES = {
    "RematTraced": "remat2",
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
}
# With only these effects, the operands still show all that a result depends on.
_HARMLESS = ("DebugEffect", "OrderedDebugEffect", "NamedAxisEffect", "ReadEffect")


def name_of(equation: core.JaxprEqn) -> str:
    """The name of the primitive under JAX's default settings."""
    name = equation.primitive.name
    if name != "call_hi_primitive":
        return name
    return _USUAL_NAMES.get(type(equation.params["_prim"]).__name__, name)


def params_of(equation: core.JaxprEqn) -> dict[str, Any]:
    """The parameters, with the called jaxpr where JAX's default settings put it."""
    if name_of(equation) == equation.primitive.name:
        return equation.params
    held = equation.params["_prim"].params
    if "traced" not in held:
        return held
    return {"call_jaxpr": held["traced"].jaxpr, "name": held["traced"].fun_name}


def callee_name(equation: core.JaxprEqn) -> str:
    """The name of the function that it calls, if any."""
    params = params_of(equation)
    name, call = params.get("name"), params.get("call_jaxpr")
    if name is None and call is not None:
        name = getattr(call, "jaxpr", call).debug_info.func_name
    return name if isinstance(name, str) else ""


def bodies_of(equation: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    """The jaxprs of a loop, a branch or a call."""
    return core.jaxprs_in_params(params_of(equation))


def equations_of(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every operation, those inside loops, branches and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies_of(equation):
            yield from equations_of(body)


def has_effects(equation: core.JaxprEqn) -> bool:
    """Whether values may enter or leave other than as operands and results, as by a write."""
    return any(type(effect).__name__ not in _HARMLESS for effect in equation.effects)


def prints(equation: core.JaxprEqn) -> bool:
    """Whether it holds a `jax.debug.print` or a `jax.debug.callback`."""
    return any(type(effect).__name__.endswith("DebugEffect") for effect in equation.effects)


def bind(equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Apply an operation to arrays."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]
