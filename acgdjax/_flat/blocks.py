"""Vector-valued smooth functions of the flat variables: the objective and blocks of rows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._flat.jacobians import DenseJacobian, ImplicitJacobian, Jacobian
from acgdjax._pytree import Record, static
from acgdjax._staging import Staged

# The most entries that a batch of derivatives may hold in one intermediate array.
_BATCH_ENTRIES = 2**24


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
    def has_hessian(self) -> bool:
        """Whether `hessian` and forward derivatives of `pull_back` are available."""
        return True

    @property
    def cost(self) -> int:
        """Roughly how many entries one evaluation reads."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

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

    def values(self, x: Array) -> Array:
        return self.matrix.matvec(x)

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        return self.values(x), self.matrix


class QuadraticBlock(Block):
    """`x @ P @ x / 2 + q @ x + r`, with symmetric P."""

    P: Array
    q: Array
    r: Array

    def values(self, x: Array) -> Array:
        return self.linearize(x, False)[0]

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        bent = (self.P.reshape(-1, x.size) @ x).reshape(self.q.shape)
        return (bent / 2 + self.q) @ x + self.r, DenseJacobian(bent + self.q)

    def hessian(self, x: Array, weights: Array) -> Array:
        return (weights @ self.P.reshape(self.size, -1)).reshape(x.size, x.size)


class FactoredBlock(Block):
    """`norm(B @ x)**2 / 2 + q @ x + r`."""

    B: Array
    q: Array
    r: Array

    def values(self, x: Array) -> Array:
        return self.linearize(x, False)[0]

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        images = (self.B.reshape(-1, x.size) @ x).reshape(self.B.shape[:2])
        values = jnp.sum(images**2, axis=1) / 2 + self.q @ x + self.r
        return values, DenseJacobian(jnp.einsum("mk,mkn->mn", images, self.B) + self.q)

    def hessian(self, x: Array, weights: Array) -> Array:
        weighted = (weights[:, None, None] * self.B).reshape(-1, x.size)
        return weighted.T @ self.B.reshape(-1, x.size)


class FunctionBlock(Block):
    """A traced function, differentiated automatically.

    `rowwise`, when given, returns the values and the Jacobian more cheaply than `jacrev` would.
    """

    function: Staged
    rowwise: Staged | None = None
    affine: bool = static(default=False)
    forward_mode: bool = static(default=True)

    @property
    def is_linear(self) -> bool:
        return self.affine

    @property
    def has_hessian(self) -> bool:
        return self.forward_mode

    @property
    def cost(self) -> int:
        return self.function.cost

    def values(self, x: Array) -> Array:
        return self.function(x)

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        if matrix_free:
            return self._linearize_implicitly(x)
        if self.rowwise is not None:
            values, matrix = self.rowwise(x)
        elif self.size > x.size and self.forward_mode:
            values, forward = jax.linearize(self.function, x)
            matrix = self._apply_to_basis(forward, x).T
        else:
            values, backward = jax.vjp(self.function, x)
            matrix = self._apply_to_basis(lambda weights: backward(weights)[0], values)
        return values, DenseJacobian(matrix)

    def hessian(self, x: Array, weights: Array) -> Array:
        _, product = jax.linearize(lambda point: self.pull_back(point, weights), x)
        return self._apply_to_basis(product, x)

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
        batches = -(-like.size * self.function.largest_intermediate // _BATCH_ENTRIES)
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
        return weights @ self.function(x)[1]

    def linearize(self, x: Array, matrix_free: bool) -> tuple[Array, Jacobian]:
        values, matrix = self.function(x)
        return values, DenseJacobian(matrix)
