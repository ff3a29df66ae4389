"""The structured constraint forms."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from acgdjax._model.checks import as_array, as_arrays, require_callable, require_ordered
from acgdjax._model.function import hold
from acgdjax._model.labels import Sourced, is_table
from acgdjax._pytree import PyTree, Record, static


class Triplets(Record):
    """A sparse matrix as (row, column, value) entries."""

    rows: Any
    columns: Any
    entries: Any
    shape: tuple[int, int] = static()


class Linear(Record):
    """The rows `lower <= A @ x <= upper`. Equal bounds make an equality.

    A row's multiplier is positive at `upper` and negative at `lower`.

    Args:
        A: A dense, SciPy sparse or BCOO matrix that acts on `x` flattened, a vector for one row,
            or an affine function `A(x, *args)`.
        lower: A number, or one for each row.
        upper: A number, or one for each row.
    """

    A: Any
    lower: Any = -math.inf
    upper: Any = math.inf

    def __post_init__(self) -> None:
        lower = as_array(self.lower, "Linear's lower")
        upper = as_array(self.upper, "Linear's upper")
        require_ordered(lower, upper, "Linear")
        self._set(A=read_matrix(self.A), lower=lower, upper=upper)


class Quadratic(Record):
    """The rows `x @ P[i] @ x / 2 + q[i] @ x + r[i] <= 0`, on `x` flattened.

    Args:
        P: Positive semidefinite matrices of shape (m, n, n), or (n, n) for one row. Only their
            symmetric part matters.
        q: Shape (m, n), or anything that broadcasts to it.
        r: Shape (m,), or a number.
    """

    P: Any
    q: Any
    r: Any
    _factored: bool = static(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        arrays = {name: as_array(getattr(self, name), f"Quadratic's {name}") for name in "Pqr"}
        self._set(**arrays, _factored=False)

    @classmethod
    def from_factors(cls, B: Any, q: Any, r: Any) -> "Quadratic":
        """The same rows with `P[i] = B[i].T @ B[i]`, which is never formed.

        Args:
            B: Shape (m, k, n), or (k, n) for one row.
            q: Shape (m, n), or anything that broadcasts to it.
            r: Shape (m,), or a number.
        """
        return cls(as_array(B, "Quadratic's B"), q, r).replace(_factored=True)


class ForEach(Record):
    """`g(x, row, *args) <= 0` for each leading row of `data`.

    Each row is differentiated alone, which is much faster than differentiating one function that
    returns all of them.

    Args:
        g: A convex function of `x`.
        data: A pytree of arrays that share their first axis.
    """

    g: Callable[..., Any]
    data: PyTree

    def __post_init__(self) -> None:
        require_callable(self.g, "ForEach's g", "g(x, row, *args)")
        data = as_arrays(self.data, "ForEach's data", allow_complex=True)
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
        if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
            raise ValueError(
                f"ForEach's data needs arrays that share a first axis, but got shapes {shapes}."
            )
        self._set(g=hold(self.g), data=data)


def read_matrix(A: Any) -> Any:
    """`Linear`'s A as an array, `Triplets` or a function."""
    if callable(A) or isinstance(A, Triplets):
        return hold(A)
    if is_table(A):  # whose columns are attributes too
        return as_array(A, "Linear's A")
    if hasattr(A, "tocoo"):
        matrix = (A.reshape(1, -1) if A.ndim == 1 else A).tocsr().tocoo()
        entries = Sourced.of(as_array(matrix.data, "Linear's A"), A)
        return Triplets(matrix.row, matrix.col, entries, matrix.shape)
    if hasattr(A, "nse"):
        A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
        if A.ndim != 2:
            raise ValueError(f"Linear's sparse A must be a matrix, but has shape {A.shape}.")
        A = A.update_layout(n_batch=0, n_dense=0) if A.n_sparse != 2 else A
        return Triplets(A.indices[:, 0], A.indices[:, 1], A.data, A.shape)
    return as_array(A, "Linear's A")
