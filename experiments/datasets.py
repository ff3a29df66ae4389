"""Loaders for the public data sets, and a test of answers that shares no code with the solver.

The files are read from the folder named by `ACGDJAX_DATA`, unless a `folder` is passed.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import acgdjax as ax

COLLECTIONS = ("maros_meszaros", "maros_meszaros_large", "qcqp")


def has_data() -> bool:
    """Whether `ACGDJAX_DATA` names a folder."""
    name = os.environ.get("ACGDJAX_DATA")
    return bool(name) and Path(str(name)).is_dir()


class Verdict(NamedTuple):
    """An answer judged from outside.

    Attributes:
        objective_error: |value - optimum| / max(1, |optimum|).
        violation: The largest violation of a row g, divided by max(1, sum_j |x_j dg/dx_j|).
    """

    objective_error: float
    violation: float

    def passes(self, tol: float = 1e-6) -> bool:
        """Whether a `SOLVED` at `tol` would be true. NaN fails."""
        return bool(self.objective_error <= 10 * tol and self.violation <= 10 * tol)


def judge(value: Any, optimum: float, x: Any, excess: Any, jacobian: Any) -> Verdict:
    """Judge `x`, given by how much each row exceeds its bound and the rows' Jacobian there."""
    sizes = np.maximum(1.0, abs(jacobian) @ np.abs(np.asarray(x, float)))
    error = abs(float(value) - optimum) / max(1.0, abs(optimum))
    return Verdict(error, float(np.max(np.asarray(excess) / sizes, initial=0.0)))


class Terms(NamedTuple):
    """Sparse quadratic forms: entry (`left`, `right`) of the matrix of row `row` is `weight`."""

    row: Any
    left: Any
    right: Any
    weight: Any


class ProgramData(NamedTuple):
    """What `program_objective` and `program_quadratic_rows` take through `args`."""

    objective_terms: Terms
    q: Any
    r: Any
    row_terms: Terms
    row_entries: tuple[Any, Any, Any]  # row, column, value
    row_offsets: Any


def program_objective(x: jax.Array, data: ProgramData) -> jax.Array:
    terms = data.objective_terms
    return jnp.sum(terms.weight * x[terms.left] * x[terms.right]) / 2 + data.q @ x + data.r


def program_quadratic_rows(x: jax.Array, data: ProgramData) -> jax.Array:
    terms, (row, column, entry) = data.row_terms, data.row_entries
    rows = jnp.asarray(data.row_offsets).at[row].add(entry * x[column])
    return rows.at[terms.row].add(terms.weight * x[terms.left] * x[terms.right] / 2)


