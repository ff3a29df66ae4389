"""The package's residuals, for a solver that is not the package's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._model.checks import describe
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._termination import residuals
from acgdjax._termination.refutation import refute_by_probes
from acgdjax._termination.residuals import Magnitudes, Scales


class Monitor(NamedTuple):
    """The scales so far, and the last point judged, with its Lagrangian's gradient `slope`."""

    scales: Scales
    point: Array
    multipliers: Array
    slope: Array


class MonitoredState(State):
    """A state that `assess` has judged. Other states keep the form that checkpoints hold."""

    monitor: Monitor


def assess(problem: FlatProblem, state: State, at: Evaluation | None = None) -> State:
    """Judge `state.point` and `state.multipliers` by the residuals of the built-in solvers.

    Call it last in both `start` and `advance` of your solver. The residuals are relative to the
    sizes and curvatures seen so far, which the returned state remembers outside its `carry`.
    Nothing is added to `stats`, so these count only the work of your method.

    Args:
        problem: The `FlatProblem` that the solver was given.
        state: Its point must lie in the domain. A multiplier of the wrong sign counts as zero.
        at: `problem.evaluate(state.point)`, if you have it. Otherwise that call is made here.

    Returns:
        The state with its `value`, `violation`, `residuals` and `lower_bound`, and with the largest
        residual as its `error`. The status is `NONFINITE` if the point gives NaN or infinity.
    """
    _check(problem, state, at)
    at = problem.evaluate(state.point) if at is None else at
    multipliers = problem.admissible(state.multipliers)
    scales = Scales.start(at.point)
    if isinstance(state, MonitoredState):
        last = state.monitor
        change = at.gradient + at.jacobian.rmatvec(last.multipliers) - last.slope
        scales = last.scales.visit(at.point).observe(at.point - last.point, change)
    pull = at.jacobian.rmatvec(multipliers)
    magnitudes = Magnitudes.of(problem, at, multipliers, scales.extent)
    judged = residuals.assess(problem, at, multipliers, scales, magnitudes, pull)
    judged = refute_by_probes(problem, at, judged)
    state = state.replace(
        value=judged.value,
        violation=judged.violation,
        residuals=judged.residuals,
        error=judged.residuals.worst,
        lower_bound=jnp.maximum(state.lower_bound, judged.lower_bound),
    )
    is_finite = jnp.isfinite(judged.value + judged.violation + jnp.sum(state.multipliers))
    state = state.conclude(~is_finite, Status.NONFINITE)
    monitor = Monitor(judged.scales, at.point, multipliers, at.gradient + pull)
    fields = dict(vars(state))
    fields["monitor"] = monitor
    return MonitoredState(**fields)


def _check(problem: FlatProblem, state: State, at: Evaluation | None) -> None:
    if not isinstance(problem, FlatProblem) or not isinstance(state, State):
        raise TypeError(
            "assess takes the FlatProblem and a State, inside a solver's start or advance, but got "
            f"{describe(problem)} and {describe(state)}."
        )
    if not isinstance(at, Evaluation | None):
        raise TypeError(f"at must come from problem.evaluate, but got {describe(at)}.")
    for name, size in [("point", problem.num_variables), ("multipliers", problem.num_rows)]:
        if (shape := getattr(getattr(state, name), "shape", None)) != (size,):
            raise ValueError(f"state.{name} must be an array of shape {(size,)}, not {shape}.")
