"""Which methods a solve uses, and when the first hands over to the second."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import default_tolerance
from acgdjax._flat.blocks import FunctionBlock
from acgdjax._flat.flat_problem import FlatProblem, has_hessian, has_linear_rows, is_quadratic
from acgdjax._flat.sets import SimplexSet
from acgdjax._flat.structure import Structure
from acgdjax._linalg.saddle import MATRIX_SPEED
from acgdjax._results.state import State
from acgdjax._solvers.default.accelerated import Accelerated
from acgdjax._solvers.default.active_set import ActiveSet
from acgdjax._solvers.default.hessians import Renewal
from acgdjax._solvers.default.limited_memory import LimitedMemory
from acgdjax._solvers.default.method import Method
from acgdjax._solvers.default.newton import Newton
from acgdjax._solvers.default.proximal_newton import ProximalNewton
from acgdjax._steps.lifting import is_split
from acgdjax._termination.residuals import Scales

# `auto` forms no array with more entries than this.
AUTO_ENTRIES = 4e7
# An explicit option is refused when one of its arrays would pass this many bytes.
_REFUSED_BYTES = 2**32
# A Jacobian with this few rows is no larger than the vectors that a solve holds anyway.
_FEW_ROWS = 16
# From this many entries on, passes over the Jacobian are a large part of an accelerated step.
_WIDE_JACOBIAN = 10_000
# Newton's method goes first on up to this many variables, if its step costs at most this many
# accelerated ones. Linear rows allow more, as they are where sliding is slowest.
_SMALL, _CHEAP, _CHEAP_WITH_LINEAR_ROWS = 500, 10, 30
# A sparse Newton step may cost this many, if the rows are too many for the limited-memory method to
# hold. Sliding over them then takes thousands of steps, or never finishes.
_CHEAP_WITH_MANY_ROWS = 1000
# The first method hands over once it has cost about as much as this many Newton steps, and
# never before it has had a few steps. One accelerated method gives way to another at a fixed step.
_NEWTON_STEPS, _LEAST_STEPS, _FIRST_ORDER_STEPS = 5, 10, 100
# The accelerated method is stuck after this many steps without progress.
_IDLE_STEPS = 30
# First-order residuals cannot see a flat valley, and curvature this uneven is the sign of one.
_UNEVEN = 1e6
# Each change of an active set updates a square matrix with a row for each row and bound. That
# beats interior-point steps while it stays in cache, unless it is far larger than their matrix.
_MOST_DUALS, _FEW_DUALS, _DUALS_PER_VARIABLE = 256, 64, 4
# On a simplex, a working set has one in this many variables, and at least this many. It pays on
# three times its size, and must have room for several variables for each row.
_VARIABLES_PER_MEMBER, _LEAST_MEMBERS, _SETS, _MEMBERS_PER_ROW = 8, 32, 3, 4
# The limited-memory method keeps this many pairs. Bounds and kinks cost it products of all pairs
# with each other, and the smaller number took about 5% more gradients there.
_PAIRS, _PAIRS_ON_FACES = 20, 10
# It holds this many rows as an array, beyond which their products with each other cost more than
# sliding does. Past `_FEW_ROWS`, they must also have at most this many entries.
_HELD_ROWS, _HELD_ENTRIES = 64, 4e6
# Costs are in entries read. Launching a step costs this many, and sliding makes this many passes
# over the rows.
_LAUNCH, _SLIDING_PASSES = 5e4, 20
_MOST_RATIO = 10**6  # keeps counts of steps within 32 bits


class Policy(NamedTuple):
    """One method or two, and roughly how many steps of the first a step of the second costs."""

    methods: tuple[Method, ...]
    cost_ratio: int

    def hands_over(
        self, state: State, tol: Array, scales: Scales, idle: Array, in_trouble: Array
    ) -> Array:
        """Whether the second method should take over from the first."""
        (first, second), steps = self.methods, state.stats.steps + 1
        if isinstance(first, ActiveSet):
            return ~(state.error <= tol)
        is_dearer = steps >= _NEWTON_STEPS * self.cost_ratio + _LEAST_STEPS
        if isinstance(first, LimitedMemory):
            due = in_trouble | (idle >= first.patience(steps))
            return due if isinstance(second, Accelerated) else due | is_dearer
        solved = state.error <= tol
        curvature = scales.curvature
        uneven = jnp.max(curvature) > _UNEVEN * jnp.min(
            curvature, where=curvature > 0, initial=jnp.inf
        )
        due = in_trouble | (idle >= _IDLE_STEPS) | (solved & uneven)
        if isinstance(second, Accelerated):
            return due | (steps >= _FIRST_ORDER_STEPS)
        if self.cost_ratio <= _CHEAP:  # Newton steps finish the solve, and so check the answer
            due |= uneven | solved | (state.error <= default_tolerance(tol) ** 0.5)
        return due | is_dearer


def choose(problem: FlatProblem, metric: Any, step: Any, jacobian: str) -> Policy:
    """Resolve each `auto` from shapes alone, and refuse an explicit choice that does not apply."""
    _refuse_conflicts(problem, metric, step, jacobian)
    n, m, simple = problem.num_variables, problem.num_rows, problem.simple
    width = _program_width(problem)
    traced_rows = sum(block.size for block in problem.blocks if isinstance(block, FunctionBlock))
    too_wide = traced_rows > _FEW_ROWS and traced_rows * n > AUTO_ENTRIES
    forced_dense = metric == "dense" or step == "exact" or jacobian == "dense"
    matrix_free = jacobian == "matrix_free" or (too_wide and not forced_dense)
    fits = jacobian != "matrix_free" and max(width, m) * width <= AUTO_ENTRIES

    def accelerated(metric: Any, step: Any = step) -> Accelerated:
        step = "sliding" if step == "auto" else step
        return Accelerated(metric, step, matrix_free, reuses_sizes=m * n >= _WIDE_JACOBIAN)

    holds_rows = not matrix_free and (
        m <= _FEW_ROWS or (m <= _HELD_ROWS and m * n <= _HELD_ENTRIES)
    )
    pairs = _PAIRS if simple.is_smooth else _PAIRS_ON_FACES
    limited_memory = LimitedMemory(pairs, holds_rows, matrix_free)

    oracle_cost, sliding_cost, hessian_cost, factoring_cost = _costs(problem)
    step_cost = _LAUNCH + oracle_cost + sliding_cost
    ratio = 2 + min(round((hessian_cost + factoring_cost) / step_cost), _MOST_RATIO)
    renewal: Renewal = "when stale" if hessian_cost > 2 * (step_cost + factoring_cost) else "always"
    renewal = "once" if is_quadratic(problem, rows=1) else renewal
    factorizes = simple.is_polyhedral and step != "sliding"
    newton: Method = Newton(renewal) if factorizes else ProximalNewton(renewal)
    is_cheap = ratio <= (_CHEAP_WITH_LINEAR_ROWS if has_linear_rows(problem) else _CHEAP)
    is_small = fits and width <= _SMALL and is_cheap and factorizes and has_hessian(problem)

    # A learnt metric saves gradients. That gains nothing where Newton steps are about as cheap, or
    # where the time goes on sliding over the many rows of a quadratic problem.
    mostly_slides = is_quadratic(problem) and not holds_rows and sliding_cost > oracle_cost
    learns = step != "exact" and not (fits and (ratio <= _CHEAP or mostly_slides))

    methods: list[Method]
    if problem.structure is not None:
        ratio = 2 + min(round(_sparse_cost(problem, problem.structure) / step_cost), _MOST_RATIO)
        methods = [Newton("once" if renewal == "once" else "always")]
        if ratio > (_CHEAP_WITH_LINEAR_ROWS if holds_rows else _CHEAP_WITH_MANY_ROWS):
            methods.insert(0, limited_memory)
    elif metric == "auto" and is_small and (active_set := _active_set(problem)) is not None:
        methods = [active_set, newton]
    elif metric == "dense" or (metric == "auto" and is_small):
        methods = [newton]
    elif metric in ("identity", "diagonal"):
        methods = [accelerated(metric)]
        methods += [accelerated(metric, "exact")] if step == "auto" and fits and factorizes else []
    elif simple.is_euclidean_only:
        methods = [accelerated("identity")]
    elif metric == "limited_memory":
        methods = [limited_memory, accelerated("diagonal")]
    else:
        first = limited_memory if learns else accelerated("identity")
        methods = [first, newton if fits else accelerated("diagonal")]
    return Policy(tuple(methods), ratio)


def _active_set(problem: FlatProblem) -> ActiveSet | None:
    """For a quadratic program whose dual is small, or whose solution is likely to be sparse."""
    n, m, simple = problem.num_variables, problem.num_rows, problem.simple
    if not is_quadratic(problem, rows=1) or is_split(simple):
        return None
    duals = m + (0 if simple.is_smooth else n)
    has_small_dual = 0 < duals <= min(_MOST_DUALS, max(_FEW_DUALS, _DUALS_PER_VARIABLE * n))
    size = max(n // _VARIABLES_PER_MEMBER, _LEAST_MEMBERS)
    has_budget = [type(each) for each in simple.sets] == [SimplexSet]
    is_curved = problem.objective.degree == 2 and not problem.objective.is_linear
    if has_budget and is_curved and n >= _SETS * size and _MEMBERS_PER_ROW * m <= size:
        return ActiveSet(size, has_small_dual)
    return ActiveSet(0, True) if has_small_dual else None


def _costs(problem: FlatProblem) -> tuple[float, float, float, float]:
    """The costs of an oracle call, of sliding, of a Hessian, and of a few factorisations."""
    n, m = _program_width(problem), problem.num_rows
    blocks = [problem.objective, *problem.blocks]
    curved = [block for block in blocks if not block.is_linear]
    linear = sum(block.cost for block in blocks if block.is_linear)
    jacobian = n * sum(block.size for block in problem.blocks if not block.is_linear)
    if problem.structure is not None:
        linear, jacobian = 0, problem.structure.shape.rows.size
    oracle, sliding = sum(block.cost for block in curved), _SLIDING_PASSES * (linear + jacobian)
    hessian = sum(b.cost * n * (2 / MATRIX_SPEED if b.has_hessian else 1) for b in curved)
    return oracle, sliding, hessian, 4 * n * n * (m + n / 3) / MATRIX_SPEED


def _sparse_cost(problem: FlatProblem, structure: Structure) -> float:
    """That of a sparse Newton step, with its Hessian."""
    curved = sum(b.cost for b in [problem.objective, *problem.blocks] if not b.is_linear)
    products = 0 if is_quadratic(problem, rows=1) else structure.hessian_colouring.products
    return structure.step_cost + products * curved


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
    if step == "exact" and metric == "limited_memory":
        raise ValueError(
            "step='exact' does not apply to metric='limited_memory', which forms no dense "
            "matrix to factorize. Use step='sliding' or 'auto'."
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
