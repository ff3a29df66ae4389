"""Data padded with zeros to a few standard shapes.

Each new shape compiles a solve, which takes far longer than running it. With padding, the folds of
a cross-validation, and all small data sets, share one program.
"""

from typing import Any

import numpy as np
from scipy import sparse

from acgdjax._linalg.jacobians import DenseJacobian, Jacobian, SparseJacobian

_ROW_STEP = 1024
_COLUMN_STEP = 32
# Sparse data are made dense up to this many entries.
_SMALL = 2**20


def padded_shape(X: Any) -> tuple[int, int]:
    """The shape of `design_matrix(X)`."""
    return round_up(X.shape[0], _ROW_STEP), round_up(X.shape[1] + 1, _COLUMN_STEP)


def design_matrix(X: Any) -> Jacobian:
    """A column of ones, then X, then zeros."""
    shape = padded_shape(X)
    ones = np.ones((X.shape[0], 1))
    if sparse.issparse(X) and shape[0] * shape[1] > max(_SMALL, 4 * X.nnz):
        matrix = sparse.hstack([sparse.csr_array(ones), X], format="csr").tocoo()
        size = (round_up(matrix.nnz, _ROW_STEP),)
        rows, columns = (pad(index.astype(np.int32), size) for index in (matrix.row, matrix.col))
        return SparseJacobian(rows, columns, pad(matrix.data, size), shape)
    return DenseJacobian(pad(np.hstack([ones, X.toarray() if sparse.issparse(X) else X]), shape))


def pad(array: np.ndarray, shape: tuple[int, ...]) -> Any:
    """Append zeros along each axis."""
    return np.pad(array, [(0, new - old) for old, new in zip(array.shape, shape, strict=True)])


def round_up(size: int, least_step: int) -> int:
    """The next standard size, which for a large `size` adds at most a quarter."""
    step = max(least_step, 2 ** size.bit_length() // 8)
    return max(-(-size // step), 1) * step
