"""Judge the point that a method would return. Nothing here feeds back into its iterates."""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import divide
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._termination.certificates import shows_infeasible
from acgdjax._termination.refutation import refute_by_probes
from acgdjax._termination.residuals import Magnitudes, Scales, assess
from acgdjax._termination.secant import Anchor, compare, with_objective


def review(
    problem: FlatProblem,
    state: State,
    scales: Scales,
    answer: tuple[Evaluation, Array],
    step: tuple[Evaluation, Array],
) -> tuple[State, Scales]:
    """Make `answer` the state's point, unless it is not finite, and draw the verdicts.

    `answer` is an oracle call and its multipliers. `step` is the call that the last step was
    built on, and that step's multipliers; the pair of calls shows the curvature.
    """
    (at, multipliers), (near, step_multipliers) = answer, step
    weights = with_objective(jnp.ones_like(near.value), multipliers)
    anchor = Anchor.of(near, at.point, weights)
    scales = scales.visit(at.point).observe(anchor.move, anchor.slope_change(at))
    magnitudes = Magnitudes.of(problem, at, multipliers, scales.extent)
    secant = compare(problem, anchor, at, magnitudes.sizes)
    judged = assess(problem, at, multipliers, scales, magnitudes)
    judged = refute_by_probes(problem, at, judged)
    moved = state.replace(
        point=at.point,
        value=judged.value,
        violation=judged.violation,
        multipliers=multipliers,
        residuals=judged.residuals,
        error=judged.residuals.worst,
        lower_bound=jnp.maximum(state.lower_bound, judged.lower_bound),
    )
    finite = secant.finite & jnp.isfinite(judged.value + judged.violation + near.value)
    state = select(finite, moved, state).conclude(~finite, Status.NONFINITE)
    state = state.conclude(secant.concave, Status.NONCONVEX)
    if problem.num_rows:
        proof = shows_infeasible(problem, near, step_multipliers, scales.extent)
        state = conclude_infeasible(problem, state, proof, step_multipliers)
    return with_bound(state, state.lower_bound), judged.scales


def conclude_infeasible(problem: FlatProblem, state: State, proof: Array, weights: Array) -> State:
    """End as `INFEASIBLE` on a `proof`, with its weights as the multipliers."""
    proof &= state.running & (state.residuals.feasibility > problem.tol)
    weights = divide(weights, jnp.sum(jnp.abs(weights)))
    state = state.replace(multipliers=jnp.where(proof, weights, state.multipliers))
    return state.conclude(proof, Status.INFEASIBLE)


def with_bound(state: State, bound: Array) -> State:
    """Set the lower bound, which linearisations prove only for a convex problem."""
    return state.replace(lower_bound=jnp.where(state.status == Status.NONCONVEX, -jnp.inf, bound))
