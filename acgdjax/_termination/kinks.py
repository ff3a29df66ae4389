"""Judge a point of a problem with kinks, by a smooth problem that lies below it.

What bounds that problem's optimum from below also bounds the true one. So the distance between the
two Lagrangians at the point is added to the gap, and the rows are judged by their true values.
"""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import ROUNDING, divide, epsilon, largest
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._kinks.planes import Planes
from acgdjax._termination.residuals import Assessment, Magnitudes, Scales, assess
from acgdjax._termination.secant import with_objective

# A kink that exerts no force still lends this share of what it could exert to the size of forces.
_IDLE_FORCE = 1e-3


def with_true_values(problem: FlatProblem, at: Evaluation) -> Evaluation:
    """The slopes of `at`, and the values of the user's own functions."""
    return at.replace(value=problem.objective.values(at.point)[0], rows=problem.rows(at.point))


def with_kinks(sizes: Magnitudes, x: Array, forces: Array, own_forces: Array) -> Magnitudes:
    """Add the kinks' terms, which cancel in the gradients of the Lagrangian and of f."""
    own_terms = with_objective(own_forces @ jnp.abs(x), jnp.zeros_like(sizes.terms[1:]))
    return sizes.replace(forces=sizes.forces + forces, terms=sizes.terms + own_terms)


def assess_by_planes(
    problem: FlatProblem, planes: Planes, multipliers: Array, scales: Scales
) -> tuple[Evaluation, Assessment]:
    """The true values with the planes' slopes, and their assessment."""
    x, at = planes.at.point, with_true_values(problem, planes.at)
    # A minimiser of f needs no multipliers, and so nothing from the rows' kinks.
    needed = (
        jnp.any((at.gradient != 0) | (planes.own_capacity > 0)) | problem.simple.has_regularizer
    )
    at = at.replace(gradient=at.gradient + jnp.where(needed, planes.pull, 0))
    sizes = Magnitudes.of(problem, at, multipliers, scales.extent)
    sizes = with_kinks(sizes, x, planes.forces + _IDLE_FORCE * planes.capacity, planes.own_capacity)
    forces = jnp.where(needed, sizes.forces, 0)
    judged = assess(problem, at, multipliers, scales, sizes.replace(forces=forces))

    gap = at.value - planes.at.value + multipliers @ (at.rows - planes.at.rows) + planes.drop
    gap += ROUNDING * epsilon(x) * planes.drop  # wide kinks make that a difference of large terms
    terms = jnp.abs(at.value) + planes.capacity @ jnp.abs(x)
    concavity = largest(
        divide(planes.concave_forces, planes.concave_forces + forces + jnp.abs(at.gradient))
    )
    return at, with_distance(judged, jnp.where(needed, gap, 0), terms, concavity)


def with_distance(judged: Assessment, gap: Array, terms: Array, concavity: Array) -> Assessment:
    """Take in that the smooth problem lies `gap` lower, which is a sum of terms of this size.

    Near a kink of the wrong sign it may not lie lower at all. `concavity` is their share.
    """
    noise, residuals = ROUNDING * epsilon(gap) * terms, judged.residuals
    share = jnp.where(gap <= noise, 0, (gap - noise) / judged.scales.objective)
    residuals = residuals.replace(
        stationarity=jnp.maximum(residuals.stationarity, concavity),
        complementarity=residuals.complementarity + jnp.where(share >= 0, share, jnp.inf),
    )
    bound = judged.lower_bound - jnp.maximum(gap, 0) - noise
    is_proven = is_convex_nearby(concavity) & (bound > -jnp.inf)
    return judged.replace(residuals=residuals, lower_bound=jnp.where(is_proven, bound, -jnp.inf))


def is_convex_nearby(concavity: Array) -> Array:
    """Whether the kinks of the wrong sign are too far away to spoil a proof."""
    return concavity <= epsilon(concavity) ** 0.5
