"""The best point so far, and whether the solve is still getting anywhere."""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import ROUNDING, count, default_tolerance, epsilon, largest
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation
from acgdjax._results.state import Residuals, State
from acgdjax._termination.residuals import Assessment, is_feasible

# An error or a violation has made progress when it falls to this share of its record.
_FALL = 0.9
# A value has when it falls by this share of the objective's size, or at a feasible point by this
# share of the tolerance.
_VALUE_FALL, _TOLERANCES_FALL = 1e-3, 0.1
# Values tell feasible points apart when they differ by this many tolerances.
_DISTINCT = 10


class Best(Record):
    """A point with its rows. The other fields are those of `State`."""

    point: Array
    value: Array
    violation: Array
    multipliers: Array
    residuals: Residuals
    rows: Array

    @classmethod
    def of(cls, at: Evaluation, judged: Assessment) -> "Best":
        """The point of an oracle call."""
        return cls(
            at.point, judged.value, judged.violation, judged.multipliers, judged.residuals, at.rows
        )

    def into(self, state: State) -> State:
        """Make this the state's point."""
        return state.replace(**{name: v for name, v in vars(self).items() if name != "rows"})


class Progress(Record):
    """The record of a solve.

    Attributes:
        best: What to return if the solve fails.
        records: The least error and violation so far, and the least value since that violation.
        idle: The accepted steps since one of those fell.
        refusals: The trial points in a row that were refused.
    """

    best: Best
    records: Array
    idle: Array
    refusals: Array

    @classmethod
    def start(cls, state: State) -> "Progress":
        """From a state in which nothing is known."""
        rows = jnp.zeros_like(state.multipliers)
        best = Best(
            state.point, state.value, state.violation, state.multipliers, state.residuals, rows
        )
        return cls(best, jnp.full(3, state.value), count(0), count(0))

    def afresh(self) -> "Progress":
        """Forget the records, for another method or goal."""
        return Progress(self.best, jnp.full_like(self.records, jnp.inf), count(0), count(0))

    def after(self, now: Best, size: Array, excess: Array) -> "Progress":
        """Take in an accepted point, at which the objective has this size."""
        best, error = self.best, now.residuals.worst
        feasible, tol = is_feasible(now.residuals.feasibility), default_tolerance(error)
        noise = ROUNDING * epsilon(error) * jnp.abs(now.value)
        margin = noise + jnp.where(feasible, _TOLERANCES_FALL * tol * size, _VALUE_FALL * size)
        violation = jnp.where(feasible, 0, largest(excess))
        measures = jnp.stack([error, violation, now.value])
        fell = jnp.stack([error / _FALL, violation / _FALL, now.value + margin]) < self.records
        records = jnp.where(
            fell | (fell[1] & jnp.array([False, False, True])), measures, self.records
        )

        # Far from a solution the residuals all read about 1, and values tell points apart better.
        comparable = feasible & is_feasible(best.residuals.feasibility)
        comparable &= jnp.abs(now.value - best.value) > noise + _DISTINCT * tol * size
        better = jnp.where(comparable, now.value < best.value, error <= best.residuals.worst)
        idle = jnp.where(jnp.any(fell), 0, self.idle + 1)
        return Progress(select(better, now, best), records, idle, count(0))
