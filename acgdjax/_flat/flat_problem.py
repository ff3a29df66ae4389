"""The flat problem."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import cut, join, weigh
from acgdjax._core.pytree import Record, static
from acgdjax._flat.blocks import Block, MatrixBlock
from acgdjax._flat.layout import Layout
from acgdjax._flat.matrix_rows import MatrixRows
from acgdjax._flat.proximal import SimplePart
from acgdjax._jaxpr.staging import stage
from acgdjax._linalg.jacobians import Jacobian, StackedJacobian

if TYPE_CHECKING:
    from acgdjax._flat.structure import Structure

Terms = list[tuple[Block, Array]]


class Evaluation(Record):
    """The result of one oracle call.

    Attributes:
        point: Where it was made, shape (n,).
        value: f, without the regularizer.
        gradient: The gradient of f, shape (n,).
        rows: The constraint functions c, shape (m,).
        jacobian: Their Jacobian, with methods `matvec`, `rmatvec` and `dense`.
    """

    point: Array
    value: Array
    gradient: Array
    rows: Array
    jacobian: Jacobian


class FlatProblem(Record):
    """Minimise f(x) + u(x) over vectors x in X, subject to `lower <= c(x) <= upper`.

    This is the problem that `minimize` hands to a solver. A row g(x) <= 0 has `lower = -inf` and
    `upper = 0`. A multiplier is positive at `upper` and negative at `lower`.

    Attributes:
        lower: Bounds on the rows, shape (m,).
        upper: Bounds on the rows, shape (m,).
        tol: The tolerance of the solve; zero when nothing should stop it early.
        multipliers0: The warm start, or zeros, shape (m,).
        is_local: Whether a local minimum is wanted, of functions that need not be convex.
    """

    objective: Block
    blocks: list[Block]
    lower: Array
    upper: Array
    simple: SimplePart
    tol: Array
    multipliers0: Array
    layout: Layout = static()
    row_layout: Layout = static()
    varying: frozenset[str] = static(default=frozenset())  # axes of the user's `shard_map`
    structure: "Structure | None" = static(default=None)  # only for the default solver
    slopes: dict[int, Array] | None = None  # with it, the entries of each linear block's Jacobian
    absent: Array | None = None  # the rows that `without_absent_rows` has freed
    # An elastic problem minimises weight * (f + u) + sum(excess**2 / (2 * softness)) over the rows
    # whose softness is positive, and meets the others.
    weight: Array | None = None
    softness: Array | None = None
    is_local: bool = static(default=False)
    matrices: MatrixRows = static(default=MatrixRows())  # only for the default solver

    @property
    def num_variables(self) -> int:
        """n."""
        return self.layout.size

    @property
    def num_rows(self) -> int:
        """m."""
        return self.row_layout.size

    def evaluate(self, x: Array, matrix_free: bool = False) -> Evaluation:
        """Call the oracle: f, its gradient, the rows and their Jacobian."""
        value, gradient = self.objective.linearize(x, False)
        if self.structure is not None:
            slopes = [self.sparse_slopes(index, x) for index in range(len(self.blocks))]
            sparse = self.structure.jacobian(slopes, x)
            return Evaluation(x, value[0], gradient.dense()[0], self.rows(x), sparse)
        parts = [block.linearize(x, matrix_free) for block in self.blocks]
        heights = tuple(block.size for block in self.blocks)
        # A block of the wrong height would shift the rows of the next against their bounds.
        for (values, _), height in zip(parts, heights, strict=True):
            chex.assert_shape(values, (height,))
        jacobian = StackedJacobian([part[1] for part in parts], heights, x.size, x.dtype)
        rows = self.joined([part[0] for part in parts])
        return Evaluation(x, value[0], gradient.dense()[0], rows, jacobian)

    def sparse_slopes(self, index: int, x: Array) -> Array:
        """The entries of one block's Jacobian, in the order of the structure."""
        assert self.structure is not None
        if self.slopes and index in self.slopes:
            return self.slopes[index]
        return self.structure.slopes(index, self.blocks[index], x)

    def with_rows(self, block: Block, lower: float) -> "FlatProblem":
        """With one more block, whose rows lie between `lower` and zero."""
        more, shapes = (0, block.size), ((self.num_rows + block.size,),)
        return self.replace(
            blocks=[*self.blocks, block],
            lower=jnp.pad(self.lower, more, constant_values=lower),
            upper=jnp.pad(self.upper, more),
            multipliers0=jnp.pad(self.multipliers0, more),
            absent=None if self.absent is None else jnp.pad(self.absent, more),
            row_layout=Layout(jax.tree.structure(0), shapes, self.layout.dtype),
        )

    def value(self, x: Array) -> Array:
        """f(x) + u(x)."""
        return self.objective.values(x)[0] + self.simple.value(x)

    def rows(self, x: Array) -> Array:
        """c(x)."""
        return self.joined([block.values(x) for block in self.blocks])

    def joined(self, parts: list[Array]) -> Array:
        """The blocks' values as one vector. An absent row is 0, or NaN if it turns finite."""
        rows = join(parts, self.layout.dtype)
        if self.absent is None:
            return rows
        return jnp.where(self.absent & jnp.isfinite(rows), jnp.nan, jnp.where(self.absent, 0, rows))

    def prox(self, point: Array, step: Array | float) -> Array:
        """The minimiser over X of `step * u(y) + norm(y - point)**2 / 2`."""
        return self.simple.prox(point, jnp.asarray(step, point.dtype))

    def excess(self, rows: Array, units: Array | None = None) -> Array:
        """How far each row is above `upper` (positive) or below `lower` (negative).

        Of a matrix it is the part outside the cone, which depends on the `units` of its rows.
        """
        excess = rows - jnp.clip(rows, self.lower, self.upper)
        return self.matrices.positive_parts(excess, rows, units)

    def priced(self, rows: Array, multipliers: Array) -> Array:
        """Each row's term in the Lagrangian: its multiplier times its distance past its bound."""
        is_upper = multipliers > 0
        is_upper = is_upper | self.matrices.mask(rows.shape) if self.matrices else is_upper
        terms = weigh(multipliers, rows - jnp.where(is_upper, self.upper, self.lower))
        return self.matrices.totals(terms)

    def admissible(self, multipliers: Array) -> Array:
        """Zero the multipliers that press on an infinite bound."""
        bound = jnp.where(multipliers > 0, self.upper, self.lower)
        kept = jnp.where(jnp.isfinite(bound) & jnp.isfinite(multipliers), multipliers, 0)
        if not self.matrices:
            return kept
        finite = jnp.where(jnp.isfinite(multipliers), multipliers, 0)
        return self.matrices.positive_parts(kept, finite, self.matrices.units(jnp.abs(finite)))

    def weights(self, multipliers: Array) -> Array:
        """Those of f and of each row in the Lagrangian."""
        weight = jnp.ones_like(self.tol) if self.weight is None else self.weight
        return jnp.concatenate([weight[None], multipliers])

    def weighted_blocks(self, weight: Array, multipliers: Array) -> list[tuple[Block, Array]]:
        """The objective and each block of rows, with their weights in the Lagrangian."""
        parts = cut(multipliers, [block.size for block in self.blocks])
        return [(self.objective, weight[None]), *zip(self.blocks, parts, strict=True)]

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        """The gradient of `f + multipliers @ c`, without forming the Jacobian. Differentiable."""
        return gradient_of(self.weighted_blocks(jnp.ones((), x.dtype), multipliers))(x)


