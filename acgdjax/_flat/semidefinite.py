"""The block of a `Semidefinite` constraint, and the checks on its function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._compile.program import compile_call, program_for
from acgdjax._core.numerics import probe
from acgdjax._core.pytree import PyTree
from acgdjax._core.settings import full_precision
from acgdjax._flat.blocks import Block, FunctionBlock
from acgdjax._flat.forms import cast_floats
from acgdjax._flat.layout import Layout
from acgdjax._flat.matrix_rows import pack
from acgdjax._flat.snapshot import Snapshot
from acgdjax._jaxpr.rewriting import Lifted
from acgdjax._jaxpr.staging import is_traced, stage
from acgdjax._linalg.spectral import is_square, lopsided_entries, symmetric_part
from acgdjax._model.constraints import Semidefinite

# Symmetry is tested at this many points, since at one alone two entries may agree by chance.
_POINTS = 2


def matrix_block(
    entries: Block, shape: tuple[int, ...], layout: Layout, name: str, is_local: bool
) -> FunctionBlock:
    """The rows of minus the matrices, from the block of their `entries`."""
    assert isinstance(entries, FunctionBlock)
    if not is_square(shape):
        raise ValueError(
            f"{name}: Semidefinite's fn must return a square matrix or a stack of them, but "
            f"returned shape {shape}. Join blocks with jnp.block."
        )
    if Lifted.of(entries.function) or not entries.has_hessian:
        raise ValueError(
            f"{name}: Semidefinite's fn must be smooth, and written in plain jax.numpy. Replace an "
            "abs, a maximum or a norm by one more variable, and bound that in another constraint."
        )
    if entries.degree > 1 and not is_local:
        raise ValueError(
            f"{name}: Semidefinite's fn is not plainly affine in x, so the problem may not be "
            "convex. Make it affine, as a Schur complement often does, or pass convex=False for a "
            "local minimum."
        )

    def matrices(x: Array) -> Array:
        return entries.function(x).reshape(shape)

    # A skew part that is only rounding must not become an equality, so its rows are made zero.
    def lopsided(seed: Array) -> Array:
        random = probe(jnp.zeros(layout.size, layout.dtype), seed)
        value, change = jax.jvp(matrices, [jnp.abs(random)], [random])
        return lopsided_entries(value) | lopsided_entries(change)

    above = np.broadcast_to(~np.tri(shape[-1], k=-1, dtype=bool), shape)
    is_kept = above | jnp.any(jax.vmap(lopsided)(jnp.arange(_POINTS)), axis=0)
    rows = stage(lambda x: jnp.where(is_kept, pack(-matrices(x)), 0).ravel(), layout.vector)
    return FunctionBlock(entries.size, rows, affine=entries.degree <= 1)


def require_symmetric(taken: Snapshot, layout: Layout) -> None:
    """Refuse a matrix that is clearly not symmetric, though every square leaf of x is.

    Nothing is known of one whose data are tracers.
    """
    if not any(isinstance(form, Semidefinite) for _, form in taken.stated.named_constraints()):
        return
    problem = taken.problem
    for name, form in problem.named_constraints():
        if not isinstance(form, Semidefinite) or is_traced((form, problem.args)):
            continue
        points = np.random.default_rng(0).uniform(0.5, 1.5, (_POINTS, layout.size))
        points[0] = 0  # where no other term hides the constant one
        trees = [layout.unravel(point.astype(layout.dtype)) for point in points]
        with jax.core.eval_context(), full_precision():
            call = _lopsided_at, form.fn, trees, problem.args
            program, numbers = program_for(compile_call, call)
            places = np.argwhere(np.asarray(program(numbers)))
        if len(places):
            *stack, i, j = places[0].tolist()
            raise ValueError(
                f"{name}: Semidefinite's fn must return a symmetric matrix, but its entries "
                f"{[*stack, i, j]} and {[*stack, j, i]} differ. Fill in both triangles, check "
                "each transpose, or return (M + M.T) / 2."
            )


def _lopsided_at(function: Any, points: list[PyTree], args: tuple[Any, ...]) -> Array:
    def mirrored(leaf: Array) -> Array:
        return symmetric_part(leaf) if is_square(leaf.shape) else leaf

    args = cast_floats(args, jax.tree.leaves(points)[0].dtype)
    matrices = jnp.stack([function(jax.tree.map(mirrored, x), *args) for x in points])
    if not is_square(matrices.shape[1:]):  # which gets its own error
        return jnp.array(False)
    return jnp.any(lopsided_entries(matrices), axis=0)
