"""How large a general factorisation would be, estimated in bounded time.

An exact minimum-degree order can take minutes on just those patterns that fill in completely.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from acgdjax._linalg.sparse import outliers

# Each round eliminates unconnected nodes from among this share of the lowest degrees.
_CANDIDATES = 0.3
# The rounds end once they have made about this many products, which takes a second or two.
_MOST_WORK = 5e7
_MOST_ROUNDS = 60


def column_counts(graph: sparse.csr_array) -> np.ndarray:
    """The lengths of the factor's columns in a fair order, which QDLDL's own usually beats.

    Nodes of low degree go first, many at a time, and what is left counts by its envelope.
    """
    dense = outliers(np.diff(graph.indptr))
    rest = np.setdiff1d(np.arange(graph.shape[0]), dense)
    graph = graph[rest][:, rest] + sparse.eye_array(rest.size, dtype=bool)
    counts, work, random = [], 0.0, np.random.default_rng(0)
    for _ in range(_MOST_ROUNDS):
        if not graph.shape[0]:
            break
        degrees = np.diff(graph.indptr) - 1
        keys = degrees + random.random(degrees.size)
        is_least = keys == np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
        chosen = is_least & (degrees <= np.quantile(degrees, _CANDIDATES))
        work += graph.nnz + np.sum(degrees[chosen].astype(float) ** 2)
        if work > _MOST_WORK:
            break
        counts.append(degrees[chosen])
        neighbours = graph[chosen][:, ~chosen]
        graph = graph[~chosen][:, ~chosen] + neighbours.T @ neighbours
    return np.r_[np.hstack([*counts, _envelope(graph)]) + dense.size, 0.0 : dense.size]


def _envelope(graph: sparse.csr_array) -> np.ndarray:
    """For each column, the later rows that begin at it or before, once they are a band."""
    size = graph.shape[0]
    if not size:
        return np.zeros(0)
    positions = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True))
    firsts = np.minimum.reduceat(positions[graph.indices], graph.indptr[:-1])
    return np.cumsum(np.bincount(firsts, minlength=size) - 1)
