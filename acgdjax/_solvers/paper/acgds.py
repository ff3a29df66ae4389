"""Algorithm 3."""

from typing import Any

from jax import Array

from acgdjax._core.pytree import static
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._solvers.paper import options
from acgdjax._solvers.paper.fixed import FixedSolver
from acgdjax._solvers.paper.sliding_stepper import SlidingStepper


class ACGDS(FixedSolver):
    """ACGD with sliding: Algorithm 3 of Zhang and Lan.

    Each step is a prescribed number of primal-dual iterations, which need only products with the
    Jacobian and the prox. The outer steps keep the rate of `ACGD`.

    Args:
        smoothness: The paper's L.
        dual_ratio: The paper's R, ideally `(norm(multipliers) + 1) / norm(x0 - x*)`. A larger one
            buys fewer outer steps with longer inner loops.
        max_inner_steps: A step that needs more inner iterations ends the solve as `STALLED`.
        last_iterate: Return the last point, for which nothing is proven, not the weighted mean.
        jacobian_norm: `"spectral"`, as in the paper, or its cheaper upper bound `"frobenius"`.
            `"auto"` is spectral up to 2**23 entries.
    """

    smoothness: Any
    dual_ratio: Any = 1.0
    max_inner_steps: Any = 100_000
    last_iterate: bool = static(default=False, kw_only=True)
    jacobian_norm: str = static(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        options.read_all(self)

    def _stepper(self, problem: FlatProblem, x0: Array) -> SlidingStepper:
        return SlidingStepper.start(
            problem, x0, self.dual_ratio, self.max_inner_steps, self.jacobian_norm
        )
