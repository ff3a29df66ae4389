"""Optimality residuals that do not depend on the units of f, of a row or of a variable.

docs/termination.md derives each scale. A pair of constants is for float64 and float32.
"""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import (
    ROUNDING,
    by_precision,
    default_tolerance,
    divide,
    epsilon,
    largest,
    tiny,
)
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._results.state import Residuals
from acgdjax._termination.secant import with_objective

# A variable that ends at zero keeps this share of its extent as a size, and one that never left
# zero has a tiny share of the largest extent.
_BORROWED, _NEVER_MOVED = (1e-4, 1e-2), 1e-8
# A high curvature does not last all the way over x, so only this share of its work is a size.
LASTING = (1e-4, 1e-2)
# A value that is this small beside its terms has lost its digits to cancellation.
_CANCELLED = (1e-5, 1e-2)
# An objective that vanishes with all its terms counts as zero below this size in its own units.
_NEGLIGIBLE = 1e-8
# A force that does the objective's size in work only over 1 / this times the extent is no force.
_NO_FORCE = (1e-6, 3e-2)
# A diagonal ignores coupling, so a force may move its variable this many times further.
_COUPLING = (1e3, 1e1)
# Curvature holds over this share of the distance to the nearest bound.
_VALID = (1e-2, 1e-3)
# A row is held to `tol` in its own units, but not below this share of `tol` times its size.
_TIGHTEST_ROW = (3e-5, 1)
# A secant estimate of the curvature fades at this rate, and may claim this many times the work
# that a move did. It is void over a move that does as many times the objective's size.
_FADING, _LONG_MOVE = 0.9, 100


class Scales(Record):
    """What the run has shown about the problem's units.

    Attributes:
        extent: The largest magnitude of each variable so far.
        curvature: The diagonal of the Lagrangian's Hessian nearby, or an estimate from below.
        objective: The size against which a gap in the objective was last judged.
        peak: The largest magnitude of the objective so far.
    """

    extent: Array
    curvature: Array
    objective: Array
    peak: Array

    @classmethod
    def start(cls, x0: Array) -> "Scales":
        """Before any step."""
        zero = jnp.zeros((), x0.dtype)
        return cls(jnp.abs(x0), jnp.zeros_like(x0), zero, zero)

    def visit(self, point: Array) -> "Scales":
        """Take in one more point."""
        return self.replace(extent=jnp.maximum(self.extent, jnp.abs(point)))

    def observe(self, move: Array, gradient_change: Array) -> "Scales":
        """Learn from the change in the Lagrangian's gradient, at fixed multipliers, over a move.

        By Cauchy-Schwarz, `(H @ s)[j]**2 / (s @ H @ s) <= H[j, j]`.
        """
        work = jnp.sum(jnp.abs(move * gradient_change))
        kept = jnp.minimum(_FADING * self.curvature, divide(_LONG_MOVE * work, move**2, jnp.inf))
        seen = jnp.maximum(divide(gradient_change**2, work), kept)
        seen = jnp.where(work <= _LONG_MOVE * self.objective, seen, 0)
        return self.replace(curvature=jnp.where(jnp.any(move != 0), seen, self.curvature))


class Magnitudes(Record):
    """The sizes of terms. They take passes over the Jacobian that cost more than a product.

    Attributes:
        forces: The size of the rows' pull on each variable.
        terms: The size of the terms of the objective, and then of each row.
        borrowed: The same for the share of each variable's extent that it may borrow.
    """

    forces: Array
    terms: Array
    borrowed: Array

    @classmethod
    def of(
        cls, problem: FlatProblem, at: Evaluation, multipliers: Array, extent: Array
    ) -> "Magnitudes":
        """At the point of `at`."""

        def terms(sizes: Array) -> Array:
            return with_objective(jnp.abs(at.gradient) @ sizes, at.jacobian.row_sums(sizes))

        least = by_precision(extent, *_BORROWED) * extent + _NEVER_MOVED * largest(extent)
        forces = at.jacobian.column_sums(problem.matrices.magnitudes(multipliers))
        return cls(forces, terms(jnp.abs(at.point)), terms(least))

    @property
    def sizes(self) -> Array:
        """Each function's size, even where its terms vanish."""
        return self.terms + self.borrowed


