"""What a method of the default solver is given, and what it reports."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import count, divide, largest
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._results.status import Restart
from acgdjax._steps.scaling import Scaling
from acgdjax._steps.subproblem import Subproblem
from acgdjax._termination.residuals import Assessment, Scales


class Goal(Record):
    """What is minimised: the objective, or during restoration the violation alone.

    Attributes:
        weight: The weight of f + u, which is 1 or 0.
        softness: A row may be violated by v, at the price `v**2 / (2 * softness)`.
    """

    weight: Array
    softness: Array

    @classmethod
    def optimality(cls, problem: FlatProblem) -> "Goal":
        """The problem as it is stated."""
        return cls(jnp.ones_like(problem.tol), jnp.zeros_like(problem.lower))

    @property
    def is_restoration(self) -> Array:
        """Whether the objective is ignored."""
        return self.weight == 0

    def subproblem(
        self, problem: FlatProblem, at: Evaluation, center: Array, metric: Array
    ) -> Subproblem:
        """The paper's step from `center`, with the functions linearised at `at`."""
        sub = Subproblem.linearized(problem, at, center, metric)
        simple = sub.simple.scale_regularizer(self.weight)
        return sub.replace(
            gradient=self.weight * sub.gradient, simple=simple, softness=self.softness
        )

    def rescale(self, problem: FlatProblem, at: Evaluation, scaling: Scaling) -> Scaling:
        """During restoration the violation does the work."""
        pulls = divide(problem.excess(at.rows), self.softness)
        work = largest(pulls * scaling.rows[: problem.num_rows])
        return scaling.replace(work=jnp.where(work > 0, work, scaling.work))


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
        sharpens: Whether it has narrowed the rounding of kinks, which no idle step does.
        below: For a problem with kinks, gives planes that lie below the rows, and the curvature
            that is not the rounding's.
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
    sharpens: Array | None = None
    below: Callable[[], tuple[Evaluation, Array]] | None = None


class Situation(NamedTuple):
    """What the solver knows before a step.

    Attributes:
        goal: What to minimise.
        scales: The problem's units.
        error: The largest residual at the last accepted point.
        idle: The accepted steps since there was progress.
    """

    goal: Goal
    scales: Scales
    error: Array
    idle: Array


class Method(Protocol):
    """A way to step. Its fields are static, and its state is any pytree."""

    def patience(self, steps: Array) -> Array | int:
        """How many steps without progress are a stall, after `steps` in all."""

    def start(self, problem: FlatProblem, x: Array, multipliers: Array, old: Any = None) -> Any:
        """The state whose first oracle call is at `x`. It may take over large arrays from `old`."""

    def step(self, problem: FlatProblem, state: Any, situation: Situation) -> tuple[Any, Report]:
        """Call the oracle once, accept or refuse the point, and choose the next."""


def first_cause(*causes: tuple[Array, Restart]) -> Array:
    """The first cause whose condition holds."""
    conditions, names = zip(*causes, strict=True)
    return jnp.select(conditions, [count(name) for name in names], count(Restart.NONE))
