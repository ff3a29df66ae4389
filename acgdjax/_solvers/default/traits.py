"""What the choice of methods rests on, read from a problem's shapes and code alone."""

import math
from typing import NamedTuple

from acgdjax._flat.blocks import FunctionBlock
from acgdjax._flat.flat_problem import (
    FlatProblem,
    has_hessian,
    has_linear_rows,
    has_matrices,
    is_quadratic,
)
from acgdjax._flat.matrix_sets import SemidefiniteSet
from acgdjax._flat.sets import SimplexSet
from acgdjax._kinks.families import Kinks
from acgdjax._linalg.saddle import MATRIX_SPEED
from acgdjax._solvers.default.metrics.hessians import Renewal
from acgdjax._steps.lifting import is_split

# `auto` forms no array with more entries than this.
AUTO_ENTRIES = 4e7
# With kinks, a dense step may make this many products.
_MOST_PRODUCTS = 2e10
# A Jacobian with this few rows is no larger than the vectors that a solve holds anyway.
_FEW_ROWS = 16
# From this many entries on, passes over the Jacobian are a large part of an accelerated step.
_WIDE_JACOBIAN = 10_000
# Newton's method goes first on up to this many variables, if its step costs at most this many
# accelerated ones. Linear rows allow more, as they are where sliding is slowest.
_SMALL, CHEAP, _CHEAP_WITH_LINEAR_ROWS = 500, 10, 30
# Each product of sliding decomposes every matrix constraint, so there it goes first on this many.
_SMALL_WITH_MATRICES = 1000
# A sparse Newton step may cost this many, if the rows are too many for the limited-memory method to
# hold. Sliding over them then takes thousands of steps, or never finishes.
_CHEAP_WITH_MANY_ROWS = 1000
# Towards a local minimum, first-order steps take hundreds of gradients where Newton's take tens.
CHEAP_LOCALLY = 100
# There a Hessian is worth a gradient for each variable, on up to this many.
_DIFFERENCED = 32
# Each change of an active set updates a square matrix with a row for each row and bound. That
# beats interior-point steps while it stays in cache, unless it is far larger than their matrix.
_MOST_DUALS, _FEW_DUALS, _DUALS_PER_VARIABLE = 256, 64, 4
# On a simplex, a working set has one in this many variables, and at least this many. It pays on
# three times its size, and must have room for several variables for each row.
_VARIABLES_PER_MEMBER, _LEAST_MEMBERS, _SETS, _MEMBERS_PER_ROW = 8, 32, 3, 4
# A limited-memory step holds this many rows as an array, beyond which their products cost more
# than sliding does. Past `_FEW_ROWS`, they must also have at most this many entries.
_HELD_ROWS, _HELD_ENTRIES = 64, 4e6
# Costs are in entries read. Launching a step costs this many, and sliding makes this many passes
# over the rows.
_LAUNCH, _SLIDING_PASSES = 5e4, 20
# A product through the user's functions costs this many launches, beside what they read.
_PRODUCT_LAUNCHES = 5
_MOST_RATIO = 10**6  # keeps counts of steps within 32 bits


class Traits(NamedTuple):
    """Each `is_` or `has_` is a plain fact, or a comparison of estimated costs.

    Attributes:
        has_kinks: Whether a function has.
        has_hessian: Whether autodiff gives every second derivative, or all those around kinks.
        is_sparse: Whether it has a structure.
        fits: Whether the arrays of a dense Newton step do.
        cost_ratio: Roughly how many first-order steps a Newton step costs.
        is_newton_cheap: Whether that is few enough for Newton steps to go first.
        is_learning_worthwhile: Whether a limited-memory metric is likely to save time.
        renewal: How often the Hessian is worth computing.
        has_wide_jacobian: Whether passes over it are a large part of a first-order step.
        has_vast_jacobian: Whether that of the functions is too large to be worth forming.
        has_few_rows: Whether a limited-memory step can hold them as an array.
        has_small_dual: Whether it is a quadratic program that the active-set method can hold.
        working_set: If it is one whose solution is likely to be sparse, the size of a working set.
    """

    has_kinks: bool
    has_hessian: bool
    is_sparse: bool
    fits: bool
    cost_ratio: int
    is_newton_cheap: bool
    is_learning_worthwhile: bool
    renewal: Renewal
    has_wide_jacobian: bool
    has_vast_jacobian: bool
    has_few_rows: bool
    has_small_dual: bool
    working_set: int


