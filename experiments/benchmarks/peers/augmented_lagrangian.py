"""The method of multipliers, with SciPy's L-BFGS-B for each subproblem."""

import numpy as np
from scipy import optimize

from experiments.benchmarks.instance import Instance
from experiments.benchmarks.peers.base import Answer, Solve

_MOST_ROUNDS = 60


def prepare(instance: Instance) -> Solve:
    functions = instance.derivatives
    bounds = optimize.Bounds(instance.lb, instance.ub)
    boxed = np.isfinite(instance.lb).any() or np.isfinite(instance.ub).any()

    def solve(tol: float) -> Answer:
        x, multipliers = instance.x0, np.zeros_like(instance.lower)
        penalty, miss, calls = _first_penalty(instance), np.inf, 1
        # Absolute feasibility is asked for directly; `tol` governs stationarity.
        feasible = min(1e-6, 100 * tol)
        for _ in range(_MOST_ROUNDS):
            shift = multipliers / penalty
            lower, upper = instance.lower - shift, instance.upper - shift
            # Early subproblems are solved only as well as their multipliers deserve.
            inner_tol = tol if miss <= feasible else max(tol, 0.1 * min(miss, 1.0))
            result = optimize.minimize(
                functions.augmented,
                x,
                args=(lower, upper, penalty),
                jac=True,
                method="L-BFGS-B",
                bounds=bounds if boxed else None,
                options={"gtol": inner_tol, "ftol": 0.0},
            )
            x, calls = result.x, calls + result.nfev
            rows = functions.rows(x)
            excess = rows - rows.clip(lower, upper)
            multipliers = penalty * excess
            miss, previous = np.max(np.abs(excess - shift), initial=0.0), miss
            if miss <= feasible and inner_tol <= tol:
                return Answer(x, "SOLVED", calls)
            if miss > max(feasible, previous / 2):
                penalty *= 4
        return Answer(x, "iteration limit", calls)

    return solve


def _first_penalty(instance: Instance) -> float:
    """Ten over the rows' mean squared slope, which took the fewest calls on the QCQP family."""
    functions, x = instance.derivatives, instance.x0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], instance.lower.size)
    # With these bounds the penalty's gradient is `signs @ jacobian`, and no Jacobian is formed.
    bounds = functions.rows(x) - signs
    probe = functions.augmented(x, bounds, bounds, 1.0)[1] - functions.objective(x)[1]
    return float(10 * signs.size / (probe @ probe)) if probe.any() else 1.0
