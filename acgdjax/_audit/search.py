"""The points that may refute a claim, and what the user's functions show there.

Gradients, curvatures and the reading of the traced code only suggest points. Values decide.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._audit import corners
from acgdjax._audit.claim import TOLERANCES, Claim, Values
from acgdjax._audit.model import FEW_VARIABLES, QuadraticModel
from acgdjax._audit.trials import Rays, Trials
from acgdjax._audit.valleys import Valley, find_valley
from acgdjax._core.control import when
from acgdjax._core.numerics import by_precision, count, epsilon, probe
from acgdjax._derivatives.hessian import Hessian
from acgdjax._derivatives.units import Units, choose_units
from acgdjax._flat.flat_problem import gradient_of, has_hessian
from acgdjax._termination.residuals import LASTING

# A move that promises a fall is tried at these shares of its length.
_SHARES = 0.2 ** np.arange(10)
# These multiples of a random move by one rounding show how many digits the value has.
_JITTERS = np.array([0, 1, -1, 2, -2, 3, -3])
# No convex function falls further than its tangent. A fall of this many times as much is rounding.
_TANGENTS = 2
# Far down a valley, or along kinks, the search sees only a part of the fall. There this share of
# the margin is enough.
_GLIMPSE = 0.1


class Findings(NamedTuple):
    """What the search showed.

    Attributes:
        trials: The points.
        values: The functions at each.
        falls: How far below the claimed value each shows the optimum to be.
        start_falls: The same for the start of the solve, by each point's own measure.
        margin: The fall that refutes `SOLVED`.
        is_unclear: Whether the functions contradict the solve at its own point, or rounding hides
            the value or a valley.
        has_false_tangent: Whether the Lagrangian is below its tangent, on which every proof rests.
        gradient_calls: The gradients and the Hessian's products that it took.
    """

    trials: Trials
    values: Values
    falls: Array
    start_falls: Array
    margin: Array
    is_unclear: Array
    has_false_tangent: Array
    gradient_calls: Array


def search(claim: Claim, start: Array) -> Findings:
    """Look at the point itself, at the start, down any valley, and inwards from any corner."""
    x, is_solved = claim.state.point, claim.is_solved
    here, valley = _jitters(claim), _valley(claim)
    promises = valley.falls[:, None] * _SHARES.astype(x.dtype)
    corner_rays, corner_calls = _corner_rays(claim, start)
    rays = {
        "here": here,
        "start": Rays((start - x)[None], np.ones(1), True),
        "valley": Rays(valley.moves, _SHARES, promises > claim.margin),
        **corner_rays,
    }
    trials = Trials(claim.problem, x, rays)
    values = Values(*trials.measure(claim.measure, len(Values._fields)))

    # Near a corner, the multipliers' errors do no more work than the residuals allow.
    is_near, plain = trials.join({"descent": True}, False), values.value + values.priced
    falls = claim.falls(jnp.where(is_near, plain, values.merit), values.value)
    ceilings = trials.join({"valley": _TANGENTS * promises}, x.dtype.type(np.inf))
    near_start, far_start = (trials.part(each, "start")[0, 0] for each in (plain, values.merit))

    hidden = trials.part(claim.falls(values.merit - values.rounding, values.value), "valley")
    is_unclear = jnp.any((hidden > claim.margin) & (hidden <= _TANGENTS * promises))
    is_unclear |= claim.is_far & valley.is_flat & (valley.falls[-1] > _GLIMPSE * claim.margin)
    if claim.evidence.face is not None:  # a long move strains them, and their price hides the fall
        is_seen = jnp.max(trials.part(falls, "valley")) > _GLIMPSE * claim.margin
        is_unclear |= valley.is_flat & is_seen & (valley.falls[-1] > _TANGENTS * claim.margin)
    return Findings(
        trials=trials,
        values=values,
        falls=jnp.where(falls <= ceilings, falls, 0),
        start_falls=claim.state.value - jnp.where(is_near, near_start, far_start),
        margin=_margin(claim, trials, values, falls),
        is_unclear=is_unclear | _is_misreported(claim, here, trials, values),
        has_false_tangent=_has_false_tangent(claim, rays.get("inward"), trials, values),
        gradient_calls=count(is_solved) + valley.products + corner_calls,
    )


def _valley(claim: Claim) -> Valley:
    """The search may cost as many products as the solve took gradients."""
    state = claim.state
    if claim.problem.simple.custom or claim.evidence.is_definite is True:
        return Valley.none(state.point)
    is_decided = (state.value - state.lower_bound <= claim.margin) | claim.evidence.is_definite
    is_wanted = claim.is_solved & ~is_decided

    def find() -> Valley:
        near = claim.model, claim.at, state.multipliers, _checked_units(claim), claim.work
        model = QuadraticModel(*near, claim.evidence.has_factorized)
        return find_valley(model, claim.margin, jnp.where(is_wanted, state.stats.gradient_calls, 0))

    return when(is_wanted, find, Valley.none(state.point))


def _checked_units(claim: Claim) -> Units:
    """A curvature that is guessed too high makes the slope of a valley pass for rounding."""
    model, at, multipliers = claim.model, claim.at, claim.state.multipliers
    is_measurable = at.point.size <= FEW_VARIABLES and has_hessian(model)
    if not (claim.evidence.guesses_curvature and is_measurable):
        return claim.units
    measured = Hessian(model, at.point, multipliers, stored=True).diagonal()
    curvature = jnp.fmin(claim.evidence.scales.curvature, measured)
    return choose_units(model, at, multipliers, curvature).replace(forces=claim.units.forces)


def _corner_rays(claim: Claim, start: Array) -> tuple[dict[str, Rays], Array]:
    """Rays to the inside, and down the gradient that is found there. Also the gradients spent."""
    problem, x, multipliers = claim.problem, claim.state.point, claim.state.multipliers
    if not corners.may_have_corners(problem):
        return {}, count(0)
    corner = corners.on_corner(problem, x) | jnp.all(x == start)
    is_due = (claim.is_solved | claim.is_infeasible) & jnp.any(corner)
    weight = jnp.where(claim.is_infeasible, 0, problem.weights(multipliers)[0])
    gradient = gradient_of(problem.weighted_blocks(weight, multipliers))
    guarded, moves, falls = when(
        is_due,
        lambda: corners.descents(problem, x, corner, claim.slope, gradient),
        corners.no_descents(problem, x),
    )
    inward = jnp.concatenate([corners.inward_rays(problem, x), guarded])
    # A kink's plane can be false anywhere, and a solve that failed may have stopped anywhere.
    looks_inwards = jnp.any(corner) | ~claim.is_solved | (claim.evidence.face is not None)
    wanted = looks_inwards & jnp.any(inward != 0, axis=1, keepdims=True)
    promises = jnp.where(claim.is_solved, falls, 0)[:, None] * _SHARES.astype(x.dtype)
    rays = {
        "inward": Rays(inward, corners.inward_lengths(x), wanted),
        "descent": Rays(moves, _SHARES, promises > claim.margin),
    }
    return rays, corners.GRADIENTS * count(is_due)


def _margin(claim: Claim, trials: Trials, values: Values, falls: Array) -> Array:
    """Steps take a guard's jump for a huge curvature, which lends the objective a false size.

    So a fall on an inward ray is judged by the size that values bear out.
    """
    if not (claim.evidence.guesses_curvature and corners.may_have_corners(claim.problem)):
        return claim.margin
    changes = jnp.abs(trials.part(values.value, "inward") - claim.state.value)
    lent = by_precision(changes, *LASTING) * jnp.max(changes, where=changes < jnp.inf, initial=0)
    size = jnp.maximum(jnp.maximum(claim.evidence.scales.peak, claim.terms), lent)
    margin = jnp.minimum(TOLERANCES * claim.tol * size, claim.margin)
    return jnp.where(jnp.max(trials.part(falls, "inward")) > margin, margin, claim.margin)


def is_misreported(claim: Claim) -> Array:
    """Whether the functions contradict the solve at its own point, or rounding hides the value."""
    here = _jitters(claim)
    trials = Trials(claim.problem, claim.state.point, {"here": here})
    values = Values(*trials.measure(claim.measure, len(Values._fields)))
    return _is_misreported(claim, here, trials, values)


def _jitters(claim: Claim) -> Rays:
    x, wanted = claim.state.point, (_JITTERS == 0) | (claim.is_solved & claim.may_be_noise)
    return Rays((epsilon(x) * x * probe(x, 0))[None], _JITTERS, wanted)


def _is_misreported(claim: Claim, here: Rays, trials: Trials, values: Values) -> Array:
    rate = jnp.nan_to_num(claim.at.gradient @ here.moves[0], posinf=0, neginf=0)
    expected = claim.state.value + rate * _JITTERS.astype(rate.dtype)
    is_off = jnp.abs(trials.part(values.value, "here")[0] - expected) > claim.value_margin
    return jnp.any(is_off) | (trials.part(values.overshoot, "here")[0, 0] > 0)


def _has_false_tangent(claim: Claim, inward: Rays | None, trials: Trials, values: Values) -> Array:
    if inward is None or claim.evidence.face is not None:
        return jnp.array(False)
    level, found = trials.part(values.smooth, "here")[0, 0], trials.part(values.smooth, "inward")
    rates = (inward.moves @ claim.slope)[:, None]
    return jnp.any(corners.sags(level, rates, found, claim.smooth_terms()))
