"""What the search for a local minimum changes in a step of the interior-point method."""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import divide, epsilon, largest
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._kinks.planes import Planes
from acgdjax._solvers.default.methods.interior_state import InteriorState
from acgdjax._steps.barrier_step import BarrierStep, barrier_step
from acgdjax._steps.central_path import CROSSOVER_ERROR, Model, Path
from acgdjax._steps.filter_search import Filter
from acgdjax._steps.lifting import Lifting

# The barrier's first weight, beside the work of a typical move. The start moves as far off the
# bounds. Both are smaller if the start is nearly a solution.
_CAUTION = 1e-3
# Until it falls, the weight rises to this share of the forces' work, if that is this many times it.
_BARRIER, _RISE = 1e-2, 3
# A slope may vanish by chance. So the work of a move is at least a share of what the
# curvature asks, which follows the relative violation within this range.
_CURVED_WORK = (1e-6, 1e-2)
# The start's random move is this share of its move off the bounds.
_JITTER = 0.1
# Active-set steps may go this share of the furthest point's size from the last interior point.
_LEAP = 0.25


def local_model(model: Model, extent: Array) -> Model:
    """The model with a start that stays near the given point, and no damping but what it needs."""
    scaling, error = model.scaling, model.error
    # A variable that hardly matters here has a vast length, but would matter after such a move.
    longest = jnp.maximum(largest(extent), jnp.min(scaling.variables))
    scaling = scaling.replace(variables=jnp.minimum(scaling.variables, longest))
    violation = largest(jnp.minimum(model.qp.own_room, 0) / scaling.constraints[None])
    curved = jnp.clip(violation, *_CURVED_WORK) * largest(
        model.qp.curvatures * scaling.variables**2
    )
    caution = _CAUTION * jnp.clip(error, epsilon(error) ** 0.25, 1)
    return model._replace(
        scaling=scaling.replace(work=jnp.maximum(scaling.work, curved)),
        damping=jnp.zeros_like(error),
        # Until the forces balance, a residual that lags says nothing about the rows' compliance.
        lag=jnp.where(error < CROSSOVER_ERROR * jnp.maximum(model.lag, 1), model.lag, 1),
        push=caution,
        caution=caution,
        jitter=_JITTER * caution,
    )


def advance_locally(
    problem: FlatProblem,
    state: InteriorState,
    at: Evaluation,
    planes: Planes | None,
    model: Model,
    lifting: Lifting,
    accepted: Array,
) -> tuple[Path, BarrierStep]:
    """Accept the trial point, and search for the next."""
    path, memory, scaling = state.path, state.filter, model.scaling
    smooth, lowering = problem, jnp.zeros_like(at.rows)
    assert memory is not None and state.filter is not None
    setup, weight = path.set_up(model, lifting), problem.weights(at.rows)[0]
    # In restoration the barrier must not outweigh the violations.
    price = jnp.sum(divide(model.qp.shortfalls**2, model.qp.softness[None])) / 2
    work = jnp.where(price > 0, jnp.minimum(price, scaling.work), scaling.work)
    first = Filter.empty(model.caution * work, scaling.constraints)
    memory = select(path.is_start, first, memory)
    # The objective's forces may be far larger after the first steps than they were at the start.
    due = _BARRIER * largest(model.qp.cost * scaling.variables) * jnp.minimum(model.error, 1)
    rises = ~memory.has_fallen & (due > _RISE * memory.barrier) & ~path.is_start
    memory = select(rises, Filter.empty(due, scaling.constraints), memory)
    if planes and state.kinks:  # the barrier follows the widths
        smooth, lowering = planes.kinks.smoothed(state.kinks.widths), at.rows - planes.relaxed.rows
        pairs = jnp.maximum(jnp.sum(model.qp.pairs, dtype=weight.dtype), 1)
        memory = Filter.empty(model.least_gap / pairs, scaling.constraints)

    def objective(y: Array, value: Array) -> Array:
        return weight * (value + lifting.penalty(problem.simple, y))

    def look(y: Array) -> tuple[Array, Array, Array]:
        y = lifting.contain(y)
        x = lifting.recover(y)
        rows, value = smooth.rows(x) - lowering, smooth.objective.values(x)[0]
        return y, objective(y, value), lifting.room(problem.lower - rows, problem.upper - rows, y)

    value = objective(path.trial.y, at.value)
    is_wanted = (accepted & ~path.is_start) | (model.crosses & jnp.isfinite(value))
    step = barrier_step(model, setup, memory, look, value, state.damping, not planes, is_wanted)
    after = path.move_to(step.reached, step.direction.move.y, setup, model, lifting)
    # While the barrier's weight stays, slacks and duals do too, and only sizes tell them apart.
    sizes = scaling.constraints
    pressed = after.trial.duals * sizes / scaling.work > after.trial.slacks / sizes
    pressed &= after.active | (2 * step.filter.barrier > state.filter.barrier)
    return after.replace(active=jnp.where(after.is_interior, pressed, after.active)), step


def has_leapt(state: InteriorState, model: Model, extent: Array) -> Array:
    """Whether an active-set step went far. With no search, it may reach any saddle."""
    path, lengths = state.path, model.scaling.variables
    reach = largest(jnp.tile(extent, lengths.size // extent.size) / lengths)
    is_long = largest((path.trial.y - path.base.y) / lengths) > _LEAP * reach
    return is_long & ~path.is_interior & ~path.is_start
