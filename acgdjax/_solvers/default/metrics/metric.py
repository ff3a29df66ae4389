"""What the sequential quadratic method tells its metric, and what it gets back."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._steps.line_search import LineSearch
from acgdjax._steps.quasi_newton import Descent
from acgdjax._steps.subproblem import Subproblem
from acgdjax._termination.residuals import Scales
from acgdjax._termination.secant import Anchor


class Trial(NamedTuple):
    """An oracle call, and the step that led to it.

    Attributes:
        at: The call.
        accepted: Whether the line search took its point.
        anchor: The last accepted call before it.
        search: The line search from there.
        modelled: `move @ B @ move`, for the metric B and the move from there.
        was_solved: Whether that step's subproblem was.
        dual_curvature: Sliding's estimate in it.
        sub: The next subproblem without its metric, and with the regularizer's squares in f.
        ridge: The curvature of those squares.
    """

    at: Evaluation
    accepted: Array
    anchor: Anchor
    search: LineSearch
    modelled: Array
    was_solved: Array
    dual_curvature: Array
    sub: Subproblem
    ridge: Array


class Proposal(NamedTuple):
    """The next step, which means nothing unless the trial was accepted.

    Attributes:
        descent: The step.
        curvature: The diagonal of the Lagrangian's Hessian, or an estimate from below.
        smoothness: The size of the metric.
        work: What to add to the `Stats`.
        is_renewed: Whether the metric was estimated afresh.
    """

    descent: Descent
    curvature: Array
    smoothness: Array
    work: dict[str, Any]
    is_renewed: Array


class Metric(Protocol):
    """Its fields are static, and its memory is any pytree."""

    @property
    def forms_hessian(self) -> bool:
        """Whether it is a dense matrix."""

    def start(self, problem: FlatProblem, x: Array, old: Any) -> Any:
        """The first memory. It may take over large arrays and the variables' units from `old`."""

    def propose(
        self, problem: FlatProblem, memory: Any, trial: Trial, scales: Scales
    ) -> tuple[Any, Proposal]:
        """Learn from the trial, and solve the next subproblem."""
