"""The primal-dual active-set method: a few Newton steps from a good guess of the duals."""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._numerics import by_precision, count, largest, tiny
from acgdjax._steps.quadratic_program import Iterate, QuadraticProgram


def active_set(qp: QuadraticProgram, guess: Iterate, budget: Array) -> Iterate:
    """Refine `guess` for at most `budget` factorizations. It may cycle, so check `converged`."""
    length, force = qp.scales()
    stiffest = qp.stiffest(length, force)
    tolerance = by_precision(force, 1e-12, 3e-6)
    equality = qp.lower == qp.upper
    stiffness = force / length

    def iterate(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        now, limit = state
        trial = qp.apply(now.x) + now.duals * (1 / stiffness - qp.softness)
        at_upper = equality | (trial > qp.upper)
        active = at_upper | (trial < qp.lower)
        targets = jnp.where(at_upper, qp.upper, jnp.where(active, qp.lower, 0))
        solve = qp.factor(active / (qp.softness + 1 / stiffest))

        def residuals(x: Array, duals: Array) -> tuple[Array, Array]:
            return qp.bend(x) + qp.cost + qp.pull(duals), qp.apply(x) - qp.softness * duals

        def refine(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            dual, rows = residuals(*pair)
            dx, dy = solve(-dual, active * (targets - rows))
            return pair[0] + dx, pair[1] + dy

        x, duals = lax.fori_loop(0, 3, refine, (now.x, active * now.duals))
        dual, rows = residuals(x, duals)
        reach = jnp.maximum(largest(jnp.abs(x) + qp.origin), qp.violation) + tiny(x)
        strength = jnp.maximum(force, largest(qp.curvatures * x))
        primal = rows - jnp.clip(rows + duals * (reach / strength), qp.lower, qp.upper)
        error = jnp.maximum(largest(primal) / reach, largest(dual) / strength)
        # More active rows than can hold at once give huge duals, and recovery from that is rare.
        limit -= jnp.where(error > 1e3, 3, 0)
        return Iterate(x, duals, error <= tolerance, now.factorizations + 1), limit

    def proceed(state: tuple[Iterate, Array]) -> Array:
        return ~state[0].converged & (state[0].factorizations < state[1])

    start = (guess.replace(converged=jnp.array(False)), count(guess.factorizations + budget))
    return lax.while_loop(proceed, iterate, start)[0]
