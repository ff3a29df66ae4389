"""The smooth problem in which a plane stands in for each kink."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._cones.cone import Cone
from acgdjax._core.numerics import divide
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._kinks.expansion import Expansion
from acgdjax._kinks.families import Kinks

# The Hessian of a norm of more terms than this would fill a sparse one.
_WIDEST_SPARSE = 16


class Planes:
    """Planes through the values of an `Expansion`, whose fields this has, with the slopes `duals`.

    Attributes:
        loads: Each kink's weight in the Lagrangian that has these `weights` on f and the rows.
        pull: What the planes add to the gradient of the expansion's Lagrangian.
        forces: The size of the terms of their gradient.
        capacity: The same, were each slope as steep as it can be.
        own_capacity: The same for the objective's kinks alone.
        concave_forces: The capacity of the kinks that are near, and enter with the wrong sign.
    """

    def __init__(
        self, kinks: Kinks, expansion: Expansion, duals: list[Array], weights: Array
    ) -> None:
        self.kinks, self.duals, (self.at, self.relaxed, self.families) = kinks, duals, expansion
        self._values = [each.value for each in self.families]
        self.loads = self.loads_at(weights, duals)
        own = [family.in_objective for family in kinks.families]
        self._each = each = list(zip(self.families, self.loads, duals, own, strict=True))
        self.pull = total([f.pull(w, p - f.slope) for f, w, p, _ in each])
        self.forces = total([f.forces(w, p) for f, w, p, _ in each])
        self.capacity = total([f.rates.rmatvec(jnp.abs(w)) for f, w, _, _ in each])
        self.own_capacity = total([f.rates.rmatvec(jnp.abs(w * mask)) for f, w, _, mask in each])
        self.concave_forces = total([f.concave_forces(w, p) for f, w, p, _ in each])

    @property
    def problem(self) -> FlatProblem:
        """Its Hessian is the curvature of everything but the kinks of the right sign."""
        problem, settings = self.kinks.problem, self._settings(self._values)
        widest = math.inf if problem.structure is None else _WIDEST_SPARSE
        if not _bends(self.kinks, widest):
            return self.kinks.replaced(_plane, settings, affine=True)

        def rule(cone: Cone, u: Array, own: tuple[Any, Array]) -> tuple[Array, None]:
            ((value, slope, here), load), height = own, _plane(cone, u, own[0])[0]
            if not _may_bend(cone, u.shape, widest):
                return height, None
            across = cone.pair(u - here, u - here) - cone.pair(slope, u - here) ** 2
            return height + divide(across, jnp.where(load < 0, 2 * value, 0)), None

        return self.kinks.replaced(rule, list(zip(settings, self.loads, strict=True)))

    @property
    def drop(self) -> Array:
        """How far the Lagrangian falls when each plane is lowered until it supports its kink."""
        return total([jnp.abs(w) @ jnp.abs(f.drop(p)) for f, w, p, _ in self._each])

    @property
    def smoothing_gap(self) -> Array:
        """The same for the expansion's own slopes: the gap that the widths leave."""
        return total([jnp.abs(w) @ f.drop(f.slope) for f, w, _, _ in self._each])

    def loads_at(self, weights: Array, duals: list[Array]) -> list[Array]:
        """`loads` for other weights and slopes."""
        settings = [(f.value, p, f.argument) for f, p in zip(self.families, duals, strict=True)]
        return self.kinks.loads(self.at.point, weights, _plane, settings)

    def lowered(self) -> Evaluation:
        """An oracle call whose rows, linearised, lie below the true ones."""

        def rows(values: list[Array]) -> Array:
            return self.kinks.replaced(_plane, self._settings(values)).rows(self.at.point)

        drops = [f.drop(p) for f, _, p, _ in self._each]
        at = self.problem.evaluate(self.at.point)
        return at.replace(rows=at.rows - jax.jvp(rows, [self._values], [drops])[1])

    def _settings(self, values: list[Array]) -> list[tuple[Array, Array, Array]]:
        arguments = [each.argument for each in self.families]
        return list(zip(values, self.duals, arguments, strict=True))


def with_planes(kinks: Kinks, slopes: list[Array]) -> FlatProblem:
    """A problem whose Hessian has the pattern of a sparse `Planes.problem`."""

    def rule(cone: Cone, u: Array, slope: Array) -> tuple[Array, None]:
        bends = is_bent and _may_bend(cone, u.shape, _WIDEST_SPARSE)
        return cone.pair(slope, u) + (
            cone.pair(u, u) + cone.pair(slope, u) ** 2 if bends else 0
        ), None

    is_bent = _bends(kinks, _WIDEST_SPARSE)
    return kinks.replaced(rule, slopes, affine=not is_bent)


def _bends(kinks: Kinks, widest: float) -> bool:
    """Whether a norm of the wrong sign, as around an obstacle, keeps its curvature."""
    families = kinks.families
    return kinks.problem.is_local and any(_may_bend(f.cone, f.shape, widest) for f in families)


def _may_bend(cone: Cone, shape: tuple[int, ...], widest: float) -> bool:
    return not (cone.is_polyhedral or cone.may_be_indefinite(shape)) and shape[-1] <= widest


def total(parts: list[Array]) -> Array:
    """The sum over the families."""
    return sum(parts[1:], parts[0])


def _plane(cone: Cone, u: Array, settings: tuple[Array, Array, Array]) -> tuple[Array, None]:
    value, slope, here = settings
    return value + cone.pair(slope, u - here), None
