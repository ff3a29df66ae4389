"""The quadratic model of the augmented Lagrangian at a point, on the face that the point is in.

Its products go through the user's functions, since a formed Hessian rounds a valley's curvature
away. Factorisations only precondition them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import in_any_lane, when
from acgdjax._core.numerics import (
    BATCH_COLUMNS,
    ROUNDING,
    by_precision,
    divide,
    epsilon,
    largest,
    tiny,
    weigh,
)
from acgdjax._derivatives.units import Units
from acgdjax._flat.blocks import QuadraticBlock
from acgdjax._flat.flat_problem import (
    Evaluation,
    FlatProblem,
    curved_terms,
    gradient_of,
    has_hessian,
)
from acgdjax._flat.sets import ProjectedSet, Space
from acgdjax._linalg.dense import add_diagonal, cholesky, inverse_cholesky, solve_factored
from acgdjax._linalg.krylov import Operator

# Up to this many variables the search keeps every direction, and needs no formed Hessian.
FEW_VARIABLES = 128
# It is formed all the same if a product reads this many entries, since it spares most products.
_DEAR_PRODUCT = 2e5
# What a move gains by straining the rows and kinks must be less than the least fall that matters,
# so they are about as stiff as rounding allows (float64, float32).
_COMPLIANCE = (1e-5, 2.5e-3)
# The rows are factorised if they are this few, or within both of the next limits.
_FEW_ROWS, _MOST_ROWS, _MOST_ENTRIES = 16, 256, 2**20
# A bound does not hold its variable if a force of this many tolerances would release it.
_WEAK_FORCE = 10


def compliance(like: Array) -> float:
    """How much active rows and kinks give way, beside the curvature."""
    return by_precision(like, *_COMPLIANCE)


def forms_jacobian(problem: FlatProblem) -> bool:
    """Whether the rows are few enough to be factorised."""
    m, n = problem.num_rows, problem.num_variables
    is_few = m <= _FEW_ROWS or (m <= _MOST_ROWS and m * n <= _MOST_ENTRIES)
    return is_few and problem.structure is None


class QuadraticModel:
    """`work` is the size of the objective and its forces.

    `has_factorized` says whether the solve's last steps factorised a dense Hessian, and so whether
    one more is affordable.

    Attributes:
        force: Minus the gradient, on the face.
        tangential: Gives the part of a force that the domain and the regularizer do not balance.
    """

    def __init__(
        self,
        problem: FlatProblem,
        at: Evaluation,
        multipliers: Array,
        units: Units,
        work: Array,
        has_factorized: Array | bool,
    ) -> None:
        x, multipliers = at.point, jnp.where(units.rows > 0, multipliers, 0)
        self.units, self.work, self._jacobian = units, work, at.jacobian
        weights = problem.weights(multipliers)
        slope = weights[0] * at.gradient + at.jacobian.rmatvec(multipliers)
        if problem.structure is not None:  # whose pattern is inferred
            slope = gradient_of(problem.weighted_blocks(weights[0], multipliers))(x)
        weak = _WEAK_FORCE * problem.tol * jnp.sqrt(work)
        self.tangential = _tangential(problem, x, slope, units.step, weak)
        self.force = self.tangential(-slope - jax.grad(problem.simple.value)(x))
        self._hessian = _hessian(problem, x, multipliers, units.step, work)
        self._ridge = jnp.zeros_like(work) if problem.simple.l2 is None else problem.simple.l2
        lower, upper = problem.simple.bounds(x)
        self._widths, self._terms = upper - lower, curved_terms(problem, weights)[0]

        is_small, self._has_few_rows = x.size <= FEW_VARIABLES, forms_jacobian(problem)
        is_dear = sum(block.cost for block, _ in self._terms) > _DEAR_PRODUCT
        self._is_dense = (is_dear or not is_small) and has_hessian(problem) and has_factorized
        self._point = x
        # Stiff rows that are neither factorised nor remembered would take up all the products.
        is_stiff = is_small or self._has_few_rows or self._is_dense
        self._compliance = jnp.where(is_stiff, compliance(x), jnp.ones_like(work))

    def product(self, direction: Array) -> Array:
        """With the Hessian, for a direction of unit length in the metric of `units`."""
        return self._hessian(direction) + self._springs(direction)

    def most_fall(self, force: Array) -> Array:
        """What a force can gain whatever the curvature: over the domain's width, or on a ridge."""
        over_width = weigh(jnp.abs(force), self._widths)
        return jnp.sum(jnp.minimum(over_width, divide(force**2, 2 * self._ridge, jnp.inf)))

    def preconditioner(self, enabled: Array) -> Operator:
        """A map from a force on the face to about the move that it causes."""
        step, lengths = self.units.step, self.units.variables
        relax = self._relaxation() if self._has_few_rows and self.units.rows.size else None

        def diagonal(force: Array) -> Array:
            return step * (relax(force) if relax else force)

        if self._is_dense is False:
            return diagonal
        is_dense, zeros = self._is_dense & enabled, jnp.zeros(2 * self.force.shape, step.dtype)
        factor = lax.cond(in_any_lane(is_dense), self._factorize, lambda: zeros)

        def dense(force: Array) -> Array:
            return step * self.tangential(solve_factored(factor, lengths * force) / lengths)

        is_dense &= jnp.isfinite(factor[-1, -1])
        return lambda force: when(is_dense, lambda: dense(force), diagonal(force))

    def _springs(self, direction: Array) -> Array:
        strains = self.units.rows * self._jacobian.matvec(direction)
        penalty = self._jacobian.rmatvec(self.units.rows * strains) / self._compliance
        return self._ridge * direction + penalty

    def _relaxation(self) -> Operator:
        """The part of a force that stiff rows do not take up, by Woodbury's identity."""
        step, weights = self.units.step, self.units.rows
        rows = jax.vmap(self.tangential)(weights[:, None] * self._jacobian.dense())
        if len(rows) > rows.shape[1]:  # the same map, by the smaller matrix
            lengths = self.units.variables
            scaled = rows * jnp.atleast_2d(lengths)
            small = inverse_cholesky(add_diagonal(scaled.T @ scaled, self._compliance))[0]
            return lambda force: self._compliance * (small @ (lengths * force)) @ small / lengths
        root = inverse_cholesky(add_diagonal(rows * step @ rows.T, self._compliance))[0]
        return lambda force: force - (root @ (rows @ (step * force))) @ root @ rows

    def _factorize(self) -> Array:
        step, lengths = self.units.step, self.units.variables
        hessians = [block.hessian(self._point, weights) for block, weights in self._terms]

        def column(axis: Array) -> Array:
            move = step * self.tangential(axis / lengths)
            image = sum((hessian @ move for hessian in hessians), self._springs(move))
            return lengths * self.tangential(image)

        matrix = lax.map(
            column, jnp.eye(self.force.size, dtype=step.dtype), batch_size=BATCH_COLUMNS
        )
        shift = ROUNDING * epsilon(step) * largest(jnp.sum(jnp.abs(matrix), axis=1)) + tiny(step)
        return cholesky(matrix, jnp.full_like(self.force, shift))


