"""From the user's problem to the flat one. Pytrees, closures and shape checks end here."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from acgdjax._core.numerics import join
from acgdjax._core.pytree import PyTree
from acgdjax._flat import host
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.forms import build_block, build_bounds, cast_floats
from acgdjax._flat.layout import Layout, is_vector
from acgdjax._flat.simple_part import build_simple_part
from acgdjax._flat.snapshot import start_of
from acgdjax._model.alignment import aligned
from acgdjax._model.problem import Problem


def flatten(problem: Problem, layout: Layout) -> FlatProblem:
    """The flat form of `problem`, with no tolerance and no warm start."""
    with aligned(problem, layout.placeholder(), follow_x0=False) as given:
        return _flatten(measure_host_oracles(given.problem, None, layout), layout)


def _flatten(problem: Problem, layout: Layout) -> FlatProblem:
    dtype = layout.dtype
    args = cast_floats(problem.args, dtype)
    objective = build_block(problem.objective, args, layout, "objective")
    if objective.shape != ():
        raise ValueError(
            f"objective must return a scalar, but returned shape {objective.shape}. "
            "Reduce it, for example with jnp.sum, or wrap it in Oracle if it returns its gradient."
        )
    blocks, shapes, lower, upper = [], [], [], []
    for name, form in problem.named_constraints():
        block, shape = build_block(form, args, layout, name)
        low, high = build_bounds(form, shape, dtype, name)
        shapes.append(shape)
        if block.size:
            blocks.append(block)
            lower.append(low)
            upper.append(high)
    slots = [0] * len(shapes) if isinstance(problem.constraints, list) else 0
    row_layout = Layout(jax.tree.structure(slots), tuple(shapes), dtype)
    return FlatProblem(
        objective=objective.block,
        blocks=blocks,
        lower=join(lower, dtype),
        upper=join(upper, dtype),
        simple=build_simple_part(problem.domain, problem.regularizer, layout),
        tol=jnp.zeros((), dtype),
        multipliers0=jnp.zeros(row_layout.size, dtype),
        layout=layout,
        row_layout=row_layout,
        is_local=problem.is_local,
    )


def with_warm_start(problem: FlatProblem, multipliers0: PyTree) -> FlatProblem:
    """Attach multipliers that are shaped like those of a solution."""
    rows = problem.row_layout
    leaves = jax.tree.leaves(multipliers0)
    # A list of plain numbers, one for each scalar constraint, has been read as one array.
    whole = len(leaves) == 1 and is_vector(np.shape(leaves[0]), rows.size)
    if whole or (
        len(leaves) == len(rows.shapes)
        and all(
            is_vector(np.shape(v), math.prod(s)) for v, s in zip(leaves, rows.shapes, strict=True)
        )
    ):
        flat = rows.ravel(leaves)
    else:
        given = list(multipliers0) if isinstance(multipliers0, tuple) else multipliers0
        flat = rows.ravel(rows.check(given, "multipliers0"))
    return problem.replace(multipliers0=problem.admissible(flat))


def measure_host_oracles(problem: Problem, x0: PyTree, layout: Layout) -> Problem:
    """Call each new host oracle once, at the projected `x0` where its value is known."""
    # A solver that is driven by hand sees the labels of x0 only here, so it cannot follow them.
    with aligned(problem, layout.placeholder() if x0 is None else x0, follow_x0=False) as given:
        problem = given.problem
        return host.measure_all(problem, lambda: start_of(problem, x0, layout), layout)
