"""Following the central path, and crossing over to an active set near its end.

An interior-point method is reliable from afar, but ends near the bounds and cannot use a warm
start. An active-set step lands on them exactly, but only from a good guess. So active-set steps are
tried once the error is small, and kept for as long as each halves it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select, when
from acgdjax._core.numerics import LONG_ROUNDING, ROUNDING, epsilon, probe
from acgdjax._core.pytree import Record
from acgdjax._linalg.spectral import diagonal, from_diagonal, inverse, symmetric_part
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.primal_dual import Direction, Iterate, Regularization, predictor_corrector
from acgdjax._steps.quadratic_program import QuadraticProgram, both_sides, net
from acgdjax._steps.scaling import Scaling

# Below this relative error the last interior step usually tells the active sides from the rest.
CROSSOVER_ERROR = 1e-3
# A matrix is still turning there, since its eigenvectors are off by the root of the gap.
_MATRIX_CROSSOVER_ERROR = 3e-5
# An error of the machine's precision to this power may not halve again, and is kept anyway.
_CONVERGED_POWER = 0.75
# This many failures raise the shift of the diagonal from the level of rounding to 1.
_SHIFT_ATTEMPTS = 8
# Residual balancing, as in ADMM. When feasibility or stationarity lags by the first factor, the
# rows become stiffer or softer by the second.
_LAG, _LEAN = 30, 4
# A cold start leaves a bound by at most this share of the way to the opposite one.
MOST_PUSH = 0.25


class Model(NamedTuple):
    """The problem as it looks from the trial point.

    Attributes:
        qp: Its quadratic model.
        scaling: Its natural sizes.
        error: The largest relative residual.
        crosses: Whether the next step is an active-set step.
        lag: The residual of feasibility over that of stationarity.
        damping: The multiple of the scaling's metric to add to the Hessian.
        least_gap: The duality gap below which the model is not to be trusted.
        push: How far a cold start moves off the bounds, beside each variable's size.
        caution: The barrier's weight at a cold start, beside the scaling's work. A smaller one
            keeps the start's neighbourhood, and so its local minimum.
        jitter: How far it moves at random, so that no symmetry leads the steps to a saddle.
    """

    qp: QuadraticProgram
    scaling: Scaling
    error: Array
    crosses: Array
    lag: Array | float = 1.0
    damping: Array | float = 0.0
    least_gap: Array | float = 0.0
    push: Array | float = 1.0
    caution: Array | float = 1.0
    jitter: Array | None = None


class Setup(NamedTuple):
    """What a Newton system is made from, but for the model.

    Attributes:
        point: The trial point, with duals for every side.
        held: The sides to keep as equalities.
        paired: Those that stay interior.
        regularization: What keeps it solvable.
        given: At the start, the point with the slacks and duals of a cold start.
        centre: An interior point near that.
    """

    point: Iterate
    held: Array
    paired: Array
    regularization: Regularization
    given: Iterate
    centre: Iterate


class Path(Record):
    """Where the method stands.

    Attributes:
        trial: The point to evaluate next.
        base: The last interior point, from which an interior `trial` was reached.
        active: The sides that seem active at `trial`.
        is_start: Whether `trial` is a given point, with duals for the problem's rows alone.
        is_interior: Whether `trial` comes from an interior-point step.
        threshold: An active-set step is taken, and its result kept, below this error.
        shift: As in `Regularization`.
        balance: As in `Regularization`.
    """

    trial: Iterate
    base: Iterate
    active: Array
    is_start: Array
    is_interior: Array
    threshold: Array
    shift: Array
    balance: Array

    @classmethod
    def start(cls, lifting: Lifting, x: Array, multipliers: Array) -> "Path":
        """At `x`. Any nonzero multiplier makes this a warm start, which tries an active set."""
        y, one, yes = lifting.lift(x), jnp.ones((), x.dtype), jnp.array(True)
        duals = both_sides(jnp.pad(multipliers, (0, lifting.num_rows + y.size))) / 2
        point = Iterate(y, jnp.ones_like(duals), duals)
        threshold = jnp.where(jnp.any(multipliers != 0), one, CROSSOVER_ERROR)
        return cls(point, point, duals > 0, yes, ~yes, threshold, one * ROUNDING * epsilon(x), one)

    def multipliers(self, count: int) -> Array:
        """Those of the first `count` rows at the trial point."""
        return net(self.trial.duals)[:count]

    def crosses_over(self, error: Array, tol: Array) -> Array:
        """Whether an active-set step follows a trial point that has this error."""
        converged = error <= jnp.maximum(tol, epsilon(error) ** _CONVERGED_POWER)
        return (error < self.threshold) | (converged & ~self.is_interior)

    def refuses(self, error: Array, tol: Array) -> Array:
        """Whether the trial point came from an active-set step that failed."""
        return ~(self.is_start | self.is_interior | self.crosses_over(error, tol))

    def descends_to(self, after: "Path", direction: Direction) -> Array:
        """Whether `after` was reached from here by an interior-point step."""
        return after.is_interior & ~self.is_start & jnp.isfinite(direction.decrement)

    def retreat(self, cut: Array | float, lifting: Lifting, tol: Array) -> "Path":
        """Keep this share of an interior step, or undo the active-set steps.

        Those are then tried just once more, when the interior point is good enough.
        """
        shorter = self.base.plus(cut, self.trial.plus(-1.0, self.base))
        shorter = shorter.replace(y=jnp.clip(shorter.y, lifting.lower, lifting.upper))
        again = jnp.where(self.threshold > tol, tol, 0)
        return self.replace(
            trial=select(self.is_interior, shorter, self.base),
            is_interior=jnp.array(True),
            threshold=jnp.where(self.is_interior, self.threshold, again),
        )

    def leave_interior(self, qp: QuadraticProgram, threshold: Array) -> "Path":
        """Begin active-set steps at the trial point, before it is evaluated."""
        duals = jnp.where(qp.with_matrices(self.active) | qp.equalities, self.trial.duals, 0)
        trial, no = self.trial.replace(duals=duals), jnp.array(False)
        return self.replace(trial=trial, base=self.trial, is_interior=no, threshold=threshold)

    def advance(self, model: Model, lifting: Lifting) -> tuple["Path", Direction]:
        """Accept the trial point, and choose the next by Mehrotra's rule."""
        setup, scaling = self.set_up(model, lifting), model.scaling
        floor = epsilon(model.error) ** 2 * scaling.work  # against underflow
        least_gap = jnp.maximum(model.least_gap, floor)

        def newton() -> Direction:
            return predictor_corrector(model.qp, scaling, *setup[:4], least_gap)

        if model.qp.kinks:  # whose widths follow the direction
            direction = newton()
        else:  # a cold start goes to the centre, and needs none
            direction = when(model.crosses | ~self.is_start, newton, Direction.none(setup.point))
        reached = setup.point.plus(direction.length, direction.move)
        return self.move_to(reached, direction.move.y, setup, model, lifting), direction

    def set_up(self, model: Model, lifting: Lifting) -> Setup:
        """For a step from the trial point."""
        qp, crosses = model.qp, model.crosses
        (point, active), (given, centre) = when(
            self.is_start,
            lambda: (self._guess(model, lifting), _cold_start(model, lifting, self.trial.y)),
            ((self.trial, self.active), (self.trial, self.trial)),
        )
        held = qp.equalities | (
            crosses & qp.inequalities & (qp.with_matrices(active) | (qp.room < 0))
        )
        damping, balance = jnp.asarray(model.damping), self._rebalance(model)
        regularization = Regularization(damping, balance, self.shift)
        return Setup(point, held, qp.inequalities & ~crosses, regularization, given, centre)

    def move_to(
        self, reached: Iterate, move: Array, setup: Setup, model: Model, lifting: Lifting
    ) -> "Path":
        """The path after a step along `move`.

        That is NaN if the factorisation failed, and the point is then tried with a larger shift.
        """
        point, held, _, regularization, given, centre = setup
        error, crosses, eps = model.error, model.crosses, epsilon(model.error)
        # Of each pair, the member that shrinks faster is going to zero (Tapia's indicator).
        pressed = reached.slacks / point.slacks < reached.duals / point.duals
        landed = _land(model, lifting, reached, move, held)
        factored = jnp.isfinite(jnp.sum(move))
        stepped = select(crosses, landed, (reached, pressed))
        trial, active = select(factored, stepped, (self.trial, self.active))
        crosses &= factored

        is_cold = self.is_start & ~crosses
        trial = select(is_cold, centre, trial)
        base = select(self.is_interior, self.trial, self.base)
        growth = eps ** (-1 / _SHIFT_ATTEMPTS)
        shift = jnp.where(factored | self.is_start, self.shift / growth**0.5, self.shift * growth)
        usual = _MATRIX_CROSSOVER_ERROR if model.qp.matrices else CROSSOVER_ERROR
        return Path(
            trial=trial.replace(y=lifting.contain(trial.y)),
            base=select(self.is_start, select(is_cold, given, centre), base),
            active=active,
            is_start=jnp.array(False),
            is_interior=is_cold | jnp.where(factored, ~crosses, self.is_interior),
            threshold=jnp.minimum(self.threshold, jnp.where(crosses, error / 2, usual)),
            shift=jnp.maximum(shift, ROUNDING * eps),
            balance=regularization.balance,
        )

    def _guess(self, model: Model, lifting: Lifting) -> tuple[Iterate, Array]:
        """The given point with all its duals, and the sides whose dual outweighs their slack."""
        qp, sizes = model.qp, model.scaling.constraints
        multipliers = self.multipliers(qp.num_rows - lifting.num_rows)
        duals = both_sides(lifting.guess_duals(qp, self.trial.y, multipliers))
        active = duals * sizes / model.scaling.work > qp.room / sizes
        if qp.kinks is not None:  # whose forces, and so those of the domain, are not yet known
            is_given = jnp.arange(sizes.size) < multipliers.size
            active = jnp.where(is_given, active, qp.room <= LONG_ROUNDING * epsilon(sizes) * sizes)
        return self.trial.replace(duals=duals), active

    def _rebalance(self, model: Model) -> Array:
        balance = jnp.where(model.lag > _LAG, self.balance * _LEAN, self.balance)
        balance = jnp.where(model.lag < 1 / _LAG, balance / _LEAN, balance)
        limit = (epsilon(balance) ** -0.5) ** 0.5  # half of the digits that either error has
        return jnp.clip(balance, 1 / limit, limit)


