"""A limited-memory BFGS metric of the Lagrangian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select, when
from acgdjax._core.numerics import count, divide, epsilon, tiny
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._solvers.default.metrics.diagonal import diagonal_metric
from acgdjax._solvers.default.metrics.metric import Proposal, Trial
from acgdjax._steps.bfgs import Pairs
from acgdjax._steps.quasi_newton import quasi_newton_step
from acgdjax._steps.sliding import ACCURACY, BUDGET, Effort
from acgdjax._termination.residuals import Scales

# A move counts as showing at least this share of the curvature that the model gave it. So the
# metric stays definite where the functions are straight, and steps grow there.
_LEAST_CURVATURE = 0.02
# The record of each variable's curvature fades at this rate. The termination test trusts the
# diagonal up to this multiple of the record, and lets it rise by this factor in a step.
_FADING, _TRUSTED, _RISE = 0.95, 10, 2
# The diagonal is estimated by products if the record shows a typical variable to be this many
# times flatter than the mean one. That is checked at intervals that double, from this one.
_UNEVEN, _FIRST_CHECK = 100, 100


class Curvatures(Record):
    """What the moves have shown about each variable.

    Attributes:
        diagonal: What the BFGS matrix starts from.
        record: A fading sum of `y**2 / (s @ y)`, which follows each variable's units.
        trusted: The estimate that the termination test uses.
    """

    diagonal: Array
    record: Array
    trusted: Array

    def after(self, move: Array, change: Array) -> "Curvatures":
        """Take in a pair whose product is 1, by Gilbert and Lemaréchal's scaled diagonal update."""
        # A variable that rests on a bound says nothing about the length of the next step.
        squares = jnp.where(move != 0, change**2, 0)
        diagonal = self.diagonal * jnp.sum(squares / self.diagonal)
        shares = diagonal * move**2 / (diagonal @ move**2)
        diagonal = diagonal * jnp.maximum(1 - shares, epsilon(move)) + squares
        diagonal = jnp.clip(diagonal, tiny(move), 1 / tiny(move))
        record = _FADING * self.record + change**2
        shown = record * jnp.sum(divide(squares, record))
        ceiling = jnp.where(self.trusted > 0, _RISE * self.trusted, jnp.inf)
        trusted = jnp.minimum(jnp.minimum(diagonal, _TRUSTED * shown), ceiling)
        return Curvatures(diagonal, record, trusted)

    @property
    def has_learnt(self) -> Array:
        """Whether a move has shown anything since the diagonal was last set."""
        return jnp.any(self.record > 0)

    @property
    def is_uneven(self) -> Array:
        """Whether the diagonal misses the variables' units, which its update is slow to learn."""
        ratios = self.record / self.diagonal
        seen = ratios > 0
        typical = jnp.exp(jnp.mean(jnp.log(jnp.where(seen, ratios, 1)), where=seen))
        return jnp.mean(ratios, where=seen) > _UNEVEN * typical


class BFGSMemory(Record):
    """The last moves, the diagonal, and the number of pairs at which to check its units again."""

    pairs: Pairs
    curvatures: Curvatures
    check: Array


class LimitedMemory(NamedTuple):
    """It keeps this many `pairs`. With `holds_rows` the step takes the Jacobian as an array."""

    pairs: int
    holds_rows: bool

    @property
    def forms_hessian(self) -> bool:
        return False

    def start(self, problem: FlatProblem, x: Array, old: BFGSMemory | None) -> BFGSMemory:
        zeros, check = jnp.zeros_like(x), count(_FIRST_CHECK)
        if old is None:
            unknown = Curvatures(jnp.ones_like(x), zeros, zeros)
            return BFGSMemory(Pairs.empty(self.pairs, x), unknown, check)
        # The functions may have changed, but not the variables' units, which are slow to learn.
        units = old.curvatures.replace(trusted=zeros)
        return BFGSMemory(old.pairs.replace(added=count(0)), units, check)

    def propose(
        self, problem: FlatProblem, memory: BFGSMemory, trial: Trial, scales: Scales
    ) -> tuple[BFGSMemory, Proposal]:
        memory, renews, calls = _renew_if_uneven(problem, _learn(memory, trial), trial)
        pairs, curvatures = memory.pairs, memory.curvatures
        accuracy = jnp.full_like(problem.tol, ACCURACY)
        effort = Effort(accuracy, trial.accepted * count(BUDGET), trial.dual_curvature)
        sub, multipliers = trial.sub.replace(metric=curvatures.diagonal), trial.anchor.weights[1:]
        descent = quasi_newton_step(sub, pairs, multipliers, effort, self.holds_rows)
        added = jnp.where(trial.accepted & ~descent.is_sound, 0, pairs.added)
        work = {"gradient_calls": 1 + calls, "hessian_calls": renews, "limited_memory_steps": 1}
        trusted = jnp.maximum(curvatures.trusted - trial.ridge, 0)
        proposal = Proposal(descent, trusted, jnp.mean(curvatures.diagonal), work, renews)
        return memory.replace(pairs=pairs.replace(added=added)), proposal


def _learn(memory: BFGSMemory, trial: Trial) -> BFGSMemory:
    """Remember the move that led to the trial point, with the damping of Li and Fukushima."""
    move, old, has_moved = trial.anchor.move, memory.curvatures, trial.search.is_on
    change = trial.anchor.slope_change(trial.at) + trial.ridge * move
    least, stiffness = _LEAST_CURVATURE * trial.modelled, old.diagonal * move
    change += divide(jnp.maximum(least - move @ change, 0), move @ stiffness) * stiffness
    norm = jnp.sqrt(move @ change)
    move, change = move / norm, change / norm
    learns = trial.accepted & has_moved & jnp.isfinite(move @ move + change @ change)
    smooth = trial.sub.replace(gradient=trial.sub.gradient - trial.ridge * trial.at.point)
    is_blank = ~has_moved & ~old.has_learnt
    first = when(is_blank, smooth.first_smoothness, jnp.ones_like(norm))
    kept = old.replace(diagonal=jnp.where(is_blank, first, old.diagonal))
    return memory.replace(
        pairs=memory.pairs.add(move, change, learns),
        curvatures=select(learns, old.after(move, change), kept),
    )


def _renew_if_uneven(
    problem: FlatProblem, memory: BFGSMemory, trial: Trial
) -> tuple[BFGSMemory, Array, Array]:
    """Also return whether the diagonal was renewed, and the gradient calls that this took."""
    old, due = memory.curvatures, trial.accepted & (memory.pairs.added >= memory.check)

    def renew() -> tuple[Array, Array]:
        diagonal, _, calls = diagonal_metric(problem, trial.at, trial.anchor.weights, old.diagonal)
        return jnp.clip(diagonal + trial.ridge, tiny(diagonal), 1 / tiny(diagonal)), count(calls)

    # A move that rounds to nothing teaches nothing, so only products can mend a diagonal that high.
    is_frozen = trial.accepted & trial.search.is_on & jnp.all(trial.anchor.move == 0)
    renews = when(due, lambda: due & old.is_uneven, jnp.array(False)) | (is_frozen & old.has_learnt)
    diagonal, calls = when(renews, renew, (old.diagonal, count(0)))
    memory = memory.replace(
        curvatures=old.replace(diagonal=diagonal, record=jnp.where(renews, 0, old.record)),
        check=jnp.where(due, 2 * memory.check + _FIRST_CHECK, memory.check),
    )
    return memory, renews, calls
