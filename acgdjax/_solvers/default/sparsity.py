"""Whether a problem is sparse enough for a sparse Newton step, decided before it is compiled.

The answer depends on the code and on the integer arrays that it uses as indices. It is kept for
both, so a repeated call only reads those arrays.
"""

import hashlib
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._compile.program import program_for
from acgdjax._core.pytree import Record, static
from acgdjax._core.settings import full_precision
from acgdjax._devices.placement import on_platform, platform_of
from acgdjax._flat.blocks import FunctionBlock, MatrixBlock
from acgdjax._flat.flat_problem import (
    FlatProblem,
    curved_terms,
    gradient_of,
    has_hessian,
    has_matrices,
)
from acgdjax._flat.flatten import flatten
from acgdjax._flat.layout import Layout
from acgdjax._flat.snapshot import Snapshot, snapshot
from acgdjax._flat.structure import KinkPattern, Structure
from acgdjax._jaxpr.dependence import TooDense, dependences, index_inputs
from acgdjax._jaxpr.graph import Graph
from acgdjax._jaxpr.staging import is_key, is_traced, split, stage
from acgdjax._jaxpr.varying import in_shard_map
from acgdjax._kinks.families import Kinks, has_kinks, plane
from acgdjax._kinks.planes import with_planes
from acgdjax._linalg.jacobians import SparseJacobian
from acgdjax._linalg.saddle import MATRIX_SPEED, PASSES
from acgdjax._linalg.sparse import Pattern
from acgdjax._model.alignment import aligned
from acgdjax._model.problem import Problem
from acgdjax._solvers.default.traits import AUTO_ENTRIES
from acgdjax._steps.lifting import Lifting

# Up to this many variables, dense matrices stay in cache and cost less than the search would.
_LEAST_VARIABLES = 128
# A problem is dense once an array has this many dependences for each variable and row, or in all.
_PER_UNKNOWN, _MOST_DEPENDENCES = 256, 10**7
# The estimates are rough, and the dense step learns more from secants, so it keeps a near tie.
_CLEARLY_CHEAPER = 1.5
# Where no dense step fits, first-order steps are the rival. They finish most problems in fewer
# passes over the matrices than this, so one Newton step may cost no more.
_MOST_PASSES = 2e4
_KEPT_PATTERNS = 4


class _Traced(Record):
    snapshot: Snapshot
    layout: Layout = static()


def structure_of(taken: Snapshot, layout: Layout, inputs: Any = None) -> Structure | None:
    """`None` if the problem is dense, or its pattern cannot be known now.

    The solve's other `inputs` may decide the kind of device.
    """
    if layout.size <= _LEAST_VARIABLES or in_shard_map():
        return None
    with on_platform(platform_of((inputs, taken))):
        search, numbers = program_for(_Search, _Traced(taken, layout))
        return search(numbers)


def find_structure(problem: Problem, layout: Layout) -> Structure | None:
    """The same for a problem as the user states it."""
    if layout.size <= _LEAST_VARIABLES:
        return None
    with (
        aligned(problem, layout.placeholder(), follow_x0=False) as given,
        snapshot(given.problem, None, layout) as taken,
    ):
        return structure_of(taken, layout)


