"""The three kinds of kink, and the smooth functions that stand in for them.

Each is a support function: the largest `pair(p, u)` over a set of slopes p. An array of arguments
u, or of slopes, has one kink on each leading row, and widths are a vector. Several `moves` of u lie
side by side on one more axis, which comes last so that sums over a kink's few entries vectorise.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.thresholds import simplex_threshold
from acgdjax._core.numerics import divide, root, tiny

# Newton's method on the secular equation of a maximum is at full precision after this many steps.
_SECULAR_STEPS = 7
_FEW_ENTRIES = 8


class Atom:
    """A kind of kink."""

    def exact(self, u: Array) -> Array:
        """The value."""
        raise NotImplementedError

    def rounded(self, u: Array, width: Array) -> tuple[Array, Array]:
        """A smooth convex function that lies above by about `width` at most, and its slope."""
        raise NotImplementedError

    def curve(self, u: Array, width: Array, slope: Array, dual: Array, moves: Array) -> Array:
        """The change in the slope over moves of u, by Newton's method on the primal-dual equations.

        It is the second derivative of `rounded` if `dual` is `slope`. Otherwise it stays large
        for as long as `dual` says that the kink is active, however far u is from it.
        """
        raise NotImplementedError

    def project(self, slope: Array) -> Array:
        """The nearest member of the set of slopes."""
        raise NotImplementedError

    def contain(self, slope: Array) -> Array:
        """A near member of the set, by clipping and scaling, which keep small entries' digits."""
        return self.project(slope)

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

    def may_be_indefinite(self, u: Array) -> bool:
        """Whether the operation may be concave after all, as a geometric mean is."""
        return False

    def slack(self, slope: Array) -> Array:
        """How far inside its set a slope is, from 0 at an extreme point to about 1."""
        raise NotImplementedError


class Norm(Atom):
    """The square root of a sum of products, which `abs` is too.

    u has shape (kinks, sides, terms). With one side each term is a square, and with two it is the
    product of both, as in `(C @ x) @ x`. The rounding is `sqrt(norm**2 + width**2)`, with the dual
    variable of Chan, Golub and Mulet.
    """

    def covector(self, slope: Array) -> Array:
        return slope if slope.shape[1] == 1 else slope[:, ::-1] / 2

    def may_be_indefinite(self, u: Array) -> bool:
        return u.shape[1] == 2

    def exact(self, u: Array) -> Array:
        return root(jnp.maximum(self.pair(u, u), 0))

    def rounded(self, u: Array, width: Array) -> tuple[Array, Array]:
        squares = self.pair(u, u)
        value = jnp.sqrt(jnp.where(squares < 0, 0, squares) + width**2)
        return value, u / value[:, None, None]

    def curve(self, u: Array, width: Array, slope: Array, dual: Array, moves: Array) -> Array:
        value = self.rounded(u, width)[0][:, None, None]
        if u.shape[1:] == (1, 1):  # 1 - dual * slope, in a form that does not cancel
            inside = (width[:, None, None] / value) ** 2 + jnp.maximum(1 - dual * dual, 0)
            return ((inside + (dual - slope) ** 2) / (2 * value))[..., None] * moves
        along, across = (_sum(self.covector(p)[..., None] * moves) for p in (slope, dual))
        turn = dual[..., None] * along[:, None, None] + slope[..., None] * across[:, None, None]
        return (moves - turn / 2) / value[..., None]

    def project(self, slope: Array) -> Array:
        squares = self.pair(slope, slope)
        return slope * lax.rsqrt(jnp.where(squares > 1, squares, 1))[:, None, None]

    def rates(self, moves: Array) -> Array:
        if moves.shape[1:3] == (1, 1):
            return jnp.abs(moves[:, 0, 0])
        return jnp.sqrt(jnp.abs(_sum(self.covector(moves) * moves)))

    def slack(self, slope: Array) -> Array:
        return jnp.maximum(1 - self.pair(slope, slope), 0)


