"""The entries of a sparse derivative from a few products (Curtis, Powell and Reid, 1974).

Columns that share no row get one colour, and one product gives them all. A long row would need a
colour for each of its entries, so it gets a product with the transpose instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._core.numerics import BATCH_ENTRIES
from acgdjax._linalg.sparse import Pattern, outliers, take

Product = Callable[[Array], Array]


class Colouring:
    """How to read the entries of `pattern` from products."""

    def __init__(self, pattern: Pattern) -> None:
        (m, n), rows, columns = pattern.shape, pattern.rows, pattern.columns
        self._long_rows = outliers(pattern.row_lengths()).astype(np.int32)
        is_long = np.isin(rows, self._long_rows)
        self._colours = _greedy(pattern.select(~is_long))
        self._count, self._shape = int(self._colours.max(initial=-1)) + 1, pattern.shape
        after = self._count * m + np.searchsorted(self._long_rows, rows) * n + columns
        self._places = np.where(is_long, after, self._colours[columns] * m + rows).astype(np.int32)
        self.products = self._count + self._long_rows.size

    def entries(self, forward: Product, backward: Product, dtype: np.dtype, batch: int) -> Array:
        """From the products with the matrix and its transpose, of which `batch` run at once."""

        def images(product: Product, seeds: Array) -> Array:
            if not len(seeds):
                return jnp.zeros(0, dtype)
            if len(seeds) <= batch:
                return jax.vmap(product)(seeds.astype(dtype)).ravel()
            return lax.map(lambda seed: product(seed.astype(dtype)), seeds).ravel()

        by_colour = jnp.arange(self._count, dtype=jnp.int32)[:, None] == self._colours
        by_row = self._long_rows[:, None] == jnp.arange(self._shape[0], dtype=jnp.int32)
        found = jnp.concatenate([images(forward, by_colour), images(backward, by_row)])
        return take(found, self._places)

    def of_linear(self, forward: Product, like: Array) -> Array:
        """The entries of a linear function of vectors like this one."""
        backward = jax.linear_transpose(forward, like)
        batch = BATCH_ENTRIES // max(self._shape)
        return self.entries(forward, lambda weights: backward(weights)[0], like.dtype, batch)


def _greedy(pattern: Pattern) -> np.ndarray:
    """The first colour that no row of a column has yet, or -1 for an empty column."""
    colours = np.full(pattern.shape[1], -1, np.int32)
    if pattern.row_lengths().max(initial=0) <= 1:
        colours[pattern.columns] = 0
        return colours
    graph = pattern.T.graph()
    starts, rows = graph.indptr.tolist(), graph.indices.tolist()
    taken = [0] * pattern.shape[0]  # a bit for each colour
    for column in np.unique(pattern.columns).tolist():
        own, forbidden = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            forbidden |= taken[row]
        first_free = ~forbidden & (forbidden + 1)
        for row in own:
            taken[row] |= first_free
        colours[column] = first_free.bit_length() - 1
    return colours
