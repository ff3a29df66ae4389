"""A Newton step towards a local minimum of the barrier problem.

Mehrotra's rule has no guarantee without convexity. So the barrier's weight stays until its problem
is nearly solved, and then falls, as in the method of Fiacco and McCormick.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select, when
from acgdjax._core.numerics import epsilon, largest
from acgdjax._steps.central_path import Model, Setup
from acgdjax._steps.filter_search import (
    BarrierProblem,
    Filter,
    Look,
    Outcome,
    filter_search,
    settle,
)
from acgdjax._steps.inertia import damp_until_definite, damped
from acgdjax._steps.matrix_frames import Frames
from acgdjax._steps.primal_dual import (
    Direction,
    Iterate,
    NewtonSystem,
    curvatures_along,
    row_units,
)
from acgdjax._steps.quadratic_program import both_sides
from acgdjax._steps.scaling import Scaling

# The damping is at least the barrier's relative weight, up to this, so that a flat direction gets a
# step that the search can use.
_MOST_FLOOR = 1e-2
# After a cut this deep, the next step has this share of the damping that would have made the cut,
# up to this much. That damping then fades at this rate.
_DEEP_CUT, _GAIN, _MOST_RAISED, _FADING = 0.02, 0.25, 10, 0.1
# Once the barrier problem's error is below its weight, that falls to this share, or faster.
_FALL = 0.2
# A direction is refined if the rows' compliance leaves this share of their misses.
_ROUGH = 1e-3
# A dual stays within this factor of the weight over its slack.
_MOST_DEVIATION = 1e10


class BarrierStep(NamedTuple):
    """A step and its search.

    Attributes:
        direction: Newton's. Its `length` is the share that the search took, or zero.
        reached: The next point.
        filter: The next filter.
        damping: That which made the Hessian definite.
    """

    direction: Direction
    reached: Iterate
    filter: Filter
    damping: Array


def barrier_step(
    model: Model,
    setup: Setup,
    memory: Filter,
    look: Look,
    objective: Array,
    last_damping: Array,
    may_fall: bool,
    is_wanted: Array,
) -> BarrierStep:
    """From a point with this `objective`. An active-set step is taken whole.

    Unless the step `is_wanted`, it costs one factorisation and means nothing.
    """
    (point, held, paired, regularization, *_), scaling = setup, model.scaling
    units, kinks, barrier, work = row_units(scaling), model.qp.kinks, memory.barrier, scaling.work
    qp, softness, searches = model.qp.in_units(units), model.qp.softness, is_wanted & ~model.crosses
    matrices = qp.matrices
    point = settle(point, model.qp.room, held, paired, softness, barrier, matrices)
    here, undamped = point.in_units(units), regularization._replace(damping=jnp.zeros_like(work))
    frames = Frames.at(qp, here.slacks, here.duals, paired, work)
    products = frames.products(jnp.where(paired, here.slacks * here.duals, 0))
    pairs = matrices.off_diagonals(paired, False)
    misses = jnp.where(paired, here.slacks, 0) - qp.room - qp.softness * here.duals
    misses = jnp.where(held | paired, misses, 0)

    def factorize(damping: Array) -> Callable[..., Any]:
        return NewtonSystem(
            damped(qp, scaling, damping), scaling, here, held, paired, undamped, frames
        ).solve

    def relative(misses: Array) -> Array:
        return largest(jnp.where(held | paired, misses * (units / scaling.constraints)[None], 0))

    def towards(barrier: Array) -> Array:
        return matrices.off_diagonals(barrier - products, 0)

    sides = towards(barrier), misses, jnp.zeros_like(misses), kinks.offsets if kinks else []
    least = jnp.maximum(jnp.minimum(barrier / work, _MOST_FLOOR), memory.damping)
    least = jnp.where(searches, least, 0)
    solve, (first, changes), damping = damp_until_definite(
        factorize, sides, least, last_damping, is_wanted
    )
    regularization = regularization._replace(damping=damping)

    if may_fall:
        decrement = sum(curvatures_along(qp, scaling, regularization, first.y, changes))
        decrement += jnp.sum(
            here.duals * matrices.squares_over(first.slacks, here.slacks), where=paired
        )
        decrement += jnp.sum(qp.softness * first.duals**2)
        decrement += jnp.sum(jnp.abs(matrices.totals((here.duals + first.duals) * misses)))
        lowered = _lower_if_centred(memory, scaling, pairs, decrement, relative(misses))
        memory = select(searches, lowered, memory)

    def aim(misses: Array) -> tuple[Iterate, list[Array]]:
        """This also undoes most of the rows' compliance, as a round of refinement would."""
        offsets = kinks.refined(changes) if kinks else []
        return solve(towards(memory.barrier), misses, first.duals, offsets)

    given = misses + both_sides(qp.matvec(first.y)) + first.slacks - qp.softness * first.duals
    is_rough = model.crosses | (relative(given) > _ROUGH * relative(misses))
    solves_again = is_wanted & (is_rough | (memory.barrier != barrier))
    move, slopes = when(solves_again, lambda: aim(misses), (first, changes))
    move = move.in_units(1 / units)

    def correct(misses: Array) -> Iterate:
        return aim(misses / units)[0].in_units(1 / units)

    terms = jnp.abs(qp.cost) @ jnp.abs(point.y)
    problem = BarrierProblem(look, held, paired, softness, memory, work, terms, matrices)
    start = problem.standing(point, objective, model.qp.room)
    searches &= jnp.isfinite(jnp.sum(move.y))
    slope = problem.slope(start.point, qp.cost, move)
    found = filter_search(problem, start, move, slope, correct, searches)
    reached = _with_own_dual_step(problem, point, found)
    reached, length = select(
        searches, (reached, found.length), (point.plus(1, move), jnp.ones_like(work))
    )

    raised = jnp.maximum(damping, barrier / work) * _GAIN / found.cut
    raised = jnp.clip(raised, _MOST_FLOOR, _MOST_RAISED)
    kept = jnp.where(searches & (found.cut < _DEEP_CUT), raised, _FADING * memory.damping)
    curvature, added = curvatures_along(qp, scaling, regularization, move.y, slopes)
    decrement, weights = jnp.abs(curvature + added), jnp.where(pairs, memory.barrier, 0)
    return BarrierStep(
        Direction(move, length, weights, misses * units, curvature, decrement, slopes),
        reached,
        found.filter.replace(damping=kept),
        jnp.where(damping > least, damping, 0),
    )


