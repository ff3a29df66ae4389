"""Newton's method on the optimality conditions of a quadratic program.

The methods are those of Nocedal and Wright, sections 14.2, 16.6 and 19.3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import divide, epsilon, tiny
from acgdjax._core.pytree import Record
from acgdjax._steps.quadratic_program import QuadraticProgram, both_sides, net
from acgdjax._steps.scaling import Scaling

# A step stops at this fraction of the way to the boundary.
FRACTION_TO_BOUNDARY = 0.995


class Iterate(Record):
    """A point or a direction. `slacks` and `duals` are shaped like a program's `room`."""

    y: Array
    slacks: Array
    duals: Array

    def plus(self, length: Array | float, direction: "Iterate") -> "Iterate":
        """The point that lies `length` times `direction` away."""
        return jax.tree.map(lambda here, move: here + length * move, self, direction)

    def in_units(self, units: Array) -> "Iterate":
        """For a program whose constraints are divided by `units`."""
        return Iterate(self.y, self.slacks / units, self.duals * units)


class Direction(NamedTuple):
    """A Newton direction.

    Attributes:
        move: The whole of it.
        length: The share that keeps slacks and duals positive.
        barrier: The product of each slack and its dual at which it aims.
        infeasibility: The residual of each side, which it removes.
        curvature: The Hessian's, along the whole move.
        decrement: The same with the damping and the shift: the square of Newton's decrement.
        slope_changes: Those of each family of kinks.
    """

    move: Iterate
    length: Array
    barrier: Array
    infeasibility: Array
    curvature: Array
    decrement: Array
    slope_changes: list[Array]


class Regularization(NamedTuple):
    """What keeps the Newton system solvable, as in the proximal method of multipliers.

    Attributes:
        damping: A multiple of the scaling's metric to add to the Hessian.
        balance: How much stiffer than usual to make the rows.
        shift: The fraction by which to raise the diagonal of the whole matrix.
    """

    damping: Array
    balance: Array
    shift: Array


def predictor_corrector(
    qp: QuadraticProgram,
    scaling: Scaling,
    point: Iterate,
    held: Array,
    paired: Array,
    regularization: Regularization,
    least_gap: Array,
) -> Direction:
    """Mehrotra's direction, which aims at a duality gap between `least_gap` and the present one.

    The sides in `held` are kept as equalities, those in `paired` stay interior, and the rest are
    ignored. So with none paired, this is the step of an active-set method.
    """
    # In their own units, the squares of the rows may overflow.
    units = jnp.concatenate([scaling.rows, jnp.ones_like(point.y)])
    qp, point, present = qp.in_units(units), point.in_units(units), held | paired
    slacks, duals = jnp.where(paired, point.slacks, 0), jnp.where(present, point.duals, 0)
    stationarity = qp.cost + qp.rmatvec(net(duals))
    infeasibility = jnp.where(present, slacks - qp.room - qp.softness * duals, 0)

    proximal, compliance = _proximal_terms(qp, scaling, regularization)
    is_row = jnp.arange(units.size) < qp.num_rows
    compliance = jnp.where((held | is_row) & (qp.softness == 0), compliance, 0)
    weights = jnp.where(present, 1 / (divide(slacks, duals) + qp.softness + compliance), 0)
    combined = weights[0] + weights[1]
    shares = divide(weights, combined)
    solve, kinks = qp.factorize(combined, proximal, regularization.shift), qp.kinks

    def direction(
        products: Array, known_duals: Array | float, offsets: list[Array]
    ) -> tuple[Iterate, list[Array]]:
        """The move that changes `slacks * duals` by `products`, to first order, and the kinks'."""
        wanted = jnp.where(paired, products / duals, 0)
        targets = -infeasibility - wanted - compliance * known_duals
        move, pull, changes = solve(-stationarity, net(shares * targets), offsets)
        d_duals = shares * both_sides(pull) - weights[0] * shares[1] * (targets[0] + targets[1])
        d_slacks = jnp.where(paired, wanted - slacks / duals * d_duals, 0)
        return Iterate(move, d_slacks, d_duals), changes

    def longest(move: Iterate) -> Array:
        rates = jnp.maximum(-move.slacks / slacks, -move.duals / duals)
        return 1 / jnp.max(rates, where=paired, initial=tiny(rates))

    predictor, changes = direction(-slacks * duals, 0.0, kinks.offsets if kinks else [])
    length, cross = jnp.minimum(longest(predictor), 1), predictor.slacks * predictor.duals
    gap = jnp.sum(slacks * duals)
    left = (1 - length) * gap + length**2 * jnp.sum(cross)
    aim = jnp.minimum(jnp.maximum(gap * divide(left, gap) ** 3, least_gap), gap)
    # The second-order term is scaled for a step as long as the predictor's.
    barrier = jnp.where(paired, aim / jnp.sum(paired, dtype=gap.dtype) - length * cross, 0)
    # The corrector also undoes most of the rows' compliance, as a round of refinement would.
    offsets = kinks.refined(changes) if kinks else []
    corrector, changes = direction(barrier - slacks * duals, predictor.duals, offsets)
    length = jnp.minimum(FRACTION_TO_BOUNDARY * longest(corrector), 1)
    move = corrector.in_units(1 / units)
    curvature = move.y @ qp.hessian_times(move.y)
    curvature += kinks.curvature(move.y, changes) if kinks else 0
    added = regularization.damping * scaling.metric + regularization.shift * _stiffness(qp)
    decrement = jnp.maximum(curvature, 0) + (added * move.y) @ move.y
    return Direction(move, length, barrier, infeasibility * units, curvature, decrement, changes)


def _stiffness(qp: QuadraticProgram) -> Array:
    return jnp.abs(qp.curvatures) + (qp.kinks.diagonal() if qp.kinks else 0)


def _proximal_terms(
    qp: QuadraticProgram, scaling: Scaling, regularization: Regularization
) -> tuple[Array, Array]:
    """A diagonal for the Hessian, and how far each constraint gives way as its dual changes.

    A row that is too stiff drowns the Hessian in rounding, and one that is too soft is met slowly.
    The two errors are equal at the square root of the machine's precision.
    """
    least, (damping, balance, _) = epsilon(qp.cost) ** 0.5, regularization
    variables = 1 / (scaling.metric + _stiffness(qp))
    compliance = jnp.concatenate([qp.rows.row_squares(variables), variables])
    compliance = jnp.where(compliance > 0, compliance, 1 / scaling.work)
    return (damping + least * balance) * scaling.metric, least / balance * compliance
