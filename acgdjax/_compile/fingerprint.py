"""Keys that are equal only for programs that compute the same thing.

What is not understood counts by identity, so that doubt costs a compilation and never an answer.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core.primitives import custom_jvp_call_p

from acgdjax._core.settings import full_precision
from acgdjax._jaxpr.equations import name_of, params_of
from acgdjax._jaxpr.staging import Code, is_own, is_traced

# A rule may call functions with rules of their own. A solve and its derivative reach the third.
_DEEPEST_RULE = 3
_PLAIN = frozenset({bool, int, str, bytes, type(None), types.CodeType})


class Fingerprint:
    """The key of some values, which may hold traced programs.

    Attributes:
        key: Hashable, and equal for values that can stand in for each other.
        is_reusable: Whether a later key can be equal at all.
    """

    def __init__(self, values: tuple[Any, ...]) -> None:
        self._values = values
        self._may_change = False
        self._entered: list[Hashable] = []
        self._rule_depth = 0
        self.is_reusable = True
        self.key = tuple(map(self._read_leaf, values))

    def is_current(self) -> bool:
        """Whether the values, which a cached program may yet trace again, still have this key."""
        return not self._may_change or Fingerprint(self._values).key == self.key

    def _read_leaf(self, value: Any) -> Hashable:
        if isinstance(value, Code):
            return self._read_jaxpr(value.jaxpr), value.output
        if hasattr(value, "init") and hasattr(value, "step"):  # a solver that is no pytree
            self._may_change = True
            options, structure = jax.tree.flatten(dict(getattr(value, "__dict__", {})))
            return type(value), structure, *map(self._read_option, options or [value])
        return self._read(value)

    def _read_option(self, value: Any) -> Hashable:
        is_array = isinstance(value, np.ndarray | jax.Array)
        return self._read_array(value) if is_array else self._read(value)

    def _read(self, value: Any) -> Hashable:
        kind: Any = type(value)
        if kind in _PLAIN or kind is _Identity or isinstance(value, enum.Enum | np.dtype):
            return kind, value
        if isinstance(value, tuple):
            return kind, *map(self._read, value)
        if isinstance(value, float | complex | np.generic):
            return kind, repr(value)  # NaN equals itself, and -0.0 is not 0.0
        if isinstance(value, core.ClosedJaxpr):
            return self._read_jaxpr(value.jaxpr), *map(self._read_array, value.consts)
        if isinstance(value, core.Jaxpr):
            return self._read_jaxpr(value)
        if isinstance(value, types.FunctionType):
            return self._read_function(value)
        if isinstance(value, types.MethodType):
            return kind, self._read(value.__func__), _Identity(value.__self__)
        if kind is functools.partial:
            return kind, self._read((value.func, value.args, *value.keywords.items()))
        if kind is frozenset or (_is_from_jax(kind) and not isinstance(value, jax.Array)):
            if callable(value) and dataclasses.is_dataclass(value):  # the wrapper of a callback
                fields = dataclasses.fields(value)
                return kind, *(self._read(getattr(value, field.name)) for field in fields)
            if _is_hashable(value):
                return kind, value
        return _Identity(value)

    def _read_jaxpr(self, jaxpr: core.Jaxpr) -> Hashable:
        numbers = {each: i for i, each in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def read_atom(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return numbers[atom]

        parts: list[Hashable] = [tuple(variable.aval for variable in numbers)]
        count = len(numbers)
        for equation in jaxpr.eqns:
            operands = tuple(map(read_atom, equation.invars))
            parts.append((equation.primitive, operands, equation.ctx, self._read_params(equation)))
            numbers.update((each, count + i) for i, each in enumerate(equation.outvars))
            count += len(equation.outvars)
        return *parts, tuple(map(read_atom, jaxpr.outvars))

    def _read_params(self, equation: core.JaxprEqn) -> Hashable:
        params = params_of(equation)
        if name_of(equation) in ("custom_jvp_call", "custom_vjp_call"):
            call = self._read(params["call_jaxpr"])
            return (
                call,
                name_of(equation),
                params.get("num_consts"),
                self._read_rule(equation, call),
            )
        if is_own(equation):  # long, and already looked up by its own key
            params = {**params, "jaxpr": _Identity(params["jaxpr"])}
        return tuple([(name, self._read(value)) for name, value in params.items()])

    @full_precision()
    def _read_rule(self, equation: core.JaxprEqn, call: Hashable) -> Hashable:
        """JAX traces a rule only when it is needed, and the rule may capture data of its own.

        JAX keeps the first trace, so this is the one that the solve will run.
        """
        if is_own(equation) or call in self._entered or self._rule_depth == _DEEPEST_RULE:
            return None
        self._entered.append(call)
        self._rule_depth += 1
        try:
            if equation.primitive is not custom_jvp_call_p:
                self._may_change = True  # JAX keeps its trace of no other kind of rule
                return self._read(_trace_reverse_rule(equation))
            jaxpr, consts = _trace_forward_rule(equation)
            return self._read_jaxpr(jaxpr), *map(self._read_array, consts)
        except Exception:  # the solve may not need this rule; if it does, it raises there
            return self._unique()
        finally:
            self._entered.pop()
            self._rule_depth -= 1

    def _read_array(self, array: Any) -> Hashable:
        """An array that is compiled into the program. JAX may share its memory with the user."""
        if is_traced(array) or isinstance(array, jax.Ref):
            return self._unique()
        self._may_change = True
        kind = jax.typeof(array)
        if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        return kind, hashlib.sha256(np.ravel(np.asarray(array)).view(np.uint8).data).digest()

    def _read_function(self, function: types.FunctionType) -> Hashable:
        """A callback reads its data when it runs, so the same code on the same objects will do."""
        if function in self._entered:
            return self._entered.index(function)
        self._may_change = True  # a variable of its closure can be bound again
        self._entered.append(function)
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
            if _is_from_jax(function):  # whose own dictionaries are new, and then never change
                cells = [tuple(each.items()) if type(each) is dict else each for each in cells]
            defaults = (function.__defaults__, *(function.__kwdefaults__ or {}).items())
            scope = _Identity(function.__globals__)
            return function.__code__, scope, self._read((defaults, *cells))
        except ValueError:  # a variable that is not bound yet
            return _Identity(function)
        finally:
            self._entered.pop()

    def _unique(self) -> Hashable:
        self.is_reusable = False
        return object()


@full_precision()
def trace_rules(jaxpr: core.Jaxpr, depth: int = _DEEPEST_RULE) -> None:
    """Trace the rules that a key skips because they call their own function.

    A second derivative of a solve would otherwise trace them, at its caller's precision.
    """
    for equation in jaxpr.eqns:
        if is_own(equation):
            continue
        for inner in core.jaxprs_in_params(equation.params):
            trace_rules(inner, depth)
        if equation.primitive is custom_jvp_call_p and depth:
            with contextlib.suppress(Exception):  # a solve that needs the rule raises there
                trace_rules(_trace_forward_rule(equation)[0], depth - 1)


def _trace_forward_rule(equation: core.JaxprEqn) -> tuple[core.Jaxpr, list[Any]]:
    is_zero = [False] * (len(equation.invars) - equation.params["num_consts"])
    return equation.params["jvp_jaxpr_fun"].call_wrapped(*is_zero)[:2]


def _trace_reverse_rule(equation: core.JaxprEqn) -> core.ClosedJaxpr:
    atoms, fixed = equation.invars, equation.params.get("num_consts", 0)
    inputs: list[Any] = [core.Var(atom.aval) for atom in atoms]
    call = params_of(equation)["call_jaxpr"].jaxpr
    alone = call.replace(
        invars=inputs, outvars=equation.outvars, eqns=[equation.replace(invars=inputs)]
    )

    def there_and_back(*values: Any) -> Any:
        def forward(*free: Any) -> list[Any]:
            results = jax.core.eval_jaxpr(alone, [], *values[:fixed], *free)
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.inexact)]

        results, backward = jax.vjp(forward, *values[fixed:])
        return [each for each in backward(results) if each.dtype != jax.dtypes.float0]

    with jax.log_compiles(False):
        return jax.make_jaxpr(there_and_back)(*(atom.aval for atom in atoms))


def _is_from_jax(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] in ("jax", "jaxlib")


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
