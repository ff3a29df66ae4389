"""What the default solver keeps between steps."""

from typing import Any

from jax import Array

from acgdjax._core.pytree import Record, static
from acgdjax._flat.structure import Structure
from acgdjax._solvers.default.probation import Probation
from acgdjax._solvers.default.progress import Progress
from acgdjax._solvers.default.restoration import (
    Restoration,
)
from acgdjax._termination.residuals import Scales


class Transition(Record):
    """Whether a method is to start afresh, and from where.

    Once the solve has ended, `point` is the other end of its last move. A dear second method
    is on `probation`.
    """

    is_due: Array
    point: Array
    multipliers: Array
    probation: Probation | None = None


class Carry(Record):
    """The default solver's `State.carry`.

    Attributes:
        method: The index of the method in use.
        states: Each method's own state. A stage of `minimize` holds `None` for the others.
        scales: The problem's units.
        progress: The best point, and the count of idle steps.
        restoration: The record of the remedies for a method that is stuck.
        transition: Inside `minimize`, what the last step asked for.
        structure: The problem's, for the steps of a loop that the user owns.
    """

    method: Array
    states: tuple[Any, ...]
    scales: Scales
    progress: Progress
    restoration: Restoration
    transition: Transition | None
    structure: Structure | None = static()

    @property
    def last_method(self) -> Array | int:
        """`method`, which is known before the solve runs if only one state is held."""
        held = [index for index, own in enumerate(self.states) if own is not None]
        return held[0] if len(held) == 1 else self.method

    def with_state(self, index: int, own: Any) -> "Carry":
        """Replace one method's state."""
        return self.replace(states=(*self.states[:index], own, *self.states[index + 1 :]))
