"""The exact step: an active-set guess, with an interior-point method behind it."""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._control import select, when
from acgdjax._numerics import count, tiny
from acgdjax._steps.active_set import active_set
from acgdjax._steps.interior_point import interior_point
from acgdjax._steps.lifting import lift
from acgdjax._steps.quadratic_program import Iterate
from acgdjax._steps.subproblem import Step, Subproblem
from acgdjax._steps.units import Units, equilibrate


def exact_step(
    sub: Subproblem,
    multipliers: Array,
    enabled: Array,
    units: Units | None = None,
    barrier_gap: Array | None = None,
) -> Step:
    """Solve a polyhedral `sub` to rounding, from a guess of its multipliers.

    A positive `barrier_gap` asks instead for the point of the central path with that duality gap.
    When `enabled` is false the loops are skipped and the result means nothing.
    """
    if units is None:
        curvature = jnp.diag(sub.metric) if sub.metric.ndim == 2 else sub.metric
        curvature = jnp.broadcast_to(curvature, sub.center.shape)
        units = equilibrate(sub.jacobian.dense(), sub.gradient, curvature)
    program, duals, recover = lift(sub, multipliers, units)
    warm_budget = 10 if program.lower.size <= 1000 else 4

    # Two rounds of one loop, so that the active-set method is compiled once: from the guess, and
    # if that fails, to polish the interior-point solution.
    def attempt(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        last, rounds = state
        cold = enabled & (rounds > 0) & ~last.converged
        start = when(cold, lambda: interior_point(program, duals, cold, barrier_gap), last)
        worthwhile = enabled & ~last.converged & (barrier_gap is None or barrier_gap == 0)
        budget = jnp.where(worthwhile, jnp.where(cold, 2, warm_budget), 0)
        polished = active_set(program, start, budget)
        work = polished.factorizations + cold * last.factorizations
        result = select(polished.converged, polished, start)
        return result.replace(factorizations=work), rounds + 1

    guess = Iterate(jnp.zeros_like(program.cost), duals, jnp.array(False), count(0))
    result, _ = lax.while_loop(
        lambda state: enabled & ~state[0].converged & (state[1] < 2), attempt, (guess, count(0))
    )
    # With no objective at all, the duals are what the guards against zero leave behind.
    duals = jnp.where(jnp.abs(result.duals) < 100 * tiny(duals), 0, result.duals)
    point, multipliers = recover(result.x, duals)
    bound = jnp.where(multipliers > 0, sub.upper, sub.lower)
    multipliers = jnp.where(jnp.isfinite(bound), multipliers, 0)
    return Step(point, multipliers, result.converged, 8 * result.factorizations)
