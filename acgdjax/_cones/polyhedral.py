"""Maxima, whose epigraphs have one slack for each entry."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.cone import Cone, ConeHessian, sum_entries
from acgdjax._cones.thresholds import simplex_threshold
from acgdjax._core.numerics import divide, tiny

# Newton's method on the secular equation of a maximum is at full precision after this many steps.
_SECULAR_STEPS = 7


class Maximum(Cone):
    """The largest of each row of u. Its slopes form a simplex, and a face is a set of ties.

    The smooth function is the least `t + sum(width**2 / (t - u))`. Unlike that of `logsumexp`, its
    curvature falls off slowly, so Newton's method sees the entries that are not yet the largest.
    """

    def exact(self, u: Array) -> Array:
        return jnp.max(u, axis=1)

    def smoothed(self, u: Array, width: Array) -> tuple[Array, Array]:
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

    def hessian(self, u: Array, width: Array, slope: Array, dual: Array) -> ConeHessian:
        return ConeHessian((dual + slope) * jnp.sqrt(slope) / width[:, None])

    def face_hessian(self, u: Array, width: Array, dual: Array, active: Array) -> ConeHessian:
        return ConeHessian(active / width[:, None])

    def times(self, hessian: ConeHessian, moves: Array) -> Array:
        shares = divide(hessian.weights, jnp.sum(hessian.weights, axis=1, keepdims=True))
        for _ in range(2):  # the second pass removes the rounding error of the first
            moves = moves - sum_entries(shares[..., None] * moves)[:, None]
        return hessian.weights[..., None] * moves

    def margins(self, slope: Array) -> Array:
        return slope

    def nearest_face(self, u: Array, distance: Array) -> tuple[Array, Array]:
        active = ~(self.centred(u) < -distance[:, None])
        return self.contain(active.astype(u.dtype)), active

    def on_face(self, slope: Array, active: Array) -> Array:
        return self.contain(jnp.where(active | _is_largest(slope), slope, 0))

    def next_face(self, u: Array, slope: Array, dual: Array, active: Array) -> Array:
        return jnp.where(active, dual > 0, u > self.pair(slope, u)[:, None]) | _is_largest(dual)

    def longest_step(self, slope: Array, change: Array) -> Array:
        return jnp.min(-slope / change, axis=1, where=change < 0, initial=jnp.inf)

    def strain(self, move: Array, slope: Array, active: Array) -> Array:
        return jnp.where(active, move - jnp.sum(move, 1, where=_is_largest(slope))[:, None], 0)

    def epigraph(self, u: Array, top: Array) -> Array:
        return u - top[:, None]

    def project(self, slope: Array) -> Array:
        ones = jnp.ones(slope.shape[1], slope.dtype)
        levels = jax.vmap(lambda row: simplex_threshold(row, ones, ones[0]))(slope)
        return self.contain(slope - levels[:, None])

    def contain(self, slope: Array) -> Array:
        kept = jnp.where(slope > 0, slope, 0)
        return divide(kept, jnp.sum(kept, axis=1, keepdims=True))

    def rates(self, moves: Array) -> Array:
        count = moves.shape[1]
        return sum_entries(jnp.abs(moves - sum_entries(moves)[:, None] / count)) / count

    def finite(self, u: Array) -> Array:
        return jnp.where(u < -1 / tiny(u), -1 / tiny(u), u)

    def centred(self, u: Array) -> Array:
        return u - lax.stop_gradient(jnp.max(u, axis=1, keepdims=True))

    def slack(self, slope: Array) -> Array:
        return 1 - jnp.max(slope, axis=1)


class Larger(Maximum):
    """The larger of two entries: their mean, plus the absolute value of half their gap."""

    signs = (1, -1)

    def smoothed(self, u: Array, width: Array) -> tuple[Array, Array]:
        first = u[:, 0] > u[:, 1]
        top, half = jnp.where(first, u[:, 0], u[:, 1]), (u[:, 0] - u[:, 1]) / 2
        radius = jnp.sqrt(half**2 + width**2)
        excess = width**2 / (radius + jnp.where(first, half, -half))
        minor = excess / (2 * radius)
        shares = [jnp.where(first, 1 - minor, minor), jnp.where(first, minor, 1 - minor)]
        return top + excess, jnp.stack(shares, axis=1)

    def hessian(self, u: Array, width: Array, slope: Array, dual: Array) -> ConeHessian:
        radius = jnp.sqrt((u[:, 0] - u[:, 1]) ** 2 + 4 * width**2)
        mixed = dual[:, 0] * slope[:, 1] + dual[:, 1] * slope[:, 0]
        return ConeHessian((mixed / radius)[:, None])

    def face_hessian(self, u: Array, width: Array, dual: Array, active: Array) -> ConeHessian:
        return ConeHessian((active[:, :1] & active[:, 1:]) / (2 * width[:, None]))

    def times(self, hessian: ConeHessian, moves: Array) -> Array:
        change = hessian.weights * (moves[:, 0] - moves[:, 1])
        return jnp.stack([change, -change], axis=1)

    def project(self, slope: Array) -> Array:
        first = slope[:, :1] < slope[:, 1:]
        lesser = jnp.where(first, slope[:, :1], slope[:, 1:])
        minor = lesser + (1 - jnp.sum(slope, axis=1, keepdims=True)) / 2
        minor = jnp.where(minor > 0, minor, 0)
        return jnp.where(jnp.hstack([first, ~first]), minor, 1 - minor)


def _is_largest(slope: Array) -> Array:
    """One entry of each kink."""
    if slope.shape[1] == 2:
        return jnp.stack([slope[:, 0] >= slope[:, 1], ~(slope[:, 0] >= slope[:, 1])], axis=1)
    return (
        lax.broadcasted_iota(jnp.int32, slope.shape, 1) == lax.argmax(slope, 1, jnp.int32)[:, None]
    )


MAXIMUM, LARGER = Maximum(), Larger()
