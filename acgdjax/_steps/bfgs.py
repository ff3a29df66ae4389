"""The limited-memory BFGS matrix B, in the compact form of Byrd, Nocedal and Schnabel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import count
from acgdjax._core.pytree import Record
from acgdjax._linalg.dense import add_diagonal, solve_once
from acgdjax._linalg.krylov import Operator


class Pairs(Record):
    """The last few moves s and changes y of the gradient, scaled so that `s @ y` is 1.

    Attributes:
        moves: Each s, in a ring of slots.
        changes: Each y.
        products: `moves @ changes.T`.
        added: The number of pairs so far. Slots that none has reached are ignored.
    """

    moves: Array
    changes: Array
    products: Array
    added: Array

    @classmethod
    def empty(cls, slots: int, x: Array) -> "Pairs":
        """With room for this many."""
        zeros = jnp.zeros((slots, x.size), x.dtype)
        return cls(zeros, zeros, jnp.zeros((slots, slots), x.dtype), count(0))

    def add(self, move: Array, change: Array, enabled: Array) -> "Pairs":
        """Put a pair in place of the oldest. Only its slot is written, so nothing is copied."""
        slot = self.added % len(self.moves)
        # A disabled pair is zero, and so empties the slot that the next pair will fill.
        move, change = jnp.where(enabled, move, 0), jnp.where(enabled, change, 0)
        moves, changes = self.moves.at[slot].set(move), self.changes.at[slot].set(change)
        products = self.products.at[slot].set(changes @ move).at[:, slot].set(moves @ change)
        return Pairs(moves, changes, products, self.added + count(enabled))

    def inverse(self, diagonal: Array) -> Operator:
        """The inverse of the B that starts from `diagonal`: the two-loop recursion, by matrices."""
        used, is_newer = self._order()
        upper = add_diagonal(jnp.where(is_newer.T, self.products, 0), jnp.ones_like(diagonal[0]))
        mix = _invert(upper, used)

        def apply(forces: Array) -> Array:
            first = _dots(forces, self.moves) @ mix.T
            moved = _scale(forces - first @ self.changes, 1 / diagonal)
            return moved + (first - _dots(moved, self.changes)) @ mix @ self.moves

        return apply

    def compact(self, diagonal: Array) -> "Compact":
        """The B that starts from `diagonal`."""
        used, is_newer = self._order()
        scaled, lower = _scale(self.moves, diagonal), jnp.where(is_newer, self.products, 0)
        identity = jnp.eye(len(lower), dtype=lower.dtype)
        middle = jnp.block([[_dots(scaled, self.moves), lower], [lower.T, -identity]])
        used = jnp.concatenate([used, used])
        return Compact(jnp.concatenate([scaled, self.changes]), middle, _invert(middle, used), used)

    def _order(self) -> tuple[Array, Array]:
        """Which slots are in use, and for each two of those whether the first is the newer."""
        slots = len(self.moves)
        ages = (self.added - 1 - jnp.arange(slots, dtype=jnp.int32)) % slots
        used = (ages < self.added) & (jnp.diag(self.products) > 0)
        return used, used[:, None] & used[None] & (ages[:, None] < ages[None])


class Compact(NamedTuple):
    """`B = diagonal - basis.T @ inverse @ basis`, where `inverse` is that of `middle`."""

    basis: Array
    middle: Array
    inverse: Array
    used: Array

    def inverse_on_face(self, face: Operator) -> Operator:
        """Woodbury's formula, given the inverse of the diagonal on a face of the domain."""
        images = jax.vmap(face)(self.basis)
        mix = _invert(self.middle - _dots(images, self.basis), self.used)

        def apply(forces: Array) -> Array:
            moved = face(forces) if forces.ndim == 1 else jax.vmap(face)(forces)
            return moved + _dots(forces, images) @ mix @ images

        return apply


def _invert(matrix: Array, used: Array) -> Array:
    """Of the used rows and columns, with zeros in the others."""
    identity, both = jnp.eye(len(matrix), dtype=matrix.dtype), used[:, None] & used[None]
    return jnp.where(both, solve_once(jnp.where(both, matrix, identity), identity), 0)


def _dots(vectors: Array, rows: Array) -> Array:
    # `vectors @ rows.T` would copy the long rows first.
    return jnp.tensordot(vectors, rows, (1, 1)) if vectors.ndim > 1 else rows @ vectors


def _scale(vectors: Array, factors: Array) -> Array:
    return vectors * jnp.broadcast_to(factors, vectors.shape)
