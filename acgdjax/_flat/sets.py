"""Domains on vectors."""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.thresholds import secular_root, simplex_threshold
from acgdjax._core.numerics import divide, largest, root, weigh
from acgdjax._core.pytree import Record, static
from acgdjax._jaxpr.staging import Staged


class ConvexSet(Record):
    """A closed convex set of vectors of length `size`."""

    size: int = static()

    def project(self, point: Array, step: Array) -> Array:
        """The point of the set that minimises `sum((y - point)**2 / step)`.

        `step` is a scalar or a vector.
        """
        raise NotImplementedError

    def shrink(self, point: Array, amount: Array) -> Array:
        """What to project so as to add `sum(amount * abs(y) / step)` to that minimisation."""
        return soft_threshold(point, amount)

    def support(self, slope: Array, l1: Array) -> Array:
        """A lower bound, exact for built-in sets, on `slope @ y + l1 @ abs(y)` over the set."""
        raise NotImplementedError

    def bounds(self, like: Array) -> tuple[Array, Array]:
        """A box that holds the set."""
        infinite = jnp.full(self.size, jnp.inf, like.dtype)
        return -infinite, infinite

    def is_empty(self) -> Array:
        """Whether traced numbers describe no point."""
        return jnp.array(False)

    def symmetric(self, point: Array) -> Array:
        """The point without any part that the set's matrices cannot have."""
        return point

    def pooled(self, forces: Array) -> Array:
        """The sizes of the forces on each entry, with those that the set passes on from others."""
        return forces

    def unabsorbed(self, slope: Array, point: Array) -> tuple[Array, Array | float]:
        """The part of a slope that no cone of matrices bounds, and what the rest can gain."""
        return slope, 0.0


class Space(ConvexSet):
    """Every vector."""

    def project(self, point: Array, step: Array) -> Array:
        return point

    def support(self, slope: Array, l1: Array) -> Array:
        return jnp.where(jnp.all(jnp.abs(slope) <= l1), jnp.zeros((), slope.dtype), -jnp.inf)


class BoxSet(ConvexSet):
    """`lower <= y <= upper`."""

    lower: Array
    upper: Array

    def project(self, point: Array, step: Array) -> Array:
        # Unlike `clip`, this gives a point on a bound the whole derivative of that bound.
        inside = jnp.where(point <= self.lower, self.lower, point)
        return jnp.where(inside >= self.upper, self.upper, inside)

    def support(self, slope: Array, l1: Array) -> Array:
        middle = jnp.clip(0, self.lower, self.upper)
        best = jnp.where(slope > l1, self.lower, jnp.where(slope < -l1, self.upper, middle))
        return jnp.sum(weigh(slope + l1 * jnp.sign(best), best))

    def bounds(self, like: Array) -> tuple[Array, Array]:
        return self.lower, self.upper

    def is_empty(self) -> Array:
        return jnp.any(self.lower > self.upper)


class SimplexSet(ConvexSet):
    """`y >= 0` and `sum(y) == total`."""

    total: Array

    def project(self, point: Array, step: Array) -> Array:
        step = jnp.broadcast_to(step, point.shape)
        level = simplex_threshold(point, step, self.total)
        excess = point - step * level
        nearest = jnp.where(excess > 0, excess, 0)
        # Rounding in a distant point would otherwise leave the sum visibly off.
        mass = jnp.sum(nearest)
        top = (excess == jnp.max(excess)).astype(point.dtype)
        return self.total * jnp.where(mass > 0, divide(nearest, mass), top / jnp.sum(top))

    def shrink(self, point: Array, amount: Array) -> Array:
        return point - amount

    def support(self, slope: Array, l1: Array) -> Array:
        return self.total * jnp.min(slope + l1)

    def bounds(self, like: Array) -> tuple[Array, Array]:
        return jnp.zeros(self.size, like.dtype), jnp.full(self.size, self.total)

    def is_empty(self) -> Array:
        return self.total < 0


class NormBall(ConvexSet):
    """The points within `radius` of the origin, in some norm."""

    radius: Array

    def bounds(self, like: Array) -> tuple[Array, Array]:
        return jnp.full(self.size, -self.radius), jnp.full(self.size, self.radius)

    def is_empty(self) -> Array:
        return self.radius < 0


class BallSet(NormBall):
    """`norm(y) <= radius`."""

    def project(self, point: Array, step: Array) -> Array:
        # In units of the largest entry, so that no square overflows.
        size = lax.stop_gradient(largest(point))
        size = jnp.where(size > 0, size, 1)
        direction = point / size
        inside = root(direction @ direction) <= self.radius / size
        radius = jnp.where(inside, size, self.radius)
        if step.ndim:
            step, offset = step / jnp.max(step), radius / size
            start = jnp.max(jnp.maximum(jnp.abs(direction) - offset, 0) / step)
            level = secular_root(direction, offset, step, jnp.sum, start)
            direction = divide(direction, offset + step * level)
        surface = radius * divide(direction, root(direction @ direction))
        return jnp.where(inside, point, surface)

    def support(self, slope: Array, l1: Array) -> Array:
        return -weigh(jnp.linalg.norm(soft_threshold(slope, l1)), self.radius)


class L1BallSet(NormBall):
    """`sum(abs(y)) <= radius`."""

    def project(self, point: Array, step: Array) -> Array:
        sizes = jnp.abs(point)
        outside = jnp.sum(sizes) > self.radius
        surface = SimplexSet(self.size, jnp.where(outside, self.radius, 1)).project(sizes, step)
        return jnp.where(outside, jnp.sign(point) * surface, point)

    def support(self, slope: Array, l1: Array) -> Array:
        return -weigh(largest(soft_threshold(slope, l1)), self.radius)


class ProjectedSet(Space):
    """A set known only by its Euclidean projection."""

    projection: Staged

    def project(self, point: Array, step: Array) -> Array:
        return self.projection(point)


def soft_threshold(point: Array, amount: Array) -> Array:
    """Move each entry towards zero by `amount`, and no further."""
    survives = (jnp.abs(point) > amount) | (amount == 0)
    return jnp.where(survives, point - jnp.sign(point) * amount, 0)
