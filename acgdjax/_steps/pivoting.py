"""Goldfarb and Idnani's dual active-set method for a strictly convex quadratic program.

It starts at the unconstrained minimum and takes in one violated constraint after another, dropping
any whose multiplier falls to zero on the way. The dual's Hessian is kept swept on the active set
(Goodnight's sweep operator), so that a change of that set is one update of rank one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._numerics import count, divide, epsilon, largest

# A sum may be this many units of rounding off, after the updates of a whole solve.
_ROUNDING = 100
# Each constraint is seldom taken in more than once, so this many changes for each mean a cycle.
_MOST_CHANGES = 4


class Pivoted(NamedTuple):
    """The multipliers, the side (1 upper, -1 lower, 0 neither) that each constraint is held on,
    whether they solve the program, and the number of changes to the active set."""

    multipliers: Array
    sides: Array
    is_solved: Array
    changes: Array


class _Tableau(NamedTuple):
    swept: Array
    values: Array
    multipliers: Array
    sides: Array
    entering: Array  # the index of the constraint being taken in
    excess: Array  # its signed violation, which is zero when there is none to take in
    changes: Array


def pivot(coupling: Array, values: Array, lower: Array, upper: Array, enabled: Array) -> Pivoted:
    """The multipliers y that put `values - coupling @ y` within its bounds, at the least cost."""
    norms = jnp.sqrt(jnp.diag(coupling))
    units, noise = divide(1, norms, 1), _ROUNDING * epsilon(values)
    values, lower, upper = units * values, units * lower, units * upper
    index, is_equality = jnp.arange(values.size, dtype=jnp.int32), lower == upper
    # The values fall from these to their bounds, so they carry the rounding of both.
    allowed = noise * (jnp.abs(values) + jnp.abs(jnp.clip(values, lower, upper)))

    def choose(values: Array, multipliers: Array, sides: Array, held: Array) -> tuple[Array, Array]:
        """The `held` constraint if there is one, or else the most violated."""
        excess = values - jnp.clip(values, lower, upper)
        is_violated = (sides == 0) & (jnp.abs(excess) > allowed + noise * largest(multipliers))
        urgency = jnp.where(held, jnp.inf, jnp.where(is_violated, jnp.abs(excess), 0))
        entering = lax.argmax(urgency, 0, jnp.int32)
        return entering, jnp.sum(excess, where=(index == entering) & (urgency > 0))

    def change(now: _Tableau) -> _Tableau:
        is_entering, is_active, side = index == now.entering, now.sides != 0, jnp.sign(now.excess)
        rates = side * now.swept[now.entering]
        stiffness = jnp.sum(side * rates, where=is_entering)
        whole = jnp.where(stiffness > noise, jnp.abs(now.excess) / stiffness, jnp.inf)
        shrinks = ~is_equality & (now.sides * rates > noise)
        limits = jnp.where(shrinks, now.multipliers / rates, jnp.inf)
        leaving, limit = lax.argmin(limits, 0, jnp.int32), jnp.min(limits)

        # If both are infinite the program is infeasible, and the NaN that follows ends the loop.
        is_met, length = whole <= limit, jnp.minimum(whole, limit)
        pivot = jnp.where(is_met, now.entering, leaving)
        is_pivot = index == pivot
        multipliers = now.multipliers + length * jnp.where(
            is_active, -rates, jnp.where(is_entering, side, 0)
        )
        multipliers = jnp.where(is_pivot & ~is_met, 0, multipliers)
        values = now.values - length * jnp.where(is_active, 0, rates)
        sides = jnp.where(is_pivot, jnp.where(is_met, side, 0), now.sides)
        entering, excess = choose(values, multipliers, sides, is_entering & ~is_met)
        swept = _sweep(now.swept, pivot, is_pivot, is_met)
        excess = jnp.where(length < jnp.inf, excess, jnp.nan)
        return _Tableau(swept, values, multipliers, sides, entering, excess, now.changes + 1)

    def proceed(now: _Tableau) -> Array:
        return enabled & (jnp.abs(now.excess) > 0) & (now.changes < _MOST_CHANGES * values.size)

    zeros = jnp.zeros_like(values)
    scaled = units[:, None] * coupling * units[None]
    first = _Tableau(
        scaled, values, zeros, zeros, *choose(values, zeros, zeros, index < 0), count(0)
    )
    end = lax.while_loop(proceed, change, first)
    return Pivoted(units * end.multipliers, end.sides, enabled & (end.excess == 0), end.changes)


def _sweep(matrix: Array, pivot: Array, is_pivot: Array, forward: Array) -> Array:
    """Exchange the roles of one constraint's value and its multiplier."""
    row = matrix[pivot]
    kept, divisor = (~is_pivot).astype(row.dtype), jnp.sum(row, where=is_pivot)
    row = jnp.where(is_pivot, 1 - 2 * forward.astype(row.dtype), row)
    return matrix * kept[:, None] * kept[None] - (row / divisor)[:, None] * row[None]
