"""The primal-dual active-set method: a few Newton steps from a good guess of the duals."""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._numerics import by_precision, largest, tiny
from acgdjax._steps.quadratic_program import Iterate, QuadraticProgram


def active_set(qp: QuadraticProgram, guess: Iterate, budget: Array) -> Iterate:
    """Refine `guess` for at most `budget` factorizations. It may cycle, so check `converged`."""
    length, force = qp.scales()
    stiffest = qp.stiffest(length, force)
    tolerance = by_precision(force, 1e-12, 3e-6)
    equality = qp.lower == qp.upper
    stiffness = force / length

    def iterate(now: Iterate) -> Iterate:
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
        return Iterate(x, duals, error <= tolerance, now.factorizations + 1)

    limit = guess.factorizations + budget
    start = guess.replace(converged=jnp.array(False))
    return lax.while_loop(lambda now: ~now.converged & (now.factorizations < limit), iterate, start)
