"""Optimality residuals that do not depend on the units of f, of a row or of a variable.

docs/termination.md derives each scale.
"""

import jax.numpy as jnp
from jax import Array

from acgdjax._flat.problem import Evaluation, FlatProblem
from acgdjax._numerics import by_precision, default_tolerance, divide, epsilon, largest, tiny
from acgdjax._pytree import Record
from acgdjax._state import Residuals


class Scales(Record):
    """What the run has shown about the problem's units.

    Attributes:
        extent: The largest magnitude of each variable so far.
        curvature: The diagonal of the Lagrangian's Hessian nearby, or an estimate from below.
        objective: The size against which a gap in the objective was last judged.
        peak: The most work that the objective's own gradient has done over x.
        floor: The least that `objective` could last be.
        value: f + u at the last point, or infinity if that was infeasible.
    """

    extent: Array
    curvature: Array
    objective: Array
    peak: Array
    floor: Array
    value: Array

    @classmethod
    def start(cls, x0: Array) -> "Scales":
        """Before any step."""
        zero = jnp.zeros((), x0.dtype)
        return cls(jnp.abs(x0), jnp.zeros_like(x0), zero, zero, zero, zero + jnp.inf)

    def _upgrade(self) -> None:
        zero = jnp.zeros_like(self.objective)
        self._set(peak=zero, floor=zero, value=zero + jnp.inf)

    def observe(self, point: Array, move: Array, gradient_change: Array) -> "Scales":
        """Learn from the change in the Lagrangian's gradient, at fixed multipliers, over a move.

        By Cauchy-Schwarz, `(H @ s)[j]**2 / (s @ H @ s) <= H[j, j]`. A long move averages the
        curvature of distant points, so it wipes the estimate instead.
        """
        energy = jnp.sum(jnp.abs(move * gradient_change))
        seen = jnp.maximum(divide(gradient_change**2, energy), 0.9 * self.curvature)
        seen = jnp.where(energy <= 100 * self.objective, seen, 0)
        curvature = jnp.where(jnp.any(move != 0), seen, self.curvature)
        return self.replace(extent=jnp.maximum(self.extent, jnp.abs(point)), curvature=curvature)


class Magnitudes(Record):
    """Products with the absolute values of the Jacobian, which cost more than a plain one.

    Attributes:
        forces: The size of the rows' pull on each variable.
        rows: The size of each row's terms.
        least_rows: The same at a small share of each variable's extent.
    """

    forces: Array
    rows: Array
    least_rows: Array

    @classmethod
    def of(cls, at: Evaluation, multipliers: Array, extent: Array) -> "Magnitudes":
        x, jacobian = at.point, at.jacobian
        least = by_precision(x, 1e-4, 1e-2) * extent + 1e-8 * largest(extent)
        forces = jacobian.column_sums(jnp.abs(multipliers))
        return cls(forces, jacobian.row_sums(jnp.abs(x)), jacobian.row_sums(least))


class Assessment(Record):
    """A point and multipliers, judged.

    Attributes:
        value: f + u.
        violation: The Euclidean norm of the violations.
        residuals: The three residuals.
        lower_bound: The minimum over X of u plus the linearised Lagrangian.
        row_sizes: The size against which each row's violation is judged.
        scales: The scales given, with those of the objective brought up to date.
    """

    value: Array
    violation: Array
    residuals: Residuals
    lower_bound: Array
    row_sizes: Array
    scales: Scales


