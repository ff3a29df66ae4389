"""Units for the variables and the rows in which a subproblem's numbers are comparable."""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._numerics import divide
from acgdjax._pytree import Record

_PASSES = 6


class Units(Record):
    """Multiply row i by `rows[i]`, and measure variable j in multiples of `variables[j]`."""

    variables: Array
    rows: Array


def equilibrate(matrix: Array, gradient: Array, curvature: Array) -> Units:
    """Ruiz's scaling of the Jacobian, with the objective's slope and curvature as two more rows."""
    table = jnp.abs(matrix)
    extra = jnp.stack([jnp.abs(gradient), jnp.sqrt(curvature)])

    def row_scales(part: Array, variables: Array) -> Array:
        return divide(1, jnp.max(part * variables, axis=1), 1)

    def balance(_: Array, variables: Array) -> Array:
        columns = [
            jnp.max(row_scales(part, variables)[:, None] * part, axis=0, initial=0)
            for part in (table, extra)
        ]
        return variables * divide(1, jnp.sqrt(variables * jnp.maximum(*columns)), 1)

    variables = lax.fori_loop(0, _PASSES, balance, jnp.ones_like(gradient))
    return Units(variables, row_scales(table, variables))