def with_constant_slopes(problem: FlatProblem, x: Array) -> FlatProblem:
    """Find the sparse Jacobians of the linear blocks once, at `x`, and not in every step."""
    if (structure := problem.structure) is None:
        return problem
    linear = {i: b for i, b in enumerate(problem.blocks) if b.is_linear or b.degree <= 1}
    slopes = {i: structure.slopes(i, b, x) for i, b in linear.items()}
    # Under a user's `jit` they may be constants, on which XLA would work slowly as it compiles.
    slopes = lax.optimization_barrier(slopes)
    blocks = [
        b.replace(matrix=structure.matrix(i, slopes[i])) if isinstance(b, MatrixBlock) else b
        for i, b in enumerate(problem.blocks)
    ]
    return problem.replace(blocks=blocks, slopes=slopes)


def without_absent_rows(problem: FlatProblem, x: Array) -> FlatProblem:
    """Free the rows that are infinitely slack at x, as `x - limit` is where the limit is infinite.

    A convex function that is -inf at one point is so everywhere.
    """
    if problem.absent is not None or all(isinstance(b, MatrixBlock) for b in problem.blocks):
        return problem
    rows = lax.stop_gradient(problem).rows(lax.stop_gradient(x))
    absent = jnp.isinf(rows) & (rows == jnp.where(rows > 0, problem.upper, problem.lower))
    return problem.replace(
        lower=jnp.where(absent, -jnp.inf, problem.lower),
        upper=jnp.where(absent, jnp.inf, problem.upper),
        multipliers0=jnp.where(absent, 0, problem.multipliers0),
        absent=absent,
    )


