"""Wächter and Biegler's filter line search, with a second-order correction.

A point is better than another if it has a smaller violation or a lower barrier function. Unlike a
merit function this needs no penalty, and it takes long steps along curved rows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import select, when
from acgdjax._core.numerics import PRODUCT_ROUNDING, count, divide, epsilon
from acgdjax._core.pytree import Record
from acgdjax._flat.matrix_rows import MatrixRows
from acgdjax._linalg import spectral
from acgdjax._steps.primal_dual import FRACTION_TO_BOUNDARY, Iterate, to_boundary

# Maps y to the same point within the domain, the objective there, and the room of each side.
Look = Callable[[Array], tuple[Array, Array, Array]]

# The filter keeps its latest entries, which are enough to break a cycle.
_ENTRIES = 16
# The violation may grow to this multiple of its first value, or of one row's size.
_CEILING = 10
# The constants of Wächter and Biegler (2006), section 2.3. A point must gain a margin over the
# filter. Armijo's rule applies below a small violation, if the slope outweighs the violation.
_MARGIN, _SMALL_VIOLATION, _SLOPE_POWER, _VIOLATION_POWER = 1e-5, 1e-4, 2.3, 1.1
# Corrections go on while each leaves this share of the violation, up to this many.
_CORRECTED, _MOST_CORRECTIONS = 0.99, 4
# This many halvings cut a step by more than the damping's floor lets it be too long.
_MOST_TRIALS = 40


class Filter(Record):
    """What the search remembers for as long as the barrier's weight stays the same.

    Attributes:
        barrier: That weight. It is zero before the first step.
        sizes: Those of the constraints, by which violations are divided.
        entries: Pairs of a violation and a barrier function, one of which a point must beat.
        damping: The least for the next step, which is positive after a deep cut.
        has_fallen: Whether the weight has. Until then it may rise.
    """

    barrier: Array
    sizes: Array
    entries: Array
    damping: Array
    has_fallen: Array

    @classmethod
    def empty(cls, barrier: Array, sizes: Array, has_fallen: bool = False) -> "Filter":
        """One that takes any point."""
        entries = jnp.full((_ENTRIES, 2), jnp.inf, sizes.dtype)
        return cls(barrier, sizes, entries, 0 * barrier, jnp.array(has_fallen))


class Standing(NamedTuple):
    """A point, the residual of each side there, their relative sum, and the barrier function."""

    point: Iterate
    misses: Array
    violation: Array
    value: Array


class BarrierProblem(NamedTuple):
    """The objective less the weighted logarithms of the `paired` slacks, plus the soft rows' price.

    `work` is the size of the objective, and `terms` that of its terms.
    """

    look: Look
    held: Array
    paired: Array
    softness: Array
    filter: Filter
    work: Array
    terms: Array
    matrices: MatrixRows

    def standing(self, point: Iterate, objective: Array, room: Array) -> Standing:
        """That of a point, after a slack has taken up any room that its row leaves over."""
        matrices, sizes = self.matrices, self.filter.sizes[None]
        slacks = jnp.maximum(point.slacks, room)
        if matrices:
            spare = matrices.positive_parts(slacks, room - point.slacks, sizes)
            slacks = jnp.where(matrices.mask(room.shape), point.slacks + spare, slacks)
        slacks = jnp.where(self.paired, slacks, point.slacks)
        point = settle(point.replace(slacks=slacks), room, self.held, self.paired, *self._prices)
        is_present = self.held | self.paired
        misses = jnp.where(self.paired, point.slacks, 0) - room
        misses = jnp.where(is_present & (self.softness == 0), misses, 0)
        shares = point.slacks / sizes
        shares = matrices.off_diagonals(matrices.map(_pivots, shares, shares), 1)
        logs = jnp.sum(jnp.log(shares), where=self.paired)
        price = jnp.sum(self.softness * point.duals * point.duals, where=is_present) / 2
        violation = jnp.sum(jnp.abs(misses) / self.filter.sizes)
        return Standing(point, misses, violation, objective - self.filter.barrier * logs + price)

    def after(self, point: Iterate, length: Array, move: Iterate) -> Standing:
        """Evaluate the functions."""
        moved = point.plus(length, move)
        y, objective, room = self.look(moved.y)
        return self.standing(moved.replace(y=y), objective, room)

    def slope(self, point: Iterate, cost: Array, move: Iterate) -> Array:
        """That of the barrier function along a move, where the objective's gradient is `cost`."""
        logs = jnp.sum(self.matrices.ratios(move.slacks, point.slacks), where=self.paired)
        price = jnp.sum(self.softness * point.duals * move.duals)
        return cost @ move.y - self.filter.barrier * logs + price

    def longest(self, here: Array, move: Array) -> Array:
        """The share of a move that keeps slacks or duals positive. Soft rows settle anyway."""
        reach = to_boundary(self.matrices.ratios(-move, here), self.paired & (self.softness == 0))
        return jnp.minimum(FRACTION_TO_BOUNDARY * reach, 1)

    @property
    def _prices(self) -> tuple[Array, Array, MatrixRows]:
        return self.softness, self.filter.barrier, self.matrices


class Outcome(NamedTuple):
    """The end of a search: the point, the move to it and its length, which is zero on failure.

    `cut` is the share that is left of the longest step within the boundary.
    """

    standing: Standing
    move: Iterate
    length: Array
    cut: Array
    filter: Filter


