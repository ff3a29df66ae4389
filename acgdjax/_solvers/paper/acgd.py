"""Algorithm 1."""

from typing import Any

from jax import Array

from acgdjax._core.pytree import static
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._solvers.paper import options
from acgdjax._solvers.paper.exact_stepper import ExactStepper
from acgdjax._solvers.paper.fixed import FixedSolver


class ACGD(FixedSolver):
    """Accelerated constrained gradient descent: Algorithm 1 of Zhang and Lan.

    It is Nesterov's method, with each step held to the linearised constraints. If `smoothness`
    bounds the curvature of the Lagrangian for all multipliers within r of the optimal ones, then
    after N steps both `F - F*` and r times the violation are at most
    `2 * smoothness * norm(x0 - x*)**2 / (N * (N + 1))`. With a strongly convex regularizer they
    fall geometrically.

    Args:
        smoothness: The paper's L. One that is too small can make the method diverge.
        last_iterate: Return the last point, for which nothing is proven, not the weighted mean.

    Examples:
        >>> import acgdjax as ax
        >>> solver = ax.ACGD(smoothness=4.0)
        >>> solution = ax.minimize(lambda x: (x - 2) ** 2, 0.0, lambda x: x - 1, solver=solver)
        >>> round(float(solution.x), 3)
        1.0
    """

    smoothness: Any
    last_iterate: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        options.read_all(self)

    def _stepper(self, problem: FlatProblem, x0: Array) -> ExactStepper:
        return ExactStepper(problem.multipliers0)
