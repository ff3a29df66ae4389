"""The structured constraint forms."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._jaxpr.staging import is_traced
from acgdjax._model.checks import as_array, as_arrays, require_callable, require_ordered
from acgdjax._model.function import hold
from acgdjax._model.labels import Sourced, is_table
from acgdjax._model.oracle import Oracle


class Triplets(Record):
    """A sparse matrix as (row, column, value) entries."""

    rows: Any
    columns: Any
    entries: Any
    shape: tuple[int, int] = static()


class SparseStack(Record):
    """Sparse matrices of one width. Entry k is in row `rows[k]` of matrix `which[k]`."""

    which: Any
    rows: Any
    columns: Any
    entries: Any
    heights: tuple[int, ...] = static()
    width: int = static()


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


class Nonlinear(Record):
    """The rows `lower <= fn(x, *args) <= upper`. Equal limits make an equality.

    A row's multiplier is positive at `upper` and negative at `lower`. With both limits, the solve
    looks for a local minimum. With one it is convex by default, so `fn` must be convex below
    `upper`, or concave above `lower`.

    Args:
        fn: A function that returns an array of any shape, or an `Oracle`.
        lower: A number, or one for each row.
        upper: A number, or one for each row.
    """

    fn: Any
    lower: Any = -math.inf
    upper: Any = math.inf
    _has_both_limits: bool = static(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.fn, Oracle):
            require_callable(self.fn, "Nonlinear's fn", "fn(x, *args), or an Oracle")
        lower = as_array(self.lower, "Nonlinear's lower")
        upper = as_array(self.upper, "Nonlinear's upper")
        require_ordered(lower, upper, "Nonlinear")
        has_both = all(is_traced(each) or not np.isinf(each).all() for each in (lower, upper))
        self._set(fn=hold(self.fn), lower=lower, upper=upper, _has_both_limits=has_both)


class Semidefinite(Record):
    """The matrix `fn(x, *args)`, or each of a stack, is symmetric and positive semidefinite.

    Its multiplier Z has the same shape, and adds `-sum(Z * fn(x, *args))` to the Lagrangian.

    Args:
        fn: A function that returns shape (..., k, k). It must be affine in `x`, or with
            `convex=False` smooth.

    Examples:
        >>> import jax.numpy as jnp, acgdjax as ax
        >>> A = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> above = ax.Semidefinite(lambda t: t * jnp.eye(2) - A)
        >>> round(float(ax.minimize(lambda t: t, 0.0, above).x), 3)
        3.0
    """

    fn: Callable[..., Any]

    def __post_init__(self) -> None:
        require_callable(self.fn, "Semidefinite's fn", "fn(x, *args)")
        self._set(fn=hold(self.fn))


class Quadratic(Record):
    """The rows `x @ P[i] @ x / 2 + q[i] @ x + r[i] <= 0`, on `x` flattened.

    Args:
        P: Positive semidefinite matrices of shape (m, n, n), or (n, n) for one row, or a list of
            SciPy sparse or BCOO matrices, or one of those. Only their symmetric part matters.
        q: Shape (m, n), or anything that broadcasts to it. With a sparse P it may be sparse too.
        r: Shape (m,), or a number.
    """

    P: Any
    q: Any
    r: Any
    _factored: bool = static(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        P, q = read_stack(self.P), self.q
        if not isinstance(P, SparseStack) and _is_sparse(q):
            raise TypeError("Quadratic's q is sparse, but its P is not. Make both so, or neither.")
        if isinstance(P, SparseStack) and isinstance(q, int | float) and q == 0:
            none = np.zeros(0, np.int32)  # an array of zeros would count as full
            q = Triplets(none, none, np.zeros(0), (len(P.heights), P.width))
        is_sparse = _is_sparse(q) or isinstance(q, Triplets)
        q = read_matrix(q, "Quadratic's q") if is_sparse else as_array(q, "Quadratic's q")
        self._set(P=P, q=q, r=as_array(self.r, "Quadratic's r"), _factored=False)

    @classmethod
    def from_factors(cls, B: Any, q: Any, r: Any) -> "Quadratic":
        """The same rows with `P[i] = B[i].T @ B[i]`, which is never formed.

        Args:
            B: Shape (m, k, n), or (k, n) for one row, or sparse matrices as for P.
            q: Shape (m, n), or anything that broadcasts to it.
            r: Shape (m,), or a number.
        """
        return cls(read_stack(B, "Quadratic's B"), q, r).replace(_factored=True)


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


def read_matrix(A: Any, name: str = "Linear's A") -> Any:
    """A matrix as an array, `Triplets` or a function."""
    if callable(A) or isinstance(A, Triplets):
        return hold(A)
    if not _is_sparse(A):
        return as_array(A, name)
    if hasattr(A, "tocoo"):
        matrix = (A.reshape(1, -1) if A.ndim == 1 else A).tocsr().tocoo()
        entries = Sourced.of(as_array(matrix.data, name), A)
        return Triplets(matrix.row, matrix.col, entries, matrix.shape)
    with jax.ensure_compile_time_eval():  # known indices stay known under `jit`
        A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
        if A.ndim != 2:
            raise ValueError(f"{name} must be a matrix if it is sparse, but has shape {A.shape}.")
        A = A.update_layout(n_batch=0, n_dense=0) if A.n_sparse != 2 else A
        return Triplets(A.indices[:, 0], A.indices[:, 1], A.data, A.shape)


def read_stack(P: Any, name: str = "Quadratic's P") -> Any:
    """The matrices of a `Quadratic` as an array or a `SparseStack`."""
    matrices = P if isinstance(P, list | tuple) else [P]
    if not any(map(_is_sparse, matrices)):
        return P if isinstance(P, SparseStack) else as_array(P, name)
    if not all(map(_is_sparse, matrices)):
        raise TypeError(f"{name} mixes sparse and dense matrices. Make them all one or the other.")
    parts = [read_matrix(each, name) for each in matrices]
    heights, widths = zip(*(part.shape for part in parts), strict=True)
    if len(set(widths)) > 1:
        raise ValueError(f"{name} holds matrices of different widths: {sorted(set(widths))}.")

    def joined(field: str) -> Any:
        arrays = [getattr(part, field) for part in parts]
        return jnp.concatenate(arrays) if is_traced(arrays) else np.concatenate(arrays)

    which = np.repeat(np.arange(len(parts), dtype=np.int32), [part.rows.size for part in parts])
    entries = joined("entries")
    entries = entries if is_traced(entries) else Sourced.of(entries, P)
    return SparseStack(which, joined("rows"), joined("columns"), entries, heights, widths[0])


def _is_sparse(matrix: Any) -> bool:
    # A table's columns are attributes too.
    return not is_table(matrix) and (hasattr(matrix, "tocoo") or hasattr(matrix, "nse"))
