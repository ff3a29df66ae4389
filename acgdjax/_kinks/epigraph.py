"""A problem with more variables above each kink, and the kinks' cones as rows."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.cone import Cone
from acgdjax._core.numerics import cut, divide
from acgdjax._flat.blocks import FunctionBlock
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.sets import BoxSet
from acgdjax._jaxpr.staging import stage
from acgdjax._kinks.families import Kinks


def epigraph(problem: FlatProblem) -> FlatProblem:
    """Its variables are x and then the kinks' values. The problem must have no L1 term."""
    kinks, n, simple = Kinks(problem), problem.num_variables, problem.simple
    tops = jax.eval_shape(lambda x: kinks(x, _raised, kinks.filled(0))[1], problem.layout.vector)
    counts = [top.size for top in tops]
    shapes, structure = ((n + sum(counts),),), jax.tree.structure(0)
    layout = dataclasses.replace(problem.layout, structure=structure, shapes=shapes)

    def block(index: int | None) -> FunctionBlock:
        """One of the problem's, or else the cones' rows."""

        def values(z: Array) -> Array:
            own = [a.reshape(b.shape) for a, b in zip(cut(z[n:], counts), tops, strict=True)]
            found, rows = kinks(z[:n], _above, own)
            if index is None:
                return jnp.concatenate([each.ravel() for each in rows])
            return found[index] if index in found else kinks.blocks[index].values(z[:n])

        staged = stage(values, layout.vector)
        return FunctionBlock(staged.result.size, staged)

    objective, *blocks = map(block, range(len(kinks.blocks)))
    floors = [-jnp.inf if family.cone.is_polyhedral else 0 for family in kinks.families]
    lower = jnp.concatenate(
        [jnp.full(*each, layout.dtype) for each in zip(counts, floors, strict=True)]
    )
    l2 = None if simple.l2 is None else jnp.pad(jnp.broadcast_to(simple.l2, n), (0, lower.size))
    box = BoxSet(lower.size, lower, jnp.full_like(lower, jnp.inf))
    simple = simple.replace(sets=[*simple.sets, box], l2=l2)
    lifted = problem.replace(objective=objective, blocks=blocks, simple=simple, layout=layout)
    return lifted.with_rows(block(None), -jnp.inf)


def epigraph_start(problem: FlatProblem, x: Array, multipliers: Array, barrier: Array) -> Array:
    """x, and values that are about as far above the kinks as the barrier's weight keeps them."""
    kinks = Kinks(problem)
    loads = kinks.loads(x, problem.weights(multipliers), _raised, kinks.filled(0))
    heights = [divide(barrier, jnp.abs(load), 1) for load in loads]
    return lax.stop_gradient(jnp.concatenate([x, *map(jnp.ravel, kinks(x, _raised, heights)[1])]))


def _above(cone: Cone, u: Array, top: Array) -> tuple[Array, Array]:
    return cone.epigraph_value(top), cone.epigraph(u, top)


def _raised(cone: Cone, u: Array, height: Array) -> tuple[Array, Array]:
    top = cone.epigraph_point(u, height)
    return cone.epigraph_value(top), top
