"""From the user's problem to the flat one. Pytrees, closures and shape checks end here."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from acgdjax._flat import host
from acgdjax._flat.layout import Layout, join
from acgdjax._flat.problem import FlatProblem
from acgdjax._flat.rows import build_block, build_bounds, cast_floats
from acgdjax._flat.simple_part import build_simple_part
from acgdjax._model.oracle import Oracle
from acgdjax._model.problem import Problem
from acgdjax._pytree import PyTree
from acgdjax._staging import is_traced


def flatten(problem: Problem, layout: Layout) -> FlatProblem:
    """The flat form of `problem`, with no tolerance and no warm start."""
    problem = measure_host_oracles(problem, None, layout)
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
    )


def with_warm_start(problem: FlatProblem, multipliers0: PyTree) -> FlatProblem:
    """Attach multipliers that are shaped like those of a solution."""
    rows = problem.row_layout
    leaves = jax.tree.leaves(multipliers0)
    # A list of plain numbers, one for each scalar constraint, has been read as one array.
    if len(leaves) == 1 and np.shape(leaves[0]) in [(rows.size,), ()][: 1 + (rows.size == 1)]:
        flat = rows.ravel(leaves)
    else:
        given = list(multipliers0) if isinstance(multipliers0, tuple) else multipliers0
        flat = rows.ravel(rows.check(given, "multipliers0"))
    return problem.replace(multipliers0=problem.admissible(flat))


def measure_host_oracles(problem: Problem, x0: PyTree, layout: Layout) -> Problem:
    """Call each new host oracle once, at the projected `x0` where its value is known."""

    def measure(name: str, form: Any) -> Any:
        if not isinstance(form, Oracle) or not form.host or form._value_shape is not None:
            return form
        with jax.ensure_compile_time_eval():
            known = x0 is not None and not is_traced(x0)
            x = layout.ravel(x0) if known else jnp.ones(layout.size, layout.dtype)
            x = build_simple_part(problem.domain, None, layout).project(x)
        return host.call_once(form, x, problem.args, layout, name)

    forms = [measure(name, form) for name, form in problem.named_constraints()]
    return problem.replace(
        objective=measure("objective", problem.objective),
        constraints=forms if isinstance(problem.constraints, list) else forms[0],
    )
