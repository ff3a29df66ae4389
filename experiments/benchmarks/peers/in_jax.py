"""The JAX solvers jaddle and slsqp-jax, each as one jitted program.

The data and the tolerance are arguments, so one compilation serves every solve of a family.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from experiments.benchmarks.instance import Instance
from experiments.benchmarks.peers.base import Answer, Solve

_PROGRAMS: dict[Any, Callable[..., Any]] = {}


def prepare_jaddle(instance: Instance) -> Solve:
    return _prepare(_jaddle, instance)


def prepare_slsqp(instance: Instance) -> Solve:
    return _prepare(_slsqp, instance)


def _prepare(program: Callable[..., Any], instance: Instance) -> Solve:
    assert instance.traceable is not None
    constants = np.r_[instance.x0, instance.lb, instance.ub, instance.lower, instance.upper]
    key = (program, instance.traceable._replace(data=None), constants.tobytes())
    data = jax.device_put(instance.traceable.data)
    if key not in _PROGRAMS:
        _PROGRAMS[key] = jax.jit(functools.partial(program, instance)).lower(data, 1.0).compile()
    compiled = _PROGRAMS[key]

    def solve(tol: float) -> Answer:
        x, solved = compiled(data, tol)
        return Answer(np.asarray(x), "SOLVED" if solved else "not converged")

    return solve


def _jaddle(instance: Instance, data: Any, tol: Any) -> tuple[Any, Any]:
    from jaddle.jaddle_basic_types import JaddleCP
    from jaddle.jaddle_convex import make_solver

    functions, (equalities, inequalities) = instance.traceable, instance.standard_form()
    assert functions is not None

    def build(data: Any) -> Any:
        return JaddleCP(
            instance.x0.size,
            lambda x: functions.objective(x, data),
            lambda x: equalities.values(functions.rows(x, data)) if equalities.sign.size else x[:0],
            lambda x: -inequalities.values(functions.rows(x, data)),
            jax.numpy.asarray(instance.lb),
            jax.numpy.asarray(instance.ub),
        )

    # It tests for convergence once an epoch, and its default of 256 steps overshoots here.
    result = make_solver(
        build,
        iterations_per_epoch=64,
        primal_grad_norm_tolerance=tol,
        primal_feasibility_tolerance=jax.numpy.minimum(tol, 1e-6),
        complementarity_slack_tolerance=tol,
    )(data)
    return result.solution.primal, result.converged


def _slsqp(instance: Instance, data: Any, tol: Any) -> tuple[Any, Any]:
    import optimistix
    from slsqp_jax import SLSQP, SLSQPConfig, ToleranceConfig

    functions, most_steps = instance.traceable, 3000
    assert functions is not None
    options: dict[str, Any] = {}
    for kind, part in zip(("eq", "ineq"), instance.standard_form(), strict=True):
        if part.chosen.size:
            options[f"n_{kind}_constraints"] = part.chosen.size
            options[f"{kind}_constraint_fn"] = _composed(part.values, functions.rows)
            if functions.jacobian:
                options[f"{kind}_jac_fn"] = _composed(part.jacobian, functions.jacobian)
    solver = SLSQP(
        config=SLSQPConfig(tolerance=ToleranceConfig(rtol=tol, max_steps=most_steps)),
        bounds=np.column_stack([instance.lb, instance.ub]),
        **options,
    )
    solution = optimistix.minimise(
        lambda x, data: (functions.objective(x, data), None),
        solver,
        jax.numpy.asarray(instance.x0),
        data,
        has_aux=True,
        max_steps=most_steps,
        throw=False,
    )
    return solution.value, solution.result == optimistix.RESULTS.successful


def _composed(outer: Callable[..., Any], inner: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, data: outer(inner(x, data))
