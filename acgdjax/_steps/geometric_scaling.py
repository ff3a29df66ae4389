"""Units for the variables that do not depend on those in which a problem was stated.

This is Curtis and Reid's scaling: it brings the nonzero entries as near to 1 as it can, in the sum
of their squared logarithms. Entry (i, j) of a matrix constraint has the unit `side_i * side_j`.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from acgdjax._core.numerics import divide
from acgdjax._linalg.spectral import diagonal, pair_sums
from acgdjax._steps.quadratic_program import QuadraticProgram

# Conjugate gradients stop at this residual or step, since a unit need only be roughly right.
_ROUGHLY, _MOST_STEPS = 1e-3, 50

_Logs = tuple[Array, Array]  # of the rows' units, and of the variables'


def geometric_units(qp: QuadraticProgram, influence: Array, reach: Array) -> Array:
    """The rows of `influence` count beside the program's, and their values as one more column."""
    slopes = jnp.abs(qp.rows.matrix)
    values = jnp.min(jnp.abs(qp.room[:, : qp.num_rows]), axis=0) + slopes @ reach
    values = jnp.pad(values, (0, len(influence)))
    entries = jnp.column_stack([jnp.vstack([slopes, influence]), values])
    is_counted = (entries > 0) & (entries < jnp.inf)
    pattern, logs = is_counted.astype(entries.dtype), jnp.log(jnp.where(is_counted, entries, 1))
    per_row, per_column = jnp.sum(pattern, axis=1), jnp.sum(pattern, axis=0)[:-1]

    def tied(own: Array) -> Array:
        return qp.matrices.map(lambda each: pair_sums(diagonal(each)), own, own, are_entries=True)

    def gathered(sums: Array) -> Array:
        return jax.linear_transpose(tied, sums)(sums)[0]

    def normal_equations(unknowns: _Logs) -> _Logs:
        rows, columns = tied(unknowns[0]), unknowns[1]
        by_row = per_row * rows + pattern[:, :-1] @ columns
        return gathered(by_row), rows @ pattern[:, :-1] + per_column * columns

    def by_counts(residuals: _Logs) -> _Logs:
        return divide(residuals[0], counts), divide(residuals[1], per_column)

    counts, sides = gathered(per_row), (-gathered(logs.sum(axis=1)), -logs.sum(axis=0)[:-1])
    found = cg(normal_equations, sides, tol=_ROUGHLY, maxiter=_MOST_STEPS, M=by_counts)[0]
    return jnp.exp(jnp.nan_to_num(found[1]))
