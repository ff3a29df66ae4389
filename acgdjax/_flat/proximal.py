"""The simple part of the problem, u plus the indicator of X, behind one proximal map."""

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._cones.thresholds import secular_root
from acgdjax._core.numerics import cut, divide, epsilon, root, tiny
from acgdjax._core.pytree import Record
from acgdjax._flat.matrix_sets import NuclearPenalty, SemidefiniteSet
from acgdjax._flat.sets import BallSet, BoxSet, ConvexSet, L1BallSet, ProjectedSet, Space
from acgdjax._jaxpr.staging import Staged


class Groups(Record):
    """The group-lasso penalty, with labels in [0, n)."""

    weight: Array
    labels: Array

    def norms(self, x: Array) -> Array:
        """The norm of each group, padded with zeros to length n."""
        return root(jax.ops.segment_sum(x**2, self.labels, x.size))

    def shrink(self, point: Array, step: Array) -> Array:
        """The proximal map in a diagonal metric."""
        amount = step * self.weight
        if step.ndim == 0:
            norms = self.norms(point)[self.labels]
            return jnp.where(norms >= amount, point * (1 - divide(amount, norms)), 0)

        def total(values: Array) -> Array:
            return jax.ops.segment_sum(values, self.labels, point.size)[self.labels]

        norms = secular_root(point, amount, jnp.ones_like(point), total)
        return point * divide(norms, norms + amount, 1)


class Custom(Record):
    """A penalty known by its value and its Euclidean proximal map."""

    value: Staged
    prox: Staged


