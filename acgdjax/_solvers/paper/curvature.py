"""Estimates from below of the Lipschitz constants of the gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import cut, divide, weigh
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._solvers.paper.updates import rounding


class Sample(NamedTuple):
    """An oracle call as values and gradients: of f, and then of each block that may curve."""

    point: Array
    values: list[Array]
    gradients: list[Array]

    @classmethod
    def of(cls, problem: FlatProblem, at: Evaluation) -> "Sample":
        """Linear blocks are left out, so a sparse matrix is never made dense."""
        rows = cut(at.rows, [block.size for block in problem.blocks])
        jacobians = at.jacobian.blocks  # type: ignore[attr-defined]
        curved = [i for i, block in enumerate(problem.blocks) if not block.is_linear]
        values = [at.value[None], *(rows[i] for i in curved)]
        return cls(at.point, values, [at.gradient[None], *(jacobians[i].dense() for i in curved)])

    @classmethod
    def blank(cls, problem: FlatProblem, x: Array) -> "Sample":
        """Zeros of the right shapes."""
        sizes = [1, *(block.size for block in problem.blocks if not block.is_linear)]
        values = [jnp.zeros(size, x.dtype) for size in sizes]
        return cls(x, values, [jnp.zeros((size, x.size), x.dtype) for size in sizes])


class Curvature(NamedTuple):
    """The largest estimates so far: of L_f, and of L_g, the norm of the rows' constants."""

    objective: Array
    rows: Array

    def observe(self, first: Sample, second: Sample, valid: Array) -> "Curvature":
        """Raise the estimates to what this ordered pair shows, if it is `valid`."""
        ratios = jnp.concatenate([_ratios(first, second, i) for i in range(len(first.values))])
        ratios = jnp.where(valid, ratios, 0)
        return Curvature(
            jnp.maximum(self.objective, ratios[0]),
            jnp.maximum(self.rows, jnp.linalg.norm(ratios[1:])),
        )

    def aggregate(self, radius: Array) -> Array:
        """The smoothness of the Lagrangian over multipliers of norm up to `radius`."""
        return self.objective + weigh(self.rows, radius)

    def covered(self, smoothness: Array) -> Array:
        """The radius whose `aggregate` is `smoothness`."""
        return divide(smoothness - self.objective, self.rows, jnp.inf)


def _ratios(first: Sample, second: Sample, block: int) -> Array:
    """Each gradient's squared change, over twice the function's height above its tangent."""
    here, there, tangents = first.values[block], second.values[block], second.gradients[block]
    heights = here - there - tangents @ (first.point - second.point)
    span = jnp.abs(first.point) + jnp.abs(second.point)
    # Near convergence the height is mostly rounding, which would force restart after restart.
    resolved = heights > rounding(jnp.abs(here) + jnp.abs(there) + jnp.abs(tangents) @ span)
    changes = jnp.sum((first.gradients[block] - tangents) ** 2, axis=1)
    return divide(changes, 2 * jnp.where(resolved, heights, 0))