class Maximum(Atom):
    """The largest of each row of u. Its slopes form a simplex.

    The rounding is the least `t + sum(width**2 / (t - u))`. Unlike that of `logsumexp`, its
    curvature falls off slowly, so Newton's method sees the entries that are not yet the largest.
    """

    def exact(self, u: Array) -> Array:
        return jnp.max(u, axis=1)

    def rounded(self, u: Array, width: Array) -> tuple[Array, Array]:
        top = lax.stop_gradient(jnp.max(u, axis=1))
        depths = (top[:, None] - u) / width[:, None]

        def newton(_: int, level: Array) -> Array:
            roots = 1 / (level[:, None] + depths)
            total = jnp.sum(roots**2, axis=1)
            return level + total * (jnp.sqrt(total) - 1) / jnp.sum(roots**3, axis=1)

        level = lax.fori_loop(0, _SECULAR_STEPS, newton, jnp.ones_like(top))
        roots = 1 / (level[:, None] + depths)
        slope = roots**2 / jnp.sum(roots**2, axis=1, keepdims=True)
        return top + width * (level + jnp.sum(roots, axis=1)), slope

    def curve(self, u: Array, width: Array, slope: Array, dual: Array, moves: Array) -> Array:
        stiffness = (dual + slope) * jnp.sqrt(slope) / width[:, None]
        shares = stiffness / jnp.sum(stiffness, axis=1, keepdims=True)
        for _ in range(2):  # the second pass removes the rounding error of the first
            moves = moves - _sum(shares[..., None] * moves)[:, None]
        return stiffness[..., None] * moves

    def project(self, slope: Array) -> Array:
        ones = jnp.ones(slope.shape[1], slope.dtype)
        levels = jax.vmap(lambda row: simplex_threshold(row, ones, ones[0]))(slope)
        return self.contain(slope - levels[:, None])

    def contain(self, slope: Array) -> Array:
        kept = jnp.where(slope > 0, slope, 0)
        return divide(kept, jnp.sum(kept, axis=1, keepdims=True))

    def rates(self, moves: Array) -> Array:
        count = moves.shape[1]
        return _sum(jnp.abs(moves - _sum(moves)[:, None] / count)) / count

    def finite(self, u: Array) -> Array:
        return jnp.where(u < -1 / tiny(u), -1 / tiny(u), u)

    def centred(self, u: Array) -> Array:
        return u - lax.stop_gradient(jnp.max(u, axis=1, keepdims=True))

    def slack(self, slope: Array) -> Array:
        return 1 - jnp.max(slope, axis=1)


class Larger(Maximum):
    """The larger of two entries: their mean, plus the rounded absolute value of half their gap."""

    def rounded(self, u: Array, width: Array) -> tuple[Array, Array]:
        first = u[:, 0] > u[:, 1]
        top, half = jnp.where(first, u[:, 0], u[:, 1]), (u[:, 0] - u[:, 1]) / 2
        radius = jnp.sqrt(half**2 + width**2)
        excess = width**2 / (radius + jnp.where(first, half, -half))
        minor = excess / (2 * radius)
        shares = [jnp.where(first, 1 - minor, minor), jnp.where(first, minor, 1 - minor)]
        return top + excess, jnp.stack(shares, axis=1)

    def curve(self, u: Array, width: Array, slope: Array, dual: Array, moves: Array) -> Array:
        radius = jnp.sqrt((u[:, 0] - u[:, 1]) ** 2 + 4 * width**2)
        stiffness = (dual[:, 0] * slope[:, 1] + dual[:, 1] * slope[:, 0]) / radius
        change = stiffness[:, None] * (moves[:, 0] - moves[:, 1])
        return jnp.stack([change, -change], axis=1)

    def project(self, slope: Array) -> Array:
        first = slope[:, :1] < slope[:, 1:]
        lesser = jnp.where(first, slope[:, :1], slope[:, 1:])
        minor = lesser + (1 - jnp.sum(slope, axis=1, keepdims=True)) / 2
        minor = jnp.where(minor > 0, minor, 0)
        return jnp.where(jnp.hstack([first, ~first]), minor, 1 - minor)


def _sum(entries: Array) -> Array:
    """Over each kink's entries. XLA adds a few slices far faster than it reduces a short axis."""
    entries = lax.collapse(entries, 1, entries.ndim - 1)
    if entries.shape[1] > _FEW_ENTRIES:
        return jnp.sum(entries, axis=1)
    return functools.reduce(jnp.add, (entries[:, i] for i in range(entries.shape[1])))


NORM, MAXIMUM, LARGER = Norm(), Maximum(), Larger()
