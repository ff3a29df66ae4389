"""What the step of the multipliers remembers, and its storage in two arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax.optax._gradient_norms import GradientNorm
from acgdjax.optax._row_statistics import RowStatistics
from acgdjax.optax._step_size import StepSize


class DualMemory(NamedTuple):
    """The first three have an entry for each row, and the others are of scalars."""

    weights: Array  # of the rows in the next gradient
    statistics: RowStatistics
    row_norms: GradientNorm
    loss_norm: GradientNorm
    lagrangian_norm: GradientNorm
    step_size: StepSize

    @classmethod
    def start(cls, num_rows: int, dtype: Any) -> "DualMemory":
        return cls(
            jnp.zeros(num_rows, dtype),
            RowStatistics.start(num_rows, dtype),
            GradientNorm.start((num_rows,), dtype),
            GradientNorm.start((), dtype),
            GradientNorm.start((), dtype),
            StepSize.start(dtype),
        )

    def pack(self) -> tuple[Array, Array]:
        """Each leaf of a state costs a kernel and a buffer, which a small network would notice."""
        leaves = jax.tree.leaves(self)
        of_rows = jnp.stack([leaf for leaf in leaves if leaf.ndim])
        return of_rows, jnp.stack([leaf for leaf in leaves if not leaf.ndim])

    @classmethod
    def unpack(cls, packed: tuple[Array, Array]) -> "DualMemory":
        """It also takes a batch of states, and the variables in which Flax NNX wraps arrays."""
        of_rows, scalars = (part[...] for part in packed)
        return _STRUCTURE.unflatten(
            [*jnp.unstack(of_rows, axis=-2), *jnp.unstack(scalars, axis=-1)]
        )


_STRUCTURE: Any = jax.tree.structure(jax.eval_shape(lambda: DualMemory.start(1, jnp.float32)))
