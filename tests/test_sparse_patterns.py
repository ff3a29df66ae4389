"""Patterns against dense derivatives, and the sparse factorisations against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from scipy import sparse

from acgdjax._core.settings import unchecked
from acgdjax._jaxpr.dependence import TooDense, dependences
from acgdjax._jaxpr.graph import Graph
from acgdjax._jaxpr.staging import stage
from acgdjax._linalg.banded import BandOfRows, BandOfVariables
from acgdjax._linalg.bordered import Bordered
from acgdjax._linalg.colouring import Colouring
from acgdjax._linalg.fill import column_counts
from acgdjax._linalg.general import General
from acgdjax._linalg.saddle import Saddle, Shape
from acgdjax._linalg.sparse import Pattern, SparseMatrix, SparseSymmetric

RANDOM = np.random.default_rng(0)
X, M = RANDOM.uniform(1, 2, 12), RANDOM.normal(size=(3, 3))
PICKED = np.array([3, 3, 11, 0, 7])
SCATTERED = BCOO.fromdense(M[0, 0] * (RANDOM.random((5, 12)) < 0.3), nse=30)


@pytest.fixture(autouse=True)
def as_inside_a_solve():
    with unchecked():
        yield


def pattern_of(function, budget=10**6):
    staged = stage(lambda x, tangent: jax.jvp(function, [x], [tangent])[1].ravel(), X, X)
    graph = Graph.of(staged.jaxpr, staged.captured)
    return dependences(graph, {}, budget)[0]


EXACT = {
    "slices": lambda x: x[1:] * jnp.exp(x[:-1]),
    "differences": lambda x: jnp.diff(x.reshape(3, 4), axis=0) ** 2,
    "roll and flip": lambda x: jnp.roll(x, 5) * x[::-1],
    "pad and split": lambda x: jnp.stack(jnp.split(jnp.pad(x, (1, 3)), 2)).sum(axis=0),
    "dynamics": lambda x: x.reshape(4, 3)[1:] - x.reshape(4, 3)[:-1] @ M.T,
    "vmap": lambda x: jax.vmap(lambda row: M @ jnp.sin(row))(x.reshape(4, 3)),
    "batched product": lambda x: jnp.einsum("bi,bi->b", x.reshape(4, 3), x.reshape(4, 3)[::-1]),
    "gather": lambda x: x[PICKED] * x[jnp.arange(5) * 2],
    "scatter": lambda x: x.at[PICKED].add(x[:5] ** 2).at[2:4].set(x[9:11]),
    "segments": lambda x: jax.ops.segment_sum(x, np.arange(12) % 5, 4),
    "custom rule": jax.nn.softplus,
    "sparse product": lambda x: (SCATTERED @ x) ** 2,
    "sum along an axis": lambda x: jax.nn.logsumexp(x.reshape(2, 2, 3), axis=1),
}
BOUNDED = {
    "a branch not taken": lambda x: jnp.where(x > 0, x, x[::-1] ** 2),
    "an index from x": lambda x: x[jnp.argsort(x)] ** 2,
    "scan": lambda x: lax.scan(lambda c, y: (c * y, c), 1.0, x)[1],
    "running sum": lambda x: jnp.cumsum(x) ** 2,
}


@pytest.mark.parametrize("function", EXACT.values(), ids=EXACT)
def test_the_patterns_of_a_jacobian_and_a_hessian_are_exact(function):
    gradient = jax.grad(lambda x: jnp.sum(jnp.exp(function(x) / 9)))
    for each in (function, gradient):
        dense = jax.jit(jax.jacfwd(each))(X).reshape(-1, 12)
        np.testing.assert_array_equal(pattern_of(each).toarray(), dense != 0)


@pytest.mark.parametrize("function", BOUNDED.values(), ids=BOUNDED)
def test_a_pattern_holds_at_every_point(function):
    slopes = jax.jit(jax.vmap(jax.jacfwd(function)))(RANDOM.normal(size=(20, 12)))
    assert not np.any((slopes != 0) & ~pattern_of(function).toarray())


def test_the_search_stops_at_its_budget():
    with pytest.raises(TooDense):
        pattern_of(lambda x: np.ones((50, 12)) @ x, budget=500)


def chain(m, n, dense_rows=0, dense_columns=0):
    """Rows of three neighbours, in shuffled variables."""
    present = np.abs(np.arange(m)[:, None] * n // m - np.arange(n)) <= 1
    present[:dense_rows], present[:, :dense_columns] = True, True
    return (present * RANDOM.normal(size=(m, n)))[:, np.random.default_rng(1).permutation(n)]


def test_a_dense_row_costs_one_product():
    matrix = chain(40, 60, dense_rows=1, dense_columns=1)
    pattern = Pattern.of(matrix)
    colouring = Colouring(pattern)
    assert colouring.products <= 7
    for batch in (1, 100):
        found = colouring.entries(lambda v: matrix @ v, lambda w: w @ matrix, float, batch)
        np.testing.assert_allclose(found, matrix[pattern.rows, pattern.columns])


def as_sparse(matrix):
    pattern = Pattern.of(matrix)
    return SparseMatrix(jnp.asarray(matrix[pattern.rows, pattern.columns]), pattern)


@pytest.mark.parametrize(
    ("kind", "is_coupled", "border"),
    [
        (BandOfVariables, True, 0),
        (BandOfRows, False, 0),
        (Bordered, True, 2),
        (Bordered, False, 1),
        (General, True, 1),
    ],
)
def test_a_factorisation_solves_the_system_and_refuses_an_indefinite_one(kind, is_coupled, border):
    rows, factor = chain(70, 101, border, border), is_coupled * chain(101, 101)
    hessian = factor.T @ factor + np.eye(101)
    off, slopes = as_sparse(hessian - np.diag(np.diag(hessian))), as_sparse(rows)
    plan, side = kind(Shape(off.pattern, slopes.pattern)), RANDOM.normal(size=171)
    assert kind is General or plan.band.block <= 9

    def solve(diagonal):
        saddle = Saddle(SparseSymmetric(diagonal, off), slopes)
        return jnp.concatenate(plan.factorize(saddle, jnp.zeros(()))(side[:101], side[101:]))

    good, bad = jax.jit(jax.vmap(solve))(np.stack([np.diag(hessian), np.full(101, -99.0)]))
    whole = np.block([[hessian, rows.T], [rows, -np.eye(70)]])
    np.testing.assert_allclose(good, np.linalg.solve(whole, side), atol=1e-10)
    assert np.isnan(bad).any()


def test_the_fill_is_counted_before_anything_is_factorised(monkeypatch):
    import qdldl

    line = sparse.eye_array(30, k=1) + sparse.eye_array(30, k=-1)
    grid = sparse.csr_array(sparse.kronsum(line, line))
    factor = qdldl.Solver(sparse.csc_matrix(grid + 9 * sparse.eye_array(900))).factors()[0]
    assert 0.8 < column_counts(grid != 0).sum() / factor.nnz < 1.5
    shape = Shape(Pattern.of(grid), Pattern([], [], (0, 900)))
    assert General(shape).cost < np.inf
    monkeypatch.setattr("acgdjax._linalg.general.MOST_ENTRIES", factor.nnz / 2)
    assert General(shape).cost == np.inf
