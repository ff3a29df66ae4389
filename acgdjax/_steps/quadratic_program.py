"""A quadratic program, stated in moves from a point."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import when
from acgdjax._core.pytree import Record, static
from acgdjax._flat.matrix_rows import MatrixRows
from acgdjax._linalg.dense import add_diagonal
from acgdjax._linalg.rows import Rows
from acgdjax._linalg.saddle import Plan, Saddle
from acgdjax._linalg.sparse import SparseSymmetric
from acgdjax._steps.kink_term import KinkSolve, KinkTerm


class QuadraticProgram(Record):
    """Minimise `d @ hessian @ d / 2 + cost @ d` subject to `both_sides(C @ d) <= room`.

    The constraint matrix C stacks `rows` on the identity, so it has m + n rows.

    Attributes:
        hessian: A matrix or a diagonal.
        room: Shape (2, m + n): the distances to the upper bounds, and those to the lower.
        equality: Where the two bounds are equal.
        softness: A row may be violated by v, at the price `v**2 / (2 * softness)`.
        plan: The factorisation. Sparse matrices have the same methods as dense ones.
        kinks: A further term of the objective.
        matrices: The upper sides whose slacks and duals form semidefinite matrices.
    """

    hessian: Array
    cost: Array
    rows: Rows
    room: Array
    equality: Array
    softness: Array
    plan: Plan = static()
    kinks: KinkTerm | None = static(default=None)
    matrices: MatrixRows = static(default=MatrixRows())

    @property
    def num_rows(self) -> int:
        """m."""
        return self.softness.size - self.cost.size

    @property
    def curvatures(self) -> Array:
        """The Hessian's diagonal."""
        return self.hessian.diagonal() if self.hessian.ndim == 2 else self.hessian

    @property
    def inequalities(self) -> Array:
        """The sides that have a slack, and a dual that cannot be negative."""
        return (self.room < jnp.inf) & ~self.equality

    @property
    def pairs(self) -> Array:
        """Those that the barrier counts: of a matrix, one for each eigenvalue."""
        return self.matrices.off_diagonals(self.inequalities, False)

    @property
    def own_room(self) -> Array:
        """That of each side alone. An entry off a matrix's diagonal has no limit of its own."""
        return self.matrices.off_diagonals(self.room, jnp.inf)

    @property
    def shortfalls(self) -> Array:
        """How far each soft side is from being met, as a number that is at most zero."""
        short = jnp.minimum(self.room, 0)
        if not self.matrices:
            return short
        units, is_soft = jnp.sqrt(self.softness)[None], jnp.any(self.softness > 0)
        return when(
            is_soft, lambda: -self.matrices.positive_parts(-short, -self.room, units), short
        )

    @property
    def equalities(self) -> Array:
        """An equality counts once, as an upper side."""
        return self.equality & jnp.array([[True], [False]])

    def with_matrices(self, sides: Array) -> Array:
        """These sides and all the matrices' entries, of which each step finds the active part."""
        return sides | self.matrices.mask(sides.shape) if self.matrices else sides

    def hessian_times(self, move: Array) -> Array:
        """`hessian @ move`."""
        return self.hessian @ move if self.hessian.ndim == 2 else self.hessian * move

    def matvec(self, move: Array) -> Array:
        """`C @ move`."""
        return jnp.concatenate([self.rows.matvec(move), move])

    def rmatvec(self, duals: Array) -> Array:
        """`duals @ C`."""
        return self.rows.rmatvec(duals[: self.num_rows]) + duals[self.num_rows :]

    def after(self, move: Array) -> "QuadraticProgram":
        """The same program, stated in moves from `move`."""
        cost = self.cost + self.hessian_times(move)
        return self.replace(cost=cost, room=self.room - both_sides(self.matvec(move)))

    def in_units(self, units: Array) -> "QuadraticProgram":
        """The same program with each row of C divided by its unit, which is 1 for the bounds."""
        rows = self.rows.scale(1 / units[: self.num_rows])
        return self.replace(
            rows=rows, room=self.room / units, softness=self.softness / units / units
        )

    def factorize(self, weights: Array, diagonal: Array, shift: Array) -> KinkSolve:
        """Solves `(H + diag(diagonal)) d + C.T y = a` and `C d - y / weights = b` for d and y.

        H includes the kinks. The result is NaN if the matrix is not definite, though its diagonal
        is first raised by the fraction `shift`.
        """
        m, roots = self.num_rows, jnp.sqrt(weights[: self.num_rows])
        saddle = Saddle(with_diagonal(self.hessian, weights[m:] + diagonal), self.rows.scale(roots))
        if self.kinks is None:
            solve_saddle: Any = self.plan.factorize(saddle, shift)
        else:
            solve_saddle = self.kinks.factorize(self.plan, saddle, shift)

        def solve(a: Array, b: Array, offsets: list[Array]) -> tuple[Array, Array, list[Array]]:
            sides = a + weights[m:] * b[m:], roots * b[:m]
            move, pulls, changes = (
                solve_saddle(*sides, offsets) if self.kinks else (*solve_saddle(*sides), [])
            )
            return move, jnp.concatenate([roots * pulls, weights[m:] * (move - b[m:])]), changes

        return solve


def with_diagonal(hessian: Any, added: Array) -> Any:
    """A dense, sparse or diagonal Hessian, plus a diagonal."""
    if isinstance(hessian, SparseSymmetric):
        return hessian.add_diagonal(added)
    return add_diagonal(hessian, added) if hessian.ndim == 2 else hessian + added


def both_sides(values: Array) -> Array:
    """The values as an upper bound sees them, and as a lower bound does."""
    return jnp.array([[1], [-1]], values.dtype) * values


def net(duals: Array) -> Array:
    """One signed multiplier for the two sides of each constraint."""
    return duals[0] - duals[1]
