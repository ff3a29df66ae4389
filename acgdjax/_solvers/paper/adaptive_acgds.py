"""Algorithm 4."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import count
from acgdjax._core.pytree import static
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._results.status import Restart
from acgdjax._solvers.paper import options
from acgdjax._solvers.paper.adaptive import AdaptiveSolver, Gap, Transition
from acgdjax._solvers.paper.curvature import Curvature
from acgdjax._solvers.paper.sliding_stepper import SlidingStepper


class AdaptiveACGDS(AdaptiveSolver):
    """ACGD with sliding that finds its own L: Algorithm 4 of Zhang and Lan.

    It doubles a bound on the multipliers while the primal-dual (PD) gap refutes it, and restarts
    from `x0` when L no longer covers that bound. It stops as `AdaptiveACGD` does, and also needs a
    bounded domain or a strongly convex regularizer.

    Args:
        smoothness: The first guess of L. A very small one makes the first inner loops long.
        feasibility_weight: The paper's c, at least 1.
        dual_ratio: As for `ACGDS`. The paper fixes it at 1.
        max_inner_steps: As for `ACGDS`.
        last_iterate: Return the last point, not the weighted mean.
        best_bound: As for `AdaptiveACGD`.
        jacobian_norm: As for `ACGDS`.
    """

    smoothness: Any = 1.0
    feasibility_weight: Any = 1.0
    dual_ratio: Any = 1.0
    max_inner_steps: Any = 100_000
    last_iterate: bool = static(default=False, kw_only=True)
    best_bound: bool = static(default=False, kw_only=True)
    jacobian_norm: str = static(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        options.read_all(self)

    def _stepper(self, problem: FlatProblem, x0: Array) -> SlidingStepper:
        return SlidingStepper.start(
            problem, x0, self.dual_ratio, self.max_inner_steps, self.jacobian_norm
        )

    def _transition(
        self, smoothness: Array, curvature: Curvature, radius: Array, gap: Gap
    ) -> Transition:
        def too_small(radius: Array) -> Array:
            return (smoothness >= curvature.aggregate(radius)) & gap.refutes(radius) & (radius > 0)

        grown = lax.while_loop(too_small, lambda radius: 2 * radius, radius)
        needed = curvature.aggregate(grown)
        cause = jnp.where(grown > radius, count(Restart.GAP), count(Restart.CURVATURE))
        cause = jnp.where(smoothness < needed, cause, count(Restart.NONE))
        return Transition(cause, jnp.maximum(2 * smoothness, needed), grown)
