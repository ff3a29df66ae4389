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


class NewtonSystem:
    """The optimality conditions at a point, linearised and factorised.

    The sides in `held` are kept as equalities, those in `paired` stay interior, and the rest are
    ignored. So with none paired, its steps are those of an active-set method. The program and the
    point are in `row_units`.

    Attributes:
        slacks: The point's, or zero where a side is not paired.
        duals: The point's, or zero where a side is ignored.
        infeasibility: The residual of each side.
    """

    def __init__(
        self,
        qp: QuadraticProgram,
        scaling: Scaling,
        point: Iterate,
        held: Array,
        paired: Array,
        regularization: Regularization,
    ) -> None:
        present, self._paired = held | paired, paired
        self.slacks = slacks = jnp.where(paired, point.slacks, 0)
        self.duals = duals = jnp.where(present, point.duals, 0)
        self.infeasibility = jnp.where(present, slacks - qp.room - qp.softness * duals, 0)
        self._stationarity = qp.cost + qp.rmatvec(net(duals))

        proximal, compliance = _proximal_terms(qp, scaling, regularization)
        is_row = jnp.arange(compliance.size) < qp.num_rows
        self._compliance = jnp.where((held | is_row) & (qp.softness == 0), compliance, 0)
        gives = divide(slacks, duals) + qp.softness + self._compliance
        self._weights = weights = jnp.where(present, 1 / gives, 0)
        combined = weights[0] + weights[1]
        self._shares = divide(weights, combined)
        self._solve = qp.factorize(combined, proximal, regularization.shift)

    def solve(
        self,
        products: Array,
        infeasibility: Array,
        known_duals: Array | float,
        offsets: list[Array],
    ) -> tuple[Iterate, list[Array]]:
        """The move that changes `slacks * duals` by `products` and removes `infeasibility`.

        The rows give way as their duals move by other than `known_duals`. The second result is
        the change in the kinks' slopes.
        """
        paired, shares = self._paired, self._shares
        wanted = jnp.where(paired, products / self.duals, 0)
        targets = -infeasibility - wanted - self._compliance * known_duals
        move, pull, changes = self._solve(-self._stationarity, net(shares * targets), offsets)
        opposed = self._weights[0] * shares[1] * (targets[0] + targets[1])
        d_duals = shares * both_sides(pull) - opposed
        d_slacks = jnp.where(paired, wanted - self.slacks / self.duals * d_duals, 0)
        return Iterate(move, d_slacks, d_duals), changes

    def respond(
        self, force: Array, misses: Array, offsets: list[Array]
    ) -> tuple[Array, list[Array]]:
        """The move that a force causes while it takes `misses` off the held constraints."""
        move, _, changes = self._solve(force, -misses, offsets)
        return move, changes


def row_units(scaling: Scaling) -> Array:
    """What to divide the constraints by. In their own units, the rows' squares may overflow."""
    return jnp.concatenate([scaling.rows, jnp.ones_like(scaling.variables)])


def to_boundary(rates: Array, paired: Array) -> Array:
    """The length at which the first of some positive numbers, falling at these `rates`, is zero."""
    return 1 / jnp.max(rates, where=paired, initial=tiny(rates))


def curvatures_along(
    qp: QuadraticProgram,
    scaling: Scaling,
    regularization: Regularization,
    move: Array,
    changes: list[Array],
) -> tuple[Array, Array]:
    """That of the Hessian with the kinks, and that which the damping and the shift add."""
    curvature = move @ qp.hessian_times(move)
    curvature += qp.kinks.curvature(move, changes) if qp.kinks else 0
    added = regularization.damping * scaling.metric + regularization.shift * _stiffness(qp)
    return curvature, (added * move) @ move


def predictor_corrector(
    qp: QuadraticProgram,
    scaling: Scaling,
    point: Iterate,
    held: Array,
    paired: Array,
    regularization: Regularization,
    least_gap: Array,
) -> Direction:
    """Mehrotra's direction, which aims at a duality gap between `least_gap` and the present one."""
    units = row_units(scaling)
    qp, kinks = qp.in_units(units), qp.kinks
    system = NewtonSystem(qp, scaling, point.in_units(units), held, paired, regularization)
    slacks, duals, infeasibility = system.slacks, system.duals, system.infeasibility

    def longest(move: Iterate) -> Array:
        return to_boundary(jnp.maximum(-move.slacks / slacks, -move.duals / duals), paired)

    offsets = kinks.offsets if kinks else []
    predictor, changes = system.solve(-slacks * duals, infeasibility, 0.0, offsets)
    length, cross = jnp.minimum(longest(predictor), 1), predictor.slacks * predictor.duals
    gap = jnp.sum(slacks * duals)
    left = (1 - length) * gap + length**2 * jnp.sum(cross)
    aim = jnp.minimum(jnp.maximum(gap * divide(left, gap) ** 3, least_gap), gap)
    # The second-order term is scaled for a step as long as the predictor's.
    barrier = jnp.where(paired, aim / jnp.sum(paired, dtype=gap.dtype) - length * cross, 0)
    # The corrector also undoes most of the rows' compliance, as a round of refinement would.
    products, offsets = barrier - slacks * duals, kinks.refined(changes) if kinks else []
    corrector, changes = system.solve(products, infeasibility, predictor.duals, offsets)
    length = jnp.minimum(FRACTION_TO_BOUNDARY * longest(corrector), 1)
    move = corrector.in_units(1 / units)
    curvature, added = curvatures_along(qp, scaling, regularization, move.y, changes)
    decrement = jnp.maximum(curvature, 0) + added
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
