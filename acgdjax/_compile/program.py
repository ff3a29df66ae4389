"""Compile a function of arbitrary pytrees once for each structure of code and shapes."""

import functools
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from acgdjax._compile.fingerprint import Fingerprint, trace_rules
from acgdjax._compile.xla_options import tuned_jit
from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._jaxpr.staging import Code, Staged, is_numeric, is_traced, split, stage
from acgdjax._jaxpr.varying import in_shard_map


class Program(Record):
    """A compiled function of a list of numbers, with the arrays that it captured as its leaves."""

    captured: PyTree
    function: Callable[[PyTree, list[Any]], PyTree] = static()

    def __call__(self, numbers: list[Any]) -> Any:
        return awaited(self.function(self.captured, numbers), numbers)


T = TypeVar("T")

# An entry holds code. The data that users' functions capture are among the numbers of each call.
_CAPACITY = 32
_programs: OrderedDict[Hashable, tuple[Any, Fingerprint]] = OrderedDict()
_lock = threading.Lock()
_settings_seen = itertools.count()


def program_for(build: Callable[[PyTree], T], tree: PyTree) -> tuple[T, list[Any]]:
    """`build(tree)`, which is called only when `tree` is of a new kind, and the tree's numbers.

    Users' functions must be in `tree` as `Code`, except inside `shard_map`, where nothing is kept.
    """
    leaves, structure = jax.tree.flatten(tree)
    numbers = [leaf for leaf in leaves if is_numeric(leaf)]
    if in_shard_map():
        return build(tree), numbers
    others = tuple(leaf for leaf in leaves if not is_numeric(leaf))
    types = tuple(jax.typeof(leaf) if is_numeric(leaf) else None for leaf in leaves)
    with jax.log_compiles(False):
        kind = (build, structure, types, jax.eval_shape(_number_the_settings).size)
    key = (kind, Fingerprint(others).key)
    with _lock:
        entry = _programs.get(key)
        if entry is not None:
            _programs.move_to_end(key)
    if entry is not None and entry[1].is_current():
        return entry[0], numbers
    for leaf in others:
        if isinstance(leaf, Code):
            trace_rules(leaf.jaxpr)
    program = build(tree)
    fingerprint = Fingerprint(others)  # anew, since a solver may change itself as it is traced
    if fingerprint.is_reusable and not is_traced(program):
        with _lock:
            _programs[kind, fingerprint.key] = program, fingerprint
            if len(_programs) > _CAPACITY:
                _programs.popitem(last=False)
    return program, numbers


def compile_staged(staged: Staged) -> Program:
    """Compile a staged function of a list of numbers. What it captured becomes an argument."""
    bare = staged.replace(captured=[])

    def acgdjax_solve(captured: list[Any], numbers: list[Any]) -> PyTree:
        return bare.replace(captured=captured)(numbers)

    return Program(on_device(staged).captured, tuned_jit(acgdjax_solve))


def compile_update(staged: Staged) -> Callable[[PyTree, PyTree], Any]:
    """The same for a function of such numbers and of a state, whose memory it takes over."""
    bare, captured = staged.replace(captured=[]), on_device(staged).captured

    def acgdjax_steps(captured: list[Any], numbers: PyTree, state: PyTree) -> PyTree:
        return bare.replace(captured=captured)(numbers, state)

    return functools.partial(tuned_jit(acgdjax_steps, donate_argnums=2), captured)


def compile_call(call: tuple[Any, ...]) -> Program:
    """The `build` of a function followed by its arguments."""
    numbers, rebuild = split(call)

    def apply(numbers: list[Any]) -> PyTree:
        function, *arguments = rebuild(numbers)
        return function(*arguments)

    return compile_staged(stage(apply, numbers))


def on_device(tree: PyTree) -> PyTree:
    """Move NumPy data to the device once, not on each call."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jnp.asarray(x), tree)


def awaited(result: PyTree, inputs: PyTree) -> PyTree:
    """Wait for a program that may be reading NumPy memory, which its caller is free to change."""
    if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(inputs)):
        jax.block_until_ready([leaf for leaf in jax.tree.leaves(result) if not is_traced(leaf)])
    return result


def _number_the_settings() -> jax.Array:
    """JAX traces this once for each combination of the settings that affect tracing."""
    return jnp.zeros(next(_settings_seen), bool)