class _Trial(NamedTuple):
    """`share` is the length along the first move, by whose slope every trial is judged."""

    standing: Standing
    move: Iterate
    length: Array
    share: Array
    misses: Array
    corrections: Array
    trials: Array
    is_accepted: Array


def settle(
    point: Iterate,
    room: Array,
    held: Array,
    paired: Array,
    softness: Array,
    barrier: Array,
    matrices: MatrixRows,
) -> Iterate:
    """Give each soft side the slack and the dual that are best for its room."""
    slacks = _best_slacks(room, softness * barrier)
    is_paired, is_held = paired & (softness > 0), held & (softness > 0)
    best = slacks, jnp.where(is_paired, barrier / slacks, divide(-room, softness))

    def with_matrices() -> tuple[Array, Array]:
        units, mask = jnp.sqrt(softness)[None], matrices.mask(room.shape)

        def own(sign: int) -> Array:
            """The dual is to minus the room as the slack is to the room."""
            rule = functools.partial(_best_slacks, product=jnp.where(jnp.any(paired), barrier, 0))
            spectral_rule = functools.partial(spectral.map_eigenvalues, rule)
            return matrices.map(spectral_rule, room, sign * room / units)

        return jnp.where(mask, own(1) * units, best[0]), jnp.where(mask, own(-1) / units, best[1])

    slacks, duals = when(jnp.any(softness > 0), with_matrices, best) if matrices else best
    duals = jnp.where(is_paired | is_held, duals, point.duals)
    return Iterate(point.y, jnp.where(is_paired, slacks, point.slacks), duals)


def _best_slacks(room: Array, product: Array) -> Array:
    """The positive root of `slack * (slack - room) = product`."""
    root = jnp.hypot(room, 2 * jnp.sqrt(product))
    return jnp.where(room > 0, (room + root) / 2, divide(2 * product, root - room))


def _pivots(matrices: Array) -> Array:
    return spectral.from_diagonal(spectral.diagonal(spectral.lower_factor(matrices)) ** 2)


def filter_search(
    problem: BarrierProblem,
    here: Standing,
    move: Iterate,
    slope: Array,
    correct: Callable[[Array], Iterate],
    enabled: Array,
) -> Outcome:
    """Halve the step until it is accepted. `correct(misses)` is the move that removes those."""
    entries, work, point = problem.filter.entries, problem.work, here.point
    rounding = PRODUCT_ROUNDING * epsilon(slope)
    noise = rounding * (jnp.abs(here.value) + problem.terms)
    least_violation = rounding * jnp.sum(problem.held | problem.paired, dtype=slope.dtype)
    entry = jnp.stack([1 - _MARGIN, -_MARGIN * work]) * here.violation
    entry += jnp.stack([0, here.value])
    # The last entry bounds the violation for as long as the filter lasts.
    ceiling = jnp.minimum(entries[-1, 0], _CEILING * jnp.maximum(here.violation, 1))
    entries = entries.at[-1].set(jnp.stack([ceiling, -jnp.inf]))
    longest = problem.longest(point.slacks, move.slacks)

    def must_descend(share: Array) -> Array:
        outweighs = share * (-slope / work) ** _SLOPE_POWER > here.violation**_VIOLATION_POWER
        outweighs |= here.violation <= least_violation
        return (here.violation <= _SMALL_VIOLATION) & (slope < 0) & outweighs

    def accepts(trial: Standing, share: Array) -> Array:
        pair = jnp.stack([trial.violation - least_violation, trial.value - noise])
        descends = pair[1] <= here.value + _MARGIN * share * slope
        gains = jnp.where(must_descend(share), descends, jnp.any(pair <= entry))
        is_allowed = jnp.all(jnp.any(pair < entries, axis=1))
        return gains & is_allowed & jnp.isfinite(jnp.sum(pair))

    def attempt(last: _Trial) -> _Trial:
        standing = problem.after(point, last.length, last.move)
        is_accepted, is_corrected = accepts(standing, last.share), last.corrections > 0
        helps = jnp.where(
            is_corrected,
            standing.violation < _CORRECTED * last.standing.violation,
            (last.trials == 0) & (standing.violation >= here.violation),
        )
        helps &= (standing.violation > least_violation) & (standing.violation < jnp.inf)
        corrects = ~is_accepted & helps & (last.corrections < _MOST_CORRECTIONS)
        misses = last.length * last.misses + standing.misses
        following = when(corrects, lambda: correct(misses), move)
        share = jnp.where(corrects, last.share, last.share / 2)
        length = jnp.where(corrects, problem.longest(point.slacks, following.slacks), share)
        corrections, trials = jnp.where(corrects, last.corrections + 1, 0), last.trials + 1
        again = _Trial(standing, following, length, share, misses, corrections, trials, is_accepted)
        return select(is_accepted, last._replace(standing=standing, is_accepted=is_accepted), again)

    def proceed(last: _Trial) -> Array:
        return enabled & ~last.is_accepted & (last.trials < _MOST_TRIALS)

    first = _Trial(here, move, longest, longest, here.misses, count(0), count(0), jnp.array(False))
    last = lax.while_loop(proceed, attempt, first)
    added = jnp.concatenate([entry[None], entries[:-2], entries[-1:]])
    entries = jnp.where(last.is_accepted & ~must_descend(last.share), added, entries)
    standing, length = select(last.is_accepted, (last.standing, last.length), (here, 0 * longest))
    cut = jnp.where(last.is_accepted, last.share / longest, 0)
    return Outcome(standing, last.move, length, cut, problem.filter.replace(entries=entries))
