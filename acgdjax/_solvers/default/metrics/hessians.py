"""The Hessian of the Lagrangian, as Newton methods use it: exact, differenced, updated, damped."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import when
from acgdjax._core.numerics import LONG_ROUNDING, count, divide, epsilon, largest
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import (
    Evaluation,
    FlatProblem,
    curved_terms,
    gradient_of,
    has_hessian,
    is_quadratic,
)
from acgdjax._linalg.dense import pinv
from acgdjax._linalg.sparse import SparseSymmetric
from acgdjax._steps.central_path import Model
from acgdjax._steps.line_search import LineSearch
from acgdjax._steps.primal_dual import Direction
from acgdjax._steps.quadratic_program import net
from acgdjax._termination.residuals import Scales
from acgdjax._termination.secant import Anchor

# When the Hessian is computed: at every point, at the first, or when updates have gone stale.
Renewal = Literal["always", "once", "when stale"]
# A Hessian or, for a sparse problem, its entries.
Matrix = Any

# Updates go on for this many steps, while they predict the curvature within this factor.
_MOST_UPDATES, _CLOSE = 4, 2
# A difference step is the machine's precision to this power, between the best for a gradient that
# is exact (1/2) and for one that is itself a difference (1/3).
DIFFERENCE_POWER = 0.4
# A variable's size is at least this share of its extent, and nominal if it has none yet.
_LEAST_SIZE, _NOMINAL_SIZE = 1e-2, 1e-3
# A curvature is clearly negative at this share of the diagonal, at this multiple of the
# regularisation, and beyond the rounding of the largest curvature.
_CLEARLY_NEGATIVE, _ABOVE_NOISE = 1e-2, 10
# Marquardt's rule: the damping starts small, and falls by a factor of ten after a whole step.
FIRST_DAMPING, DAMPING_FALL = 1e-2, 0.1
# A whole step shrinks the correction: gently if it too was underestimated, and otherwise fast.
_GENTLE_FADING, _FAST_FADING = 0.5, 0.1
# One secant may shorten the next step by this factor. An exponential's would freeze it.
_MOST_SHORTENING = 10


class Hessian(Record):
    """The matrix, and the number of BFGS updates since it was computed."""

    matrix: Matrix
    age: Array

    @classmethod
    def stale(
        cls, problem: FlatProblem, renewal: Renewal, x: Array, old: "Hessian | None"
    ) -> "Hessian | None":
        """What to keep between steps, if anything, before the first."""
        if renewal == "always":
            return None
        if old is None and problem.structure is not None:
            return cls(problem.structure.hessian([], x), count(_MOST_UPDATES))
        return cls(old.matrix if old else jnp.zeros((x.size,) * 2, x.dtype), count(_MOST_UPDATES))


def at_point(
    problem: FlatProblem,
    kept: Hessian | None,
    at: Evaluation,
    weights: Array,
    anchor: Anchor | None,
    scales: Scales,
    wanted: Array | bool,
) -> tuple[Hessian, dict[str, Any]]:
    """The Hessian with these weights on f and the rows, and the work of the whole oracle call.

    `kept` belongs to the point of `anchor`. A costly Hessian is zero unless it is `wanted`.
    """

    def compute() -> Hessian:
        sizes = jnp.abs(at.point) + _LEAST_SIZE * scales.extent
        if problem.structure is None:
            matrix = _dense_hessian(problem, at.point, weights, sizes)
        else:
            matrix = problem.structure.hessian(curved_terms(problem, weights)[0], at.point)
        if not is_quadratic(problem):
            matrix = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), matrix)
        return Hessian(matrix, count(0))

    if kept is None:
        renewed, hessian = jnp.array(True), compute()
    elif anchor is None or is_quadratic(problem, rows=1):
        renewed = kept.age > 0
        hessian = when(renewed, compute, kept)
    else:
        change, expected = anchor.slope_change(at), kept.matrix @ anchor.move
        seen, modelled = anchor.move @ change, anchor.move @ expected
        close = (seen < _CLOSE * modelled) & (modelled < _CLOSE * seen)
        renewed = wanted & (~close | (kept.age >= _MOST_UPDATES))
        update = jnp.outer(change, change / seen) - jnp.outer(expected, expected / modelled)
        updated = Hessian(jnp.where(wanted, kept.matrix + update, 0), kept.age + 1)
        hessian = when(renewed, compute, updated)
    differences = 0 if has_hessian(problem) else at.point.size + 1
    return hessian, {"hessian_calls": renewed, "gradient_calls": 1 + differences * count(renewed)}


def convex_part(problem: FlatProblem, hessian: Matrix) -> Matrix:
    """A convex function has a zero row wherever its diagonal is not positive, but for rounding."""
    if is_quadratic(problem) or problem.is_local:
        return hessian
    kept = hessian.diagonal() > 0
    if isinstance(hessian, SparseSymmetric):
        return hessian.scale(kept.astype(hessian.main.dtype))
    return jnp.where(kept & kept[:, None], hessian, 0)


def no_correction(problem: FlatProblem, x: Array) -> Array | None:
    """A quadratic problem needs none, and that of a sparse one is a diagonal."""
    shape = (x.size,) * (2 if problem.structure is None else 1)
    return None if is_quadratic(problem) else jnp.zeros(shape, x.dtype)


def corrected(hessian: Matrix, correction: Array) -> Matrix:
    """Their sum."""
    return hessian.add_diagonal(correction) if correction.ndim == 1 else hessian + correction


def correct(
    correction: Array,
    anchor: Anchor,
    at: Evaluation,
    search: LineSearch,
    modelled: Array,
    accepted: Array,
) -> Array:
    """Add the curvature that a trial point shows beyond the `modelled` one, and let the old fade.

    Where a function is straight but for a few turns, the Hessian sees none of them. This structured
    secant update, like that of Dennis, Gay and Welsch, remembers those that steps have crossed.
    """
    change = anchor.slope_change(at)
    seen = change @ anchor.move
    missed = search.is_on & (seen > jnp.maximum(modelled, 0)) & (seen < jnp.inf)
    amount = jnp.minimum(seen - modelled, _MOST_SHORTENING * search.decrease)
    fading = jnp.where(missed, _GENTLE_FADING, jnp.full_like(seen, _FAST_FADING))
    kept = jnp.where(accepted & (search.fraction == 1), fading * correction, correction)
    rates = change / seen
    # Either form has a curvature of 1 along the move.
    if correction.ndim == 1:
        return kept + jnp.where(missed, amount * rates**2 / jnp.sum((rates * anchor.move) ** 2), 0)
    return kept + jnp.where(missed, amount * jnp.outer(rates, rates), 0)


def lower_damping(damping: Array, search: LineSearch) -> Array:
    """Let the next step grow if the last was taken whole."""
    return jnp.where(search.is_on & (search.fraction == 1), DAMPING_FALL * damping, damping)


def curves_down(hessian: Matrix, model: Model, duals: Array, direction: Direction) -> Array:
    """Whether the diagonal, or the curvature along the direction, is clearly negative."""
    move, curvature = direction.move.y, direction.curvature
    scaling, diagonal = model.scaling, hessian.diagonal()
    work = jnp.maximum(scaling.work, largest(net(duals)[: scaling.rows.size] * scaling.rows))
    noise = _ABOVE_NOISE * epsilon(move) ** 0.5 * scaling.replace(work=work).metric
    noise += LONG_ROUNDING * epsilon(move) * largest(diagonal)
    margin = (_CLEARLY_NEGATIVE * jnp.abs(model.qp.curvatures) + noise) @ move**2
    return (curvature < -margin) | jnp.any(diagonal < -noise[: diagonal.size])


def _dense_hessian(problem: FlatProblem, x: Array, weights: Array, sizes: Array) -> Matrix:
    smooth, rough = curved_terms(problem, weights)
    parts = [block.hessian(x, part) for block, part in smooth]
    if rough:
        parts.append(_differenced_hessian(problem, gradient_of(rough), x, sizes))
    return sum(parts[1:], parts[0]) if parts else jnp.zeros((x.size, x.size), x.dtype)


def _differenced_hessian(
    problem: FlatProblem, gradient: Callable[[Array], Array], x: Array, sizes: Array
) -> Array:
    """From gradients at points of X, in steps set by `sizes`."""
    lengths = epsilon(x) ** DIFFERENCE_POWER * jnp.where(sizes > 0, sizes, _NOMINAL_SIZE)
    lower, upper = problem.simple.bounds(x)
    lengths = jnp.where(upper - x >= jnp.minimum(lengths, x - lower), lengths, -lengths)

    def column(index: Array) -> tuple[Array, Array]:
        moved = problem.simple.project(x + lengths * (jnp.arange(x.size, dtype=jnp.int32) == index))
        return moved - x, gradient(moved)

    # The last index moves nothing, which gives the gradient at x.
    moves, gradients = lax.map(column, jnp.arange(x.size + 1, dtype=jnp.int32))
    moves, changes = moves[:-1], gradients[:-1] - gradients[-1]
    if problem.simple.is_separable:
        hessian = divide(changes, jnp.diag(moves)[:, None])
    else:  # projection turns the moves, and they may span only a face of X
        scaled = moves / lengths
        inverse = pinv(scaled, epsilon(x) ** ((1 - DIFFERENCE_POWER) / 2))
        hessian = inverse @ (changes * lengths) @ inverse @ scaled / lengths / lengths[:, None]
    return (hessian + hessian.T) / 2
