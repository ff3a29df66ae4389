"""Clarabel and SCS through CVXPY, whose own time is left out."""

from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmarks.instance import Instance
from experiments.benchmarks.peers.base import Answer, Solve

_STATUSES = {cp.OPTIMAL: "SOLVED", cp.INFEASIBLE: "INFEASIBLE"}


def prepare_clarabel(instance: Instance) -> Solve:
    return _prepare(instance, cp.CLARABEL, ("tol_gap_abs", "tol_gap_rel", "tol_feas"))


def prepare_scs(instance: Instance) -> Solve:
    return _prepare(instance, cp.SCS, ("eps_abs", "eps_rel"))


def bounded(expression: Any, lower: np.ndarray, upper: np.ndarray) -> list[Any]:
    """The constraints `lower <= expression <= upper`, without those of infinite bounds."""
    equal = lower == upper
    fixed = np.flatnonzero(equal)
    below, above = (np.flatnonzero(np.isfinite(bound) & ~equal) for bound in (lower, upper))
    return [
        *([expression[fixed] == upper[fixed]] if fixed.size else []),
        *([expression[below] >= lower[below]] if below.size else []),
        *([expression[above] <= upper[above]] if above.size else []),
    ]


def _prepare(instance: Instance, solver: str, tolerances: tuple[str, ...]) -> Solve:
    assert instance.conic is not None
    x = cp.Variable(instance.x0.size)
    objective, constraints = instance.conic(x)
    problem = cp.Problem(cp.Minimize(objective), constraints + bounded(x, instance.lb, instance.ub))
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})

    def solve(tol: float) -> Answer:
        options = dict.fromkeys(tolerances, tol)
        result = chain.solve_via_data(problem, data, warm_start=False, solver_opts=options)
        try:
            problem.unpack_results(result, chain, inverse)
        except cp.SolverError:
            return Answer(np.full(x.size, np.nan), "failed")
        stats = problem.solver_stats
        return Answer(
            np.full(x.size, np.nan) if x.value is None else np.asarray(x.value),
            _STATUSES.get(problem.status, problem.status),
            seconds=(stats.solve_time or 0.0) + (stats.setup_time or 0.0),
        )

    return solve