class _Search:
    """The derivatives of one code, as a graph."""

    def __init__(self, traced: _Traced) -> None:
        numbers, rebuild = split(traced)
        self._found: dict[bytes, Structure | None] = {}
        self._lock = threading.Lock()

        def derivatives(numbers: list[Any], x: Array, tangent: Array) -> list[Any]:
            problem = flatten(rebuild(numbers).snapshot.problem, traced.layout)
            self._applies = _may_be_sparse(problem)
            return self._read(problem, x, tangent) if self._applies else []

        with full_precision():
            staged = stage(derivatives, numbers, traced.layout.vector, traced.layout.vector)
        if is_traced(staged) or not self._applies:
            self._applies = False
            return
        self._graph = Graph.of(staged.jaxpr, staged.captured)
        self._graph.prune()
        self._indices = index_inputs(self._graph)

    def __call__(self, numbers: list[Any]) -> Structure | None:
        if not self._applies:
            return None
        known = {i: numbers[i] for i in self._indices if not is_traced(numbers[i])}
        digest = hashlib.blake2b(repr([platform_of(), *known]).encode())
        with jax.core.eval_context():
            for array in known.values():
                bits = jax.random.key_data(array) if is_key(array) else array
                digest.update(np.asarray(bits).tobytes())
        with self._lock:
            if (key := digest.digest()) not in self._found:
                if len(self._found) >= _KEPT_PATTERNS:
                    del self._found[next(iter(self._found))]
                self._found[key] = self._find(known)
            return self._found[key]

    def _read(self, problem: FlatProblem, x: Array, tangent: Array) -> list[Any]:
        """The Hessian's product with the tangent, then what gives each other pattern."""
        lifting = Lifting(problem.simple, x)
        self._is_split, self._sums = lifting.split, Pattern.of(lifting.members)
        self._is_local = problem.is_local
        self._heights = [block.size for block in problem.blocks]
        self._is_traced = [isinstance(block, FunctionBlock) for block in problem.blocks]
        self._families, arguments = [], []
        if has_kinks(problem):
            kinks = Kinks(problem)
            self._families, slopes = kinks.families, kinks.filled(1, per_kink=False)
            arguments = jax.jvp(lambda x: kinks(x, plane, slopes)[1], (x,), (tangent,))[1]
            problem = with_planes(kinks, slopes)
        terms = curved_terms(problem, jnp.ones(1 + problem.num_rows, x.dtype))[0]
        results = [jax.jvp(gradient_of(terms), (x,), (tangent,))[1]]
        self._is_stored = []
        for block in problem.blocks:
            matrix = block.matrix if isinstance(block, MatrixBlock) else None
            self._is_stored.append(isinstance(matrix, SparseJacobian))
            if isinstance(matrix, SparseJacobian):
                results += [matrix.rows, matrix.columns]
            else:
                results.append(jax.jvp(block.values, (x,), (tangent,))[1])
        return results + arguments

    def _find(self, known: dict[int, Any]) -> Structure | None:
        n = self._graph.inputs[-1].aval.size
        budget = min(_PER_UNKNOWN * (n + sum(self._heights)), _MOST_DEPENDENCES)
        try:
            hessian, *found = dependences(self._graph, known, budget)
        except TooDense:
            return None
        if any(each is None for each in found):
            return None
        supply = iter(found)
        rows = [
            Pattern(next(supply), next(supply), (m, n)) if is_stored else Pattern.of(next(supply))
            for m, is_stored in zip(self._heights, self._is_stored, strict=True)
        ]
        kinks = [
            KinkPattern(Pattern.of(next(supply)), math.prod(shape[1:]), cone.signs is None)
            for cone, shape, _ in self._families
        ]
        structure = Structure(
            Pattern.of(hessian),
            rows,
            self._is_traced,
            self._is_split,
            self._sums,
            kinks,
            self._is_local,
        )
        return structure if _pays(structure) else None


def _pays(structure: Structure) -> bool:
    hessian, rows = structure.system
    m, n = rows.shape[0], structure.lifted.rows.shape[1]
    if max(m, n) * n > AUTO_ENTRIES:
        return structure.step_cost < _MOST_PASSES * (n + hessian.size + rows.size)
    dense = n * n * (m + n / 3) / MATRIX_SPEED + PASSES * n * (n + m)
    return _CLEARLY_CHEAPER * structure.step_cost < dense


def _may_be_sparse(problem: FlatProblem) -> bool:
    blocks = [problem.objective, *problem.blocks]
    if not all(isinstance(block, FunctionBlock | MatrixBlock) for block in blocks):
        return False
    functions = [block.function for block in blocks if isinstance(block, FunctionBlock)]
    if any(f.largest_intermediate > _MOST_DEPENDENCES or f.uses("while") for f in functions):
        return False
    if has_matrices(problem) or not (problem.simple.is_conic and has_hessian(problem)):
        return False
    # The Hessian of the root of a sum of products is no sum of squares of rows.
    return not any(cone.may_be_indefinite(shape) for cone, shape, _ in Kinks(problem).families)
