"""The merit function of interior steps: f, less the slacks' weighted logarithms, plus penalties."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import select
from acgdjax._core.numerics import count, weigh
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._steps.central_path import Model, Path
from acgdjax._steps.lifting import lifted_matrices
from acgdjax._steps.line_search import MOST_REFUSALS, LineSearch
from acgdjax._steps.primal_dual import Direction
from acgdjax._termination.secant import Anchor, compare, compare_values, with_objective

# Penalties of 1 to 2 times the multipliers give descent, and accept Newton's step near the end.
_PENALTY = 1.5

# The search, whether its last trial was accepted, whether that sagged, and the count of trials.
_Loop = tuple[LineSearch, Array, Array, Array]


class Verdict(NamedTuple):
    """A trial point, judged. `cut` is the share of a refused step to try next."""

    accepted: Array
    finite: Array
    cut: Array | float = 0.5
    concave: Array | bool = False
    model_error: Array | float = 0.0


class Merit(Record):
    """What judges the trial point.

    Attributes:
        anchor: The last accepted oracle call.
        search: The line search from it, with the penalties.
        barrier: The weights of the logarithms.
        curvature: `move @ hessian @ move` for the first trial of the step.
    """

    anchor: Anchor
    search: LineSearch
    barrier: Array
    curvature: Array

    @classmethod
    def blank(cls, problem: FlatProblem, x: Array, path: Path) -> "Merit":
        """Before any step, when every finite point is accepted."""
        anchor = Anchor.blank(problem, x)
        search = LineSearch.unconditional(anchor.weights)
        return cls(anchor, search, 0 * path.trial.slacks, jnp.zeros_like(problem.tol))

    @classmethod
    def along(
        cls, anchor: Anchor, model: Model, before: Path, after: Path, direction: Direction
    ) -> "Merit":
        """For the step from the trial point of `before` to that of `after`."""
        point, move, infeasibility = before.trial, direction.move, direction.infeasibility
        duals = point.duals + move.duals
        penalties = _PENALTY * jnp.maximum(jnp.abs(duals), jnp.abs(point.duals))
        # The slope along a Newton direction is minus a sum of positive terms.
        barrier = point.duals * model.qp.matrices.squares_over(move.slacks, point.slacks)
        violation = penalties * jnp.abs(infeasibility) - duals * infeasibility
        softened = model.qp.softness * move.duals * move.duals
        decrease = direction.length * (
            direction.decrement + jnp.sum(barrier + violation + softened)
        )
        rows = (penalties[0] + penalties[1])[: anchor.weights.size - 1]
        search = LineSearch.of(decrease, with_objective(anchor.weights[0], rows))
        descent = cls(anchor, search, direction.barrier, direction.length**2 * direction.curvature)

        # The barrier gains about this much from the first move off the bounds.
        gain = jnp.where(before.is_start & after.is_interior, model.scaling.work, jnp.inf)
        search, zero = LineSearch.of(gain, jnp.abs(anchor.weights)), jnp.zeros_like(gain)
        other = cls(anchor, search, jnp.zeros_like(direction.barrier), zero)
        return select(before.descends_to(after, direction), descent, other)

    @property
    def modelled(self) -> Array:
        """`move @ hessian @ move` for the present trial."""
        return self.search.fraction**2 * self.curvature

    def judge(self, problem: FlatProblem, path: Path, at: Evaluation, sizes: Array) -> Verdict:
        """Armijo's rule. `sizes` are those of each function's terms."""
        secant = compare(problem, self.anchor, at, sizes)
        accepted, cut = self.search.judge(secant, self._known_remainder(problem, path, 1.0))
        error = jnp.abs(jnp.abs(self.anchor.weights) @ secant.remainders - self.modelled / 2)
        concave = secant.concave & jnp.any(self.anchor.move != 0) & jnp.logical_not(secant.strays)
        return Verdict(
            accepted, secant.finite, cut, concave, jnp.where(self.search.is_on, error, 0)
        )

    def backtrack(
        self, problem: FlatProblem, path: Path, sizes: Array, enabled: Array
    ) -> tuple[Array, Array]:
        """The share of the step that meets the same rule, by values alone, and whether any sag."""
        anchor = self.anchor

        def attempt(loop: _Loop) -> _Loop:
            search, _, _, cuts = loop
            share = search.fraction
            secant = compare_values(problem, anchor.shorten(share), sizes)
            accepted, cut = search.judge(secant, self._known_remainder(problem, path, share))
            return search.shorten(jnp.where(accepted, 1, cut)), accepted, secant.concave, cuts + 1

        first = self.search, ~enabled, jnp.array(False), count(0)
        last = lax.while_loop(lambda loop: ~loop[1] & (loop[3] < MOST_REFUSALS), attempt, first)
        return last[0].fraction, last[2]

    def _known_remainder(self, problem: FlatProblem, path: Path, share: Array | float) -> Array:
        """The height of the barrier and the soft rows above their tangent, at this share."""
        matrices = lifted_matrices(problem.simple, problem.matrices, problem.num_rows)
        growth = matrices.ratios(path.trial.slacks, path.base.slacks)
        growth = (1 - share) + share * growth
        known = jnp.sum(weigh(self.barrier, growth - 1 - jnp.log(growth)))
        if problem.softness is None:
            return known
        dual_move = share * (path.trial.duals - path.base.duals)[:, : problem.num_rows]
        return known + jnp.sum(problem.softness * dual_move * dual_move) / 2

    def shorten(self, cut: Array | float, path: Path) -> "Merit":
        """Keep this share of an interior step. Undoing an active-set step leaves no secant."""
        anchor = self.anchor.shorten(jnp.where(path.is_interior, cut, 0))
        return self.replace(anchor=anchor, search=self.search.shorten(cut))