def _tangential(problem: FlatProblem, x: Array, slope: Array, step: Array, weak: Array) -> Operator:
    """The user's own projection need have no derivative, so it counts as no limit here."""
    sets = [Space(s.size) if isinstance(s, ProjectedSet) else s for s in problem.simple.sets]
    simple = problem.simple.replace(sets=sets, l2=None)
    if simple.is_smooth:
        return lambda force: force
    if problem.simple.l2 is not None:
        slope += problem.simple.l2 * x
    target = x - step * slope + weak * jnp.sqrt(step) * simple.inwards(x)
    derivative = jax.linearize(lambda point: simple.prox(point, step), target)[1]
    return lambda force: derivative(step * force) / step


def _hessian(
    problem: FlatProblem, x: Array, multipliers: Array, step: Array, work: Array
) -> Operator:
    smooth, rough = curved_terms(problem, problem.weights(multipliers))
    # These are given as matrices, and their sum is far cheaper to multiply by.
    matrices = [block.hessian(x, w) for block, w in smooth if isinstance(block, QuadraticBlock)]
    others = [term for term in smooth if not isinstance(term[0], QuadraticBlock)]
    exact, base = jax.linearize(gradient_of(others), x)[1], gradient_of(rough)(x)
    # A valley needs more digits of the curvature than it needs a short difference.
    length = epsilon(x) ** 0.25 * jnp.sqrt(work)

    def product(direction: Array) -> Array:
        image = sum((matrix @ direction for matrix in matrices), exact(direction))
        if not rough:
            return image
        moved = problem.simple.project(x + length * direction)
        return image + divide(gradient_of(rough)(moved) - base, length)

    return product