@dataclass(frozen=True)
class Program:
    """Minimise x'Px/2 + q'x + r subject to lower <= x'P_i x/2 + A_i x <= upper, lb <= x <= ub.

    `terms` holds the P_i. A row with a quadratic term is convex and has only an upper bound.
    """

    name: str
    P: sparse.csr_array
    q: np.ndarray
    r: float
    A: sparse.csr_array
    terms: Terms
    lower: np.ndarray
    upper: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    optimum: float

    @property
    def n(self) -> int:
        return len(self.q)

    @property
    def m(self) -> int:
        return len(self.lower)

    @property
    def is_quadratic(self) -> np.ndarray:
        """For each row, whether it has a quadratic term."""
        return np.bincount(self.terms.row, minlength=self.m) > 0

    def value(self, x: np.ndarray) -> float:
        return float(x @ (self.P @ x) / 2 + self.q @ x + self.r)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.P @ x + self.q

    def rows(self, x: np.ndarray) -> np.ndarray:
        row, left, right, weight = self.terms
        return self.A @ x + np.bincount(row, weight * x[left] * x[right] / 2, self.m)

    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        row, left, right, weight = self.terms
        return self.A + sparse.csr_array((weight * x[right], (row, left)), shape=self.A.shape)

    def judge(self, x: Any) -> Verdict:
        """Judge `x` in NumPy against the known optimum. Bounds on `x` count as rows."""
        x = np.asarray(x, float)
        levels = np.concatenate([self.rows(x), x])
        lower, upper = np.r_[self.lower, self.lb], np.r_[self.upper, self.ub]
        jacobian = sparse.vstack([self.jacobian(x), sparse.eye_array(self.n)], format="csr")
        excess = np.maximum(levels - upper, lower - levels)
        return judge(self.value(x), self.optimum, x, excess, jacobian)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `minimize`, starting from zero."""
        quadratic = self.is_quadratic
        constraints: list[Any] = []
        if not quadratic.all():
            linear = ~quadratic
            constraints.append(ax.Linear(self.A[linear], self.lower[linear], self.upper[linear]))
        if quadratic.any():
            constraints.append(program_quadratic_rows)
        P, A = self.P.tocoo(), self.A[quadratic].tocoo()
        position = np.cumsum(quadratic) - 1
        data = ProgramData(
            objective_terms=Terms(np.zeros_like(P.row), P.row, P.col, P.data),
            q=self.q,
            r=np.asarray(self.r),
            row_terms=self.terms._replace(row=position[self.terms.row]),
            row_entries=(A.row, A.col, A.data),
            row_offsets=-self.upper[quadratic],
        )
        return {
            "objective": program_objective,
            "x0": np.zeros(self.n),
            "constraints": constraints,
            "args": (data,),
            "domain": ax.Box(self.lb, self.ub),
        }


def program_sizes(collection: str, folder: Path | None = None) -> dict[str, int]:
    """n + m of each problem in one of `COLLECTIONS`, smallest first."""
    sizes = {}
    for path in sorted((_root(folder) / collection).glob("*.npz")):
        with np.load(path) as file:
            sizes[path.stem] = int(file["n"]) + int(file["m"])
    return dict(sorted(sizes.items(), key=lambda item: item[1]))


def load_program(collection: str, name: str, folder: Path | None = None) -> Program:
    """One problem of Maros and Mészáros, or of QPLIB and CUTEst (`"qcqp"`)."""
    file = read_arrays(folder, collection, name)
    n, m = int(file["n"]), int(file["m"])
    empty = np.zeros(0, int)
    row, left, right = (file.get(key, empty).astype(int) for key in ("Q_con", "Q_row", "Q_col"))
    # A concave row with a lower bound is turned into a convex one with an upper bound.
    flipped = (np.bincount(row, minlength=m) > 0) & np.isfinite(file["l"])
    sign = np.where(flipped, -1.0, 1.0)
    entries = sign[file["A_row"]] * file["A_val"]
    return Program(
        name=name,
        P=sparse.csr_array((file["P_val"], (file["P_row"], file["P_col"])), (n, n), float),
        q=file["q"],
        r=float(file["r"]),
        A=sparse.csr_array((entries, (file["A_row"], file["A_col"])), (m, n), float),
        terms=Terms(row, left, right, sign[row] * file.get("Q_val", empty)),
        lower=np.where(flipped, -file["u"], file["l"]),
        upper=np.where(flipped, -file["l"], file["u"]),
        lb=file["lb"],
        ub=file["ub"],
        optimum=float(file["objective"]),
    )


class Classification(NamedTuple):
    """Unscaled features without an intercept, labels of 0 or 1, and any sensitive attribute."""

    X: np.ndarray
    y: np.ndarray
    sensitive: np.ndarray | None
    feature_names: list[str]


def load_classification(name: str, folder: Path | None = None) -> Classification:
    """`"spambase"`, `"adult"` or `"german"`, from the UCI repository, in float64."""
    file = read_arrays(folder, "apps", name)
    names = [str(each) for each in file["feature_names"]]
    return Classification(file["X"].astype(float), file["y"].astype(int), file.get("s"), names)


class Portfolio(NamedTuple):
    """Weekly returns, and the published long-only frontier with its highest return first."""

    mean: np.ndarray
    cov: np.ndarray
    frontier_mean: np.ndarray
    frontier_var: np.ndarray


def load_portfolio(number: int, folder: Path | None = None) -> Portfolio:
    """OR-Library's portfolio problem 1 to 5."""
    file = read_arrays(folder, "apps", f"orlib_port{number}")
    return Portfolio(*(file[key] for key in Portfolio._fields))


def load_index_tracking(folder: Path | None = None) -> tuple[np.ndarray, np.ndarray]:
    """OR-Library's sixth index tracking set: prices (weeks × stocks), and the index."""
    file = read_arrays(folder, "apps", "orlib_indtrack6")
    return file["prices"], file["index"]


def _root(folder: Path | None) -> Path:
    if folder is None and not has_data():
        raise FileNotFoundError("Set ACGDJAX_DATA to the folder that holds the public data sets.")
    return Path(folder or os.environ["ACGDJAX_DATA"])


def read_arrays(folder: Path | None, collection: str, name: str) -> dict[str, np.ndarray]:
    """Those of one file."""
    with np.load(_root(folder) / collection / f"{name}.npz") as file:
        return dict(file)
