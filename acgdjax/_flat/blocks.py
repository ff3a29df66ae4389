"""Vector-valued smooth functions of the flat variables: the objective and blocks of rows."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import when
from acgdjax._core.numerics import BATCH_ENTRIES, epsilon, probe, tiny
from acgdjax._core.products import contract
from acgdjax._core.pytree import Record, static
from acgdjax._jaxpr.reading import read
from acgdjax._jaxpr.rowwise.passes import rowwise_jacobian
from acgdjax._jaxpr.staging import Staged
from acgdjax._linalg.jacobians import DenseJacobian, ImplicitJacobian, Jacobian

_SMALL_QUADRATIC = 100_000
_FEW_ROWS = 4


class Block(Record):
    """A function c from n variables to `size` values.

    `values` and `pull_back` can be differentiated with respect to x and to the block's leaves.
    `linearize` and `hessian` are the solvers' fast paths.
    """

    size: int = static()

    @property
    def is_linear(self) -> bool:
        """Whether c is declared affine."""
        return False

    @property
    def degree(self) -> float:
        """A bound on the degree of c, which is infinite unless c is known to be a polynomial."""
        return math.inf

    @property
    def has_hessian(self) -> bool:
        """Whether `hessian` and forward derivatives of `pull_back` are available."""
        return True

    @property
    def cost(self) -> int:
        """Roughly how many entries one evaluation reads."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

    def without_shortcuts(self) -> "Block":
        """The same function, with a `linearize` that can be differentiated in the leaves."""
        return self

    def as_written(self) -> "Block":
        """The function without the package's rewriting, to be evaluated only."""
        return self

    def values(self, x: Array) -> Array:
        """c(x)."""
        raise NotImplementedError

    def pull_back(self, x: Array, weights: Array) -> Array:
        """The gradient of `weights @ c(x)`."""
        return jax.vjp(self.values, x)[1](weights)[0]

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        """c(x) and its Jacobian."""
        raise NotImplementedError

    def hessian(self, x: Array, weights: Array) -> Array:
        """The Hessian of `weights @ c(x)`."""
        raise NotImplementedError


class MatrixBlock(Block):
    """`A @ x`."""

    matrix: Jacobian

    @property
    def is_linear(self) -> bool:
        return True

    @property
    def degree(self) -> float:
        return 1

    def values(self, x: Array) -> Array:
        return self.matrix.matvec(x)

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        return self.values(x), self.matrix


class QuadraticBlock(Block):
    """`x @ P @ x / 2 + q @ x + r`. `lopsided` says whether P is not symmetric, unless it is
    known to be."""

    P: Array
    q: Array
    r: Array
    lopsided: Array | None

    @classmethod
    def of(cls, P: Array, q: Array, r: Array) -> "QuadraticBlock":
        """Symmetrise a small P. A copy of a large one would cost as much as the whole solve."""
        if P.size <= _SMALL_QUADRATIC:
            return cls(len(P), (P + P.mT) / 2, q, r, None)
        return cls(len(P), P, q, r, _is_lopsided(lax.stop_gradient(P)))

    @property
    def degree(self) -> float:
        return 2

    def without_shortcuts(self) -> Block:
        # A symmetric P allows a shorter formula, whose derivative in P would be wrong.
        return self if self.lopsided is None else self.replace(lopsided=jnp.array(True))

    def values(self, x: Array) -> Array:
        return (_times(self.P, x) / 2 + self.q) @ x + self.r

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        products = _times(self.P, x)
        if self.lopsided is not None:
            products = when(
                self.lopsided, lambda: (products + _transposed_times(self.P, x)) / 2, products
            )
        return (products / 2 + self.q) @ x + self.r, DenseJacobian(products + self.q)

    def hessian(self, x: Array, weights: Array) -> Array:
        total = _combine(self.P, weights)
        return total if self.lopsided is None else (total + total.T) / 2


def _is_lopsided(P: Array) -> Array:
    """Judged from one random combination of the matrices, each in the units of its diagonal."""
    heights = jnp.max(jnp.abs(jnp.diagonal(P, axis1=1, axis2=2)), axis=1)
    weights = jnp.abs(probe(heights, 0)) / jnp.maximum(heights, tiny(P))
    total = _combine(P, weights)
    roots = jnp.sqrt(jnp.abs(jnp.diag(total)))
    return ~jnp.all(jnp.abs(total - total.T) <= 10 * epsilon(P) * jnp.outer(roots, roots))


def _combine(stack: Array, weights: Array) -> Array:
    return (weights @ stack.reshape(len(stack), -1)).reshape(stack.shape[1:])


def _times(stack: Array, x: Array) -> Array:
    return (stack.reshape(-1, x.size) @ x).reshape(stack.shape[:2])


def _transposed_times(stack: Array, x: Array) -> Array:
    return jnp.einsum("mi,mij->mj", jnp.broadcast_to(x, stack.shape[:2]), stack)


