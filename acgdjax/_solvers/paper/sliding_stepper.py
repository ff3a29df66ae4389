"""The step of Algorithms 3 and 4: a prescribed number of primal-dual iterations."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import select
from acgdjax._core.numerics import count, divide
from acgdjax._core.pytree import static
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._linalg.dense import gram, largest_eigenvalue
from acgdjax._solvers.paper.exact_stepper import DENSE_ENTRIES
from acgdjax._solvers.paper.outer import Pace, Stepper
from acgdjax._solvers.paper.updates import ascend, inside
from acgdjax._steps.subproblem import Step


class _Schedule(NamedTuple):
    """The parameters of one inner loop, whose length S is kept as a float so that it may be huge.

    Iteration s has a weight δ(s) that rises from `base` by `growth` each time. Its primal
    stiffness is `primal * δ(s - 1)` and its dual stiffness `dual / δ(s)`. `norm` is K.
    """

    length: Array
    norm: Array
    base: Array
    growth: Array
    lag: Array
    primal: Array
    dual: Array

    def weight(self, index: Array) -> Array:
        """δ. After the first outer step the weights run `lag` = 1 iteration behind."""
        return self.base + self.growth * jnp.maximum(index - self.lag, 0)


class _Inner(NamedTuple):
    """The sums are of moves from the loop's start, which loses fewer digits."""

    done: Array
    point: Array
    multipliers: Array
    force: Array
    force_change: Array
    point_sum: Array
    multiplier_sum: Array


class SlidingStepper(Stepper):
    """The options, and the state that passes from one inner loop to the next.

    Attributes:
        dual_ratio: R.
        budget: The longest inner loop allowed.
        point: y.
        multipliers: λ.
        force_change: w, the last change in the multipliers times the last Jacobian.
        last_norm: The last K.
        last_weight: V, the last δ over the last Jacobian's norm.
        outer_weight: ω. The budget ends the solve before it can overflow.
        norm_kind: The solver's `jacobian_norm`.
    """

    cap: ClassVar[int] = 2
    dual_ratio: Array
    budget: Array
    point: Array
    multipliers: Array
    force_change: Array
    last_norm: Array
    last_weight: Array
    outer_weight: Array
    norm_kind: str = static()

    @classmethod
    def start(
        cls, problem: FlatProblem, x0: Array, dual_ratio: Any, budget: Any, norm_kind: str
    ) -> Self:
        """Before the first step."""
        ratio, budget, one = (jnp.asarray(each, x0.dtype) for each in (dual_ratio, budget, 1))
        guess = problem.multipliers0
        return cls(ratio, budget, x0, guess, jnp.zeros_like(x0), one, 0 * one, one, norm_kind)

    def take(
        self, problem: FlatProblem, at: Evaluation, center: Array, pace: Pace, enabled: Array
    ) -> tuple[Step, Array, Self]:
        norm = _jacobian_norm(at, self.norm_kind)
        outer_weight = divide(self.outer_weight, pace.momentum, 1)
        schedule = self._convex_schedule(pace, norm)
        if problem.simple.l2 is not None:
            strong = self._strongly_convex_schedule(pace, norm, outer_weight)
            schedule = select(pace.convexity > 0, strong, schedule)
        # A shortened loop would void the guarantees, so one that is too long is not begun.
        refused = ~(schedule.length <= self.budget)
        length = count(jnp.where(enabled & ~refused, schedule.length, 0))
        step, end = self._slide(problem, at, center, pace.stiffness, schedule, length)
        following = self.replace(
            point=end.point,
            multipliers=end.multipliers,
            force_change=end.force_change,
            last_norm=schedule.norm,
            last_weight=schedule.weight(schedule.length) / norm,
            outer_weight=outer_weight,
        )
        return step, refused, following

    def _convex_schedule(self, pace: Pace, norm: Array) -> _Schedule:
        ratio, zero = self.dual_ratio, jnp.zeros_like(norm)
        length = jnp.maximum(1, jnp.ceil(norm * ratio * pace.number / pace.smoothness))
        rounded = length * pace.smoothness / (ratio * pace.number)
        return _Schedule(length, rounded, zero + 1, zero, zero, rounded * ratio, rounded / ratio)

    def _strongly_convex_schedule(self, pace: Pace, norm: Array, outer_weight: Array) -> _Schedule:
        """The shortest loop whose weights can sum to T, with Γ stretched to fit exactly."""
        convexity = jnp.where(pace.convexity > 0, pace.convexity, 1)
        first = (pace.number == 1).astype(norm.dtype)
        total = outer_weight * (norm * self.dual_ratio) ** 2 / (convexity * pace.smoothness)
        base = self.last_weight * norm
        shift = base + first - 0.5
        root = jnp.sqrt(shift**2 + 2 * total)
        length = jnp.where(shift > 0, divide(2 * total, root + shift), root - shift)
        length = jnp.maximum(1, jnp.ceil(length))
        flat, ramp = length * base, length * (length - 1 + 2 * first)
        stretch = (flat + jnp.sqrt(flat**2 + 2 * total * ramp)) / (2 * total)
        primal, dual = convexity * stretch / 4, 4 * norm**2 * stretch / convexity
        return _Schedule(length, norm * stretch, base, 1 / stretch, 1 - first, primal, dual)

    def _slide(
        self,
        problem: FlatProblem,
        at: Evaluation,
        center: Array,
        stiffness: Array,
        schedule: _Schedule,
        length: Array,
    ) -> tuple[Step, _Inner]:
        def iterate(now: _Inner) -> _Inner:
            done = now.done.astype(center.dtype)
            before, weight = schedule.weight(done), schedule.weight(done + 1)
            push = jnp.where(now.done == 0, schedule.norm / self.last_norm, before / weight)
            slope = at.gradient + now.force + push * now.force_change
            anchoring = schedule.primal * before
            size = 1 / (stiffness + anchoring)
            point = problem.prox(center + size * (anchoring * (now.point - center) - slope), size)
            rows = at.rows + at.jacobian.matvec(point - at.point)
            multipliers = ascend(problem, now.multipliers, rows, weight / schedule.dual)
            force = at.jacobian.rmatvec(multipliers)
            return _Inner(
                now.done + 1,
                point,
                multipliers,
                force,
                force - now.force,
                now.point_sum + weight * (point - self.point),
                now.multiplier_sum + weight * (multipliers - self.multipliers),
            )

        force = at.jacobian.rmatvec(self.multipliers)
        sums = jnp.zeros_like(center), jnp.zeros_like(self.multipliers)
        start = _Inner(count(0), self.point, self.multipliers, force, self.force_change, *sums)
        end = lax.while_loop(lambda now: now.done < length, iterate, start)
        total = schedule.length * schedule.weight((schedule.length + 1) / 2)
        point = inside(problem, self.point + end.point_sum / total)
        multipliers = problem.admissible(self.multipliers + end.multiplier_sum / total)
        return Step(point, multipliers, jnp.array(True), 2 * length + 1), end


def _jacobian_norm(at: Evaluation, kind: str) -> Array:
    """M. It must not be too small, which rules out power iteration."""
    m, n = at.rows.size, at.point.size
    if m <= 1 or kind == "frobenius" or (kind == "auto" and m * n > DENSE_ENTRIES):
        square = jnp.sum(at.jacobian.row_squares(jnp.ones_like(at.point)))
    else:
        matrix = at.jacobian.dense()
        square = largest_eigenvalue(gram(matrix if m <= n else matrix.T))
    return jnp.where(square == 0, 1, jnp.sqrt(square))
