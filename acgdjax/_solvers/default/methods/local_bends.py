"""The directions of least curvature at the last point of the interior-point method, for the audit.

One factorisation shows whether the Hessian is definite along the constraints that exert a force,
and inverse iteration gives its lowest eigenvector there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit.claim import Bend, Lower
from acgdjax._core.numerics import count, default_tolerance, divide, epsilon, largest, probe
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._solvers.default.methods.interior_state import InteriorState
from acgdjax._solvers.default.methods.kink_steps import with_kinks
from acgdjax._solvers.default.methods.local_steps import local_model
from acgdjax._solvers.default.metrics import hessians
from acgdjax._steps.central_path import Model
from acgdjax._steps.inertia import damp_until_definite, damped
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.primal_dual import Iterate, NewtonSystem, Regularization, row_units
from acgdjax._steps.quadratic_program import both_sides
from acgdjax._steps.scaling import measure
from acgdjax._steps.subproblem import Subproblem
from acgdjax._termination.residuals import Scales

# A constraint exerts no force if that is within this many tolerances of the largest.
_WEAK = 10
# Such constraints allow a move to one side only. Those that a bend would cross are held, and
# another is sought, up to this many times.
_MOST_PASSES = 4
# Inverse iteration ends once the curvature is negative and falls by less than this share.
_SETTLED, _MOST_ITERATIONS = 0.1, 200


# The move, its curvature, whether to go on, and the count of rounds.
_Iteration = tuple[Array, Array, Array, Array]


class _Pass(NamedTuple):
    held: Array
    lower: Lower
    is_due: Array
    passes: Array


def bends_by_factors(
    problem: FlatProblem,
    state: InteriorState,
    scales: Scales,
    x: Array,
    multipliers: Array,
    walk: Callable[[Bend], Lower],
) -> Lower:
    """Walk along each bend at x, until one leads lower."""
    lifting, m, tol = Lifting(problem.simple, x), problem.num_rows, default_tolerance(x)
    model, duals = _model_at(problem, state, scales, lifting, x, multipliers)
    scaling, units, room = model.scaling, row_units(model.scaling), model.qp.room
    qp, sizes, nothing = model.qp.in_units(units), scaling.constraints, jnp.zeros_like(units)
    is_near = qp.inequalities & (room <= tol**0.5 * sizes)
    is_strong = jnp.where(qp.softness > 0, room < 0, duals * sizes > _WEAK * tol * scaling.work)
    still = [jnp.zeros_like(each) for each in qp.kinks.offsets] if qp.kinks else []
    point = Iterate(lifting.lift(x), jnp.ones_like(room), jnp.zeros_like(room))
    regularization = Regularization(0 * scaling.work, jnp.ones_like(scaling.work), state.path.shift)

    def search(last: _Pass) -> _Pass:
        held, is_held = last.held, jnp.any(last.held, axis=0)

        def factorize(damping: Array) -> Callable[..., Any]:
            program = damped(qp, scaling, damping)
            return NewtonSystem(program, scaling, point, held, held & False, regularization).respond

        def crossed(move: Array) -> Array:
            rates = both_sides(model.qp.matvec(move)) / sizes
            return jnp.where(is_near & ~held & (rates > tol**0.5), rates, 0)

        # The force is random, but points away from the sides that are near.
        away = -qp.rmatvec(
            jnp.sum(both_sides((is_near & ~held).astype(x.dtype)), axis=0) * units / sizes
        )
        force = (probe(point.y, last.passes) / scaling.variables + 2 * away) * scaling.work
        zero, sides = regularization.damping, (force, nothing, still)
        respond, (move, _), damping = damp_until_definite(factorize, sides, zero, zero + epsilon(x))
        move = _lowest(
            lambda force: respond(force, nothing, still)[0], move, scaling.metric, damping
        )
        move = jnp.where(is_held[qp.num_rows :] | ~jnp.isfinite(move), 0, move)
        move = divide(move, largest(move / scaling.variables))

        def correct(misses: Array) -> Array:
            step = respond(0 * force, jnp.pad(misses, (0, units.size - m)) / units, still)[0]
            return lifting.recover(jnp.where(is_held[qp.num_rows :], 0, step))

        lower = walk(Bend(lifting.recover(move), scaling.work, is_held[:m], correct))
        ahead, behind = crossed(move), crossed(-move)
        blocked = jnp.where(jnp.sum(ahead) <= jnp.sum(behind), ahead, behind) > 0
        is_due = (damping > 0) & (lower.fall == 0) & jnp.any(blocked)
        return _Pass(held | blocked, lower, is_due, last.passes + 1)

    held, nowhere = qp.equalities | (is_near & is_strong), Lower(x, 0 * scaling.work)
    first = _Pass(held, nowhere, jnp.array(True), count(0))
    return lax.while_loop(
        lambda last: last.is_due & (last.passes < _MOST_PASSES), search, first
    ).lower


def _model_at(
    problem: FlatProblem,
    state: InteriorState,
    scales: Scales,
    lifting: Lifting,
    x: Array,
    multipliers: Array,
) -> tuple[Model, Array]:
    """That of an active-set step from x, and the duals of all its sides."""
    y, weights, yes = lifting.lift(x), problem.weights(multipliers), jnp.array(True)
    planes = state.kinks.planes(problem, x, weights, ~yes) if state.kinks else None
    at, smooth = (planes.relaxed, planes.problem) if planes else (problem.evaluate(x), problem)
    hessian = hessians.at_point(smooth, None, at, weights, None, scales, yes)[0].matrix
    sub = Subproblem.linearized(problem, at, x, hessian)
    duals = both_sides(
        lifting.guess_duals(lifting.program(sub, y, problem.structure), y, multipliers)
    )
    qp = lifting.program(sub, y, problem.structure, duals)
    scaling = measure(qp, state.influence, jnp.abs(y) + state.last_move, yes, False)
    model = local_model(Model(qp, scaling, jnp.zeros_like(problem.tol), yes), scales.extent)
    return with_kinks(
        problem, model, state.kinks, planes
    ) if state.kinks and planes else model, duals


def _lowest(respond: Callable[[Array], Array], move: Array, metric: Array, damping: Array) -> Array:
    """Inverse iteration. Without damping the Hessian is definite, and one more round will do."""

    def iterate(loop: _Iteration) -> _Iteration:
        move, last, _, rounds = loop
        move /= largest(move * jnp.sqrt(metric))
        image = respond(metric * move)
        curvature = (image @ (metric * move)) / (image @ (metric * image)) - damping
        is_settled = (curvature < 0) & (last - curvature <= -_SETTLED * curvature)
        return image, curvature, (damping > 0) & ~is_settled & jnp.isfinite(curvature), rounds + 1

    first = move, jnp.full_like(damping, jnp.inf), jnp.array(True), count(0)
    return lax.while_loop(lambda loop: loop[2] & (loop[3] < _MOST_ITERATIONS), iterate, first)[0]
