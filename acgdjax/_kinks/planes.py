"""The smooth problem in which a plane stands in for each kink."""

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._cones.atoms import Atom
from acgdjax._core.numerics import cut
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._kinks.expansion import Local
from acgdjax._kinks.families import Kinks


class Planes:
    """Planes through the rounded values at x, with the slopes `duals`.

    The arrays below have one entry for each variable.

    Attributes:
        loads: Each kink's weight in the Lagrangian that has these `weights` on f and the rows.
        pull: What the planes add to the gradient of the rounded problem's Lagrangian.
        forces: The size of the terms of their gradient.
        capacity: The same, were each slope as steep as it can be.
        own_capacity: The same for the objective's kinks alone.
        doubt: The capacity of the kinks that are near, and enter with the wrong sign.
    """

    def __init__(
        self, kinks: Kinks, x: Array, families: list[Local], duals: list[Array], weights: Array
    ) -> None:
        self._kinks, self._x, self._families, self.duals = kinks, x, families, duals
        self._values = [each.value for each in families]
        parts = cut(weights, [block.size for block in kinks.blocks])

        def lagrangian(values: list[Array]) -> Array:
            results = kinks(x, _plane, self._settings(values))[0]
            return _total([parts[index] @ each for index, each in results.items()])

        self.loads = jax.grad(lagrangian)(self._values)
        own = [family.in_objective for family in kinks.families]
        self._each = each = list(zip(families, self.loads, duals, own, strict=True))
        self.pull = _total([f.pull(w, p - f.slope) for f, w, p, _ in each])
        self.forces = _total([f.forces(w, p) for f, w, p, _ in each])
        self.capacity = _total([jnp.abs(w) @ f.rates for f, w, _, _ in each])
        self.own_capacity = _total([jnp.abs(w * mask) @ f.rates for f, w, _, mask in each])
        self.doubt = _total([f.doubt(w, p) for f, w, p, _ in each])

    @property
    def problem(self) -> FlatProblem:
        """Its Hessian is the curvature of everything but the kinks."""
        return self._kinks.replaced(_plane, self._settings(self._values), affine=True)

    @property
    def drop(self) -> Array:
        """How far the Lagrangian falls when each plane is lowered until it supports its kink."""
        return _total([jnp.abs(w) @ jnp.abs(f.drop(p)) for f, w, p, _ in self._each])

    @property
    def rounding_gap(self) -> Array:
        """The same for the rounded problem's own slopes: the gap that the widths leave."""
        return _total([jnp.abs(w) @ f.drop(f.slope) for f, w, _, _ in self._each])

    def hessian(self) -> Array:
        """The kinks' part of the Lagrangian's."""
        matrix = _total([f.hessian(w, p) for f, w, p, _ in self._each])
        return (matrix + matrix.T) / 2

    def lowered(self) -> Evaluation:
        """An oracle call whose rows, linearised, lie below the true ones."""

        def rows(values: list[Array]) -> Array:
            return self._kinks.replaced(_plane, self._settings(values)).rows(self._x)

        drops = [f.drop(p) for f, _, p, _ in self._each]
        at = self.problem.evaluate(self._x)
        return at.replace(rows=at.rows - jax.jvp(rows, [self._values], [drops])[1])

    def _settings(self, values: list[Array]) -> list[tuple[Array, Array, Array]]:
        arguments = [each.argument for each in self._families]
        return list(zip(values, self.duals, arguments, strict=True))


def _plane(atom: Atom, u: Array, settings: tuple[Array, Array, Array]) -> tuple[Array, None]:
    value, slope, here = settings
    return value + atom.pair(slope, u - here), None


def _total(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0])