class Assessment(Record):
    """A point and multipliers, judged.

    Attributes:
        value: f + u.
        violation: The Euclidean norm of the violations.
        multipliers: Those that were judged.
        slope: The gradient of the Lagrangian.
        residuals: The three residuals.
        lower_bound: The minimum over X of u plus the linearised Lagrangian.
        scales: The scales given, with the objective's size brought up to date.
    """

    value: Array
    violation: Array
    multipliers: Array
    slope: Array
    residuals: Residuals
    lower_bound: Array
    scales: Scales

    def with_gap(self, fall: Array) -> "Assessment":
        """Take in evidence that the Lagrangian can still fall by this much."""
        ratio = jnp.maximum(self.residuals.complementarity, _ratio(fall, self.scales.objective))
        return self.replace(residuals=self.residuals.replace(complementarity=ratio))

    def with_prediction(self, fall: Array) -> "Assessment":
        """The same for a step's own model, unless the point minimises the objective by itself.

        Only feasibility is then left, and an objective with no size cannot judge a step for that.
        """
        is_pulled = jnp.any(self.slope != 0) | jnp.any(self.multipliers != 0)
        return self.with_gap(jnp.where(is_pulled | (self.residuals.stationarity > 0), fall, 0))


def assess(
    problem: FlatProblem,
    at: Evaluation,
    multipliers: Array,
    scales: Scales,
    magnitudes: Magnitudes,
    pull: Array | None = None,
) -> Assessment:
    """Judge `at.point`. `pull` is `multipliers @ jacobian`, if that is at hand."""
    pull = at.jacobian.rmatvec(multipliers) if pull is None else pull
    x, simple, eps = at.point, problem.simple, epsilon(at.point)
    size, penalty = jnp.abs(x), simple.value(x)
    if not simple.has_regularizer:  # a minimiser of f needs no multipliers, only feasibility
        needed = jnp.any(at.gradient != 0)
        multipliers, pull = jnp.where(needed, multipliers, 0), jnp.where(needed, pull, 0)
    value, slope = at.value + penalty, at.gradient + pull
    forces = jnp.abs(at.gradient) + magnitudes.forces
    curvature = scales.curvature if simple.l2 is None else scales.curvature + simple.l2
    linear_work, curved_work = forces @ size + jnp.abs(penalty), curvature @ size**2
    own_work = magnitudes.terms[0] + jnp.abs(penalty)
    peak = jnp.maximum(scales.peak, jnp.abs(value))
    objective = _objective_size(value, own_work, curved_work, peak)

    # Curvature may blow up at a bound, so it holds only over a share of the distance to one.
    lower, upper = simple.bounds(x)
    valid, tol = by_precision(x, *_VALID) * jnp.minimum(x - lower, upper - x), default_tolerance(x)
    trusted = jnp.minimum(jnp.sqrt(divide(objective, curvature)), valid / tol)
    force_sizes = forces + curvature * (trusted + ROUNDING * eps / tol * size)
    force_sizes += divide(by_precision(x, *_NO_FORCE) * objective, largest(scales.extent))
    # Whatever the curvature, a force gains at most its work over the width of X.
    force_sizes = jnp.maximum(force_sizes, divide(objective, upper - lower))
    force_sizes = simple.pooled(force_sizes)

    # One proximal-gradient step, of a length that moves each variable by about its own size.
    work = jnp.maximum(linear_work + curved_work, objective)
    steps = jnp.clip(divide(divide(work, force_sizes), force_sizes, 1), tiny(x), 1 / tiny(x))
    if simple.is_euclidean_only:
        steps = simple.usable_steps(jnp.where(force_sizes > 0, steps, jnp.max(steps)))
    move = x - simple.prox(x - steps * slope, steps)
    unbalanced = jnp.abs(move) / steps
    if simple.is_euclidean_only:  # a step that suits one variable may be too short to move another
        unbalanced += jnp.where(force_sizes > 0, eps * size / steps, 0)

    priced = problem.priced(at.rows, multipliers)
    boundary = jnp.sum(move * (slope - move / steps)) + penalty - simple.value(x - move)
    room = jnp.where(move > 0, x - lower, upper - x)
    distance = divide(by_precision(x, *_COUPLING) * unbalanced, curvature, jnp.inf)
    distance = jnp.minimum(size, distance)
    distance = jnp.where((unbalanced > curvature * valid) & (room < jnp.inf), room, distance)
    gap = jnp.sum(jnp.abs(priced)) + jnp.abs(boundary) + unbalanced @ distance
    excess, feasibility = violations(problem, at.rows, magnitudes)
    if problem.matrices:  # whose slack and whose violation cancel in one term
        own = jnp.where(problem.matrices.mask(excess.shape), excess, 0)
        gap += 2 * jnp.abs(multipliers @ own)
    # No gap can be told from the rounding of the Lagrangian, nor be claimed below it.
    gap = jnp.maximum(gap - ROUNDING * eps * linear_work, 0) + eps * linear_work / ROUNDING

    residuals = Residuals(
        _ratio(unbalanced, force_sizes), feasibility, _ratio(gap, objective) + eps
    )

    # Without convexity a tangent bounds nothing.
    floor = jnp.full_like(value, -jnp.inf) if problem.is_local else simple.linear_minimum(slope)
    bound = at.value + jnp.sum(priced) - slope @ x + floor
    terms = jnp.abs(at.value) + jnp.sum(jnp.abs(priced)) + work + jnp.abs(floor)
    bound = jnp.where(jnp.isfinite(terms), bound - 2 * ROUNDING * eps * terms, -jnp.inf)
    scales = scales.replace(objective=objective, peak=peak)
    return Assessment(value, jnp.linalg.norm(excess), multipliers, slope, residuals, bound, scales)


