"""Units in which a solution's numbers are comparable, and the rows that are active in them.

At an exact solution any units give the same derivative. At a computed one they decide whether a
small multiplier outweighs a small slack, and how well the linear system is conditioned.
"""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import by_precision, divide, largest, tiny
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem


class Units(Record):
    """They follow any rescaling of the objective, a row or a variable.

    Attributes:
        step: The step of the proximal map: one for each variable, or one for all.
        rows: What brings each active row to unit norm. Zero for the other rows.
        at_upper: Whether a row, if it is active, is at its upper bound.
        norms: Each row's, whether or not it is active.
        forces: The size of the terms of the Lagrangian's gradient.
    """

    step: Array
    rows: Array
    at_upper: Array
    norms: Array
    forces: Array

    @property
    def variables(self) -> Array:
        """The unit of each variable."""
        return jnp.sqrt(self.step)


def choose_units(
    problem: FlatProblem, at: Evaluation, multipliers: Array, curvature: Array
) -> Units:
    """The units at a solution, where the Lagrangian's Hessian has the diagonal `curvature`."""
    if problem.simple.l2 is not None:
        curvature += problem.simple.l2
    forces = jnp.sqrt(at.gradient**2 + at.jacobian.column_squares(multipliers**2))
    forces = problem.simple.pooled(forces)
    # On a bound either may be infinite, which must not spoil the other variables' units.
    stiffness = _stiffness(at.point, *(jnp.where(a < jnp.inf, a, 0) for a in (forces, curvature)))
    step = problem.simple.usable_steps(1 / stiffness)

    # A row is active if it would pass its bound in one step without its multiplier's force.
    squares = at.jacobian.row_squares(jnp.broadcast_to(step, at.point.shape))
    released = at.rows + multipliers * squares
    at_upper = released >= problem.upper
    active = at_upper | (released <= problem.lower)
    norms = jnp.sqrt(squares)
    return Units(step, jnp.where(active, divide(1, norms), 0), at_upper, norms, forces)


def _stiffness(x: Array, forces: Array, curvature: Array) -> Array:
    """The curvature, raised until a gradient step moves each variable by about its own size."""
    # A solution at the origin is all rounding, and has no size of its own.
    least = jnp.maximum(by_precision(x, 1e-4, 1e-2) - largest(x), 0)
    sizes = jnp.abs(x) + jnp.minimum(divide(forces, curvature, jnp.inf), least)
    work = largest(forces * sizes + curvature * sizes**2)
    stiffness = curvature + forces * divide(forces, work)
    # A variable without curvature may feel no force but rounding.
    floor = 1e-2 * divide(work, largest(sizes) ** 2)
    stiffness = jnp.where(curvature > 0, stiffness, jnp.maximum(stiffness, floor))
    typical = jnp.where(largest(stiffness) > tiny(x), largest(stiffness), 1)
    return jnp.where(stiffness > tiny(x), stiffness, typical)