def traits_of(problem: FlatProblem, may_form_matrices: bool) -> Traits:
    """Unless the solver `may_form_matrices`, none fits."""
    n, m, width = problem.num_variables, problem.num_rows, program_width(problem)
    cone_rows = sum(s.size for s in problem.simple.sets if isinstance(s, SemidefiniteSet))
    kinks, structure = Kinks(problem), problem.structure
    traced_rows = sum(block.size for block in problem.blocks if isinstance(block, FunctionBlock))
    has_few_rows = may_form_matrices and (
        m <= _FEW_ROWS or (m <= _HELD_ROWS and m * n <= _HELD_ENTRIES)
    )
    fits = (
        may_form_matrices
        and max(width, m + cone_rows) * width <= AUTO_ENTRIES
        and _kinks_fit(kinks)
    )

    oracle, sliding, hessian, factoring = _costs(problem)
    first_order = _LAUNCH + oracle + sliding
    ratio = 2 + min(round((hessian + factoring) / first_order), _MOST_RATIO)
    is_dear = structure is None and hessian > 2 * (first_order + factoring)
    renewal: Renewal = (
        "when stale" if is_dear and not (kinks.families or problem.is_local) else "always"
    )
    if structure is not None:
        is_cheap = ratio <= (
            _CHEAP_WITH_LINEAR_ROWS
            if has_few_rows and not (kinks.families or problem.is_local)
            else _CHEAP_WITH_MANY_ROWS
        )
    elif kinks.families:  # first-order steps take thousands of gradients there
        is_cheap = fits
    elif has_matrices(problem):
        is_cheap = fits and (width <= _SMALL_WITH_MATRICES or problem.is_local)
    elif problem.is_local:  # where second derivatives save far more steps
        is_cheap = not has_few_rows or (width <= _SMALL and ratio <= CHEAP_LOCALLY)
        is_cheap = fits and (is_cheap if has_hessian(problem) else n <= _DIFFERENCED)
    else:
        is_cheap = ratio <= (_CHEAP_WITH_LINEAR_ROWS if has_linear_rows(problem) else CHEAP)
        is_cheap &= fits and width <= _SMALL
    # A learnt metric saves gradients. That gains nothing where Newton steps are about as cheap, or
    # where the time goes on sliding over the many rows of a quadratic problem.
    mostly_slides = is_quadratic(problem) and not has_few_rows and sliding > oracle
    return Traits(
        bool(kinks.families),
        all(kinks.blocks[i].has_hessian for i in kinks.functions)
        if kinks.families
        else has_hessian(problem),
        structure is not None,
        fits,
        ratio,
        is_cheap,
        not (fits and (ratio <= CHEAP or mostly_slides)),
        "once" if is_quadratic(problem, rows=1) else renewal,
        m * n >= _WIDE_JACOBIAN,
        traced_rows > _FEW_ROWS and traced_rows * n > _most_entries(problem),
        has_few_rows,
        *_active_set(problem),
    )


def program_width(problem: FlatProblem) -> int:
    """The number of variables in a Newton step."""
    return problem.num_variables * (2 if is_split(problem.simple) else 1)


def _most_entries(problem: FlatProblem) -> float:
    """Those of a Jacobian worth forming. A row of a matrix variable often reads only a few."""
    if not (problem.simple.has_cones or problem.simple.nuclear):
        return AUTO_ENTRIES
    product = _PRODUCT_LAUNCHES * _LAUNCH + sum(block.cost for block in problem.blocks)
    return min(product, AUTO_ENTRIES)


def _kinks_fit(kinks: Kinks) -> bool:
    """Whether a dense Jacobian of their arguments does, and those of the arrays on the way."""
    if not kinks.families:
        return True
    n, blocks = program_width(kinks.problem), [kinks.blocks[i] for i in kinks.functions]
    height = kinks.problem.num_rows + n + sum(math.prod(each.shape) for each in kinks.families)
    inside = max(b.function.largest_intermediate for b in blocks if isinstance(b, FunctionBlock))
    # The alternative is far slower than it is for a smooth problem, so more memory is worth it.
    return n * max(height, inside) <= 2 * AUTO_ENTRIES and n * n * height <= _MOST_PRODUCTS


def _active_set(problem: FlatProblem) -> tuple[bool, int]:
    n, m, simple = problem.num_variables, problem.num_rows, problem.simple
    is_convex_program = is_quadratic(problem, rows=1) and not problem.is_local
    if not is_convex_program or problem.matrices or is_split(simple) or not simple.is_polyhedral:
        return False, 0
    duals = m + (0 if simple.is_smooth else n)
    has_small_dual = 0 < duals <= min(_MOST_DUALS, max(_FEW_DUALS, _DUALS_PER_VARIABLE * n))
    size = max(n // _VARIABLES_PER_MEMBER, _LEAST_MEMBERS)
    has_budget = [type(each) for each in simple.sets] == [SimplexSet]
    is_curved = problem.objective.degree == 2 and not problem.objective.is_linear
    is_sparse = has_budget and is_curved and n >= _SETS * size and _MEMBERS_PER_ROW * m <= size
    return has_small_dual, size if is_sparse else 0


def _costs(problem: FlatProblem) -> tuple[float, float, float, float]:
    """Those of an oracle call, of sliding, of a Hessian, and of the rest of a Newton step."""
    n, m, structure = program_width(problem), problem.num_rows, problem.structure
    blocks = [problem.objective, *problem.blocks]
    curved = [block for block in blocks if not block.is_linear]
    oracle = sum(block.cost for block in curved)
    if structure is not None:
        products = 0 if is_quadratic(problem, rows=1) else structure.hessian_colouring.products
        sliding = _SLIDING_PASSES * structure.shape.rows.size
        return oracle, sliding, products * oracle, structure.step_cost
    linear = sum(block.cost for block in blocks if block.is_linear)
    jacobian = n * sum(block.size for block in problem.blocks if not block.is_linear)
    hessian = sum(b.cost * n * (2 / MATRIX_SPEED if b.has_hessian else 1) for b in curved)
    return (
        oracle,
        _SLIDING_PASSES * (linear + jacobian),
        hessian,
        4 * n * n * (m + n / 3) / MATRIX_SPEED,
    )
