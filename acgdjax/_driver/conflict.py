"""Find rows that are infeasible together, by Chinneck and Dravnieks's deletion filter.

Every trial is one solve with no objective, in which a mask frees the other rows. So all the trials
share one compiled program.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._core.pytree import PyTree
from acgdjax._core.settings import unchecked
from acgdjax._driver.in_stages import solve_in_stages
from acgdjax._driver.loop import Schedule
from acgdjax._driver.minimize import DEFAULT_STEPS
from acgdjax._driver.preparation import prepared
from acgdjax._driver.request import Request
from acgdjax._flat.layout import Layout
from acgdjax._flat.merging import row_layout
from acgdjax._jaxpr.staging import is_transformed
from acgdjax._model.alignment import aligned
from acgdjax._model.checks import as_arrays
from acgdjax._model.problem import Problem, in_order_of
from acgdjax._results.solution import Solution
from acgdjax._results.status import Status
from acgdjax._solvers.default.solver import RestartedACGD


@unchecked()
def find_conflict(constraints: Any, x0: PyTree, *, args: Any = (), domain: PyTree = None) -> PyTree:
    """Find rows that are infeasible together, and feasible without any one of them.

    The domain always holds. There may be other conflicts, so search again after mending this one.

    Args:
        constraints: As for `minimize`. They must be convex.
        x0: Where each trial starts. It need not be feasible.
        args: Passed to every callable constraint.
        domain: As for `minimize`.

    Returns:
        NumPy masks, shaped like `Solution.multipliers`. If the constraints are feasible, all are
        false and a warning says so. If a row could be shown neither needed nor needless, it is
        kept and a warning says so.

    Raises:
        RuntimeError: If the constraints can be shown neither feasible nor infeasible.

    Examples:
        >>> import acgdjax as ax
        >>> rows = {"floor": lambda x: 2 - x[0], "cap": lambda x: x[0] - 1, "other": lambda x: x[1]}
        >>> [name for name, mask in ax.find_conflict(rows, [0.0, 0.0]).items() if mask]
        ['floor', 'cap']
    """
    if is_transformed():
        raise TypeError(
            "find_conflict cannot be used under jit, vmap, grad or another transformation: it "
            "chooses each solve in Python from the results of the last."
        )
    problem, x0 = Problem(_nothing, constraints, args=args, domain=domain), as_arrays(x0, "x0")
    with aligned(problem, x0) as given:
        schedule = Schedule(DEFAULT_STEPS, None, False)  # type: ignore[arg-type]
        stated = Request(given.problem, given.x0, RestartedACGD(), None, None, schedule, None)
        with prepared(stated) as (request, merged):
            rows = row_layout(request.problem, Layout.of_variables(request.x0))
            kept = _filter(
                lambda kept: solve_in_stages(request.replace(kept=kept))[0], _owners(rows)
            )
    masks = Layout(rows.structure, rows.shapes, bool).unravel(kept)
    masks = jax.tree.map(np.asarray, masks if merged is None else merged.apart(masks))
    return in_order_of(constraints, masks)


def _nothing(x: PyTree, *args: Any) -> Array:
    return jnp.zeros(())


def _owners(rows: Any) -> np.ndarray:
    """For each row, the number of what is kept or dropped with it: itself, or its whole matrix."""
    firsts = np.arange(rows.size)
    for order, start in rows.matrices.listed():
        firsts[start : start + order**2] = start
    return np.unique(firsts, return_inverse=True)[1]


def _filter(solve: Callable[[np.ndarray], Solution], owners: np.ndarray) -> np.ndarray:
    """Drop rows for as long as the rest stay infeasible, the least involved first."""
    size = owners.max(initial=-1) + 1
    kept = np.ones(size, bool)
    proof = solve(kept[owners])
    if proof.success:
        _warn("There is no conflict: some point of the domain satisfies all the constraints.")
        return ~kept[owners]
    if proof.status != Status.INFEASIBLE:
        raise RuntimeError(
            "find_conflict cannot decide whether the constraints are feasible. The search for a "
            f"feasible point ended as {Status(int(proof.status)).name}: {proof.message}"
        )
    needed, doubtful, shares = ~kept, ~kept, _shares(proof, owners)
    # A proof does not use a row with no weight, so all of those are tried at once.
    batch = max(1, int(np.sum(shares == 0)))
    while (candidates := np.flatnonzero(kept & ~needed & ~doubtful)).size:
        dropped = candidates[np.argsort(shares[candidates], kind="stable")[:batch]]
        trial = kept.copy()
        trial[dropped] = False
        solution = solve(trial[owners])
        if solution.status == Status.INFEASIBLE:
            # With fewer rows, one that was in doubt may now be decided.
            kept, shares, doubtful = trial, _shares(solution, owners), np.zeros(size, bool)
            batch = max(2 * dropped.size, int(np.sum(kept & ~needed & (shares == 0))))
        elif dropped.size == 1:
            (needed if solution.success else doubtful)[dropped] = True
            batch = 1
        else:
            batch = dropped.size // 2
    if not kept.any():
        _warn("No row is at fault: the domain itself is empty.")
    if doubtful.any():
        _warn(
            f"These rows conflict, but find_conflict cannot decide whether {doubtful.sum()} of "
            "them are needed for that, so it has kept them."
        )
    return kept[owners]


def _shares(proof: Solution, owners: np.ndarray) -> np.ndarray:
    """Each row's weight in the proof times its distance from its limit, which has no units."""
    assert proof._rows is not None
    weights, values = proof._flat(proof.multipliers), proof._flat(proof.constraint_values)
    limits = np.where(weights < 0, *proof._rows.limits)
    limits = np.where(np.isfinite(limits), limits, 0)  # the entries of a matrix have none
    return np.abs(np.bincount(owners, weights * (np.nan_to_num(values) - limits)))


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)  # past the filter, the entry point and its decorator
