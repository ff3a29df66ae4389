"""Mehrotra's predictor-corrector method for a quadratic program."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._control import select
from acgdjax._numerics import by_precision, count, divide, largest, tiny
from acgdjax._steps.quadratic_program import Iterate, QuadraticProgram

_MAX_ITERATIONS = 100
_PATIENCE = 12


class _Point(NamedTuple):
    """`slacks` and `prices` have one row for the upper bounds and one for the lower."""

    x: Array
    slacks: Array
    prices: Array


class _Search(NamedTuple):
    point: _Point
    best: _Point
    best_error: Array
    least_residual: Array
    tilt: Array
    idle: Array
    iterations: Array


def interior_point(
    qp: QuadraticProgram, duals: Array, enabled: Array, barrier_gap: Array | None
) -> Iterate:
    """Solve `qp`. If it is infeasible, the duals grow along a proof of that.

    It runs from a cold start to rounding. Given a positive `barrier_gap`, it runs from the guess
    `duals` to the point of the central path that has this duality gap.
    """
    dtype = qp.cost.dtype
    equality = qp.lower == qp.upper
    bounds = jnp.stack([qp.upper, -qp.lower])
    barrier = jnp.isfinite(bounds) & ~equality
    present = barrier | jnp.stack([equality, jnp.zeros_like(equality)])
    bounds = jnp.where(present, bounds, 0)
    signs = jnp.array([[1], [-1]], dtype)
    pairs = jnp.maximum(jnp.sum(barrier, dtype=dtype), 1)
    length, force = qp.scales()
    finest = by_precision(force, 1e-13, 1e-6)
    level = jnp.zeros_like(pairs) if barrier_gap is None else barrier_gap / pairs

    def iterate(search: _Search) -> _Search:
        x, slacks, prices = search.point
        bent = qp.bend(x)
        dual = bent + qp.cost + qp.pull(prices[0] - prices[1])
        primal = present * (signs * qp.apply(x) + barrier * slacks - bounds - qp.softness * prices)
        gap = jnp.sum(barrier * slacks * prices)
        reach = jnp.maximum(largest(jnp.abs(x) + qp.origin), qp.violation) + tiny(x)
        strength = jnp.maximum(force, largest(bent))
        work = (jnp.abs(qp.cost) + jnp.abs(bent)) @ (jnp.abs(x) + qp.origin)
        infeasibility = largest(primal / (1 + jnp.abs(bounds) / reach))
        residual = jnp.maximum(infeasibility / reach, largest(dual) / strength)
        relative_gap = gap / (work + 1e-6 * reach * strength)
        error = jnp.maximum(residual, relative_gap)
        # Unlike `error`, this keeps falling while the iterates are still finding their scale.
        total = infeasibility / length + largest(dual) / force + gap / (pairs * length * force)

        # Stiff rows drown the Hessian in rounding and soft ones move the duals slowly, so the
        # stiffness leans towards whichever residual lags.
        lag = (infeasibility / reach + finest) / (largest(dual) / strength + finest)
        lean = jnp.where(lag > 30, 5, jnp.where(lag < 1 / 30, 0.2, jnp.ones_like(lag)))
        lagging = (residual > 1e-3 * relative_gap) & (residual < 1e-3)
        tilt = jnp.clip(search.tilt * jnp.where(lagging, lean, 1), 1e-4, 1e4)
        give = qp.softness + 1 / (tilt * qp.stiffest(jnp.maximum(reach, length), strength))
        weights = present / (barrier * divide(slacks, prices) + give)
        combined = weights[0] + weights[1]
        shares = divide(weights, combined)
        solve = qp.factor(combined)

        def direction(complementarity: Array) -> _Point:
            shifts = barrier * divide(complementarity, prices) - primal
            dx, dy = solve(-dual, jnp.sum(signs * shares * shifts, axis=0))
            dprices = signs * shares * dy - weights[0] * shares[1] * (shifts[0] + shifts[1])
            return _Point(
                dx, barrier * -divide(complementarity + slacks * dprices, prices), dprices
            )

        def longest(move: _Point) -> Array:
            rates = jnp.maximum(-move.slacks / slacks, -divide(move.prices, prices))
            return 1 / jnp.max(barrier * rates, initial=tiny(x))

        def improve(_: Array, last: tuple[_Point, Array]) -> tuple[_Point, Array]:
            """The predictor when `last` is zero, and then the corrector."""
            move, centring = last
            size = jnp.minimum(longest(move), 1)
            left = jnp.sum(barrier * (slacks + size * move.slacks) * (prices + size * move.prices))
            # A gap far below the residuals would pin the iterates to the wrong bounds.
            least = jnp.minimum(1e-3 * divide(residual, relative_gap), 0.5)
            target = centring * jnp.clip(divide(left, gap) ** 3, least, 1) * gap / pairs
            if barrier_gap is not None:
                target = jnp.where((level > 0) & (size == 1), level, jnp.maximum(target, level))
            second_order = jnp.where(size > 0.1, 1, size) * move.slacks * move.prices
            return direction(slacks * prices + second_order - target), jnp.ones_like(centring)

        nothing = _Point(*map(jnp.zeros_like, search.point))
        move, _ = lax.fori_loop(0, 2, improve, (nothing, jnp.zeros_like(gap)))
        size = jnp.minimum(0.995 * longest(move), 1)
        following = _Point(*(old + size * new for old, new in zip(search.point, move, strict=True)))
        better = (error < search.best_error) | (jnp.isfinite(error) & (search.best_error > 1e-4))
        progress = (total < 0.9 * search.least_residual) | (error < 0.9 * search.best_error)
        best = select(better, search.point, search.best)
        best_error = jnp.where(better, error, search.best_error)
        if barrier_gap is not None:
            new_gap = jnp.sum(barrier * following.slacks * following.prices)
            arrived = (size > 0.9) & (new_gap < 3 * barrier_gap)
            best, best_error = select(arrived, following, best), jnp.where(arrived, 0, best_error)
        return _Search(
            following,
            best,
            best_error,
            jnp.where(progress, jnp.minimum(total, search.least_residual), search.least_residual),
            tilt,
            jnp.where(progress, 0, search.idle + jnp.where(error < finest**0.7, 4, 1)),
            search.iterations + 1,
        )

    def proceed(search: _Search) -> Array:
        within = (search.iterations < _MAX_ITERATIONS) & (search.idle < _PATIENCE)
        return enabled & within & (search.best_error > finest)

    slacks = jnp.where(barrier, jnp.maximum(bounds, 10 * length), 1)
    start = _Point(jnp.zeros_like(qp.cost), slacks, barrier * 100 * length * force / slacks)
    if barrier_gap is not None:
        start = select(level > 0, _near_guess(qp, duals, bounds, barrier, level, length), start)
    infinite = jnp.full((), jnp.inf, dtype)
    # A step to the central path may take one iteration, which leaves no time to adapt the tilt.
    tilt = jnp.where(level > 0, by_precision(force, 1e-3, 0.1), jnp.ones_like(force))
    end = lax.while_loop(
        proceed,
        iterate,
        _Search(start, start, infinite, infinite, tilt, count(0), count(0)),
    )
    duals = end.best.prices[0] - end.best.prices[1]
    return Iterate(end.best.x, duals, end.best_error <= finest**0.5, end.iterations)


def _near_guess(
    qp: QuadraticProgram, duals: Array, bounds: Array, barrier: Array, level: Array, length: Array
) -> _Point:
    """A start with the guessed duals, at which each slack times its price is at least `level`."""
    m = len(qp.rows.matrix)
    duals = jnp.concatenate([duals[:m], -qp.cost - qp.rows.rmatvec(duals[:m])])
    known = jnp.maximum(jnp.stack([duals, -duals]), 0)
    slacks = jnp.minimum(divide(level, known, jnp.inf), 0.3 * length)
    slacks = jnp.where(barrier, jnp.maximum(jnp.abs(bounds), slacks), 1)
    free = jnp.stack([(qp.lower == qp.upper) * duals, jnp.zeros_like(duals)])
    prices = jnp.where(barrier, jnp.maximum(known, level / slacks), free)
    return _Point(jnp.zeros_like(qp.cost), slacks, prices)
