"""Newton's method on the optimality conditions of a quadratic program.

The methods are those of Nocedal and Wright, sections 14.2, 16.6 and 19.3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import divide, epsilon, tiny
from acgdjax._core.pytree import Record
from acgdjax._steps.matrix_frames import Frames
from acgdjax._steps.quadratic_program import QuadraticProgram, both_sides, net
from acgdjax._steps.scaling import Scaling

# A step stops at this fraction of the way to the boundary.
FRACTION_TO_BOUNDARY = 0.995
# A matrix that comes near its curved boundary too soon can hardly turn. So, as in SDPT3, its
# fraction rises over this range with the length of the step.
_MATRIX_FRACTIONS = (0.9, 0.99)
# Inside its cone a matrix gives way less than a row, by the machine's precision to this power. Its
# entries are turned into each other, so a give that suits the large ones would swamp the small.
_MATRIX_STIFFNESS = 0.375
_NO_FRAMES = Frames()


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

    @classmethod
    def none(cls, point: Iterate) -> "Direction":
        """No move from `point`."""
        move, zero = jax.tree.map(jnp.zeros_like, point), jnp.zeros((), point.y.dtype)
        return cls(move, zero, move.slacks, move.slacks, zero, zero, [])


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
    point are in `row_units`. Matrices are turned into their `frames` for each solve.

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
        frames: Frames = _NO_FRAMES,
        is_convex: bool = False,
    ) -> None:
        present, self._paired, self._frames = held | paired, paired, frames
        self.slacks = slacks = jnp.where(paired, point.slacks, 0)
        self.duals = duals = jnp.where(present, point.duals, 0)
        self.infeasibility = jnp.where(present, slacks - qp.room - qp.softness * duals, 0)
        self._stationarity = qp.cost + qp.rmatvec(net(duals))

        qp = qp.replace(rows=frames.turn(qp.rows))
        proximal, compliance = _proximal_terms(qp, scaling, regularization)
        is_row = jnp.arange(compliance.size) < qp.num_rows
        self._compliance = jnp.where((held | is_row) & (qp.softness == 0), compliance, 0)
        if qp.matrices and is_convex:  # otherwise the compliance is part of the test of inertia
            is_inside = qp.matrices.mask(paired.shape) & paired
            stiffer = epsilon(compliance) ** _MATRIX_STIFFNESS * self._compliance
            self._compliance = jnp.where(is_inside, stiffer, self._compliance)
        self._ratios = frames.ratios(divide(slacks, duals))
        gives = self._ratios + qp.softness + self._compliance
        self._weights = weights = jnp.where(present, 1 / gives, 0)
        combined = weights[0] + weights[1]
        self._shares = divide(weights, combined)
        self._solve = qp.factorize(combined, proximal, regularization.shift)

    def solve(
        self,
        products: Array,
        infeasibility: Array,
        known_duals: Array,
        offsets: list[Array],
    ) -> tuple[Iterate, list[Array]]:
        """The move that changes `slacks * duals` by `products` and removes `infeasibility`.

        The rows give way as their duals move by other than `known_duals`. The second result is
        the change in the kinks' slopes.
        """
        paired, shares, frames = self._paired, self._shares, self._frames
        wanted = frames.wanted(jnp.where(paired, products / self.duals, 0), products)
        targets = -frames.into(infeasibility) - wanted - self._compliance * frames.into(known_duals)
        move, pull, changes = self._solve(-self._stationarity, net(shares * targets), offsets)
        opposed = self._weights[0] * shares[1] * (targets[0] + targets[1])
        d_duals = shares * both_sides(pull) - opposed
        d_slacks = jnp.where(paired, wanted - self._ratios * d_duals, 0)
        return Iterate(move, frames.back(d_slacks), frames.back(d_duals)), changes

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
    qp, point, kinks, matrices = qp.in_units(units), point.in_units(units), qp.kinks, qp.matrices
    frames = Frames.at(qp, point.slacks, point.duals, paired, scaling.work)
    system = NewtonSystem(qp, scaling, point, held, paired, regularization, frames, is_convex=True)
    slacks, duals, infeasibility = system.slacks, system.duals, system.infeasibility
    products, pairs = frames.products(slacks * duals), matrices.off_diagonals(paired, False)

    def longest(move: Iterate, is_predictor: bool) -> Array:
        rates = jnp.maximum(-move.slacks / slacks, -move.duals / duals)
        return to_boundary(frames.rates(rates, move.slacks, move.duals, is_predictor), paired)

    offsets = kinks.offsets if kinks else []
    predictor, changes = system.solve(-products, infeasibility, jnp.zeros_like(duals), offsets)
    length = jnp.minimum(longest(predictor, True), 1)
    cross, gap = frames.cross(predictor.slacks, predictor.duals), jnp.sum(products)
    left = (1 - length) * gap + length**2 * jnp.sum(predictor.slacks * predictor.duals)
    # After a short predictor, matrices need more centring and the whole second-order term, as in
    # SDPT3. Otherwise that term is scaled for a step as long as the predictor's.
    share = divide(left, gap)
    share = jnp.abs(share) ** jnp.maximum(2, 3 * length**2) if matrices else share**3
    aim = jnp.minimum(jnp.maximum(gap * share, least_gap), gap)
    weight = aim / jnp.sum(pairs, dtype=gap.dtype)
    barrier = jnp.where(paired, matrices.off_diagonals(weight * jnp.ones_like(cross), 0), 0)
    # That term is for a gap that falls to zero, and takes a matrix off the path if the gap stays.
    taken = (1 - jnp.minimum(divide(least_gap, gap), 1)) ** 2 if matrices else length
    aims = jnp.where(paired, barrier - taken * cross, 0)
    # The corrector also undoes most of the rows' compliance, as a round of refinement would.
    offsets = kinks.refined(changes) if kinks else []
    corrector, changes = system.solve(aims - products, infeasibility, predictor.duals, offsets)
    reach, (least, most) = longest(corrector, False), _MATRIX_FRACTIONS
    fraction = least + (most - least) * jnp.minimum(reach, 1) if matrices else FRACTION_TO_BOUNDARY
    length = jnp.minimum(fraction * reach, 1)
    # A matrix's second-order term is no weight on a logarithm.
    barrier = jnp.where(matrices.mask(aims.shape), barrier, aims) if matrices else aims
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
