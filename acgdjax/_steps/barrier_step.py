"""A Newton step towards a local minimum of the barrier problem.

Mehrotra's rule has no guarantee without convexity. So the barrier's weight stays until its problem
is nearly solved, and then falls, as in the method of Fiacco and McCormick.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import epsilon, largest
from acgdjax._steps.central_path import Model, Setup
from acgdjax._steps.filter_search import BarrierProblem, Filter, Look, filter_search, settle
from acgdjax._steps.inertia import damp_until_definite
from acgdjax._steps.primal_dual import (
    Direction,
    Iterate,
    NewtonSystem,
    curvatures_along,
    row_units,
)
from acgdjax._steps.quadratic_program import with_diagonal

# The damping is at least the barrier's relative weight, up to this, so that a flat direction gets a
# step that the search can use.
_MOST_FLOOR = 1e-2
# After a cut this deep, the next step has this share of the damping that would have made the cut,
# up to this much. That damping then fades at this rate.
_DEEP_CUT, _GAIN, _MOST_RAISED, _FADING = 0.02, 0.25, 10, 0.1
# Once the barrier problem's error is below its weight, that falls to this share, or faster.
_FALL = 0.2
# A dual stays within this factor of the weight over its slack.
_MOST_DEVIATION = 1e10


class BarrierStep(NamedTuple):
    """A step and its search.

    Attributes:
        direction: Newton's. Its `length` is the share that the search took, or zero.
        reached: The next point.
        filter: The next filter.
        damping: That which made the Hessian definite.
        gain: How far the barrier function fell.
    """

    direction: Direction
    reached: Iterate
    filter: Filter
    damping: Array
    gain: Array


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
    searches = is_wanted & ~model.crosses
    units, kinks, barrier = row_units(scaling), model.qp.kinks, memory.barrier
    qp, softness, work = model.qp.in_units(units), model.qp.softness, scaling.work
    point = settle(point, model.qp.room, held, paired, softness, barrier)
    here = point.in_units(units)
    undamped = regularization._replace(damping=jnp.zeros_like(work))

    def factorize(damping: Array) -> Callable[..., Any]:
        # The rows' compliance follows the Hessian, so the damping is made a part of that.
        damped = qp.replace(hessian=with_diagonal(qp.hessian, damping * scaling.metric))
        return NewtonSystem(damped, scaling, here, held, paired, undamped).solve

    products, present = jnp.where(paired, here.slacks * here.duals, 0), held | paired
    misses = jnp.where(paired, here.slacks, 0) - qp.room - qp.softness * here.duals
    misses = jnp.where(present, misses, 0)
    sides = barrier - products, misses, jnp.zeros_like(misses), kinks.offsets if kinks else []
    least = jnp.maximum(jnp.minimum(barrier / work, _MOST_FLOOR), memory.damping)
    least = jnp.where(searches, least, 0)
    solve, (first, changes), damping = damp_until_definite(
        factorize, sides, least, last_damping, is_wanted
    )
    regularization = regularization._replace(damping=damping)

    if may_fall:
        left = sum(curvatures_along(qp, scaling, regularization, first.y, changes))
        left += jnp.sum(products * (first.slacks / here.slacks) ** 2, where=paired)
        left += jnp.sum(qp.softness * first.duals**2 + jnp.abs((here.duals + first.duals) * misses))
        pairs = jnp.maximum(jnp.sum(paired, dtype=work.dtype), 1)
        error = jnp.maximum(left / pairs, work * largest(misses * units / scaling.constraints))
        lower = barrier * jnp.minimum(_FALL, jnp.sqrt(pairs * barrier / work))
        falls = searches & (error <= barrier) & (lower > epsilon(work) ** 2 * work)
        memory = select(falls, Filter.empty(lower, scaling.constraints, True), memory)

    def aim(misses: Array) -> tuple[Iterate, list[Array]]:
        """This also undoes most of the rows' compliance, as a round of refinement would."""
        offsets = kinks.refined(changes) if kinks else []
        move, slopes = solve(memory.barrier - products, misses, first.duals, offsets)
        return move.in_units(1 / units), slopes

    move, slopes = aim(misses)
    terms = jnp.abs(qp.cost) @ jnp.abs(point.y)
    problem = BarrierProblem(look, held, paired, softness, memory, work, terms)
    start = problem.standing(point, objective, model.qp.room)
    searches &= jnp.isfinite(jnp.sum(move.y))
    slope = problem.slope(start.point, qp.cost, move)
    found = filter_search(problem, start, move, slope, lambda miss: aim(miss / units)[0], searches)

    raised = jnp.clip(
        jnp.maximum(damping, barrier / work) * _GAIN / found.cut, _MOST_FLOOR, _MOST_RAISED
    )
    kept = jnp.where(searches & (found.cut < _DEEP_CUT), raised, _FADING * memory.damping)

    # The duals of inequalities have a length of their own.
    reached, centred = found.standing.point, memory.barrier / found.standing.point.slacks
    duals = point.duals + problem.longest(point.duals, found.move.duals) * found.move.duals
    duals = jnp.clip(duals, centred / _MOST_DEVIATION, centred * _MOST_DEVIATION)
    reached = reached.replace(duals=jnp.where(paired & (softness == 0), duals, reached.duals))
    reached, length = select(searches, (reached, found.length), (point.plus(1, move), 1.0))

    curvature, added = curvatures_along(qp, scaling, regularization, move.y, slopes)
    decrement, weights = jnp.abs(curvature + added), jnp.where(paired, memory.barrier, 0)
    direction = Direction(move, length, weights, misses * units, curvature, decrement, slopes)
    return BarrierStep(
        direction,
        reached,
        found.filter.replace(damping=kept),
        jnp.where(damping > least, damping, 0),
        start.value - found.standing.value,
    )
