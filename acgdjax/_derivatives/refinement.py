"""Newton steps on the optimality conditions, which bring a solution near enough to differentiate.

A value within `tol` leaves x off by about the root of that. Over such a distance the curvature of
a high power can change severalfold, and the derivative with it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from acgdjax._core.control import select
from acgdjax._core.numerics import count, default_tolerance, epsilon, tiny
from acgdjax._derivatives.linear_solve import solve_if_regular
from acgdjax._derivatives.system import linearize_conditions
from acgdjax._derivatives.units import Units
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._kinks.face import Face

# Where the curvature vanishes at the solution, Newton's method only converges linearly.
_MOST_STEPS = 12


class _Iterate(NamedTuple):
    x: Array
    multipliers: Array
    proceeds: Array
    steps: Array


def refined(
    problem: FlatProblem, x: Array, multipliers: Array, face: Face | None, enabled: Array
) -> tuple[Array, Array]:
    """A point and multipliers with smaller residuals, and the derivatives of the given ones.

    With a `face`, `multipliers` include those that hold the kinks.
    """
    given = lax.stop_gradient(_Iterate(x, multipliers, enabled, count(1)))
    problem, face = lax.stop_gradient((problem, face))
    held = problem if face is None else face.held(problem)

    def step(last: _Iterate) -> _Iterate:
        system = linearize_conditions(problem, last.x, last.multipliers, face)
        units = system.units
        move, misses = _residuals(held, last.x, last.multipliers, system.gradient, units)
        released = jnp.where(units.rows > 0, 0, last.multipliers)
        force = units.variables * system.jacobian.rmatvec(released)
        d_x, _, d_rows = solve_if_regular(system, (force, move, -misses * (units.rows > 0)))
        point = problem.simple.project(last.x + units.variables * d_x)
        duals = last.multipliers - released + units.rows * d_rows
        left = _residuals(held, point, duals, held.lagrangian_gradient(point, duals), units)
        rate = norm(jnp.concatenate(left)) / norm(jnp.concatenate([move, misses]))
        # The share that a Newton step leaves is about the relative change in the curvature.
        proceeds = (rate < 1) & (rate > default_tolerance(x) ** 0.5) & (last.steps < _MOST_STEPS)
        better = select(rate < 1, (point, duals), (last.x, last.multipliers))
        return _Iterate(*better, proceeds, last.steps + 1)

    start = given._replace(x=_off_false_bounds(held, given.x, given.multipliers))
    end = lax.while_loop(lambda last: last.proceeds, step, start)
    return end.x + (x - given.x), end.multipliers + (multipliers - given.multipliers)


def _off_false_bounds(problem: FlatProblem, x: Array, multipliers: Array) -> Array:
    """x, moved just inside each bound on which the gradient is no subgradient.

    A guard such as `where(x > 0, f(x), 0)` has the slope of its other branch on the bound, which
    may then seem to hold x. It shows as a slope that falls inwards, as no convex function's does.
    """
    if problem.simple.is_smooth:
        return x
    inwards = problem.simple.inwards(x)
    # Off zero, the move is short enough to change nothing else, and a pole's curvature is finite.
    inside = x + inwards * jnp.maximum(epsilon(x) * jnp.abs(x), tiny(x) ** 0.25)
    on, off = lax.map(lambda y: problem.lagrangian_gradient(y, multipliers), jnp.stack([x, inside]))
    return jnp.where(inwards * (on - off) > default_tolerance(x) * jnp.abs(on), inside, x)


def _residuals(
    problem: FlatProblem, x: Array, multipliers: Array, gradient: Array, units: Units
) -> tuple[Array, Array]:
    """In `units`: the proximal gradient step, and how far rows and multipliers are from fitting."""
    move = problem.simple.prox(x - units.step * gradient, units.step) - x
    rows = problem.rows(x)
    nearest = jnp.clip(rows + multipliers * units.norms**2, problem.lower, problem.upper)
    return move / units.variables, jnp.where(units.norms > 0, (rows - nearest) / units.norms, 0)
