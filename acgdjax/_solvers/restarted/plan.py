"""Which metrics and steps a solve may use, decided from shapes alone."""

from typing import NamedTuple

from acgdjax._flat.blocks import FunctionBlock
from acgdjax._flat.problem import FlatProblem, has_hessian, has_linear_rows
from acgdjax._steps.lifting import is_split

# `auto` forms no array with more entries than this.
_AUTO_ENTRIES = 4e7
# An explicit option is refused when one of its arrays would pass this many bytes.
_REFUSED_BYTES = 2**32
# With more variables than this, factorizations dominate a dense step.
_LARGE = 500
_WIDE_JACOBIAN = 10_000
# A dense step is cheap when it costs at most this many first-order steps.
CHEAP = 10


class Rung(NamedTuple):
    """A metric and a step method."""

    metric: str
    step: str


class Plan(NamedTuple):
    """The rungs to climb, cheapest first.

    Attributes:
        rungs: One or two of them.
        matrix_free: Whether to avoid forming the Jacobians of functions.
        newton_cost: Roughly how many first-order steps one step in the dense metric costs.
        large: Whether factorizations cost enough to be worth extra logic that avoids them.
        keeps_hessian: Whether a Hessian costs so much more than the rest of a step that it is
            worth reusing.
        frugal: Whether passes over the Jacobian cost enough for the first of two rungs to skip
            those that only measure it.
        first_damping: The damping of the first step in the dense metric.
    """

    rungs: tuple[Rung, ...]
    matrix_free: bool
    newton_cost: int
    large: bool
    keeps_hessian: bool
    frugal: bool
    first_damping: float


def make_plan(problem: FlatProblem, metric: str, step: str, jacobian: str) -> Plan:
    """Resolve each `auto`, and refuse an explicit choice that does not apply."""
    _refuse_conflicts(problem, metric, step, jacobian)
    n, m, simple = problem.num_variables, problem.num_rows, problem.simple
    traced_rows = sum(block.size for block in problem.blocks if isinstance(block, FunctionBlock))
    forced_dense = metric == "dense" or step == "exact" or jacobian == "dense"
    too_wide = traced_rows > 16 and traced_rows * n > _AUTO_ENTRIES
    matrix_free = jacobian == "matrix_free" or (too_wide and not forced_dense)
    width = _program_width(problem)
    fits = jacobian != "matrix_free" and max(width, m) * width <= _AUTO_ENTRIES

    def rung(metric: str) -> Rung:
        exact = metric == "dense" and simple.is_polyhedral
        return Rung(metric, step if step != "auto" else "exact" if exact else "sliding")

    step_cost, hessian_cost, factoring_cost = _costs(problem)
    newton_cost = min(2 + round((hessian_cost + factoring_cost) / step_cost), 10**6)
    linear = has_linear_rows(problem)
    # Linear rows need only a few dense steps, and are where sliding is slowest.
    affordable = newton_cost <= (3 * CHEAP if linear else CHEAP) and width <= _LARGE

    if metric != "auto":
        rungs = [rung(metric)]
        if step == "auto" and metric != "dense" and fits and simple.is_polyhedral:
            rungs.append(Rung(metric, "exact"))
    elif simple.is_euclidean_only:
        rungs = [rung("identity")]
    elif fits and has_hessian(problem) and affordable and rung("dense").step == "exact":
        rungs = [rung("dense")]
    else:
        rungs = [rung("identity"), rung("dense" if fits else "diagonal")]
    large = width > _LARGE
    # With linear rows a step that proves too long is cheap to shorten, but a short one is wasted.
    bold = large and simple.is_polyhedral and linear
    return Plan(
        tuple(rungs),
        matrix_free,
        newton_cost=newton_cost,
        large=large,
        keeps_hessian=rungs[-1].metric == "dense"
        and hessian_cost > 2 * (step_cost + factoring_cost),
        frugal=len(rungs) > 1 and m * n >= _WIDE_JACOBIAN,
        first_damping=1e-9 if bold else 1e-2,
    )


def _costs(problem: FlatProblem) -> tuple[float, float, float]:
    """The entries read by a first-order step, a Hessian and a step's factorizations.

    Matrix-matrix products run about 20 times as fast per entry.
    """
    n, m = _program_width(problem), problem.num_rows
    blocks = [problem.objective, *problem.blocks]
    first_order = 5e4 + sum(block.cost * (20 if block.is_linear else 1) for block in blocks)
    hessian = sum(
        block.cost * n / (10 if block.has_hessian else 1) for block in blocks if not block.is_linear
    )
    first_order += 20 * n * sum(block.size for block in problem.blocks if not block.is_linear)
    return first_order, hessian, 4 * n * n * (m + n / 3) / 20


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
