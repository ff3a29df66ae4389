"""A problem of the public test sets, stated for the other solvers."""

from typing import Any

import numpy as np
from scipy import sparse

from experiments.benchmarks.instance import Derivatives, Instance
from experiments.datasets import Program


def instance(program: Program) -> Instance:
    return Instance(
        x0=np.zeros(program.n).clip(program.lb, program.ub),
        lb=program.lb,
        ub=program.ub,
        lower=program.lower,
        upper=program.upper,
        derivatives=_ByHand(program),
        conic=lambda x: _conic(program, x),
        program=None if program.terms.row.size else _ByHand(program),
    )


class _ByHand(Derivatives):
    def __init__(self, program: Program) -> None:
        self._program = program
        row, left, right, weight = program.terms
        curved = sparse.csr_array((np.abs(weight), (row, left)), shape=program.A.shape)
        self.pattern = (abs(program.A) + curved).nonzero()
        coupled = sparse.csr_array((np.abs(weight), (left, right)), shape=program.P.shape)
        self.hessian_pattern = sparse.tril(abs(program.P) + coupled).nonzero()

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._program.value(x), self._program.gradient(x)

    def rows(self, x: np.ndarray) -> np.ndarray:
        return self._program.rows(x)

    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        return self._program.jacobian(x) if self._program.terms.row.size else self._program.A

    def hessian(self, x: np.ndarray, weight: float, multipliers: np.ndarray) -> sparse.csr_array:
        P, (row, left, right, entries) = self._program.P, self._program.terms
        return weight * P + sparse.csr_array((multipliers[row] * entries, (left, right)), P.shape)


def _conic(program: Program, x: Any) -> tuple[Any, list[Any]]:
    import cvxpy as cp

    from experiments.benchmarks.peers.conic import bounded

    linear = ~program.is_quadratic
    constraints = bounded(program.A @ x, *np.where(linear, [program.lower, program.upper], np.nan))
    for row in np.flatnonzero(~linear).tolist():
        squares = cp.sum_squares(_factor(program, row) @ x)
        constraints.append(squares / 2 + program.A[[row]] @ x <= program.upper[row])
    curved = cp.quad_form(x, cp.psd_wrap(program.P)) / 2 if program.P.nnz else 0
    return curved + program.q @ x + program.r, constraints


def _factor(program: Program, row: int) -> sparse.csr_array:
    """A matrix F for which F'F is the matrix of this quadratic row."""
    _, left, right, weight = (part[program.terms.row == row] for part in program.terms)
    support = np.unique(left)
    matrix = np.zeros((support.size, support.size))
    matrix[support.searchsorted(left), support.searchsorted(right)] = weight
    spectrum, basis = np.linalg.eigh(matrix)
    kept = spectrum > 1e-14 * spectrum.max()
    factor = np.zeros((kept.sum(), program.n))
    factor[:, support] = (basis[:, kept] * np.sqrt(spectrum[kept])).T
    return sparse.csr_array(factor)