def _lower_if_centred(
    memory: Filter, scaling: Scaling, paired: Array, decrement: Array, violation: Array
) -> Filter:
    """Each slack may add the weight to the decrement, as one that can grow for ever does."""
    barrier, work = memory.barrier, scaling.work
    gap = barrier * jnp.maximum(jnp.sum(paired, dtype=work.dtype), 1)
    lower = barrier * jnp.minimum(_FALL, jnp.sqrt(gap / work))
    falls = (decrement <= gap) & (work * violation <= barrier) & (lower > epsilon(work) ** 2 * work)
    return select(falls, Filter.empty(lower, scaling.constraints, True), memory)


def _with_own_dual_step(problem: BarrierProblem, point: Iterate, found: Outcome) -> Iterate:
    """The duals of inequalities go as far as keeps them positive, whatever the slacks do."""
    reached, move = found.standing.point, found.move.duals
    duals = point.duals + problem.longest(point.duals, move) * move
    centred = problem.filter.barrier / reached.slacks
    clipped = jnp.clip(duals, centred / _MOST_DEVIATION, centred * _MOST_DEVIATION)
    duals = problem.matrices.map(lambda own: own, clipped, duals)
    is_own = problem.paired & (problem.softness == 0)
    return reached.replace(duals=jnp.where(is_own, duals, reached.duals))
