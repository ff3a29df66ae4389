"""What a method of the default solver is given, and what it reports."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import count
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._results.status import Restart
from acgdjax._termination.residuals import Assessment, Scales

# A method is jammed when refused points outnumber accepted ones by this many, as happens while
# multipliers run away. That leaves room for the cuts after a first step of a wildly wrong length.
_JAMMED = 32
# Sliding may miss its accuracy this many times in a row before that counts as trouble.
_MOST_FAILURES = 8
# A first-order method is in trouble after this many steps without progress.
IDLE_STEPS = 30
# A size may vanish by chance, as a slope or a variable does, so this share of the last is kept.
MEMORY = 0.5
# The residuals of a first-order method ripple, for up to one step in this many of the run so far.
_STEPS_PER_PATIENCE = 4

# The kinks' duals, the masks of their faces and their sizes, and the diagonal of the Hessian of all
# but the kinks.
Found = tuple[tuple[list[Array], list[Array], list[Array]], Array]


class Report(NamedTuple):
    """One step: an oracle call, and what the method made of it.

    Attributes:
        at: The call.
        judged: Its assessment, which means nothing unless `accepted`.
        duals: The method's multipliers there.
        accepted: Whether the point met the method's acceptance rule.
        conclusive: Whether the solve may end at it.
        finite: Whether the call gave no NaN or infinity.
        concave: Whether some function clearly curves the wrong way.
        work: What to add to the `Stats`.
        smoothness: The multiple of the method's metric that the next step uses.
        restart: The `Restart` cause.
        struggles: Whether the method keeps failing to solve its subproblem.
        narrows: Whether it has much narrowed the gap or the kinks' widths, which is progress.
        below: For a problem with kinks, gives planes that lie below the rows, and the curvature
            that is not the smoothing's.
    """

    at: Evaluation
    judged: Assessment
    duals: Array
    accepted: Array
    conclusive: Array
    finite: Array
    concave: Array
    work: dict[str, Any]
    smoothness: Array
    restart: Array | Restart = Restart.NONE
    struggles: Array | bool = False
    narrows: Array | None = None
    below: Callable[[], tuple[Evaluation, Array]] | None = None


class Situation(NamedTuple):
    """What the solver knows before a step.

    Attributes:
        scales: The problem's units.
        error: The largest residual at the last accepted point.
        idle: The accepted steps since there was progress.
        was_stuck: Whether the method has had to start again.
    """

    scales: Scales
    error: Array
    idle: Array
    was_stuck: Array


class Method(Protocol):
    """A way to step. Its fields are static, and its state is any pytree."""

    @property
    def forms_hessian(self) -> bool:
        """Whether its steps work with the whole Hessian."""

    def patience(self, steps: Array) -> Array | int:
        """How many steps without progress are a stall, after `steps` in all."""

    def start(self, problem: FlatProblem, x: Array, multipliers: Array, old: Any = None) -> Any:
        """The state whose first oracle call is at `x`. It may keep arrays and units from `old`."""

    def step(self, problem: FlatProblem, state: Any, situation: Situation) -> tuple[Any, Report]:
        """Call the oracle once, accept or refuse the point, and choose the next."""


class KinkMethod(Method, Protocol):
    """One that takes a problem with kinks."""

    def face(self, problem: FlatProblem, state: Any, x: Array, scales: Scales) -> Found:
        """What it has found of them, at its last point x."""


def first_cause(*causes: tuple[Array, Restart]) -> Array:
    """The first cause whose condition holds."""
    conditions, names = zip(*causes, strict=True)
    return jnp.select(conditions, [count(name) for name in names], count(Restart.NONE))


def tally(refusals: Array, accepted: Array) -> Array:
    """How far refused points outnumber accepted ones, in the latest stretch where they do."""
    return jnp.where(accepted, jnp.maximum(refusals - 1, 0), refusals + 1)


def struggles(failures: Array, refusals: Array) -> Array:
    """Whether sliding keeps missing its accuracy, or the `tally` of refusals keeps rising."""
    return (failures >= _MOST_FAILURES) | (refusals >= _JAMMED)


def growing_patience(first: int, steps: Array) -> Array:
    """That of a first-order method."""
    return first + steps // _STEPS_PER_PATIENCE
