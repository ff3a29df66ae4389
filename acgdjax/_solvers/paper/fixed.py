"""What Algorithms 1 and 3 share: the outer loop at a given L."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from acgdjax._audit.claim import Evidence
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._solvers.base import Solver
from acgdjax._solvers.paper.outer import Outer, Stepper
from acgdjax._solvers.paper.review import review
from acgdjax._termination.residuals import Scales


class FixedSolver(Solver):
    """A solver that trusts its `smoothness`, and stops on the residuals."""

    _is_audited = _needs_convexity = True

    if TYPE_CHECKING:
        # Subclasses declare the fields, each in the order of its own signature.
        def __getattr__(self, option: str) -> Any: ...

    def start(self, problem: FlatProblem, x0: Array) -> State:
        carry = Outer.start(problem, x0, self._stepper(problem, x0)), Scales.start(x0)
        smoothness = jnp.asarray(self.smoothness, x0.dtype)
        return State.start(problem, x0, carry).replace(smoothness=smoothness)

    def advance(self, problem: FlatProblem, state: State) -> State:
        outer, scales = state.carry
        outer, last = outer.advance(problem, state.smoothness, state.running)
        point, multipliers = outer.answer(self.last_iterate)
        answer = problem.evaluate(point), multipliers
        state, scales = review(problem, state, scales, answer, (last.at, outer.multipliers))
        stats = state.stats.add(gradient_calls=1 + self._monitor_calls, matvecs=last.step.matvecs)
        state = state.replace(stats=stats, carry=(outer, scales))
        return state.conclude(last.refused, Status.STALLED)

    @property
    def _monitor_calls(self) -> int:
        return 1

    def _evidence(self, problem: FlatProblem, state: State) -> Evidence:
        return Evidence(state.carry[1])

    def _stepper(self, problem: FlatProblem, x0: Array) -> Stepper:
        raise NotImplementedError
