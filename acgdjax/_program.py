"""Compile a function of arbitrary pytrees once per set of functions and shapes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from acgdjax._compiler import tuned_jit
from acgdjax._pytree import PyTree, Record, static
from acgdjax._staging import Staged, is_numeric, is_traced


class Program(Record):
    """A compiled function of a list of numbers, with the arrays that it captured as its leaves."""

    captured: PyTree
    function: Callable[[PyTree, list[Any]], PyTree] = static()

    def __call__(self, numbers: list[Any]) -> Any:
        return self.function(self.captured, numbers)


# Each entry keeps its functions, and so the arrays that they capture, alive.
_CAPACITY = 32
_programs: OrderedDict[Hashable, Program] = OrderedDict()
_lock = threading.Lock()


def program_for(build: Callable[[PyTree], Program], tree: PyTree) -> tuple[Program, list[Any]]:
    """`build(tree)`, which is called only when `tree` is of a new kind, and the tree's numbers.

    Unlike `jax.jit`, this accepts functions and strings as leaves.
    """
    leaves, structure = jax.tree.flatten(tree)
    numbers, signature = [], []
    for leaf in leaves:
        if is_numeric(leaf):
            numbers.append(leaf)
            signature.append(jax.typeof(leaf))
        else:
            signature.append(leaf if _is_hashable(leaf) else _ByIdentity(leaf))
    context = (jax.enable_x64.value, jax.sharding.get_abstract_mesh())
    key = (build, structure, tuple(signature), context)
    with _lock:
        program = _programs.get(key)
        if program is not None:
            _programs.move_to_end(key)
    if program is None:
        program = build(tree)
        if not is_traced(program):
            with _lock:
                _programs[key] = program
                if len(_programs) > _CAPACITY:
                    _programs.popitem(last=False)
    return program, numbers


def compile_staged(staged: Staged) -> Program:
    """Compile a staged function of a list of numbers. What it captured becomes an argument."""
    bare = staged.replace(captured=[])

    def acgdjax_solve(captured: list[Any], numbers: list[Any]) -> PyTree:
        return bare.replace(captured=captured)(numbers)

    return Program(on_device(staged).captured, tuned_jit(acgdjax_solve, staged.largest_array))


def on_device(staged: Staged) -> Staged:
    """Move captured NumPy data to the device once, not on each call."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jnp.asarray(x), staged)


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