def with_only(problem: FlatProblem, kept: Array) -> FlatProblem:
    """Free the other rows. A matrix has no limits to lift, so the identity takes its place."""
    if matrices := problem.matrices:
        sizes, whole = [block.size for block in problem.blocks], matrices.whole(kept.size)
        is_diagonal = matrices.mask(kept.shape) & ~matrices.mask(kept.shape, off_diagonal=True)

        def replaced(block: Any, own: Array, on_diagonal: Any) -> Block:
            slack = -on_diagonal.astype(problem.layout.dtype)
            rows = stage(lambda x: jnp.where(own, block.values(x), slack), problem.layout.vector)
            return block.replace(function=rows)

        each = zip(
            problem.blocks, *(cut(a, sizes) for a in (whole, kept, is_diagonal)), strict=True
        )
        blocks = [replaced(block, *masks) if mask.any() else block for block, mask, *masks in each]
        problem, kept = problem.replace(blocks=blocks), kept | whole
    return problem.replace(
        lower=jnp.where(kept, problem.lower, -jnp.inf),
        upper=jnp.where(kept, problem.upper, jnp.inf),
    )


def as_written(problem: FlatProblem) -> FlatProblem:
    """The problem with the user's own functions, to be evaluated only."""
    blocks = [block.as_written() for block in problem.blocks]
    return problem.replace(objective=problem.objective.as_written(), blocks=blocks)


def curved_terms(problem: FlatProblem, weights: Array) -> tuple[Terms, Terms]:
    """The Lagrangian's terms that have second derivatives, and those that must be differenced."""
    terms = problem.weighted_blocks(weights[0], weights[1:])
    terms = [(block, part) for block, part in terms if not block.is_linear and block.degree > 1]
    return [t for t in terms if t[0].has_hessian], [t for t in terms if not t[0].has_hessian]


def gradient_of(terms: Terms) -> Callable[[Array], Array]:
    """The gradient of a weighted sum of blocks."""
    return lambda x: sum((block.pull_back(x, w) for block, w in terms), jnp.zeros_like(x))


def has_linear_rows(problem: FlatProblem) -> bool:
    """Whether every row is declared affine, or plainly is."""
    return all(block.is_linear or block.degree <= 1 for block in problem.blocks)


def is_quadratic(problem: FlatProblem, rows: int = 2) -> bool:
    """Whether f is plainly quadratic, and no row's degree is above `rows`."""
    return problem.objective.degree <= 2 and all(block.degree <= rows for block in problem.blocks)


def has_matrices(problem: FlatProblem) -> bool:
    """Whether a constraint or the domain is a cone of matrices."""
    return bool(problem.matrices) or problem.simple.has_cones


def has_hessian(problem: FlatProblem) -> bool:
    """Whether autodiff gives the second derivatives of f and of every curved row."""
    blocks = [problem.objective, *problem.blocks]
    return all(block.is_linear or block.has_hessian for block in blocks)
