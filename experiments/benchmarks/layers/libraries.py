"""Each library's layer: a function from a batch of data to the batch of solutions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from scipy import sparse

import acgdjax as ax
from experiments.benchmarks.layers import problems
from experiments.benchmarks.layers.problems import CONE_SIZE, Data, Kind

# The default of acgdjax. It is also where qpax is asked to take its derivative.
TOLERANCE = 1e-6
Layer = Callable[[Data], Any]


class Library(NamedTuple):
    """`build(kind, n, m)` gives the layer. One that is not `in_jax` has no derivative.

    One that is `on_mesh` gets a CPU device for each core.
    """

    package: str
    kinds: tuple[Kind, ...]
    build: Callable[[Kind, int, int], Layer]
    in_jax: bool = True
    on_mesh: bool = False


def _ours(kind: Kind, n: int, m: int) -> Layer:
    return functools.partial(ax.sweep, functools.partial(problems.solve, kind))


def _ours_on_mesh(kind: Kind, n: int, m: int) -> Layer:
    return functools.partial(ax.sweep, functools.partial(problems.solve, kind), mesh=_mesh())


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), "cores")


def _ours_by_vmap(kind: Kind, n: int, m: int) -> Layer:
    return jax.vmap(functools.partial(problems.solve, kind))


def _qpax(kind: Kind, n: int, m: int, batched: Any = jax.vmap) -> Layer:
    import qpax

    def solve(data: Data) -> Array:
        Q = jnp.zeros((n, n)) if data.Q is None else data.Q
        options = {"solver_tol": TOLERANCE, "target_kappa": TOLERANCE}
        equalities = jnp.zeros((0, n)), jnp.zeros(0)
        return qpax.solve_qp_primal(Q, data.q, *equalities, data.G, data.h, **options)

    return batched(solve)


def _qpax_by_sweep(kind: Kind, n: int, m: int) -> Layer:
    """In chunks, which on a CPU is faster than one `vmap` of a large batch."""
    return _qpax(kind, n, m, lambda solve: functools.partial(ax.sweep, solve))


def _qpax_on_mesh(kind: Kind, n: int, m: int) -> Layer:
    """Given the mesh, `sweep` would guard its factorisations with chunks of one."""
    divided, layer = PartitionSpec("cores"), _qpax_by_sweep(kind, n, m)
    return jax.shard_map(layer, mesh=_mesh(), in_specs=divided, out_specs=divided, check_vma=False)


def _moreau(kind: Kind, n: int, m: int) -> Layer:
    import moreau
    from moreau.jax import Solver

    rows, curved = np.ones((m, n)), np.full((n, n), kind in ("qp", "cone"))
    cones: dict[str, Any] = {"num_nonneg_cones": m}
    if kind == "cone":
        cones = {"so_cone_dims": [CONE_SIZE] * (m // CONE_SIZE)}
    if kind == "entropy":  # with t >= x log x, as (-t, x, 1) in the exponential cone
        cones |= {"num_zero_cones": 1, "num_exp_cones": n}
        epigraph = np.hstack(
            [np.kron(np.eye(n), [[0], [1], [0]]), np.kron(np.eye(n), [[1], [0], [0]])]
        )
        rows = np.vstack([np.pad(np.ones((m + 1, n)), ((0, 0), (0, n))), epigraph])
        curved = np.zeros((2 * n, 2 * n))
    P, A = sparse.csr_array(curved), sparse.csr_array(rows)
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), TOLERANCE)
    settings = moreau.Settings(device="cpu", ipm_settings=moreau.IPMSettings(**tolerances))
    patterns = P.indptr, P.indices, A.indptr, A.indices
    solver = Solver(*rows.shape[::-1], *patterns, moreau.Cones(**cones), settings)

    def solve(data: Data) -> Array:
        q, entries, h = data.q, data.G.ravel(), data.h
        if kind == "entropy":
            q = jnp.concatenate([q, jnp.ones(n)])
            entries = jnp.concatenate([jnp.ones(n), entries, jnp.tile(jnp.array([1.0, -1]), n)])
            h = jnp.concatenate([jnp.ones(1), h, jnp.tile(jnp.array([0.0, 0, 1]), n)])
        return solver.solve(jnp.zeros(0) if data.Q is None else data.Q.ravel(), entries, q, h).x[:n]

    return jax.vmap(solve)


def _piqp(kind: Kind, n: int, m: int) -> Layer:
    import piqp

    def solve(Q: np.ndarray, q: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray:
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = TOLERANCE
        solver.setup(np.asfortranarray(Q), q, G=np.asfortranarray(G), h_u=h)
        solver.solve()
        return solver.result.x.copy()

    def layer(data: Data) -> np.ndarray:
        Q = np.zeros((len(data.q), n, n)) if data.Q is None else data.Q
        return np.array(list(map(solve, Q, *data[1:])))

    return layer


_ALL: tuple[Kind, ...] = ("qp", "lp", "cone", "entropy")
LIBRARIES = {
    "acgdjax": Library("acgdjax", _ALL, _ours),
    "acgdjax-vmap": Library("acgdjax", _ALL, _ours_by_vmap),
    "acgdjax-mesh": Library("acgdjax", _ALL, _ours_on_mesh, on_mesh=True),
    "moreau": Library("moreau", _ALL, _moreau),
    "qpax": Library("qpax", ("qp", "lp"), _qpax),
    "qpax-sweep": Library("qpax", ("qp", "lp"), _qpax_by_sweep),
    "qpax-mesh": Library("qpax", ("qp", "lp"), _qpax_on_mesh, on_mesh=True),
    "piqp": Library("piqp", ("qp", "lp"), _piqp, in_jax=False),
}
