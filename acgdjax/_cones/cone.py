"""What the interior-point method needs to know of a kind of kink.

A kink is a support function: the largest `pair(p, u)` over a set of slopes p. Its epigraph is a
cone, and p is that cone's dual variable, scaled by the kink's weight in the Lagrangian. The
epigraph's variable is minimised out, which leaves a smooth function of u with a width.

An array of arguments u, or of slopes, has one kink on each leading row, and widths are a vector.
Several `moves` of u lie side by side on a last axis, so that sums over a kink's entries vectorise.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_FEW_ENTRIES = 8


class ConeHessian(NamedTuple):
    """The matrix D of each kink, by which a move du changes the slope.

    `du @ D @ du` is the least `sum(weights * (du - axis * level)**2) + floor * level**2`. A cone
    that has `signs` needs no level: there it is `weights * (signs @ du)**2`.
    """

    weights: Array
    axis: Array | float = 1.0
    floor: Array | float = 0.0


class Cone:
    """A kind of kink. A mask `active` is shaped like `margins`, and marks a face of the cone."""

    is_polyhedral: ClassVar[bool] = True
    # If the kink lies across one combination of its entries, the coefficients of that.
    signs: ClassVar[tuple[int, ...] | None] = None

    def exact(self, u: Array) -> Array:
        """The value."""
        raise NotImplementedError

    def smoothed(self, u: Array, width: Array) -> tuple[Array, Array]:
        """A smooth convex function that lies above by about `width` at most, and its slope."""
        raise NotImplementedError

    def hessian(self, u: Array, width: Array, slope: Array, dual: Array) -> ConeHessian:
        """That of Newton's method on the primal-dual equations.

        It is the second derivative of `smoothed` if `dual` is `slope`. Otherwise it stays large
        for as long as `dual` says that the kink is active, however far u is from it.
        """
        raise NotImplementedError

    def face_hessian(self, u: Array, width: Array, dual: Array, active: Array) -> ConeHessian:
        """That of an active-set step, in which u may leave the face by about `width`."""
        raise NotImplementedError

    def times(self, hessian: ConeHessian, moves: Array) -> Array:
        """`D @ moves`."""
        raise NotImplementedError

    def margins(self, slope: Array) -> Array:
        """How far inside its set a slope is, from 0 on its boundary to about 1."""
        raise NotImplementedError

    def nearest_face(self, u: Array, distance: Array) -> tuple[Array, Array]:
        """A slope and the mask of the face that is within `distance` of u."""
        raise NotImplementedError

    def on_face(self, slope: Array, active: Array) -> Array:
        """A slope near the given one, and complementary to the face."""
        raise NotImplementedError

    def next_face(self, u: Array, slope: Array, dual: Array, active: Array) -> Array:
        """The mask after an active-set step from `slope`, which reached u and `dual`."""
        raise NotImplementedError

    def longest_step(self, slope: Array, change: Array) -> Array:
        """The multiple of `change` that takes each slope to the boundary of its set."""
        raise NotImplementedError

    def strain(self, move: Array, slope: Array, active: Array) -> Array:
        """A linear function of a move of u, which is zero if the move stays on the face."""
        raise NotImplementedError

    def off_face(self, u: Array, slope: Array, active: Array) -> Array:
        """The part of u that an active-set step is to remove."""
        return self.centred(u)

    def along_face(self, u: Array, slope: Array, active: Array) -> Array:
        """The value, with the derivatives of a smooth function that equals it on the face."""
        here = lax.stop_gradient(u)
        return self.exact(here) + self.pair(slope, u - here)

    def epigraph(self, u: Array, top: Array) -> Array:
        """Convex rows that are at most zero where the variables `top` are above the value."""
        raise NotImplementedError

    def epigraph_point(self, u: Array, height: Array) -> Array:
        """Such variables, which leave each row a slack of about `height`."""
        return self.exact(u) + 2 * height

    def epigraph_value(self, own: Array) -> Array:
        """The bound on the value that they give."""
        return own

    def project(self, slope: Array) -> Array:
        """The nearest member of the set of slopes."""
        raise NotImplementedError

    def contain(self, slope: Array) -> Array:
        """A near member of the set, by clipping and scaling, which keep small entries' digits."""
        return self.project(slope)

    def slack(self, slope: Array) -> Array:
        """How far a slope is from an extreme point of its set, from 0 to about 1."""
        raise NotImplementedError

    def covector(self, slope: Array) -> Array:
        """What multiplies u, entry by entry, in `pair`."""
        return slope

    def pair(self, slope: Array, u: Array) -> Array:
        """The linear function of u that has this slope."""
        return jnp.sum(self.covector(slope) * u, axis=tuple(range(1, u.ndim)))

    def rates(self, moves: Array) -> Array:
        """How far each move goes across each kink."""
        raise NotImplementedError

    def size(self, move: Array) -> Array:
        """The same for one move. Of u itself, its distance from the kink."""
        return self.rates(move[..., None])[:, 0]

    def finite(self, u: Array) -> Array:
        """u with numbers that can be squared in place of the infinities that mask entries."""
        return u

    def centred(self, u: Array) -> Array:
        """u without the part that no slope depends on."""
        return u

    def may_be_indefinite(self, shape: tuple[int, ...]) -> bool:
        """Whether with arguments of this shape it may be concave, as a geometric mean is."""
        return False


def sum_entries(entries: Array) -> Array:
    """For each kink and move. XLA adds a few slices far faster than it reduces a short axis."""
    entries = lax.collapse(entries, 1, entries.ndim - 1)
    if entries.shape[1] > _FEW_ENTRIES:
        return jnp.sum(entries, axis=1)
    return functools.reduce(jnp.add, (entries[:, i] for i in range(entries.shape[1])))


def per_kink(factors: Any, like: Array) -> Array:
    """One number for each kink, with the axes to broadcast against `like`."""
    return factors.reshape(-1, *[1] * (like.ndim - 1))
