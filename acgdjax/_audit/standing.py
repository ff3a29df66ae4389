"""Each row's value at a solution, and whether it binds or is violated."""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import count, default_tolerance, join, largest
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._results.row_report import RowReport, Standing
from acgdjax._results.state import State
from acgdjax._results.status import Status

# A variable that ends at zero counts with this share of the largest, so that its rows have a size.
# The cap is in its own units, so that a far point hides no violation.
_BORROWED = 1e-4


def report_rows(problem: FlatProblem, state: State) -> tuple[Array, RowReport]:
    """The values, and a report that blames no function."""
    x, values, terms = state.point, [], []
    for block in problem.blocks:
        rows, jacobian = block.linearize(x, True)
        values.append(rows if block.as_written() is block else block.as_written().values(x))
        terms.append(jacobian.row_sums(jnp.abs(x) + _BORROWED * jnp.minimum(largest(x), 1)))
    rows = join(values, x.dtype)
    sizes = jnp.nan_to_num(join(terms, x.dtype) + jnp.abs(rows), posinf=0)
    tol = jnp.maximum(problem.tol, default_tolerance(x))
    room = jnp.minimum(problem.upper - rows, rows - problem.lower)
    lower, upper, is_pressed = problem.lower, problem.upper, state.multipliers != 0
    if matrices := problem.matrices:  # whose entries have no limits, and stand as the whole does
        mask, sizes = matrices.whole(rows.size), matrices.units(sizes)
        room = jnp.where(mask, -matrices.largest_eigenvalues(rows, sizes), room)
        lower, upper = jnp.where(mask, -jnp.inf, lower), jnp.where(mask, jnp.inf, upper)
        sizes, is_pressed = jnp.where(mask, 1, sizes), is_pressed | mask
    # A row with a force may stop short of its limit, since the gap is the product of the two.
    is_solved = state.status == Status.SOLVED
    reach = jnp.where(is_solved & is_pressed, jnp.sqrt(tol), tol)
    is_violated = (room < -tol * sizes) & ~(is_solved & (state.residuals.feasibility <= tol))
    is_absent = rows == jnp.where(rows > 0, problem.upper, problem.lower)
    standing = jnp.where(room <= reach * sizes, count(Standing.BINDS), count(Standing.SLACK))
    standing = jnp.where(is_violated, count(Standing.VIOLATED), standing)
    standing = jnp.where(jnp.isfinite(rows) | is_absent, standing, count(Standing.NONFINITE))
    limits = jnp.nan_to_num(jnp.stack([lower, upper]), nan=jnp.nan)
    return rows, RowReport(limits, standing, jnp.zeros(rows.size + 1, jnp.int32))
