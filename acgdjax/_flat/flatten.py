"""From the user's problem to the flat one. Pytrees, closures and shape checks end here."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from acgdjax._core.numerics import join
from acgdjax._core.pytree import PyTree
from acgdjax._flat import host
from acgdjax._flat.blocks import Block
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.forms import build_block, build_bounds, cast_floats
from acgdjax._flat.layout import Layout, is_vector
from acgdjax._flat.matrix_rows import MatrixRows, RowLayout
from acgdjax._flat.matrix_sets import SymmetricLayout
from acgdjax._flat.semidefinite import matrix_block
from acgdjax._flat.simple_part import build_simple_part
from acgdjax._flat.snapshot import start_of
from acgdjax._model.alignment import aligned
from acgdjax._model.constraints import Semidefinite
from acgdjax._model.problem import Problem


def flatten(problem: Problem, layout: Layout) -> FlatProblem:
    """The flat form of `problem`, with no tolerance and no warm start."""
    with aligned(problem, layout.placeholder(), follow_x0=False) as given:
        return _flatten(measure_host_oracles(given.problem, None, layout), layout)


def _flatten(problem: Problem, layout: Layout) -> FlatProblem:
    dtype = layout.dtype
    args = cast_floats(problem.args, dtype)
    simple = build_simple_part(problem.domain, problem.regularizer, layout)
    seen = SymmetricLayout.of(layout, simple.sets)
    objective = build_block(problem.objective, args, seen, "objective")
    if objective.shape != ():
        raise ValueError(
            f"objective must return a scalar, but returned shape {objective.shape}. "
            "Reduce it, for example with jnp.sum, or wrap it in Oracle if it returns its gradient."
        )
    blocks: list[Block] = []
    shapes, lower, upper, squares = [], [], [], []
    for name, form in problem.named_constraints():
        block, shape = build_block(form, args, seen, name)
        if isinstance(form, Semidefinite):
            block = matrix_block(block, shape, layout, name, problem.is_local)
            first, order = sum(each.size for each in blocks), shape[-1]
            squares += [(order, first + i) for i in range(0, block.size, max(order**2, 1))]
        low, high = build_bounds(form, shape, dtype, name)
        shapes.append(shape)
        if block.size:
            blocks.append(block)
            lower.append(low)
            upper.append(high)
    slots, matrices = problem.arranged([0] * len(shapes)), MatrixRows.of(squares)
    row_layout = RowLayout(jax.tree.structure(slots), tuple(shapes), dtype, matrices)
    return FlatProblem(
        objective=objective.block,
        blocks=blocks,
        lower=join(lower, dtype),
        upper=join(upper, dtype),
        simple=simple,
        tol=jnp.zeros((), dtype),
        multipliers0=jnp.zeros(row_layout.size, dtype),
        layout=layout,
        row_layout=row_layout,
        is_local=problem.is_local,
        matrices=matrices,
    )


def with_warm_start(problem: FlatProblem, multipliers0: PyTree) -> FlatProblem:
    """Attach multipliers that are shaped like those of a solution."""
    rows = problem.row_layout
    flat = rows.ravel(multiplier_leaves(rows, multipliers0))
    return problem.replace(multipliers0=problem.admissible(flat))


def multiplier_leaves(rows: Layout, multipliers0: PyTree) -> list[Any]:
    """Arrays whose entries, in turn, are those of the rows."""
    leaves, wanted = jax.tree.leaves(multipliers0), rows.placeholder()
    if isinstance(wanted, dict) and not (
        isinstance(multipliers0, dict) and multipliers0.keys() == wanted.keys()
    ):
        given = list(multipliers0) if isinstance(multipliers0, dict) else "no keys"
        raise ValueError(
            f"multipliers0 must be a dict with the keys of constraints, {list(wanted)}, but has "
            f"{given}."
        )
    # A list of plain numbers, one for each scalar constraint, has been read as one array.
    whole = len(leaves) == 1 and is_vector(np.shape(leaves[0]), rows.size)
    if whole or (
        len(leaves) == len(rows.shapes)
        and all(
            is_vector(np.shape(v), math.prod(s)) for v, s in zip(leaves, rows.shapes, strict=True)
        )
    ):
        return leaves
    held = list(multipliers0) if isinstance(multipliers0, tuple) else multipliers0
    return rows.check(held, "multipliers0")


def measure_host_oracles(problem: Problem, x0: PyTree, layout: Layout) -> Problem:
    """Call each new host oracle once, at the projected `x0` where its value is known."""
    # A solver that is driven by hand sees the labels of x0 only here, so it cannot follow them.
    with aligned(problem, layout.placeholder() if x0 is None else x0, follow_x0=False) as given:
        problem = given.problem
        return host.measure_all(problem, lambda: start_of(problem, x0, layout), layout)
