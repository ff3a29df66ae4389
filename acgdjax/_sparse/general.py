"""Any other pattern, factorised on the host by QDLDL if that is installed."""

import importlib.util
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from acgdjax._flat.host import from_words, to_words
from acgdjax._numerics import tiny
from acgdjax._sparse.fill import column_counts
from acgdjax._sparse.saddle import MOST_ENTRIES, Saddle, Shape, Solve

# In entries read: the calls to the host in one step, and the passes over each entry of the matrix
# and of its factor.
_CALLS, _MATRIX_PASSES, _FACTOR_PASSES = 5e5, 30, 15


def is_available() -> bool:
    """On an accelerator, every step would wait for the host."""
    return jax.default_backend() == "cpu" and importlib.util.find_spec("qdldl") is not None


class General:
    """The whole quasi-definite matrix, which has an LDL factorisation in every order."""

    def __init__(self, shape: Shape) -> None:
        self._shape, self._last = shape, threading.local()
        counts, whole = column_counts(shape.graph()), shape.pattern()
        self.cost = math.inf
        if counts.sum() > MOST_ENTRIES:
            return
        work = counts @ (counts / 2 + _FACTOR_PASSES)
        self.cost = _CALLS + _MATRIX_PASSES * (whole.size + counts.size) + float(work)
        # Entries arrive as the diagonal, the Hessian's others, and the rows.
        size, given = counts.size, whole.select(np.arange(whole.size - shape.rows.size))
        rows, columns = np.r_[0:size, given.rows], np.r_[0:size, given.columns]
        self._lower = rows >= columns
        keys, self._places = np.unique((rows * size + columns)[self._lower], return_inverse=True)
        self._upper = sparse.csc_matrix((np.ones(keys.size), (keys % size, keys // size)))

    def factorize(self, saddle: Saddle, shift: Array) -> Solve:
        (hessian, rows), (m, n) = saddle, saddle.rows.shape
        ones = jnp.ones(m, hessian.main.dtype)
        raised = shift * (jnp.abs(hessian.main) + rows.column_squares(ones)) + tiny(ones)
        entries = [hessian.main + raised, -ones, hessian.off.entries, rows.entries]
        packed = to_words(jnp.concatenate(entries))

        def solve(force: Array, offsets: Array) -> tuple[Array, Array]:
            side = to_words(jnp.concatenate([force, offsets]))
            like = jax.ShapeDtypeStruct(side.shape, side.dtype)
            words = jax.pure_callback(self._solve, like, packed, side, vmap_method="sequential")
            found = from_words(words, ones.dtype)
            return found[:n], found[n:]

        return solve

    def _solve(self, packed: Any, words: Any) -> np.ndarray:
        dtype = np.float64 if words.shape[-1] == 2 else np.float32
        entries, side = (np.array(each).ravel().view(dtype) for each in (packed, words))
        solver = self._factors(entries)
        found = np.full_like(side, np.nan) if solver is None else solver.solve(side.astype(float))
        return found.astype(dtype).view(np.uint32).reshape(words.shape)

    def _factors(self, entries: np.ndarray) -> Any:
        """The last factors are kept, since a step solves twice. `None` if the signs are wrong."""
        import qdldl

        last = vars(self._last)
        if not np.array_equal(entries, last.get("entries", ())):
            last.update(entries=entries, is_sound=False)
            matrix = self._upper.copy()
            if "solver" not in last:  # ordered on values that are sure to have factors
                dominant = matrix + matrix.shape[0] * sparse.eye(matrix.shape[0], format="csc")
                last["solver"] = qdldl.Solver(dominant, upper=True)
            matrix.data = np.bincount(self._places, entries[self._lower])
            last["solver"].update(matrix, upper=True)
            pivots = last["solver"].factors()[1]
            last["is_sound"] = (np.sum(pivots < 0), np.sum(pivots > 0)) == self._shape.rows.shape
        return last["solver"] if last["is_sound"] else None
