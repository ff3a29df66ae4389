"""Any other pattern, factorised on the host by QDLDL if that is installed."""

import contextlib
import importlib.util
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from acgdjax._core.numerics import tiny
from acgdjax._devices.placement import platform_of
from acgdjax._devices.words import from_words, to_words
from acgdjax._linalg.fill import column_counts
from acgdjax._linalg.saddle import MOST_ENTRIES, Saddle, Shape, Solve

# In entries read: the calls to the host in one step, and the passes over each entry of the matrix
# and of its factor.
_CALLS, _MATRIX_PASSES, _FACTOR_PASSES = 5e5, 30, 15


def is_available() -> bool:
    """On an accelerator, every step would wait for the host."""
    return platform_of() == "cpu" and importlib.util.find_spec("qdldl") is not None


class _Factors(NamedTuple):
    """QDLDL's ordering and factors, the entries that it last had, and whether their signs fit."""

    solver: Any = None
    entries: bytes = b""
    is_sound: bool = False


class General:
    """The whole quasi-definite matrix, which has an LDL factorisation in every order."""

    def __init__(self, shape: Shape) -> None:
        self._shape, self._lock = shape, threading.Lock()
        self._idle: list[_Factors] = []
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
        with self._borrow(entries) as (solver, _, is_sound):
            found = solver.solve(side.astype(float)) if is_sound else np.full_like(side, np.nan)
        return found.astype(dtype).view(np.uint32).reshape(words.shape)

    @contextlib.contextmanager
    def _borrow(self, entries: np.ndarray) -> Iterator[_Factors]:
        """Factors for one thread's use. They are kept, since a step solves twice.

        A `threading.local` would not do: each callback from XLA has a new Python thread state.
        """
        key = entries.tobytes()
        with self._lock:
            self._idle.sort(key=lambda each: each.entries == key)
            factors = self._idle.pop() if self._idle else _Factors()
        if factors.entries != key:
            factors = self._refactorize(factors.solver, entries)
        yield factors
        with self._lock:
            self._idle.insert(0, factors)

    def _refactorize(self, solver: Any, entries: np.ndarray) -> _Factors:
        """An earlier solver has the ordering already."""
        import qdldl

        matrix = self._upper.copy()
        matrix.data = np.bincount(self._places, entries[self._lower])
        try:
            if solver is None:
                solver = qdldl.Solver(matrix, upper=True)
            else:
                solver.update(matrix, upper=True)
        except RuntimeError:  # a pivot is zero
            return _Factors(solver, entries.tobytes())
        pivots = solver.factors()[1]
        signs = np.sum(pivots < 0), np.sum(pivots > 0)
        return _Factors(solver, entries.tobytes(), signs == self._shape.rows.shape)
