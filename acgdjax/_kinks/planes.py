"""The smooth problem in which a plane stands in for each kink."""

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._cones.cone import Cone
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._kinks.expansion import Expansion
from acgdjax._kinks.families import Kinks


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
        """Its Hessian is the curvature of everything but the kinks."""
        return self.kinks.replaced(_plane, self._settings(self._values), affine=True)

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


def total(parts: list[Array]) -> Array:
    """The sum over the families."""
    return sum(parts[1:], parts[0])


def _plane(cone: Cone, u: Array, settings: tuple[Array, Array, Array]) -> tuple[Array, None]:
    value, slope, here = settings
    return value + cone.pair(slope, u - here), None
