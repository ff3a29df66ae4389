"""Look for a lower feasible point beside one that is claimed as a local minimum.

The residuals also pass at a saddle or a maximum. So the audit walks both ways along the direction
that curves least, in growing steps, until the user's functions clearly rise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit import corners
from acgdjax._audit.bends import bend_by_products
from acgdjax._audit.claim import TOLERANCES, Bend, Claim, Lower
from acgdjax._core.control import select, when
from acgdjax._core.numerics import ROUNDING, count, divide, epsilon, largest
from acgdjax._flat.flat_problem import as_written

# The first step is this share of the root of the tolerance, too short to cross a real ridge.
# Each is longer by this factor, up to this multiple of a typical move or of the furthest point.
_FIRST_STEP, _GROWTH, _LONGEST = 0.1, 4, 10
# A point counts only if it misses the rows by at most this share of the tolerance more than the
# claimed one does. This many corrections may bring it there.
_MISS, _MOST_CORRECTIONS = 1e-2, 12


class _Point(NamedTuple):
    """`rise` is that of the Lagrangian from the claimed point, and `misses` are the held rows'."""

    point: Array
    rise: Array
    misses: Array
    is_feasible: Array


def lower_nearby(claim: Claim) -> Lower:
    """A point that refutes `SOLVED` or `LOCALLY_INFEASIBLE`, or the claimed one with no fall."""
    walker = _Walker(claim)
    if claim.problem.simple.custom:  # whose value may be a placeholder
        return walker.nowhere
    if (bends := claim.evidence.bends) is not None:
        return bends(claim.state.point, walker.multipliers, walker.walk)
    return walker.walk(bend_by_products(claim, walker.posed, walker.multipliers))


class _Walker:
    """For `LOCALLY_INFEASIBLE` the rows are soft, and it is their price that must not fall."""

    def __init__(self, claim: Claim) -> None:
        problem, self._claim, x = claim.problem, claim, claim.state.point
        hard = problem.replace(softness=jnp.zeros_like(problem.lower))
        self.posed = posed = claim.evidence.posed or hard
        assert posed.softness is not None
        self._softness, self._weight = posed.softness, posed.weights(posed.lower)[0]
        self._written, self.nowhere = as_written(problem), Lower(x, jnp.zeros_like(claim.tol))
        self._rows, self._is_hard = self._written.rows(x), posed.softness == 0
        pulls = divide(problem.excess(self._rows), posed.softness)
        self.multipliers = jnp.where(self._is_hard, claim.state.multipliers, pulls)
        self._level = self._objective(x, self._rows)
        noise = ROUNDING * epsilon(x) * (jnp.abs(self._level) + self._weight * claim.terms)
        margin = jnp.where(claim.is_solved, claim.margin, TOLERANCES * claim.tol * self._level)
        self._margin = margin + noise

    def walk(self, bend: Bend) -> Lower:
        """Both ways along the bend, and inwards from any corner, whose gradient may be false."""
        problem, x = self._claim.problem, self._claim.state.point
        moves = [bend.move, -bend.move]
        if corners.may_have_corners(problem):
            moves.append(
                jnp.where(corners.on_corner(problem, x), corners.inward_rays(problem, x)[0], 0)
            )

        def lowest(best: Lower, move: Array) -> tuple[Lower, None]:
            return self._along(move, bend, best), None

        return lax.scan(lowest, self.nowhere, jnp.stack(moves))[0]

    def _along(self, move: Array, bend: Bend, best: Lower) -> Lower:
        claim, x = self._claim, self._claim.state.point
        own, swing = (claim.at.jacobian.row_sums(jnp.abs(each)) for each in (x, move))

        def step(loop: tuple[Array, Array, Lower, Array]) -> tuple[Array, Array, Lower, Array]:
            length, last, best, _ = loop
            allowed = (_MISS * claim.tol + ROUNDING * epsilon(x)) * (own + length * swing)
            margin = self._margin + ROUNDING * epsilon(x) * length * bend.work
            found = self._onto_rows(x + length * move, bend, allowed, margin)
            is_lower = found.is_feasible & (-found.rise > jnp.maximum(margin, best.fall))
            # The forces that the residuals allow may also raise it.
            rises = ~(found.rise - last <= margin + TOLERANCES * claim.tol * length * bend.work)
            best = select(is_lower, Lower(found.point, -found.rise), best)
            return _GROWTH * length, jnp.minimum(found.rise, last), best, ~rises

        length = _FIRST_STEP * jnp.sqrt(claim.tol)
        reach = divide(largest(claim.evidence.scales.extent), largest(move))
        longest = _LONGEST * jnp.clip(reach, 1, 1 / epsilon(x))
        first = length, 0 * length, best, jnp.any(move != 0)
        return lax.while_loop(lambda loop: loop[3] & (loop[0] <= longest), step, first)[2]

    def _onto_rows(self, point: Array, bend: Bend, allowed: Array, margin: Array) -> _Point:
        """The chord method, for as long as the point may be lower."""
        problem = self._claim.problem
        excess = jnp.abs(problem.excess(self._rows))

        def correct(loop: tuple[_Point, Array]) -> tuple[_Point, Array]:
            last, rounds = loop
            move = when(rounds > 0, lambda: bend.correct(last.misses), jnp.zeros_like(point))
            moved = problem.simple.project(last.point + move)
            rows = self._written.rows(moved)
            changes = jnp.where(self._is_hard, rows - self._rows, 0)
            rise = self._objective(moved, rows) - self._level + self.multipliers @ changes
            misses = jnp.where(bend.held, changes, 0)
            worse = jnp.where(self._is_hard, jnp.abs(problem.excess(rows)) - excess, 0)
            is_feasible = jnp.all(jnp.maximum(jnp.abs(misses), worse) <= allowed)
            return _Point(moved, rise, misses, is_feasible & jnp.isfinite(rise)), rounds + 1

        def proceed(loop: tuple[_Point, Array]) -> Array:
            last, rounds = loop
            is_off = jnp.any(jnp.abs(last.misses) > allowed) & (last.rise < -margin)
            return (rounds == 0) | (is_off & (rounds <= _MOST_CORRECTIONS))

        first = _Point(point, margin, jnp.zeros_like(allowed), jnp.array(False))
        return lax.while_loop(proceed, correct, (first, count(0)))[0]

    def _objective(self, x: Array, rows: Array) -> Array:
        excess = self._written.excess(rows)
        return self._weight * self._written.value(x) + divide(excess, self._softness) @ excess / 2
