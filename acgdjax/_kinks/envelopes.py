"""The smooth problem in which each kink is replaced by a Moreau envelope, which lies below it.

Nothing here forms a Jacobian, so sums over its entries are estimated by probing.
"""

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._cones.cone import Cone, per_kink
from acgdjax._core.numerics import divide, largest
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._kinks.families import Family, Kinks, plane

Settings = tuple[Array, Array]  # the dual on which an envelope is centred, and its width


class Envelopes:
    """`weights` below are those of f and of the rows in the Lagrangian."""

    def __init__(self, kinks: Kinks, duals: list[Array], widths: list[Array]) -> None:
        self._kinks, self._widths = kinks, widths
        self._settings = list(zip(duals, widths, strict=True))

    @property
    def problem(self) -> FlatProblem:
        """The smooth problem."""
        return self._kinks.replaced(_envelope, self._settings)

    def planes(self, x: Array) -> FlatProblem:
        """The problem with a plane in the place of each kink, as steep as its envelope at x."""
        return self._kinks.replaced(plane, self.slopes(x), affine=True)

    def slopes(self, x: Array) -> list[Array]:
        """Those of the envelopes, which are the next duals."""
        return self._kinks(x, _envelope, self._settings)[1]

    def forces(self, x: Array, weights: Array) -> Array:
        """The size of the kinks' terms in the gradient of the Lagrangian, and in that of f."""
        pushes, own = [], []
        for family, load, slope in self._each(x, weights):
            pushes.append(per_kink(load, slope) * family.cone.covector(slope))
            own.append(jnp.where(per_kink(family.in_objective, slope), pushes[-1], 0))
        return self._kinks.forces(x, pushes, own)

    def concavity(self, x: Array, weights: Array) -> Array:
        """The share of the kinks' weight that is on near ones of the wrong sign."""
        parts = [(load, family.cone.slack(slope)) for family, load, slope in self._each(x, weights)]
        loads, slacks = map(jnp.concatenate, zip(*parts, strict=True))
        work = loads * jnp.concatenate(self._widths)
        return divide(largest(jnp.minimum(work, 0) * slacks), largest(work))

    def _each(self, x: Array, weights: Array) -> list[tuple[Family, Array, Array]]:
        loads = self._kinks.loads(x, weights, _envelope, self._settings)
        return list(zip(self._kinks.families, loads, self.slopes(x), strict=True))


def _envelope(cone: Cone, u: Array, settings: Settings) -> tuple[Array, Array]:
    """The largest `pair(p, u) - width * norm(p - dual)**2 / 2` over the slopes p, and that p."""

    def slope(u: Array, dual: Array, width: Array) -> Array:
        return cone.project(dual + jax.vmap(jnp.divide)(cone.centred(u), width))

    @jax.custom_jvp
    def value(u: Array, dual: Array, width: Array) -> Array:
        best = slope(u, dual, width)
        return cone.pair(best, u) - width * cone.pair(best - dual, best - dual) / 2

    @value.defjvp
    def change(inputs: tuple[Array, ...], moves: tuple[Array, ...]) -> tuple[Array, Array]:
        """Danskin's theorem spares the derivative of the projection, and its rounding."""
        return value(*inputs), cone.pair(slope(*inputs), moves[0])

    return value(u, *settings), slope(u, *settings)
