"""Trace a request's functions, merge those that are alike, and find their sparsity."""

import contextlib
from collections.abc import Iterator

import jax

from acgdjax._driver.loop import is_audited
from acgdjax._driver.request import Request
from acgdjax._flat.layout import Layout
from acgdjax._flat.merging import Merged, merge
from acgdjax._flat.semidefinite import require_symmetric
from acgdjax._flat.snapshot import snapshot
from acgdjax._flat.unrolling import warn_if_unrolled
from acgdjax._results.solution import Solution
from acgdjax._solvers.base import Solver, require_plain_rows
from acgdjax._solvers.default.sparsity import structure_of


@contextlib.contextmanager
def prepared(request: Request) -> Iterator[tuple[Request, Merged | None]]:
    """The request by which programs are looked up. It can be solved while the context lasts."""
    layout, solver = Layout.of_variables(request.x0), request.solver
    with snapshot(request.problem, request.x0, layout) as taken:
        require_plain_rows(solver, request.problem)
        require_symmetric(taken, layout)
        # A user's solver may rely on the order of the rows.
        merged = merge(taken, layout) if is_audited(solver) else None
        request = request.replace(problem=taken if merged is None else merged.snapshot)
        if merged is not None and request.multipliers0 is not None:
            request = request.replace(multipliers0=merged.together(request.multipliers0, layout))
        warn_if_unrolled(request.problem)
        if isinstance(solver, Solver) and solver._uses_structure:
            request = request.replace(structure=structure_of(request.problem, layout, request))
        yield request, merged


def as_stated(solution: Solution, merged: Merged | None) -> Solution:
    """With the rows of the user's problem in place of the merged one's."""
    if merged is None:
        return solution
    assert solution._rows is not None
    order = merged.order(solution.multipliers)
    history = solution.history
    if history is not None and history.multipliers is not None:
        history = history.replace(multipliers=jax.vmap(merged.apart)(history.multipliers))
    return solution.replace(
        history=history,
        multipliers=merged.apart(solution.multipliers),
        constraint_values=merged.apart(solution.constraint_values),
        _rows=solution._rows.reordered(order),
    )