def _land(
    model: Model, lifting: Lifting, reached: Iterate, move: Array, held: Array
) -> tuple[Iterate, Array]:
    """The end of an active-set step, and the next active set (Hintermüller, Ito and Kunisch)."""
    qp = model.qp
    at_upper, at_lower = held[:, qp.num_rows :]
    y = jnp.where(at_upper, lifting.upper, jnp.where(at_lower, lifting.lower, reached.y))
    active = jnp.where(held, reached.duals > 0, both_sides(qp.matvec(move)) > qp.room)
    duals = jnp.where(qp.equalities | (held & active), reached.duals, 0)
    if qp.matrices:
        units, project = 1 / model.scaling.constraints[None], qp.matrices.positive_parts
        duals = when(model.crosses, lambda: project(duals, reached.duals, units), duals)
    return reached.replace(y=y, duals=duals), active


def _cold_start(model: Model, lifting: Lifting, y: Array) -> tuple[Iterate, Iterate]:
    """y, and an interior point near it at which every slack times its dual is the same."""
    qp, scaling, (lower, upper) = model.qp, model.scaling, (lifting.lower, lifting.upper)
    share = model.caution**0.5  # of each slack's size, and of each dual's
    margin = jnp.minimum(model.push * scaling.variables, share * MOST_PUSH * (upper - lower))
    moved = y if model.jitter is None else y + model.jitter * scaling.variables * probe(y, 0)
    inside = lifting.contain(jnp.clip(moved, lower + margin, upper - margin))
    rows = jnp.maximum(jnp.abs(qp.room[:, : qp.num_rows]), share * scaling.rows)
    rows = _above_matrices(qp, rows, scaling.rows)

    def slacks(y: Array) -> Array:
        return jnp.where(qp.pairs, jnp.hstack([rows, jnp.stack([upper - y, y - lower])]), 1)

    positive = jnp.where(slacks(inside) > 0, slacks(inside), 1)
    duals = jnp.where(qp.pairs, model.caution * scaling.work / positive, 0)
    given, centre = (qp.matrices.off_diagonals(each, 0) for each in (slacks(y), positive))
    if cones := lifting.own_matrices(qp):  # whose slacks, like those of bounds, are their room
        inside += lifting.inward(model.push * scaling.variables)
        room, weight = qp.after(inside - y).room, model.caution * scaling.work
        given, centre = cones.map(_same, given, qp.room), cones.map(_same, centre, room)
        duals = cones.map(lambda slacks: weight * symmetric_part(inverse(slacks)), duals, room)
    return Iterate(y, given, duals), Iterate(inside, centre, duals)


def _same(matrices: Array) -> Array:
    return matrices


def _above_matrices(qp: QuadraticProgram, slacks: Array, sizes: Array) -> Array:
    """A matrix's slack starts as a diagonal that outweighs each row of its room."""

    def dominant(own: Array, room: Array, units: Array) -> Array:
        sums = jnp.sum(jnp.abs(room) / units, axis=2) * diagonal(units)
        return from_diagonal(jnp.maximum(diagonal(own), sums))

    return qp.matrices.map(dominant, slacks, slacks, qp.room, sizes, are_entries=True)