def assess(
    problem: FlatProblem,
    at: Evaluation,
    multipliers: Array,
    slope: Array,
    scales: Scales,
    decrement: Array | float = 0.0,
    magnitudes: Magnitudes | None = None,
) -> Assessment:
    """Judge `at.point`, where the Lagrangian has the gradient `slope`.

    `decrement` is a further estimate of the gap, such as a Newton step gives. With the
    `magnitudes` of another point, the residuals are only estimates.
    """
    magnitudes = magnitudes or Magnitudes.of(at, multipliers, scales.extent)
    x, simple = at.point, problem.simple
    eps = epsilon(x)
    size, reach = jnp.abs(x), largest(scales.extent)
    penalty = simple.value(x)
    value = at.value + penalty

    forces = jnp.abs(at.gradient) + magnitudes.forces
    curvature = scales.curvature if simple.l2 is None else scales.curvature + simple.l2
    linear_work, curved_work = forces @ size, curvature @ size**2
    work = linear_work + curved_work
    # Where the solution is zero nothing nearby has a size, so the path there lends one. The cap
    # keeps a distant start from loosening the test.
    past = by_precision(x, 1e-4, 1e-2) * (forces @ scales.extent) + eps**0.5 * (
        curvature @ scales.extent**2
    )
    past = jnp.minimum(past, 1)
    # Multipliers that cancel do much work, and must not pass for a large objective.
    own_work = jnp.abs(at.gradient) @ size + jnp.abs(penalty)
    peak = jnp.maximum(scales.peak, own_work)
    useful_work = jnp.minimum(linear_work, 10 * own_work) + curved_work
    objective = jnp.maximum(jnp.minimum(jnp.abs(value), useful_work), eps**0.5 * curved_work)
    # Nor may a drift along a level ray loosen it.
    least = jnp.fmin(past, scales.floor + jnp.abs(value - scales.value))
    objective = jnp.maximum(objective, least)
    least_force = divide(by_precision(x, 1e-6, 3e-2) * objective, reach)
    force_sizes = forces + jnp.sqrt(curvature * objective) + least_force

    # One proximal-gradient step, of a length that moves each variable by about its own size.
    steps = jnp.clip(divide(jnp.maximum(work, objective), force_sizes**2, 1), tiny(x), 1 / tiny(x))
    if simple.is_euclidean_only:
        steps = jnp.min(jnp.where(force_sizes > 0, steps, jnp.max(steps)))
    move = x - simple.prox(x - steps * slope, steps)
    unbalanced = jnp.abs(move) / steps
    if simple.is_euclidean_only:  # a step that suits one variable may be too short to move another
        unbalanced += eps * size / steps * (force_sizes > 0)

    priced = problem.priced(at.rows, multipliers)
    boundary = slope @ move + penalty - simple.value(x - move) - jnp.sum(move**2 / steps)
    distance = jnp.minimum(size, divide(by_precision(x, 1e3, 1e1) * unbalanced, curvature, jnp.inf))
    gap = jnp.sum(jnp.abs(priced)) + jnp.abs(boundary) + unbalanced @ distance + decrement
    gap = jnp.maximum(gap - 4 * eps * (linear_work + jnp.abs(penalty)), 0)

    excess = problem.excess(at.rows)
    row_sizes = magnitudes.rows + jnp.minimum(magnitudes.least_rows, 1)
    # Large rows are held to `tol` in their own units too, as far as the dtype easily allows.
    row_sizes = jnp.clip(1, by_precision(x, 3e-5, 1) * row_sizes, row_sizes)
    # Large multipliers that cancel can drown the objective, however small its own units are.
    unit = jnp.where(peak > 0, jnp.minimum(own_work + 1e-2 * peak, 1), 1)
    unit = jnp.where(least < past, jnp.minimum(unit, objective), unit)
    rounding = eps * jnp.maximum(linear_work / jnp.maximum(jnp.abs(value), unit), 1)
    residuals = Residuals(
        _ratio(unbalanced, force_sizes),
        _ratio(excess, row_sizes),
        _ratio(gap, objective) + rounding,
    )

    floor = simple.linear_minimum(slope)
    bound = at.value + jnp.sum(priced) - slope @ x + floor
    bound -= 8 * eps * (jnp.abs(at.value) + jnp.sum(jnp.abs(priced)) + work + jnp.abs(floor))
    bound = jnp.where(jnp.isfinite(bound), bound, -jnp.inf)
    violation = jnp.linalg.norm(excess)
    level = jnp.where(is_feasible(residuals.feasibility), value, jnp.inf)
    scales = scales.replace(objective=objective, peak=peak, floor=least, value=level)
    return Assessment(value, violation, residuals, bound, row_sizes, scales)


def is_feasible(feasibility: Array) -> Array:
    """Whether this residual passes the default tolerance, whatever `tol` is."""
    return feasibility <= default_tolerance(feasibility)


def _ratio(errors: Array, sizes: Array) -> Array:
    """The largest relative error. An error with no size to compare with, or NaN, is infinite."""
    ratios = jnp.where(errors == 0, 0, jnp.abs(errors) / sizes)
    return jnp.max(jnp.where(jnp.isnan(ratios), jnp.inf, ratios), initial=0)
