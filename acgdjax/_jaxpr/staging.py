"""Closure conversion: a Python function becomes a fixed program plus the arrays it captured."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.core.primitives import jit_p

from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._jaxpr.equations import callee_name, equations_of, has_effects, name_of

# Arrays with more entries than this are lifted out of jitted functions, to this depth of nesting.
SMALL_CONSTANT, _DEEPEST_JIT = 256, 8
# Each scalar that becomes an input is sent on every call. Further ones stay in the code.
_MOST_SCALARS = 64
# The package's compiled programs, and their derivative rule, have names that start so.
_OWN_PREFIX = "acgdjax_"
# What makes a jitted call vanish as it is traced. Older releases of JAX have only a flag.
_INLINE = jax.Inline.JAX_EARLY if hasattr(jax, "Inline") else True


class Staged(Record):
    """A traced function whose captured arrays are its leaves.

    As leaves they reach XLA as arguments, which keeps compilation fast, and they are visible to
    the derivative rule.
    """

    captured: list[Any]
    jaxpr: core.Jaxpr = static()
    output: Any = static()

    def __call__(self, *inputs: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.jaxpr, self.captured, *jax.tree.leaves(inputs))
        return self.output.unflatten(outputs)

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of the result."""
        types: list[Any] = [variable.aval for variable in self.jaxpr.outvars]
        return self.output.unflatten([jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types])

    @property
    def primitives(self) -> set[str]:
        """The names of the operations."""
        return set(map(name_of, equations_of(self.jaxpr)))

    @property
    def has_effects(self) -> bool:
        """Whether any operation has, so that its operands do not show what it depends on."""
        return any(map(has_effects, equations_of(self.jaxpr)))

    def uses(self, primitive: str) -> bool:
        """Whether any operation's name contains `primitive`."""
        return any(primitive in name for name in self.primitives)

    @property
    def largest_intermediate(self) -> int:
        """The number of entries in the largest array that depends on the inputs."""
        varying = set(self.jaxpr.invars)
        for equation in self.jaxpr.eqns:
            if any(isinstance(v, core.Var) and v in varying for v in equation.invars):
                varying.update(equation.outvars)
        return max(map(_size, varying), default=1)

    @property
    def largest_array(self) -> int:
        """The number of entries in the largest array that any operation reads, loops included."""
        return max((_size(v) for each in equations_of(self.jaxpr) for v in each.invars), default=1)

    @property
    def cost(self) -> int:
        """A rough cost of one call: the number of entries that it reads."""
        return sum(_size(v) for equation in equations_of(self.jaxpr) for v in equation.invars)


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A traced function that captures nothing: its data are its first inputs."""

    jaxpr: core.Jaxpr
    output: Any


class Bound(Record):
    """Code and its data. As a tree it differs from another only in its leaves."""

    code: Code
    data: list[Any]

    def __call__(self, *inputs: PyTree) -> PyTree:
        return Staged([], self.code.jaxpr, self.code.output)(self.data, inputs)


def stage(
    function: Callable[..., PyTree], *inputs: PyTree, largest_hidden: int = SMALL_CONSTANT
) -> Staged:
    """Trace `function` on arrays shaped like `inputs`.

    Arrays of up to `largest_hidden` entries may stay inside the jitted functions that it calls.
    """
    # A fresh wrapper, because JAX would answer from its cache with stale captured values.
    with jax.log_compiles(False):  # a call that compiles nothing should log nothing
        closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*inputs)
    staged = Staged(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))
    for _ in range(_DEEPEST_JIT):
        if not any(_hides_data(each, largest_hidden) for each in staged.jaxpr.eqns):
            break
        staged = _inline_one_level(staged, inputs, largest_hidden)
    return staged


def detach(staged: Staged) -> Bound:
    """Part the code from the arrays that it captured, and from the scalars that it was given."""
    jaxpr, data = staged.jaxpr, list(staged.captured)
    variables, most = list(jaxpr.constvars), len(data) + _MOST_SCALARS

    def lift(atom: Any, equation: core.JaxprEqn) -> Any:
        if not isinstance(atom, core.Literal) or len(data) >= most or _shapes_code(atom, equation):
            return atom
        data.append(atom.val)
        variables.append(core.Var(atom.aval))
        return variables[-1]

    equations = [
        each.replace(invars=[lift(atom, each) for atom in each.invars]) for each in jaxpr.eqns
    ]
    bare = jaxpr.replace(constvars=[], invars=[*variables, *jaxpr.invars], eqns=equations)
    return Bound(Code(bare, staged.output), data)


def _shapes_code(scalar: Any, equation: core.JaxprEqn) -> bool:
    """Whether this scalar is part of the code: an exponent, an index, a flag or a zero floor."""
    name = equation.primitive.name
    if name == "pow":
        return scalar is equation.invars[1]
    is_floor = name in ("max", "min", "broadcast_in_dim") or callee_name(equation) == "clip"
    if is_floor and scalar.val == 0:
        return True
    is_float = jax.dtypes.issubdtype(scalar.aval.dtype, np.floating)
    return not (is_float or name == "convert_element_type" or is_own(equation))


def is_own(equation: core.JaxprEqn) -> bool:
    """Whether this calls one of the package's compiled programs."""
    return callee_name(equation).startswith(_OWN_PREFIX)


def _hides_data(equation: core.JaxprEqn, limit: int) -> bool:
    """Whether this calls a jitted function that captured a large array, as a constant."""
    if equation.primitive is not jit_p or is_own(equation):
        return False
    called = equation.params["jaxpr"]
    holds_data = any(_size(variable) > limit for variable in called.jaxpr.constvars)
    return holds_data or any(_hides_data(each, limit) for each in called.eqns)


def _inline_one_level(staged: Staged, inputs: tuple[PyTree, ...], limit: int) -> Staged:
    equations = [
        each.replace(params={**each.params, "inline": _INLINE})
        if _hides_data(each, limit)
        else each
        for each in staged.jaxpr.eqns
    ]
    marked = staged.replace(jaxpr=staged.jaxpr.replace(eqns=equations))
    with jax.log_compiles(False):
        closed = jax.make_jaxpr(lambda *xs: marked(*xs))(*inputs)
    return staged.replace(captured=list(closed.consts), jaxpr=closed.jaxpr)


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf can be an argument of a compiled program. Python booleans are options."""
    if isinstance(leaf, jax.Array):
        return True
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, int | float) and not isinstance(leaf, bool)


def is_key(array: Any) -> bool:
    """Whether this is an array of typed random keys, which NumPy cannot hold."""
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def split(tree: PyTree) -> tuple[list[Any], Callable[[list[Any]], PyTree]]:
    """The numeric leaves of a tree, and a function that rebuilds the tree around new ones."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    others = [None if is_numeric(leaf) else leaf for leaf in leaves]

    def rebuild(numbers: list[Any]) -> PyTree:
        supply = iter(numbers)
        return structure.unflatten([next(supply) if leaf is None else leaf for leaf in others])

    return [leaf for leaf in leaves if is_numeric(leaf)], rebuild


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf's value is unknown until a transformation runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed() -> bool:
    """Whether this runs inside `jit`, `vmap`, `grad` or the like."""
    state = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return state != core.get_opaque_trace_state()


def shape_of(variable: Any) -> tuple[int, ...]:
    """The shape of a variable of a traced program."""
    return getattr(variable.aval, "shape", ())


def _size(variable: Any) -> int:
    return math.prod(shape_of(variable))
