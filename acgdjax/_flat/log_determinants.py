"""Keep a log-determinant in the cone of definite matrices, if the solve starts there.

`slogdet` takes the determinant's absolute value, so it is finite again beyond the cone's edge, and
a long step may land there. It is also concave only on symmetric matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import probe
from acgdjax._flat.blocks import Block, FunctionBlock
from acgdjax._flat.flat_problem import FlatProblem, without_absent_rows
from acgdjax._jaxpr.determinants import LogDeterminants, MatrixRule
from acgdjax._jaxpr.staging import Staged, stage
from acgdjax._linalg.dense import slogdet
from acgdjax._linalg.spectral import diagonal, is_definite, is_symmetric, outer, symmetric_part


class _Start(NamedTuple):
    """For each matrix of a stack.

    Attributes:
        is_inside: Whether it starts symmetric and definite.
        is_mirrored: Whether it is then read as symmetric, though x can also move its skew part.
    """

    is_inside: Array
    is_mirrored: Array


def started_at(problem: FlatProblem, x: Array) -> FlatProblem:
    """The problem with what its start decides: the absent rows, and the cones to stay in."""
    return within_cones(without_absent_rows(problem, x), x)


def within_cones(problem: FlatProblem, x: Array) -> FlatProblem:
    """The problem in which each log-determinant that is inside its cone at x is -inf outside."""

    def confined(block: Block) -> Block:
        if not isinstance(block, FunctionBlock) or block.is_confined:
            return block
        if not (calls := LogDeterminants(block.function)):
            return block
        fixed = LogDeterminants(lax.stop_gradient(block.function))
        starts = _starts(fixed, lax.stop_gradient(x), may_mirror=not problem.is_local)

        def staged(rule: MatrixRule) -> Staged:
            return stage(lambda x: calls(x, rule, starts)[0], problem.layout.vector)

        changes = {"function": staged(_concave), "written": staged(_as_written)}
        return block.replace(rowwise=None, is_confined=True, **changes)

    blocks = [confined(block) for block in problem.blocks]
    return problem.replace(objective=confined(problem.objective), blocks=blocks)


def _starts(calls: LogDeterminants, x: Array, may_mirror: bool) -> list[_Start]:
    """A matrix is mirrored if x can move it along the transpose of any move that it can make.

    So a square variable is, and a triangular factor is not. The test is that J @ J.T, for its
    Jacobian J, takes a symmetric matrix to a symmetric one.
    """

    def arguments(x: Array) -> list[Array]:
        return calls(x, lambda each, _: (slogdet(each)[1], each), [None] * len(calls))[1]

    stacks, backward = jax.vjp(arguments, x)
    random = [symmetric_part(probe(each.ravel(), 0).reshape(each.shape)) for each in stacks]
    (images,) = jax.vjp(backward, random)[1](backward(random))
    inside = [is_symmetric(each) & is_definite(each) for each in stacks]
    pairs = zip(inside, images, strict=True)
    return [_Start(own, own & is_symmetric(image) & may_mirror) for own, image in pairs]


def _concave(matrices: Array, start: _Start) -> tuple[Array, None]:
    """A mirrored matrix pays for its skew part, with about the curvature of the rest."""
    is_mirrored = start.is_mirrored[:, None, None]
    read = jnp.where(is_mirrored, symmetric_part(matrices), matrices)
    sizes = jnp.where(is_mirrored, outer(diagonal(read)), 1)
    return _guarded(read, start) - jnp.sum((matrices - read) ** 2 / sizes, axis=(1, 2)) / 2, None


def _as_written(matrices: Array, start: _Start) -> tuple[Array, None]:
    is_skew = start.is_mirrored & ~is_symmetric(matrices)
    return jnp.where(is_skew, -jnp.inf, _guarded(matrices, start)), None


def _guarded(matrices: Array, start: _Start) -> Array:
    """A matrix that is no longer symmetric has left the cone only if its sign has changed."""
    (sign, logarithm), fixed = slogdet(matrices), lax.stop_gradient(matrices)
    has_left = (sign < 0) | (is_symmetric(fixed) & ~is_definite(fixed))
    return jnp.where(start.is_inside & has_left, -jnp.inf, logarithm)
