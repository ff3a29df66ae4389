"""Which methods a solve uses, and when the first hands over to the second."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import default_tolerance
from acgdjax._flat.flat_problem import FlatProblem, has_matrices
from acgdjax._results.state import State
from acgdjax._solvers.default.methods.accelerated import Accelerated
from acgdjax._solvers.default.methods.active_set import ActiveSet
from acgdjax._solvers.default.methods.augmented import Augmented
from acgdjax._solvers.default.methods.interior_point import InteriorPoint
from acgdjax._solvers.default.methods.method import IDLE_STEPS, Method
from acgdjax._solvers.default.methods.sequential import SequentialQuadratic
from acgdjax._solvers.default.metrics.limited_memory import LimitedMemory
from acgdjax._solvers.default.metrics.newton import Newton
from acgdjax._solvers.default.traits import CHEAP, CHEAP_LOCALLY, program_width, traits_of
from acgdjax._termination.residuals import Scales

# An explicit option is refused when one of its arrays would pass this many bytes.
_REFUSED_BYTES = 2**32
# The first method hands over once it has cost about as much as this many Newton steps, and
# never before it has had a few steps. One accelerated method gives way to another at a fixed step.
_NEWTON_STEPS, _LEAST_STEPS, _FIRST_ORDER_STEPS = 5, 10, 100
# First-order residuals cannot see a flat valley, and curvature this uneven is the sign of one.
_UNEVEN = 1e6
# The limited-memory method keeps this many pairs. Bounds and kinks cost it products of all pairs
# with each other, and the smaller number took about 5% more gradients there.
_PAIRS, _PAIRS_ON_FACES = 20, 10


class Policy(NamedTuple):
    """One method or two, and roughly how many steps of the first a step of the second costs."""

    methods: tuple[Method, ...]
    cost_ratio: int
    has_probation: bool  # whether the second must soon show that it pays

    def hands_over(
        self, state: State, tol: Array, scales: Scales, idle: Array, in_trouble: Array
    ) -> Array:
        """Whether the second method should take over from the first."""
        (first, second), steps = self.methods, state.stats.steps + 1
        if isinstance(first, ActiveSet):
            return ~(state.error <= tol)
        is_dearer = steps >= _NEWTON_STEPS * self.cost_ratio + _LEAST_STEPS
        if isinstance(first, SequentialQuadratic):
            due = in_trouble | (idle >= first.patience(steps))
            return due if isinstance(second, Accelerated) else due | is_dearer
        solved = state.error <= tol
        curvature = scales.curvature
        uneven = jnp.max(curvature) > _UNEVEN * jnp.min(
            curvature, where=curvature > 0, initial=jnp.inf
        )
        due = in_trouble | (idle >= IDLE_STEPS) | (solved & uneven)
        if isinstance(second, Accelerated):
            return due | (steps >= _FIRST_ORDER_STEPS)
        if self.cost_ratio <= CHEAP:  # Newton steps finish the solve, and so check the answer
            due |= uneven | solved | (state.error <= default_tolerance(tol) ** 0.5)
        return due | is_dearer


def choose(problem: FlatProblem, metric: Any, step: Any, jacobian: str) -> Policy:
    """Resolve each `auto`, and refuse an explicit choice that does not apply."""
    _refuse_conflicts(problem, metric, step, jacobian)
    traits, simple = traits_of(problem, jacobian != "matrix_free"), problem.simple
    is_forced = metric == "dense" or step == "exact" or jacobian == "dense"
    matrix_free = jacobian == "matrix_free" or (traits.has_vast_jacobian and not is_forced)
    factorizes = simple.is_conic and step != "sliding"

    def accelerated(metric: Any, step: Any = "sliding" if step == "auto" else step) -> Method:
        return Accelerated(metric, step, matrix_free, reuses_sizes=traits.has_wide_jacobian)

    pairs = _PAIRS if simple.is_smooth else _PAIRS_ON_FACES
    bfgs = LimitedMemory(pairs, holds_rows=traits.has_few_rows and not matrix_free)
    limited = SequentialQuadratic(bfgs, matrix_free)
    proximal = SequentialQuadratic(Newton(traits.renewal))
    interior = InteriorPoint(traits.renewal, traits.has_kinks, problem.is_local)
    newton: Method = interior if factorizes else proximal
    fallback = newton if traits.fits else accelerated("diagonal")
    has_exact_steps = step == "auto" and traits.fits and _is_polyhedral(problem)
    fixed = [accelerated(metric), accelerated(metric, "exact")][: 1 + has_exact_steps]

    wants_newton = metric == "dense" or (metric == "auto" and traits.is_newton_cheap)
    is_interior = wants_newton and factorizes and (traits.has_hessian or problem.is_local)
    has_cones, may_factorize = has_matrices(problem), factorizes and metric in ("auto", "dense")
    pivots = metric == "auto" and (traits.has_small_dual or traits.working_set > 0)
    # Envelopes are flat but near their kinks, which only a learnt metric can follow.
    learns = step != "exact" and (traits.is_learning_worthwhile or traits.has_kinks)

    # The first row that applies gives the methods.
    table: list[tuple[bool, list[Method]]] = [
        (simple.is_euclidean_only and not may_factorize, [accelerated("identity")]),
        (metric in ("identity", "diagonal"), fixed),
        (has_cones and factorizes and wants_newton, [interior]),
        (has_cones, [accelerated("identity"), interior][: 1 + (factorizes and traits.fits)]),
        (metric == "limited_memory", [limited, accelerated("diagonal")][: 2 - problem.is_local]),
        (traits.is_sparse, [interior] if is_interior else [limited, interior]),
        (is_interior and pivots, [ActiveSet(traits.working_set, traits.has_small_dual), interior]),
        (is_interior, [interior]),
        (problem.is_local, [limited, interior] if factorizes and traits.fits else [limited]),
        (wants_newton and traits.has_kinks, [proximal]),
        (metric == "dense", [newton]),
        (learns, [limited, fallback]),
        (True, [accelerated("identity"), fallback]),
    ]
    methods = next(methods for applies, methods in table if applies)
    if traits.has_kinks and methods[0] is not interior:
        methods = [Augmented(methods[0])]
    is_dear = len(methods) > 1 and traits.cost_ratio > CHEAP_LOCALLY
    return Policy(tuple(methods), traits.cost_ratio, is_dear and problem.is_local)


def _is_polyhedral(problem: FlatProblem) -> bool:
    return problem.simple.is_polyhedral and not problem.matrices


def _refuse_conflicts(problem: FlatProblem, metric: str, step: str, jacobian: str) -> None:
    simple, n, m = problem.simple, problem.num_variables, problem.num_rows
    slides_in_hessian = metric == "dense" and (step == "sliding" or not simple.is_conic)
    if simple.is_euclidean_only and (metric == "diagonal" or slides_in_hessian):
        raise ValueError(
            f"metric={metric!r} does not apply: Projection, Prox, NuclearNorm, GroupLasso on a "
            "Ball, and first-order steps on a PSDCone are Euclidean only. Use "
            "metric='identity' or 'auto'."
        )
    if problem.is_local and slides_in_hessian:
        raise ValueError(
            "For a local minimum, metric='dense' does not apply to step='sliding' or GroupLasso, "
            "whose steps need a definite Hessian. Use metric='limited_memory' or 'auto'."
        )
    if step == "exact" and not _is_polyhedral(problem):
        raise ValueError(
            "step='exact' does not apply to Ball, Projection, GroupLasso, Prox or the matrix "
            "forms, whose steps are not quadratic programs. Use step='sliding' or 'auto'."
        )
    if problem.matrices and (metric == "limited_memory" or slides_in_hessian):
        raise ValueError(
            "Semidefinite takes interior-point or accelerated steps, so metric='limited_memory' "
            "does not apply, nor does 'dense' with step='sliding' or GroupLasso. Use metric='auto'."
        )
    if step == "exact" and metric == "limited_memory":
        raise ValueError(
            "step='exact' does not apply to metric='limited_memory', which forms no dense "
            "matrix to factorize. Use step='sliding' or 'auto'."
        )
    if jacobian == "matrix_free" and (metric == "dense" or step == "exact"):
        option = "metric='dense'" if metric == "dense" else "step='exact'"
        raise ValueError(f"{option} forms dense arrays, which jacobian='matrix_free' rules out.")
    width = program_width(problem)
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
