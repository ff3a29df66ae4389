"""Which methods a solve uses, and when the first hands over to the second."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._flat.blocks import FunctionBlock
from acgdjax._flat.problem import FlatProblem, has_hessian, has_linear_rows, is_quadratic
from acgdjax._numerics import default_tolerance
from acgdjax._solvers.default.accelerated import Accelerated
from acgdjax._solvers.default.hessians import Renewal
from acgdjax._solvers.default.method import Method
from acgdjax._solvers.default.newton import Newton
from acgdjax._solvers.default.proximal_newton import ProximalNewton
from acgdjax._state import State
from acgdjax._steps.lifting import is_split
from acgdjax._termination.residuals import Scales

# `auto` forms no array with more entries than this.
_AUTO_ENTRIES = 4e7
# An explicit option is refused when one of its arrays would pass this many bytes.
_REFUSED_BYTES = 2**32
# A Jacobian with this few rows is no larger than the vectors that a solve holds anyway.
_FEW_ROWS = 16
# From this many entries on, passes over the Jacobian are a large part of an accelerated step.
_WIDE_JACOBIAN = 10_000
# Newton's method goes first on up to this many variables, if its step costs at most this many
# accelerated ones. Linear rows allow more, as they are where sliding is slowest.
_SMALL, _CHEAP, _CHEAP_WITH_LINEAR_ROWS = 500, 10, 30
# The accelerated method hands over once it has cost about as much as this many Newton steps, and
# never before it has had a few steps. With no Newton method to follow, it has a fixed number.
_NEWTON_STEPS, _LEAST_STEPS, _FIRST_ORDER_STEPS = 5, 10, 100
# It is stuck after this many steps without progress.
_IDLE_STEPS = 30
# First-order residuals cannot see a flat valley, and curvature this uneven is the sign of one.
_UNEVEN = 1e6
# Costs are in entries read. Launching a step costs this many, sliding makes this many passes over
# the rows, and a product of matrices runs this many times as fast for each entry.
_LAUNCH, _SLIDING_PASSES, _MATRIX_SPEED = 5e4, 20, 20
_MOST_RATIO = 10**6  # keeps counts of steps within 32 bits


class Policy(NamedTuple):
    """One method or two, and roughly how many steps of the first a step of the second costs."""

    methods: tuple[Method, ...]
    cost_ratio: int

    def hands_over(
        self, state: State, tol: Array, scales: Scales, idle: Array, in_trouble: Array
    ) -> Array:
        """Whether the second method should take over from the first."""
        steps, solved = state.stats.steps + 1, state.error <= tol
        curvature = scales.curvature
        uneven = jnp.max(curvature) > _UNEVEN * jnp.min(
            curvature, where=curvature > 0, initial=jnp.inf
        )
        due = in_trouble | (idle >= _IDLE_STEPS) | (solved & uneven)
        if isinstance(self.methods[1], Accelerated):
            return due | (steps >= _FIRST_ORDER_STEPS)
        if self.cost_ratio <= _CHEAP:  # Newton steps finish the solve, and so check the answer
            due |= uneven | solved | (state.error <= default_tolerance(tol) ** 0.5)
        return due | (steps >= _NEWTON_STEPS * self.cost_ratio + _LEAST_STEPS)


def choose(problem: FlatProblem, metric: Any, step: Any, jacobian: str) -> Policy:
    """Resolve each `auto` from shapes alone, and refuse an explicit choice that does not apply."""
    _refuse_conflicts(problem, metric, step, jacobian)
    n, m, simple = problem.num_variables, problem.num_rows, problem.simple
    width = _program_width(problem)
    traced_rows = sum(block.size for block in problem.blocks if isinstance(block, FunctionBlock))
    too_wide = traced_rows > _FEW_ROWS and traced_rows * n > _AUTO_ENTRIES
    forced_dense = metric == "dense" or step == "exact" or jacobian == "dense"
    matrix_free = jacobian == "matrix_free" or (too_wide and not forced_dense)
    fits = jacobian != "matrix_free" and max(width, m) * width <= _AUTO_ENTRIES

    def accelerated(metric: Any, step: Any = step) -> Accelerated:
        step = "sliding" if step == "auto" else step
        return Accelerated(metric, step, matrix_free, reuses_sizes=m * n >= _WIDE_JACOBIAN)

    step_cost, hessian_cost, factoring_cost = _costs(problem)
    ratio = 2 + min(round((hessian_cost + factoring_cost) / step_cost), _MOST_RATIO)
    renewal: Renewal = "when stale" if hessian_cost > 2 * (step_cost + factoring_cost) else "always"
    renewal = "once" if is_quadratic(problem, rows=1) else renewal
    factorizes = simple.is_polyhedral and step != "sliding"
    newton: Method = Newton(renewal) if factorizes else ProximalNewton(renewal)
    is_cheap = ratio <= (_CHEAP_WITH_LINEAR_ROWS if has_linear_rows(problem) else _CHEAP)
    is_small = fits and width <= _SMALL and is_cheap and factorizes and has_hessian(problem)

    methods: list[Method]
    if metric == "dense" or (metric == "auto" and is_small):
        methods = [newton]
    elif metric != "auto":
        methods = [accelerated(metric)]
        methods += [accelerated(metric, "exact")] if step == "auto" and fits and factorizes else []
    elif simple.is_euclidean_only:
        methods = [accelerated("identity")]
    else:
        methods = [accelerated("identity"), newton if fits else accelerated("diagonal")]
    return Policy(tuple(methods), ratio)


def _costs(problem: FlatProblem) -> tuple[float, float, float]:
    """The costs of an accelerated step, of a Hessian, and of a few factorisations."""
    n, m = _program_width(problem), problem.num_rows
    blocks = [problem.objective, *problem.blocks]
    curved = [block for block in blocks if not block.is_linear]
    linear = sum(block.cost for block in blocks if block.is_linear)
    jacobian = n * sum(block.size for block in problem.blocks if not block.is_linear)
    step = _LAUNCH + sum(block.cost for block in curved) + _SLIDING_PASSES * (linear + jacobian)
    hessian = sum(b.cost * n * (2 / _MATRIX_SPEED if b.has_hessian else 1) for b in curved)
    return step, hessian, 4 * n * n * (m + n / 3) / _MATRIX_SPEED


def _program_width(problem: FlatProblem) -> int:
    return problem.num_variables * (2 if is_split(problem.simple) else 1)


def _refuse_conflicts(problem: FlatProblem, metric: str, step: str, jacobian: str) -> None:
    simple, n, m = problem.simple, problem.num_variables, problem.num_rows
    if simple.is_euclidean_only and metric in ("diagonal", "dense"):
        raise ValueError(
            f"metric={metric!r} does not apply: Projection, Prox, and GroupLasso on a Ball are "
            "Euclidean only. Use metric='identity' or 'auto'."
        )
    if step == "exact" and not simple.is_polyhedral:
        raise ValueError(
            "step='exact' does not apply to Ball, Projection, GroupLasso or Prox, whose steps are "
            "not quadratic programs. Use step='sliding' or 'auto'."
        )
    if jacobian == "matrix_free" and (metric == "dense" or step == "exact"):
        option = "metric='dense'" if metric == "dense" else "step='exact'"
        raise ValueError(f"{option} forms dense arrays, which jacobian='matrix_free' rules out.")
    width = _program_width(problem)
    square = width if width > n else min(m, n)
    for chosen, option, shape, alternative in [
        (metric == "dense", "metric='dense'", (max(width, m), width), "metric='diagonal'"),
        (step == "exact", "step='exact'", (max(square, m), width), "step='sliding'"),
        (jacobian == "dense", "jacobian='dense'", (m, n), "jacobian='matrix_free'"),
    ]:
        size = shape[0] * shape[1] * problem.layout.dtype.itemsize
        if chosen and size > _REFUSED_BYTES:
            raise ValueError(
                f"{option} needs several {shape[0]:,} × {shape[1]:,} arrays of "
                f"{size / 1e9:,.1f} GB each, which is too much memory. Use {alternative} or 'auto'."
            )
