"""IPOPT, with exact Hessians or with L-BFGS in their place."""

from types import SimpleNamespace
from typing import Any

import cyipopt
import numpy as np

from experiments.benchmarks.instance import Instance, remember_last
from experiments.benchmarks.peers.base import Answer, Solve

_STATUSES = {0: "SOLVED", 1: "acceptable", 2: "INFEASIBLE", -1: "iteration limit"}


def prepare_exact(instance: Instance) -> Solve:
    functions = instance.derivatives
    pattern = functions.hessian_pattern or np.tril_indices(instance.x0.size)

    def entries(x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        return functions.hessian(x, weight, multipliers)[pattern] if pattern[0].size else x[:0]

    entries(instance.x0, np.ones(instance.lower.size), 1.0)  # compiles, where JAX gives them
    return prepare(instance, hessian=entries, hessianstructure=lambda: pattern)


def prepare(instance: Instance, **second_order: Any) -> Solve:
    functions, shape = instance.derivatives, (instance.lower.size, instance.x0.size)
    pattern = functions.pattern or tuple(np.indices(shape).reshape(2, -1))

    def solve(tol: float) -> Answer:
        objective, calls = remember_last(functions.objective), 0

        def jacobian_entries(x: np.ndarray) -> np.ndarray:
            nonlocal calls
            calls += 1
            jacobian = functions.jacobian(x)
            return jacobian[pattern] if functions.pattern else jacobian.ravel()

        callbacks = SimpleNamespace(
            objective=lambda x: objective(x)[0],
            gradient=lambda x: objective(x)[1],
            constraints=functions.rows,
            jacobian=jacobian_entries,
            jacobianstructure=lambda: pattern,
            **second_order,
        )
        problem = cyipopt.Problem(
            shape[1], shape[0], callbacks, instance.lb, instance.ub, instance.lower, instance.upper
        )
        kind = "exact" if second_order else "limited-memory"
        options = {"hessian_approximation": kind, "print_level": 0, "sb": "yes"}
        for option, value in (options | {"tol": tol}).items():
            problem.add_option(option, value)
        x, info = problem.solve(instance.x0)
        return Answer(x, _STATUSES.get(info["status"], f"status {info['status']}"), calls)

    return solve
