"""Sparse matrices whose stages are held as dense blocks, against SciPy."""

import pickle

import jax
import numpy as np
import pytest
from scipy import sparse

from acgdjax._linalg.banded import Band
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


def chains(seed):
    """Stages of diagonal and dense blocks, whose narrowest band may take them apart."""
    random = np.random.default_rng(seed)
    stages, widths = random.integers(40, 60), random.integers(2, 5, size=2)

    def block(width):
        return np.eye(width) if random.random() < 0.7 else np.ones((width, width))

    own = sparse.block_diag([block(width) for width in widths])
    link = sparse.block_diag([block(widths[0]), np.zeros((widths[1], widths[1]))])
    matrix = sparse.kron(sparse.eye(stages), own) + sparse.kron(sparse.eye(stages, k=-1), link)
    return matrix.toarray() * random.normal(size=matrix.shape)


@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize(
    ("make", "seed"), [(staged, 0), (staged, 1), (chains, 0), (chains, 5), (chains, 6)]
)
def test_a_band_solves_the_normal_equations(make, seed, is_transposed):
    dense = make(seed)
    pattern = Pattern.of(sparse.csr_array(dense)).tiled()
    assert pattern.tiles
    dense, pattern = (dense.T, pattern.T) if is_transposed else (dense, pattern)
    size = dense.shape[1]
    band, side = Band(Pattern([], [], (size, size)), pattern), np.cos(np.arange(size))

    def solve(entries):
        return band.solve(band.factorize(np.ones(size), entries[:0], entries, 0.0), side)

    with jax.numpy_rank_promotion("allow"):
        found = jax.jit(solve)(dense[pattern.rows, pattern.columns])
    np.testing.assert_allclose(found + dense.T @ (dense @ found), side, atol=1e-10)


@pytest.mark.slow
def test_a_control_problem_has_no_gather_or_scatter():
    plant = control.Plant.chain(3)
    start = control.starts(plant, 1, 0)[0]
    solve = jax.jit(lambda start: control.solve(plant, 40, start, form="matrix").x)
    text = solve.lower(start).compile().as_text()
    assert " while(" in text and " scatter(" not in text and " gather(" not in text