class FactoredBlock(Block):
    """`norm(B @ x)**2 / 2 + q @ x + r`."""

    B: Array
    q: Array
    r: Array

    @property
    def degree(self) -> float:
        return 2

    def values(self, x: Array) -> Array:
        return jnp.sum(_times(self.B, x) ** 2, axis=1) / 2 + self.q @ x + self.r

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        images = _times(self.B, x)
        matrix = contract(images, self.B, summed=([1], [1]), batch=([0], [0])) + self.q
        # The new matrix is in cache, and q is not.
        return matrix @ x - jnp.sum(images**2, axis=1) / 2 + self.r, DenseJacobian(matrix)

    def hessian(self, x: Array, weights: Array) -> Array:
        weighted = (weights[:, None, None] * self.B).reshape(-1, x.size)
        return weighted.T @ self.B.reshape(-1, x.size)


class FunctionBlock(Block):
    """A traced function, differentiated automatically.

    `rowwise`, when given, returns the values and the Jacobian more cheaply than `jacrev` would.
    `written` is the function as the user wrote it, if `function` is a simpler form of it.
    """

    function: Staged
    rowwise: Staged | None = None
    written: Staged | None = None
    affine: bool = static(default=False)
    forward_mode: bool = static(default=True)
    is_confined: bool = static(default=False)  # whether `within_cones` has rewritten it

    @property
    def is_linear(self) -> bool:
        return self.affine

    @property
    def degree(self) -> float:
        return read(self.function).degree

    @property
    def has_hessian(self) -> bool:
        return self.forward_mode

    @property
    def cost(self) -> int:
        return self.function.cost

    def as_written(self) -> Block:
        return self if self.written is None else self.replace(function=self.written)

    def values(self, x: Array) -> Array:
        return self.function(x)

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        if matrix_free:
            return self._linearize_implicitly(x)
        if self.rowwise is not None:
            values, matrix = self.rowwise(x)
        elif (shortcut := self._linearize_in_one_pass(x)) is not None:
            values, matrix = shortcut
        elif self.size > x.size and self.forward_mode:
            values, forward = jax.linearize(self.function, x)
            matrix = self._apply_to_basis(forward, x).T
        else:
            values, backward = jax.vjp(self.function, x)
            matrix = self._apply_to_basis(lambda weights: backward(weights)[0], values)
        return values, DenseJacobian(matrix)

    def hessian(self, x: Array, weights: Array) -> Array:
        _, product = jax.linearize(lambda point: self.pull_back(point, weights), x)
        # That spares the products with an identity matrix, which are often half of the work.
        matrix = rowwise_jacobian(product, x, BATCH_ENTRIES)
        return self._apply_to_basis(product, x) if matrix is None else matrix

    def _linearize_in_one_pass(self, x: Array) -> tuple[Array, Array] | None:
        """Unless that would take larger arrays than a pass for each row or variable does."""
        if self.size < _FEW_ROWS or self.function.uses("while"):  # which has no reverse mode
            return None
        usual = min(self.size, x.size) * self.function.largest_intermediate
        values, backward = jax.vjp(self.function, x)
        limit = max(min(usual, BATCH_ENTRIES), self.size * x.size)
        matrix = rowwise_jacobian(lambda weights: backward(weights)[0], values, limit)
        return None if matrix is None else (values, matrix)

    def _linearize_implicitly(self, x: Array) -> tuple[Array, Jacobian]:
        if self.forward_mode:
            values, forward = jax.linearize(self.function, x)
            backward = jax.linear_transpose(forward, x)
        else:
            values, backward = jax.vjp(self.function, x)

            def forward(direction: Array) -> Array:
                return jax.vjp(backward, values)[1]((direction,))[0]

        return values, ImplicitJacobian(forward, lambda weights: backward(weights)[0], x)

    def _apply_to_basis(self, product: Callable[[Array], Array], like: Array) -> Array:
        """Stack the images of the unit vectors, in batches of bounded memory."""
        if like.size == 1:
            return product(jnp.ones_like(like))[None]
        basis = jnp.eye(like.size, dtype=like.dtype)
        batches = -(-like.size * self.function.largest_intermediate // BATCH_ENTRIES)
        if batches <= 1:
            return jax.vmap(product)(basis)
        # Padding to whole batches spares `lax.map` a second copy of the function.
        batch = -(-like.size // batches)
        padded = jnp.pad(basis, ((0, -like.size % batch), (0, 0)))
        return lax.map(product, padded, batch_size=batch)[: like.size]


class OracleBlock(Block):
    """A function that returns its values and its Jacobian."""

    function: Staged
    host: bool = static()

    @property
    def has_hessian(self) -> bool:
        return False

    @property
    def cost(self) -> int:
        return self.function.cost

    def values(self, x: Array) -> Array:
        return self.function(x)[0]

    def pull_back(self, x: Array, weights: Array) -> Array:
        return self.linearize(x, False)[1].rmatvec(weights)

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        values, matrix = self.function(x)
        # The differences of an absent row are NaN.
        return values, DenseJacobian(jnp.where(jnp.isinf(values)[:, None], 0, matrix))
