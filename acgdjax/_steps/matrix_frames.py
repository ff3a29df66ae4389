"""The bases in which a semidefinite cone's part of the Newton system is diagonal.

A matrix's slack S and dual Z obey `dS + W @ dZ @ W = wanted`, where W is Nesterov and Todd's
scaling: `W @ Z @ W = S`. In the eigenvectors of W each entry is a row like any other, whose slack
over its dual is the product of two eigenvalues.

An active-set step is Newton's method on `Z = positive_part(Z - room)`. In the eigenvectors of that
argument, an entry between two active directions is held, and one between two slack ones is free.
One between both is a spring, which stands for the curvature of the cone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import ROUNDING, epsilon, tiny
from acgdjax._flat.matrix_rows import MatrixRows
from acgdjax._linalg import spectral
from acgdjax._linalg.rows import Rows
from acgdjax._linalg.spectral import congruent, diagonal, from_diagonal, outer, pair_sums
from acgdjax._steps.quadratic_program import QuadraticProgram


class Frame(NamedTuple):
    """That of a stack of matrices.

    Attributes:
        axes: The orthogonal basis.
        ratios: How far each entry's slack falls as its dual rises.
        root: R, with `R @ R.T = inverse(W)`.
        inverse_root: The transpose of its inverse.
        centre: The diagonal matrix that S and Z both become in those two bases.
        is_interior: Whether the step is. Otherwise the last three mean nothing.
        duals: Z.
    """

    axes: Array
    ratios: Array
    root: Array
    inverse_root: Array
    centre: Array
    is_interior: Array
    duals: Array

    @classmethod
    def of(
        cls, slacks: Array, duals: Array, room: Array, work: Array, is_interior: Array
    ) -> "Frame":
        """From matrices whose sizes are 1, but for the duals', which is `work`."""
        eps = epsilon(room)
        lower = spectral.lower_factor(duals + from_diagonal(ROUNDING * eps * diagonal(duals)))
        squares, vectors = spectral.eigh(congruent(slacks, lower))
        centre = jnp.sqrt(jnp.maximum(squares, eps * squares[:, -1:]))
        root = lower @ vectors / jnp.sqrt(centre)[:, None]

        # After a shift the singular vectors are eigenvectors, so one call serves both steps.
        argument = duals / work - room
        shift = 2 * jnp.linalg.norm(argument, axis=(1, 2))[:, None] + tiny(room)
        shifted = argument + from_diagonal(jnp.broadcast_to(shift, centre.shape))
        axes, values, right = spectral.svd(jnp.where(is_interior, root, shifted))
        shares = jnp.maximum(spectral.ramp_slopes(values - shift), eps**2)
        ratios = jnp.where(is_interior, outer(values**-2), (1 / shares - 1) / work)
        inverse_root = (axes / values[:, None]) @ right
        return cls(axes, ratios, root, inverse_root, centre, is_interior, duals)

    def wanted(self, products: Array) -> Array:
        """The right side that changes the product of the scaled S and Z by `products`."""
        change = congruent(2 * products / pair_sums(self.centre), self.inverse_root.mT @ self.axes)
        return jnp.where(self.is_interior, change, -self.ratios * congruent(self.duals, self.axes))

    def scaled(self, d_slacks: Array, d_duals: Array) -> tuple[Array, Array]:
        """A move, in the bases of `centre`."""
        return congruent(d_slacks, self.root), congruent(d_duals, self.inverse_root)


class Frames(NamedTuple):
    """Those of a program. Each method replaces the matrices' entries of its first argument."""

    matrices: MatrixRows = MatrixRows()
    frames: tuple[Frame, ...] = ()

    @classmethod
    def at(
        cls, qp: QuadraticProgram, slacks: Array, duals: Array, paired: Array, work: Array
    ) -> "Frames":
        """The program and the point are in units that give each row a size of 1."""
        if not (matrices := qp.matrices):
            return cls()
        is_interior = paired[0, matrices.stacks[0].starts[0]]
        room = qp.room + qp.softness[None] * duals
        stacks = zip(*(matrices.take(each[0]) for each in (slacks, duals, room)), strict=True)
        return cls(matrices, tuple(Frame.of(S, Z, R, work, is_interior) for S, Z, R in stacks))

    def into(self, sides: Array) -> Array:
        """In the axes."""
        return self._map(lambda frame, each: congruent(each, frame.axes), sides, sides)

    def back(self, sides: Array) -> Array:
        """From the axes."""
        return self._map(lambda frame, each: congruent(each, frame.axes.mT), sides, sides)

    def turn(self, rows: Rows) -> Rows:
        """The Jacobian in the axes."""
        if not self.frames:
            return rows
        turned = [
            jnp.einsum("sia,sjb,sijn->sabn", frame.axes, frame.axes, each)
            for frame, each in zip(self.frames, self.matrices.take(rows.matrix), strict=True)
        ]
        return Rows(self.matrices.put(rows.matrix, turned), None)

    def ratios(self, ratios: Array) -> Array:
        """Of the slacks to the duals, in the axes."""
        if not self.frames:
            return ratios
        own = [frame.ratios for frame in self.frames]
        return self.matrices.put(ratios.ravel(), own, are_entries=True).reshape(ratios.shape)

    def wanted(self, wanted: Array, products: Array) -> Array:
        """The change in the slacks at fixed duals, in the axes."""
        return self._map(Frame.wanted, wanted, products)

    def products(self, products: Array) -> Array:
        """Of the slacks and the duals."""
        return self._map(
            lambda frame: jnp.where(frame.is_interior, from_diagonal(frame.centre**2), 0), products
        )

    def cross(self, d_slacks: Array, d_duals: Array) -> Array:
        """The second-order term of those, along a move."""

        def product(frame: Frame, *move: Array) -> Array:
            both = spectral.symmetric_part(jnp.matmul(*frame.scaled(*move)))
            return jnp.where(frame.is_interior, both, 0)

        return self._map(product, d_slacks * d_duals, d_slacks, d_duals)

    def rates(self, rates: Array, d_slacks: Array, d_duals: Array, is_predictor: bool) -> Array:
        """How fast the slacks or the duals fall along a move, beside their own size."""

        def fastest(frame: Frame, *move: Array) -> Array:
            first, second = (each * outer(frame.centre**-0.5) for each in frame.scaled(*move))
            values = spectral.eigh(first)[0]
            # A predictor's two parts sum to minus the identity.
            others = -1 - values if is_predictor else spectral.eigh(second)[0]
            return from_diagonal(-jnp.minimum(values, others))

        return self._map(fastest, rates, d_slacks, d_duals)

    def _map(self, function: Callable[..., Array], sides: Array, *inputs: Array) -> Array:
        if not self.frames:
            return sides
        stacks = zip(self.frames, *(self.matrices.take(each[0]) for each in inputs), strict=True)
        results = [function(*each) for each in stacks]
        return self.matrices.put(sides.ravel(), results).reshape(sides.shape)
