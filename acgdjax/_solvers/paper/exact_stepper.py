"""The step of Algorithms 1 and 2: the linearised subproblem, solved to rounding."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import by_precision, count
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._solvers.paper.outer import Pace, Stepper
from acgdjax._steps.exact import exact_step
from acgdjax._steps.lifting import is_split
from acgdjax._steps.sliding import Effort, sliding_step
from acgdjax._steps.subproblem import Step, Subproblem

# The most entries in a matrix that is formed and factorized.
DENSE_ENTRIES = 2**23
_ASCENT_BUDGET = 20_000


class ExactStepper(Stepper):
    """Remembers the last multipliers, as the guess for the next step."""

    cap: ClassVar[int] = 1
    multipliers: Array

    def take(
        self, problem: FlatProblem, at: Evaluation, center: Array, pace: Pace, enabled: Array
    ) -> tuple[Step, Array, Self]:
        sub = Subproblem.linearized(problem, at, center, pace.stiffness)
        if is_quadratic_program(problem):
            step = exact_step(sub, self.multipliers, enabled)
        else:
            one = jnp.ones_like(pace.stiffness)
            effort = Effort(
                one * by_precision(one, 1e-10, 1e-5), count(enabled * _ASCENT_BUDGET), one
            )
            step, _ = sliding_step(sub, self.multipliers, effort)
        return step, jnp.array(False), self.replace(multipliers=step.multipliers)


def is_quadratic_program(problem: FlatProblem) -> bool:
    """Whether the step has rows, and suits factorizations in kind and in size."""
    m, n = problem.num_rows, problem.num_variables
    entries = 2 * n * max(m, 2 * n) if is_split(problem.simple) else m * n
    return m > 0 and problem.simple.is_polyhedral and entries <= DENSE_ENTRIES
