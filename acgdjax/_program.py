"""Compile a function of arbitrary pytrees once per set of functions and shapes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from acgdjax._compiler import tuned_jit
from acgdjax._pytree import PyTree
from acgdjax._staging import is_numeric, is_traced, split, stage

# Each entry keeps its functions, and so the arrays that they capture, alive.
_CAPACITY = 32
_programs: OrderedDict[Hashable, Callable[[list[Any]], PyTree]] = OrderedDict()
_lock = threading.Lock()


def run_compiled(specialise: Callable[[PyTree], Callable[[PyTree], PyTree]], tree: PyTree) -> Any:
    """Return `specialise(tree)(tree)`, tracing only when `tree` is of a new kind.

    Unlike `jax.jit`, this accepts functions and strings as leaves, and passes captured arrays to
    the program as arguments.
    """
    leaves, structure = jax.tree.flatten(tree)
    numbers, signature = [], []
    for leaf in leaves:
        if is_numeric(leaf):
            numbers.append(leaf)
            signature.append(jax.typeof(leaf))
        else:
            signature.append(leaf if _is_hashable(leaf) else _ByIdentity(leaf))
    key = (specialise, structure, tuple(signature), jax.config.jax_enable_x64)
    with _lock:
        program = _programs.get(key)
        if program is not None:
            _programs.move_to_end(key)
    if program is None:
        program, reusable = _compile(specialise(tree), tree)
        if reusable:
            with _lock:
                _programs[key] = program
                if len(_programs) > _CAPACITY:
                    _programs.popitem(last=False)
    return program(numbers)


def _compile(
    function: Callable[[PyTree], PyTree], tree: PyTree
) -> tuple[Callable[[list[Any]], PyTree], bool]:
    numbers, rebuild = split(tree)
    staged = stage(lambda values: function(rebuild(values)), numbers)
    with jax.ensure_compile_time_eval():  # move NumPy data to the device once, not on each call
        captured = [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in staged.captured]
    bare = staged.replace(captured=[])

    def acgdjax_solve(captured: list[Any], values: list[Any]) -> PyTree:
        return bare.replace(captured=captured)(values)

    solve = tuned_jit(acgdjax_solve)
    return (lambda values: solve(captured, values)), not is_traced(captured)


def _is_hashable(leaf: Any) -> bool:
    try:
        hash(leaf)
    except TypeError:
        return False
    return True


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value
