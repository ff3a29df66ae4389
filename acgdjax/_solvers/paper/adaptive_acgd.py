"""Algorithm 2."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import count
from acgdjax._core.pytree import static
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._results.state import State
from acgdjax._results.status import Restart
from acgdjax._solvers.paper import options
from acgdjax._solvers.paper.adaptive import AdaptiveSolver, Gap, Transition
from acgdjax._solvers.paper.curvature import Curvature
from acgdjax._solvers.paper.exact_stepper import ExactStepper
from acgdjax._solvers.paper.minorants import Polyhedron


class AdaptiveACGD(AdaptiveSolver):
    """ACGD that finds its own L: Algorithm 2 of Zhang and Lan.

    It restarts from `x0` with L doubled whenever the curvature seen, or the feasible-polyhedron
    (FP) gap, shows L to be too small. It is `SOLVED` when `value - lower_bound <= tol` and the
    violation is at most `tol / feasibility_weight`, both in the problem's own units. It needs a
    bounded domain or a strongly convex regularizer.

    Args:
        smoothness: The first guess of L.
        feasibility_weight: The paper's c, at least 1.
        last_iterate: Return the last point, not the weighted mean.
        best_bound: Use the best lower bound seen, from single steps too and across restarts, in
            place of the paper's. It usually stops sooner.
    """

    smoothness: Any = 1.0
    feasibility_weight: Any = 1.0
    last_iterate: bool = static(default=False, kw_only=True)
    best_bound: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        options.read_all(self)

    def _stepper(self, problem: FlatProblem, x0: Array) -> ExactStepper:
        return ExactStepper(problem.multipliers0)

    def _polyhedron(self, problem: FlatProblem, x0: Array) -> Polyhedron | None:
        return Polyhedron.blank(problem, x0)

    def _radius(self, state: State) -> Array:
        return jnp.maximum(state.carry.curvature.covered(state.smoothness), 0)

    def _transition(
        self, smoothness: Array, curvature: Curvature, radius: Array, gap: Gap
    ) -> Transition:
        """`radius` stays at 2c, the least that L must cover."""
        covered = curvature.covered(smoothness)
        cause = jnp.where(gap.refutes(covered), count(Restart.GAP), count(Restart.NONE))
        cause = jnp.where(smoothness < curvature.aggregate(radius), count(Restart.CURVATURE), cause)
        return Transition(cause, 2 * smoothness, radius)
