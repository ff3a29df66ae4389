"""Sparse matrices whose stages are held as dense blocks, against SciPy."""

import pickle

import jax
import numpy as np
import pytest
from scipy import sparse

from acgdjax._linalg.sparse import Pattern, SparseMatrix
from experiments.benchmarks.workloads import control


def staged(seed):
    """Dynamics with the states first or stage by stage, and a few entries anywhere."""
    random = np.random.default_rng(seed)
    stages, states, inputs = random.integers([40, 2, 1], [60, 6, 4])
    eye, below = sparse.eye(stages), sparse.eye(stages, k=-1)
    A, B = np.ones((states, states)), np.ones((states, inputs))
    if seed % 2:
        matrix = sparse.hstack(
            [sparse.kron(below, A) + sparse.eye(stages * states), sparse.kron(eye, B)]
        )
    else:
        matrix = sparse.kron(eye, np.c_[B, np.eye(states)]) + sparse.kron(below, np.c_[0 * B, A])
    matrix = matrix.toarray()
    matrix[:2, random.integers(matrix.shape[1], size=seed % 3)] = 1
    return matrix * random.normal(size=matrix.shape)


@pytest.mark.parametrize("seed", range(6))
def test_products_and_sizes_agree_with_the_dense_matrix(seed):
    dense = staged(seed)
    pattern = Pattern.of(sparse.csr_array(dense)).tiled()
    assert pattern.tiles
    rows, columns = (np.cos(np.arange(size)) + 2 for size in dense.shape)

    def results(entries):
        matrix = SparseMatrix(entries, pattern)
        scaled = matrix.scale(rows).scale_columns(columns)
        return matrix.matvec(columns), matrix.rmatvec(rows), scaled.dense(), matrix.extremes()[0]

    expected = dense @ columns, rows @ dense, np.outer(rows, columns) * dense, np.abs(dense).max(1)
    for found, wanted in zip(
        jax.jit(results)(dense[pattern.rows, pattern.columns]), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-12)
    assert pickle.loads(pickle.dumps(pattern)) == pattern


@pytest.mark.slow
def test_a_control_problem_has_no_gather_or_scatter():
    plant = control.Plant.chain(3)
    start = control.starts(plant, 1, 0)[0]
    solve = jax.jit(lambda start: control.solve(plant, 40, start, form="matrix").x)
    text = solve.lower(start).compile().as_text()
    assert " while(" in text and " scatter(" not in text and " gather(" not in text
