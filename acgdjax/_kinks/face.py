"""The kinks on which a solution sits, and smooth problems whose solutions move as it does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.cone import Cone, per_kink
from acgdjax._core.numerics import PROBES, default_tolerance, epsilon, join, probe, tiny
from acgdjax._flat.blocks import FunctionBlock
from acgdjax._flat.flat_problem import FlatProblem, has_hessian
from acgdjax._jaxpr.staging import stage
from acgdjax._kinks.families import Kinks

# A dual variable, its mask of active entries, and the width of the spring that holds those.
_Spring = tuple[Array, Array, Array]


class Face(NamedTuple):
    """What a solve found. The lists have one entry for each family of kinks.

    Attributes:
        duals: The dual variables.
        active: The mask of each kink's face.
        widths: Those of springs as stiff as the smooth part of the problem.
        forces: The size of the kinks' terms in the Lagrangian's gradient.
        capacity: The same, were each slope as steep as it can be.
        multipliers: Those of the rows of `held`. They are zero, but have derivatives.
    """

    duals: list[Array]
    active: list[Array]
    widths: list[Array]
    forces: Array
    capacity: Array
    multipliers: Array

    @classmethod
    def of(
        cls,
        problem: FlatProblem,
        point: tuple[Array, Array],
        found: tuple[list[Array], list[Array], list[Array]],
        curvature: Array,
    ) -> "Face":
        """At x and its multipliers, where all but the kinks has this diagonal Hessian.

        `found` holds the duals, the masks, and how far a typical move of x takes each argument.
        """
        kinks, (x, multipliers), (duals, active, sizes) = Kinks(problem), point, found
        cones, backward = [each.cone for each in kinks.families], jax.vjp(kinks.arguments, x)[1]
        settings = list(zip(duals, active, strict=True))
        loads = kinks.loads(x, problem.weights(multipliers), _along_face, settings)

        def swings(seed: Array) -> list[Array]:
            move = probe(x, seed) * lax.rsqrt(jnp.maximum(curvature, tiny(x)))
            moves = jax.vjp(backward, duals)[1]((move,))[0]
            return [cone.size(each) for cone, each in zip(cones, moves, strict=True)]

        face = cls(duals, [], [], *cls.blank(problem)[3:])
        pushes, steepest = [], []
        for i, swing in enumerate(lax.map(swings, jnp.arange(PROBES, dtype=jnp.int32))):
            load, size = per_kink(loads[i], duals[i]), jnp.where(sizes[i] > 0, sizes[i], 1)
            # The kink's force moves its argument this far against the curvature.
            give = jnp.abs(loads[i]) * jnp.max(swing, axis=0) ** 2
            face.widths.append(jnp.where(give > 0, jnp.minimum(give, size), size))
            face.active.append(active[i] & (load > 0))
            pushes.append(load * cones[i].covector(duals[i]))
            steepest.append(jnp.broadcast_to(load, duals[i].shape))
        forces, capacity = jnp.nan_to_num(kinks.forces(x, pushes, steepest), posinf=0)
        return face._replace(forces=forces, capacity=capacity)

    @classmethod
    def blank(cls, problem: FlatProblem) -> "Face":
        """Placeholders of the right shapes."""
        kinks, dtype = Kinks(problem), problem.layout.dtype
        duals = kinks.filled(0, per_kink=False)
        pairs = list(zip(kinks.families, duals, strict=True))
        active = [family.cone.margins(dual) < 0 for family, dual in pairs]
        rows = sum(dual.size for f, dual in pairs if not f.cone.may_be_indefinite(f.shape))
        forces = jnp.zeros(problem.num_variables, dtype)
        return cls(duals, active, kinks.filled(1), forces, forces, jnp.zeros(rows, dtype))

    def pinned(self, problem: FlatProblem, compliance: float) -> FlatProblem:
        """A problem near the solved one, with a spring for each active kink. It holds only at x.

        A spring gives way `compliance` times as much as the rest of the problem.
        """
        return Kinks(problem).replaced(_pinned, self._springs([compliance] * len(self.duals)))

    def held(self, problem: FlatProblem) -> FlatProblem:
        """The same with more rows, which keep the kinks on their faces exactly.

        The root of a sum of products can vanish though its terms do not. So it has no rows, and a
        spring that is as stiff as rounding allows.
        """
        kinks, vector = Kinks(problem), problem.layout.vector
        has_rows = [not each.cone.may_be_indefinite(each.shape) for each in kinks.families]
        springs = self._springs([1.0 if each else epsilon(vector) ** 0.5 for each in has_rows])
        smooth = kinks.replaced(_pinned, springs).replace(structure=None)

        def strains(x: Array) -> Array:
            found = zip(kinks(x, _pinned, springs)[1], has_rows, strict=True)
            return join([each.ravel() for each, is_row in found if is_row], x.dtype)

        if not (count := self.multipliers.size):
            return smooth
        block = FunctionBlock(count, stage(strains, vector), forward_mode=has_hessian(problem))
        return smooth.with_rows(block, 0.0)

    def _springs(self, compliances: list[float]) -> list[_Spring]:
        pairs = zip(compliances, self.widths, strict=True)
        widths = [jnp.maximum(share * width, tiny(width)) for share, width in pairs]
        return lax.stop_gradient(list(zip(self.duals, self.active, widths, strict=True)))


def nearest_faces(kinks: Kinks, x: Array) -> tuple[list[Array], list[Array]]:
    """Slopes and masks for the kinks on which x sits, to the default tolerance."""
    sizes = kinks.typical_sizes(x, kinks.filled(0))
    found = [
        family.cone.nearest_face(u, default_tolerance(x) * size)
        for family, u, size in zip(kinks.families, kinks.arguments(x), sizes, strict=True)
    ]
    return [each[0] for each in found], [each[1] for each in found]


def _along_face(cone: Cone, u: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
    return cone.along_face(u, *own), None


def _pinned(cone: Cone, u: Array, spring: _Spring) -> tuple[Array, Array]:
    dual, active, width = spring
    strain = cone.strain(u - lax.stop_gradient(u), dual, active)
    return cone.along_face(u, dual, active) + cone.pair(strain, strain) / (2 * width), strain