class SimplePart(Record):
    """u(x) for x in X. X is a product of `sets` over consecutive stretches of x.

    The weights `l1` and `l2` are scalars or vectors.
    """

    sets: list[ConvexSet]
    l1: Array | None = None
    l2: Array | None = None
    groups: Groups | None = None
    custom: Custom | None = None
    nuclear: NuclearPenalty | None = None

    @property
    def has_cones(self) -> bool:
        """Whether some of the variables are semidefinite matrices."""
        return self._any(SemidefiniteSet)

    @property
    def is_euclidean_only(self) -> bool:
        """Whether `prox` needs a scalar step, or one of `usable_steps`."""
        return self._needs_one_step or self.has_cones

    @property
    def is_conic(self) -> bool:
        """Whether bounds and rows can state it, so that the interior-point method applies."""
        splits_matrices = self.has_cones and self._any(L1BallSet)
        return not (self._needs_one_step or self.groups is not None or splits_matrices)

    @property
    def is_polyhedral(self) -> bool:
        """Whether those rows are linear, so that a step is a quadratic program."""
        return self.is_conic and not (self._any(BallSet) or self.has_cones)

    @property
    def is_separable(self) -> bool:
        """Whether `prox` acts on each entry alone."""
        return self.is_polyhedral and all(type(each) in (Space, BoxSet) for each in self.sets)

    @property
    def is_smooth(self) -> bool:
        """Whether there is no bound and no kink."""
        kinks = any(each is not None for each in (self.l1, self.groups, self.custom, self.nuclear))
        return not kinks and all(type(each) is Space for each in self.sets)

    @property
    def has_regularizer(self) -> bool:
        """Whether there is any u."""
        terms = self.l1, self.l2, self.groups, self.custom, self.nuclear
        return any(each is not None for each in terms)

    def without_regularizer(self) -> "SimplePart":
        """The domain alone."""
        return SimplePart(self.sets)

    def scale_regularizer(self, factor: Array) -> "SimplePart":
        """Multiply the built-in penalties by `factor`."""
        return self.replace(
            l1=None if self.l1 is None else factor * self.l1,
            l2=None if self.l2 is None else factor * self.l2,
            groups=self.groups and self.groups.replace(weight=factor * self.groups.weight),
            nuclear=self.nuclear and self.nuclear.scaled(factor),
        )

    def strong_convexity(self, like: Array) -> Array:
        """The paper's α."""
        return jnp.zeros((), like.dtype) if self.l2 is None else jnp.min(self.l2)

    def bounds(self, like: Array) -> tuple[Array, Array]:
        """A box that holds X."""
        lower, upper = zip(*(each.bounds(like) for each in self.sets), strict=True)
        return jnp.concatenate(lower), jnp.concatenate(upper)

    def inwards(self, x: Array) -> Array:
        """The sign of a move off the bound on which each entry sits, or zero."""
        lower, upper = self.bounds(x)
        return (x == lower).astype(x.dtype) - (x == upper)

    def is_empty(self) -> Array:
        """Whether traced numbers leave X without a point."""
        return jnp.any(jnp.stack([each.is_empty() for each in self.sets]))

    def value(self, x: Array) -> Array:
        """u(x)."""
        total = jnp.zeros((), x.dtype)
        if self.l1 is not None:
            total += jnp.sum(self.l1 * jnp.abs(x))
        if self.l2 is not None:
            total += jnp.sum(self.l2 * x**2) / 2
        if self.groups is not None:
            total += self.groups.weight * jnp.sum(self.groups.norms(x))
        if self.custom is not None:
            total += self.custom.value(x)
        if self.nuclear is not None:
            total += self.nuclear.value(x)
        return total

    def project(self, x: Array) -> Array:
        """The nearest point of X."""
        return self.without_regularizer().prox(x, jnp.ones((), x.dtype))

    def prox(self, point: Array, step: Array) -> Array:
        """The minimiser over X of `u(y) + sum((y - point)**2 / step) / 2`.

        `step` is a positive scalar, or a vector of `usable_steps`.
        """
        if self.custom is not None:
            return self.custom.prox(point, step)
        if self.l2 is not None:
            point, step = point / (1 + step * self.l2), step / (1 + step * self.l2)
        if self.groups is not None and self._any(BallSet):
            return self.project(self.groups.shrink(point, step))
        if self.nuclear is not None:
            pairs = zip(self.sets, self._cut(point), strict=True)
            point = self.nuclear.shrink(jnp.concatenate([s.symmetric(a) for s, a in pairs]), step)
        parts = self._cut(point)
        if self.l1 is not None:
            amounts = self._cut(step * self.l1)
            parts = [s.shrink(*pair) for s, *pair in zip(self.sets, parts, amounts, strict=True)]
        parts = [
            s.project(*pair) for s, *pair in zip(self.sets, parts, self._cut(step), strict=True)
        ]
        point = jnp.concatenate(parts)
        return point if self.groups is None else self.groups.shrink(point, step)

    def usable_steps(self, steps: Array) -> Array:
        """Steps that `prox` can take, from those that would suit each variable alone."""
        if not self.is_euclidean_only:
            return steps
        if self._needs_one_step or self.l2 is not None:
            return jnp.min(steps)
        pairs = zip(self.sets, self._cut(steps), strict=True)
        return jnp.concatenate(
            [s.spread(own) if isinstance(s, SemidefiniteSet) else own for s, own in pairs]
        )

    def pooled(self, forces: Array) -> Array:
        """The sizes of the forces on each variable, with those from the rest of its matrix."""
        if self.has_cones:
            pairs = zip(self.sets, self._cut(forces), strict=True)
            forces = jnp.concatenate([each.pooled(part) for each, part in pairs])
        return forces if self.nuclear is None else self.nuclear.pooled(forces)

    def unabsorbed(self, slope: Array, x: Array) -> tuple[Array, Array | float]:
        """The part of a slope that no cone of matrices bounds, and what the rest can gain."""
        if not self.has_cones:
            return slope, 0.0
        each = zip(self.sets, self._cut(slope), self._cut(x), strict=True)
        rests, gains = zip(*(s.unabsorbed(*pair) for s, *pair in each), strict=True)
        return jnp.concatenate(rests), sum(gains)

    def linear_minimum(self, slope: Array) -> Array:
        """A lower bound on `slope @ y + u(y)` over X.

        It is the minimum itself for the built-in domains and regularizers, and may be -inf.
        """
        if self.custom is not None:
            return jnp.full((), -jnp.inf, slope.dtype)
        if self.groups is not None:
            # What the penalty cannot absorb is left to the domain.
            slope = -self.groups.shrink(self._cone_part(-slope), jnp.ones((), slope.dtype))
        if self.nuclear is not None:
            slope = self.nuclear.unabsorbed(slope)
        l1 = jnp.zeros_like(slope) if self.l1 is None else self.l1
        if self.l2 is None:
            return self._support(slope, l1)
        # Replace the squares by their tangent at the minimiser; a zero weight is a small one.
        weights = jnp.where(self.l2 > 0, self.l2, epsilon(slope) ** 0.5 * jnp.max(self.l2))
        weights = jnp.maximum(weights, tiny(slope) ** 0.5 * (jnp.max(jnp.abs(slope)) + tiny(slope)))
        best = self.replace(l2=None).prox(-slope / weights, 1 / weights)
        if self.is_separable:
            lower, upper = self.bounds(slope)
            flat = jnp.broadcast_to(self.l2 == 0, slope.shape)
            curved = jnp.where(flat, 0, slope * best + l1 * jnp.abs(best) + self.l2 * best**2 / 2)
            return jnp.sum(curved) + BoxSet(slope.size, lower, upper).support(
                jnp.where(flat, slope, 0), jnp.where(flat, l1, 0)
            )
        tangent = self._support(slope + self.l2 * best, l1) - jnp.sum(self.l2 * best**2) / 2
        return jnp.where(jnp.all(self.l2 == weights), slope @ best + self.value(best), tangent)

    @property
    def _needs_one_step(self) -> bool:
        nested = self.groups is not None and self._any(BallSet)
        has_own_prox = self.custom is not None or self.nuclear is not None
        return nested or has_own_prox or self._any(ProjectedSet)

    def _support(self, slope: Array, l1: Array) -> Array:
        pairs = zip(self.sets, self._cut(slope), self._cut(l1), strict=True)
        return jnp.sum(jnp.stack([each.support(part, weight) for each, part, weight in pairs]))

    def _cone_part(self, direction: Array) -> Array:
        return direction if self._any(BallSet) else self.project(direction)

    def _any(self, kind: type) -> bool:
        return any(isinstance(each, kind) for each in self.sets)

    def _cut(self, values: Array) -> list[Array]:
        sizes = [each.size for each in self.sets]
        return cut(values, sizes) if values.ndim else [values] * len(sizes)
