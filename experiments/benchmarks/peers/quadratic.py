"""PIQP, on a quadratic program. Its time includes its own set-up."""

import numpy as np
import piqp
from scipy import sparse

from experiments.benchmarks.instance import Instance
from experiments.benchmarks.peers.base import Answer, Solve

_STATUSES = {piqp.PIQP_SOLVED: "SOLVED", piqp.PIQP_PRIMAL_INFEASIBLE: "INFEASIBLE"}


def prepare(instance: Instance) -> Solve:
    if (functions := instance.program) is None:
        return lambda tol: Answer(np.full(instance.x0.size, np.nan), "not applicable")
    origin, equal = np.zeros(instance.x0.size), instance.lower == instance.upper
    P, A = functions.hessian(origin, 1.0, np.zeros(equal.size)), functions.jacobian(origin)
    lower, upper = (bound - functions.rows(origin) for bound in (instance.lower, instance.upper))
    is_sparse = sparse.issparse(P)
    form = sparse.csc_matrix if is_sparse else np.asfortranarray
    equalities, others = (
        (form(A[equal]), upper[equal]),
        (form(A[~equal]), lower[~equal], upper[~equal]),
    )
    data = form(P), functions.objective(origin)[1], *equalities, *others, instance.lb, instance.ub

    def solve(tol: float) -> Answer:
        solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tol
        settings.eps_rel = settings.eps_duality_gap_rel = tol / 10  # as in its defaults
        solver.setup(*data)
        status = solver.solve()
        return Answer(solver.result.x.copy(), _STATUSES.get(status, status.name))

    return solve
