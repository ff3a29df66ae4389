"""The sum of the k largest entries, which is the least `k * t + sum(maximum(u - t, 0))`."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.cone import ConeHessian
from acgdjax._cones.polyhedral import Maximum
from acgdjax._cones.thresholds import bracketed_roots
from acgdjax._core.numerics import divide


@dataclasses.dataclass(frozen=True)
class LargestSum(Maximum):
    """That of each row of u, which has more than k entries.

    Its slopes lie in [0, 1] and sum to k. A face is the set of entries that tie for place k, and
    the others have a slope of 0 or 1. The smooth function rounds each maximum with zero as `Larger`
    does, and its level t is minimised out, so D has the same form as a maximum's.
    """

    k: int

    def exact(self, u: Array) -> Array:
        return jnp.sum(lax.top_k(u, self.k)[0], axis=1)

    def smoothed(self, u: Array, width: Array) -> tuple[Array, Array]:
        is_top, last, first_left = self._ranked(u)
        middle = (last + first_left) / 2
        heights = (u - middle) / width[:, None]

        def sides(heights: Array) -> tuple[Array, Array, Array]:
            """Each entry's radius, its slope, and one minus that, all without cancellation."""
            radius = jnp.hypot(heights, 2)
            minor = 2 / radius / (radius + jnp.abs(heights))
            slope = jnp.where(heights > 0, 1 - minor, minor)
            return radius, slope, jnp.where(heights > 0, minor, 1 - minor)

        def imbalance(level: Array) -> tuple[Array, Array]:
            """The top k lack what the others have. Far from the level each is an inverse square."""
            radius, slope, rest = sides(lax.stop_gradient(heights) - level)
            has, lacks = _total(slope, ~is_top), _total(rest, is_top)
            rates = _total(radius**-3, ~is_top) / has**1.5 + _total(radius**-3, is_top) / lacks**1.5
            return has**-0.5 - lacks**-0.5, rates

        # Beyond this height, the slopes of all the entries together are less than one.
        reach = lax.stop_gradient((last - middle) / width[:, None]) + math.sqrt(u.shape[1] + 1)
        level = bracketed_roots(imbalance, -reach, reach)
        radius, slope, _ = sides(heights - level)
        crossed = jnp.maximum(jnp.where(is_top, level - heights, heights - level), 0)
        excess = jnp.sum(crossed + 2 / (radius + jnp.abs(heights - level)), axis=1)
        return jnp.sum(u, axis=1, where=is_top) + width * excess, self.contain(slope)

    def hessian(self, u: Array, width: Array, slope: Array, dual: Array) -> ConeHessian:
        mixed = dual * (1 - slope) + slope * (1 - dual)
        return ConeHessian(mixed * jnp.sqrt(slope * (1 - slope)) / width[:, None])

    def margins(self, slope: Array) -> Array:
        return jnp.minimum(slope, 1 - slope)

    def nearest_face(self, u: Array, distance: Array) -> tuple[Array, Array]:
        (is_top, last, first_left), distance = self._ranked(u), distance[:, None]
        active = (u <= first_left + distance) & (u >= last - distance)
        return self._fill(jnp.where(active, 0.5, is_top.astype(u.dtype)), active), active

    def on_face(self, slope: Array, active: Array) -> Array:
        slope = jnp.clip(slope, 0, 1)
        return self._fill(
            jnp.where(active, slope, self._ranked(slope)[0].astype(slope.dtype)), active
        )

    def next_face(self, u: Array, slope: Array, dual: Array, active: Array) -> Array:
        (_, last, first_left), ties = self._ranked(u), _total(jnp.ones_like(u), active)
        active &= ties > 1
        level = jnp.where(ties > 1, divide(_total(u, active), ties), (last + first_left) / 2)
        crosses = ~active & jnp.where(self._ranked(slope)[0], u < level, u > level)
        stays = active & (self.margins(self._fill(dual, active)) > 0)
        # An entry that crosses needs another to tie with.
        is_alone = jnp.any(crosses, 1, keepdims=True) & ~jnp.any(stays, 1, keepdims=True)
        return crosses | jnp.where(is_alone, active, stays)

    def longest_step(self, slope: Array, change: Array) -> Array:
        room = jnp.where(change < 0, slope, 1 - slope)
        return jnp.min(room / jnp.abs(change), axis=1, where=change != 0, initial=jnp.inf)

    def strain(self, move: Array, slope: Array, active: Array) -> Array:
        is_first = active & (jnp.cumsum(active, axis=1, dtype=jnp.int32) == 1)
        return jnp.where(active, move - _total(move, is_first), 0)

    def epigraph_point(self, u: Array, height: Array) -> Array:
        """The level t, and then what each entry has above it."""
        level = self._ranked(u)[1]
        return jnp.hstack([level, jnp.maximum(u - level, 0) + 2 * height[:, None]])

    def epigraph_value(self, own: Array) -> Array:
        return self.k * own[:, 0] + jnp.sum(own[:, 1:], axis=1)

    def epigraph(self, u: Array, top: Array) -> Array:
        return jnp.hstack([u - top[:, :1] - top[:, 1:], -top[:, 1:]])

    def project(self, slope: Array) -> Array:
        slope = self.centred(slope)

        def shortfall(level: Array) -> tuple[Array, Array]:
            kept = jnp.clip(lax.stop_gradient(slope) - level, 0, 1)
            return self.k - _total(kept), _total(jnp.ones_like(kept), self.margins(kept) > 0)

        zeros = jnp.zeros_like(slope[:, :1])
        level = bracketed_roots(shortfall, zeros - 1, zeros)
        # The level again, by a formula that derivatives follow.
        kept = jnp.clip(lax.stop_gradient(slope) - level, 0, 1)
        is_free = self.margins(kept) > 0
        kept = jnp.where(is_free, slope - level, kept)
        shift = divide(_total(kept) - self.k, _total(jnp.ones_like(kept), is_free))
        return jnp.where(is_free, jnp.clip(kept - shift, 0, 1), kept)

    def contain(self, slope: Array) -> Array:
        return self._fill(slope, jnp.ones(slope.shape, bool))

    def centred(self, u: Array) -> Array:
        return u - self._ranked(u)[1]

    def slack(self, slope: Array) -> Array:
        return jnp.minimum(jnp.sum(slope * (1 - slope), axis=1), 1)

    def _ranked(self, u: Array) -> tuple[Array, Array, Array]:
        """A mask of the k largest entries, the least of those, and the largest of the others."""
        u = lax.stop_gradient(u)
        last, first_left = jnp.split(lax.top_k(u, self.k + 1)[0][:, -2:], 2, axis=1)
        places = jnp.sum(u > last, axis=1, keepdims=True, dtype=jnp.int32)
        places += jnp.cumsum(u == last, axis=1, dtype=jnp.int32)
        return (u > last) | ((u == last) & (places <= self.k)), last, first_left

    def _fill(self, slope: Array, is_free: Array) -> Array:
        """Clip, and bring the sum to k by the free entries. Those at 0 or 1 move last."""
        slope = jnp.clip(slope, 0, 1)
        give = jnp.where(is_free, slope * (1 - slope), 0)
        excess = _total(slope) - self.k
        taken = jnp.clip(excess, -_total(give), _total(give))
        slope, excess = slope - divide(taken, _total(give)) * give, excess - taken
        give = jnp.where(is_free, jnp.where(excess > 0, slope, 1 - slope), 0)
        return jnp.clip(slope - divide(excess, _total(give)) * give, 0, 1)


def _total(entries: Array, mask: Array | None = None) -> Array:
    return jnp.sum(entries, axis=1, keepdims=True, where=mask)
