"""A flat problem inside the user's `shard_map`. `_jaxpr/varying.py` explains the scheme."""

from collections.abc import Callable
from typing import Any

import jax

from acgdjax._core.pytree import PyTree
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.flatten import flatten
from acgdjax._flat.layout import Layout
from acgdjax._jaxpr.staging import Staged
from acgdjax._jaxpr.varying import (
    hide,
    hiding,
    in_shard_map,
    on_each_device,
    require_no_collective,
    result_axes,
    vary,
    varying_axes,
)
from acgdjax._model.problem import Problem


def flatten_on_shards(problem: Problem, layout: Layout, others: PyTree) -> FlatProblem:
    """`flatten`, noting the axes over which the solution varies.

    `others` holds the solve's other inputs, such as `x0`. Only their types matter.
    """
    if not in_shard_map():
        return flatten(problem, layout)
    # Only tracing tells whether a function sums over the axes of its `args` and closures.
    direct = [problem.constraints, problem.domain, problem.regularizer, others]
    axes = varying_axes(direct)
    while True:
        with hiding(axes):
            flat = flatten(vary(problem, axes), layout)
        parts = jax.tree.leaves(flat, _is_function)
        found = axes.union(*(result_axes(p) if _is_function(p) else varying_axes(p) for p in parts))
        if found == axes:
            break
        axes = found
    for function in filter(_is_function, parts):
        require_no_collective(function, axes)
    return flat.replace(varying=axes)


def local_problem(problem: FlatProblem) -> FlatProblem:
    """The problem with its axes hidden. What its functions captured keeps its true type."""
    if not problem.varying:
        return problem

    def enter(part: Any) -> Any:
        return part if _is_function(part) else hide(part, problem.varying)

    return jax.tree.map(enter, problem, is_leaf=_is_function).replace(varying=frozenset())


def solve_locally(function: Callable[..., PyTree], problem: FlatProblem, *inputs: PyTree) -> Any:
    """`function(problem, *inputs)`, as if each device were alone."""
    return on_each_device(
        lambda *inputs: function(local_problem(problem), *inputs), problem.varying, *inputs
    )


def _is_function(part: Any) -> bool:
    return isinstance(part, Staged)
