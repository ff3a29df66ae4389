"""Goldfarb and Idnani's dual active-set method for a strictly convex quadratic program.

It starts at the unconstrained minimum and takes in one violated constraint after another, dropping
any whose multiplier falls to zero on the way. The dual's Hessian is kept swept on the active set
(Goodnight's sweep operator), so that a change of that set is one update of rank one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._core.control import in_any_lane, in_turn
from acgdjax._core.numerics import LONG_ROUNDING, count, divide, epsilon

# Each constraint is seldom taken in more than once, so this many changes for each mean a cycle.
_MOST_CHANGES = 4
# With more constraints, a CPU's lanes lose more by sharing its cache than they save on launches.
_MOST_SIDE_BY_SIDE = 40


class Pivoted(NamedTuple):
    """Where the method ended.

    Attributes:
        multipliers: One for each constraint.
        sides: Where each is held: 1 at its upper bound, -1 at its lower, and 0 at neither.
        inverse: That of the coupling among the held constraints, with zeros for the others.
        is_solved: Whether the multipliers solve the program.
        changes: How many the active set went through.
    """

    multipliers: Array
    sides: Array
    inverse: Array
    is_solved: Array
    changes: Array


class _Sweep(NamedTuple):
    """The update that exchanges the roles of one constraint's value and its multiplier."""

    kept: Array
    column: Array
    row: Array

    def applied(self, matrix: Array) -> Array:
        kept = self.kept[:, None] * self.kept[None]
        return matrix * kept - self.column[:, None] * self.row[None]


class _Tableau(NamedTuple):
    """The last sweep waits for the next change. XLA then makes it in place, in one plain pass."""

    swept: Array
    pending: _Sweep
    values: Array
    multipliers: Array
    sides: Array
    entering: Array  # the index of the constraint being taken in
    excess: Array  # its signed violation: zero when there is none, and NaN after a failure
    changes: Array


def pivot(coupling: Array, values: Array, lower: Array, upper: Array, enabled: Array) -> Pivoted:
    """The multipliers y that put `values - coupling @ y` within its bounds, at the least cost."""
    method = _pivot if values.size <= _MOST_SIDE_BY_SIDE else in_turn(_pivot)
    return method(coupling, values, lower, upper, enabled)


def _pivot(coupling: Array, values: Array, lower: Array, upper: Array, enabled: Array) -> Pivoted:
    norms = jnp.sqrt(jnp.diag(coupling))
    units, noise = divide(1, norms, 1), LONG_ROUNDING * epsilon(values)
    values, lower, upper = units * values, units * lower, units * upper
    index, is_equality = jnp.arange(values.size, dtype=jnp.int32), lower == upper
    # The values fall from these to their bounds, so they carry the rounding of both.
    allowed = noise * (jnp.abs(values) + jnp.abs(jnp.clip(values, lower, upper)))

    def choose(values: Array, sides: Array, held: Array, size: Array) -> tuple[Array, Array]:
        """The `held` constraint if there is one, or else the most violated."""
        excess = values - jnp.clip(values, lower, upper)
        is_violated = (sides == 0) & (jnp.abs(excess) > allowed + noise * size)
        urgency = jnp.where(held, jnp.inf, jnp.where(is_violated, jnp.abs(excess), 0))
        _, entering, excess, _ = _least(-urgency, jnp.where(urgency > 0, excess, 0), urgency)
        return entering, excess

    def is_open(now: _Tableau) -> Array:
        return (jnp.abs(now.excess) > 0) & (now.changes < _MOST_CHANGES * values.size)

    def change(now: _Tableau) -> _Tableau:
        swept, side = now.pending.applied(now.swept), jnp.sign(now.excess)
        is_entering, is_active = index == now.entering, now.sides != 0
        row = _at(swept, now.entering)
        rates, stiffness = side * row, _at(row, now.entering)
        whole = jnp.where(stiffness > noise, jnp.abs(now.excess) / stiffness, jnp.inf)
        shrinks = ~is_equality & (now.sides * rates > noise)
        limits = jnp.where(shrinks, now.multipliers / rates, jnp.inf)
        limit, leaving, _, size = _least(limits, limits, jnp.abs(now.multipliers))

        # If both are infinite the program is infeasible.
        is_met, length = whole <= limit, jnp.minimum(whole, limit)
        moves = is_open(now) & (length < jnp.inf)
        pivot = jnp.where(is_met, now.entering, leaving)
        is_pivot, step = moves & (index == pivot), jnp.where(moves, length * rates, 0)
        multipliers = now.multipliers + jnp.where(
            is_active, -step, jnp.where(moves & is_entering, side * length, 0)
        )
        multipliers = jnp.where(is_pivot & ~is_met, 0, multipliers)
        values = now.values - jnp.where(is_active, 0, step)
        sides = jnp.where(is_pivot, jnp.where(is_met, side, 0), now.sides)
        entering, excess = choose(values, sides, is_entering & ~is_met, jnp.maximum(size, length))
        excess = jnp.where(moves, excess, jnp.where(now.excess == 0, 0, jnp.nan))

        row = _at(swept, pivot)
        divisor, row = _at(row, pivot), jnp.where(is_pivot, jnp.where(is_met, -1, 1), row)
        pending = _Sweep((~is_pivot).astype(row.dtype), jnp.where(moves, row / divisor, 0), row)
        changes = now.changes + count(moves)
        return _Tableau(swept, pending, values, multipliers, sides, entering, excess, changes)

    zeros = jnp.zeros_like(values)
    scaled, nothing = units[:, None] * coupling * units[None], _Sweep(1 + zeros, zeros, zeros)
    entering, excess = choose(values, zeros, index < 0, zeros[0])
    excess = jnp.where(enabled, excess, jnp.nan)
    first = _Tableau(scaled, nothing, values, zeros, zeros, entering, excess, count(0))
    # A lane that has finished keeps its answer, so `vmap` need not keep a copy of its matrix.
    end = lax.while_loop(lambda now: in_any_lane(is_open(now)), change, first)
    held = units * jnp.abs(end.sides)
    inverse = -held[:, None] * end.pending.applied(end.swept) * held[None]
    return Pivoted(units * end.multipliers, end.sides, inverse, end.excess == 0, end.changes)


def _at(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _least(keys: Array, payloads: Array, sizes: Array) -> tuple[Array, ...]:
    """In one pass: the least key, its first index, the payload there, and the largest size."""

    def better(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        wins = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        picked = (lax.select(wins, x, y) for x, y in zip(a[:3], b[:3], strict=True))
        return (*picked, lax.max(a[3], b[3]))

    zero, index = np.zeros((), keys.dtype), lax.iota(jnp.int32, keys.size)
    start = zero + np.inf, np.int32(keys.size - 1), zero, zero
    return tuple(lax.reduce((keys, index, payloads, sizes), start, better, (0,)))
