"""The natural sizes of a problem's variables, rows and objective.

Newton's method does not depend on units, but its start and its regularisation do.
"""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import when
from acgdjax._core.numerics import divide, epsilon, largest
from acgdjax._core.pytree import Record
from acgdjax._linalg.rows import Rows
from acgdjax._steps.geometric_scaling import geometric_units
from acgdjax._steps.quadratic_program import QuadraticProgram


class Scaling(Record):
    """How far each variable may have to move, and what such a move does.

    Attributes:
        variables: The length of the move, for each variable.
        rows: The change that it makes in each row.
        work: The change that it makes in the objective, to first order.
    """

    variables: Array
    rows: Array
    work: Array

    @property
    def constraints(self) -> Array:
        """The sizes of the rows, and then of the bounds."""
        return jnp.concatenate([self.rows, self.variables])

    @property
    def metric(self) -> Array:
        """The diagonal metric in which a gradient step is as long as `variables`."""
        return self.work / self.variables / self.variables


def _equilibrate(rows: Rows, objective: Array) -> tuple[Array, Array]:
    """Units for the variables and the rows, in which each column's largest entry is 1.

    The rows of `objective` count beside the others.
    """
    heights, columns = rows.extremes()
    return divide(1, jnp.maximum(columns, Rows(objective, None).extremes()[1]), 1), heights


def measure(
    qp: QuadraticProgram,
    influence: Array,
    reach: Array,
    is_start: Array,
    is_quadratic: bool,
    is_geometric: Array | None = None,
) -> Scaling:
    """The scaling at the origin of `qp`, with units from `influence_of`.

    A move is as long as `reach`, or as the way to the furthest violated row. At the start the point
    may say nothing, so a move also goes as far as a typical bound or the curvature lets it. If
    `is_geometric`, the variables' units come from all the entries of the rows, not the largest.
    """
    room, gradient, curvature = qp.own_room, qp.cost, qp.curvatures
    if is_geometric is not None:
        plain = jnp.ones_like(reach)
        units = when(is_geometric, lambda: geometric_units(qp, influence, reach), plain)
        scaled = Rows(qp.rows.matrix * units[None], None)
        variables, rows = _equilibrate(scaled, influence * units[None])
        variables *= units
    else:
        variables, rows = _equilibrate(qp.rows, influence)
    distances = room * divide(1, jnp.concatenate([rows, variables]))
    force, stiffness = largest(gradient * variables), largest(curvature * variables**2)
    violation = jnp.max(-distances, where=room < 0, initial=0)
    newton = largest(jnp.where(gradient != 0, gradient / curvature / variables, 0))
    free = jnp.minimum(_geometric_mean(jnp.abs(distances)), newton)
    length = jnp.maximum(largest(reach / variables), violation)
    free = jnp.where(is_start & (free < jnp.inf), free, 0)
    if not is_quadratic:  # a curvature that has all but vanished gives a length without meaning
        free = jnp.minimum(free, jnp.maximum(length, 1) / epsilon(free) ** 0.5)
    length = jnp.maximum(length, free)
    length = jnp.where(length > 0, length, 1)
    # Only a constant curvature says at the start what force the way to a row will meet.
    work = length * jnp.maximum(force, jnp.where(is_start & is_quadratic, stiffness * violation, 0))
    curved_work = stiffness * length * length
    work = jnp.where(work > 0, work, jnp.where(curved_work > 0, curved_work, 1))
    nearest = jnp.minimum(*jnp.abs(room[:, : rows.size]))  # all that a row with no slope has
    rows = qp.matrices.units(rows * length, qp.room[0, : rows.size])
    rows = jnp.where(rows > 0, rows, jnp.where((nearest > 0) & (nearest < jnp.inf), nearest, 1))
    if qp.matrices:  # whose softness must be the same in every basis
        roots = jnp.sqrt(qp.softness[: rows.size])
        rows = jnp.where(qp.matrices.mask(rows.shape) & (roots > 0), roots, rows)
    # A soft row pulls with its violation over its softness, and that force sets the work.
    pulls = divide(jnp.min(qp.shortfalls, axis=0), qp.softness)[: rows.size]
    soft_work = largest(pulls * rows)
    return Scaling(variables * length, rows, jnp.where(soft_work > 0, soft_work, work))


def influence_of(gradient: Array, curvature: Array) -> Array:
    """Two rows whose entries are in inverse proportion to the variables' units."""
    return jnp.stack([jnp.abs(gradient), jnp.sqrt(jnp.abs(curvature))])


def _geometric_mean(values: Array) -> Array:
    """Of the positive finite entries. Infinite if there is none."""
    counted = (values > 0) & (values < jnp.inf)
    logs = jnp.sum(jnp.log(values), where=counted)
    return jnp.exp(divide(logs, jnp.sum(counted, dtype=values.dtype), jnp.inf))