def violations(problem: FlatProblem, rows: Array, magnitudes: Magnitudes) -> tuple[Array, Array]:
    """How far the rows miss their bounds, and the residual of that."""
    matrices, terms, borrowed = problem.matrices, magnitudes.terms[1:], magnitudes.borrowed[1:]
    # Only terms that are zero within the tolerance borrow, so a far start loosens no other row.
    has_vanished = by_precision(rows, *_BORROWED) * terms <= default_tolerance(rows) * borrowed
    sizes = matrices.units(terms + jnp.where(has_vanished, jnp.minimum(borrowed, 1), 0), rows)
    sizes = matrices.units(jnp.clip(1, by_precision(rows, *_TIGHTEST_ROW) * sizes, sizes))
    excess = problem.excess(rows, sizes)
    if not matrices:
        return excess, _ratio(excess, sizes)
    # An eigenvalue may be far larger than any entry, but not than the root of their squares.
    squares = matrices.totals(jnp.where(excess == 0, 0, excess / sizes) ** 2)
    return excess, _ratio(jnp.sqrt(squares), jnp.ones_like(squares))


def is_feasible(feasibility: Array) -> Array:
    """Whether this residual passes the default tolerance, whatever `tol` is."""
    return feasibility <= default_tolerance(feasibility)


def _objective_size(value: Array, own_work: Array, curved_work: Array, peak: Array) -> Array:
    """What a gap is compared with: the value, unless a constant swells it or it vanishes."""
    eps, tol = epsilon(value), default_tolerance(value)
    least = ROUNDING * eps / tol
    work = own_work + by_precision(value, *LASTING) * curved_work
    size = jnp.clip(work, least * jnp.abs(value), jnp.abs(value))
    # A value that is zero within the tolerance has no size, so its terms lend one. The cap is in
    # the objective's own units, so that a far point cannot loosen the test.
    cancelled = jnp.minimum(by_precision(value, *_CANCELLED) * own_work + least * curved_work, 1)
    floor = jnp.maximum(cancelled, _NEGLIGIBLE * jnp.minimum(peak, 1))
    return jnp.where(jnp.abs(value) <= tol * floor, floor, size)


def _ratio(errors: Array, sizes: Array) -> Array:
    """The largest relative error. An error with no size to compare with, or NaN, is infinite."""
    ratios = jnp.where(errors == 0, 0, jnp.abs(errors) / sizes)
    return jnp.max(jnp.where(jnp.isnan(ratios), jnp.inf, ratios), initial=0)
