"""Generated problems with a matrix inequality, in mixed units, and a judge of their verdicts.

Each minimises `cost @ x + term(x)` subject to `constant + x @ slopes ⪰ 0`, to rows and to a box. In
the planted families the optimum follows from the optimality conditions, and a problem with none
has a planted certificate. Clarabel gives the optimum of the others.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import acgdjax as ax
from experiments.known_problems.verdicts import TOLERANCES, Verdict

# Variables, rows, entries of matrices and the objective are rescaled by up to this many decades.
_DECADES = 3
# Of ten consecutive seeds, these have no feasible point, and with a linear objective no minimum.
_INFEASIBLE, _UNBOUNDED = (3, 7), (5,)

Term = Callable[[Any, Any], Any]


def _no_term(xp: Any, images: Any) -> Any:
    return 0.0


def _squares(xp: Any, images: Any) -> Any:
    return images @ images / 2


def _soft_maximum(xp: Any, images: Any) -> Any:
    return (special if xp is np else jax.nn).logsumexp(images)


def _absolute(xp: Any, images: Any) -> Any:
    return xp.abs(images).sum()


@dataclasses.dataclass(frozen=True)
class Program:
    """In original units. `term` takes `design @ x - targets`, and `slopes` is (n, count, k, k)."""

    cost: np.ndarray
    constant: np.ndarray
    slopes: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    box: np.ndarray
    design: np.ndarray
    targets: np.ndarray
    term: Term = _no_term
    known: float | None = None
    seed: int = 0

    @classmethod
    def draw(cls, family: str, seed: int, size: int) -> "Program":
        return dataclasses.replace(
            FAMILIES[family](np.random.default_rng([seed, size]), size, seed % 10), seed=seed
        )

    def optimum(self) -> float:
        """Infinite for a problem that has none."""
        if self.known is not None:
            return self.known
        import cvxpy as cp

        x, (count, order, _) = cp.Variable(self.cost.size), self.constant.shape
        entries = [self.constant[i].ravel() + x @ _flat(self.slopes[:, i]) for i in range(count)]
        cones = [cp.reshape(each, (order, order), "C") >> 0 for each in entries]
        term = cp.sum_squares(self.design @ x - self.targets) / 2 if self.term is _squares else 0
        sides = zip((1, -1), self.limits, strict=True)
        rows = [s * (self.rows @ x - limit)[np.isfinite(limit)] >= 0 for s, limit in sides]
        problem = cp.Problem(cp.Minimize(self.cost @ x + term), cones + [r for r in rows if r.size])
        return float(problem.solve(cp.CLARABEL))

    def arguments(self, dtype: str) -> dict[str, Any]:
        """The keywords of `minimize`, in the mixed units."""
        variables, rows, sides, objective = self._units()
        both = sides[:, :, None] * sides[:, None]
        data = {
            "cost": self.cost * variables,
            "constant": self.constant * both,
            "slopes": self.slopes * both * variables[:, None, None, None],
            "design": self.design * variables,
            "targets": self.targets,
            "objective": objective,
        }
        data = {name: np.asarray(value, dtype) for name, value in data.items()}
        linear = ax.Linear(rows[:, None] * self.rows * variables, *(rows * self.limits))

        def value(x: Any, data: Any) -> Any:
            term = self.term(jnp, data["design"] @ x - data["targets"])
            return data["objective"] * (data["cost"] @ x + term)

        def matrices(x: Any, data: Any) -> Any:
            return data["constant"] + jnp.tensordot(x, data["slopes"], 1)

        return {
            "objective": value,
            "x0": np.zeros(self.cost.size, dtype),
            "constraints": [ax.Semidefinite(matrices), linear][: 1 + bool(rows.size)],
            "domain": ax.Box(*(self.box / variables)) if np.isfinite(self.box).any() else None,
            "args": (data,),
        }

    def judge(self, solution: ax.Solution, optimum: float) -> Verdict:
        """In original units, allowing ten times the default tolerance."""
        (variables, *_, objective), tol = self._units(), TOLERANCES[solution.x.dtype.name]
        x = np.asarray(solution.x, float) * variables
        value, bound = float(solution.value) / objective, float(solution.lower_bound) / objective
        claims = value, self.value(x), bound, self._violation(x)
        return outcome_of(solution.status, *claims, optimum, 10 * tol)

    def value(self, x: np.ndarray) -> float:
        return float(self.cost @ x + self.term(np, self.design @ x - self.targets))

    def _violation(self, x: np.ndarray) -> float:
        misses = np.maximum(self.limits[0] - self.rows @ x, self.rows @ x - self.limits[1])
        misses /= np.maximum(1, np.abs(self.rows) @ np.abs(x))
        return float(np.max(misses, initial=violation_of(self.constant, self.slopes, x)))

    def _units(self) -> tuple[Any, ...]:
        rng = np.random.default_rng([self.seed, 1])
        shapes = self.cost.shape, len(self.rows), self.constant.shape[:2], ()
        variables, rows, sides, objective = (10 ** rng.uniform(-1, 1, s) for s in shapes)
        return variables**_DECADES, rows**_DECADES, sides ** (_DECADES / 2), objective**_DECADES


def violation_of(constant: np.ndarray, slopes: np.ndarray, x: np.ndarray) -> float:
    """Each eigenvalue of `constant + x @ slopes` counts as a row, beside the size of its terms."""
    values, vectors = np.linalg.eigh(constant + np.tensordot(x, slopes, 1))
    rates = np.sum(vectors * (slopes @ vectors), axis=2)
    return float(np.max(-values / np.maximum(1, np.tensordot(abs(x), abs(rates), 1)), initial=0))


def outcome_of(
    status: Any,
    claimed: float,
    value: float,
    bound: float,
    violation: float,
    optimum: float,
    allowed: float,
) -> Verdict:
    """From the `claimed` value, the true one at the point, and the claimed lower bound."""
    status, scale = ax.Status(int(status)), max(1, abs(optimum)) if np.isfinite(optimum) else 1
    errors = np.array([claimed, value]) - optimum if np.isfinite(optimum) else np.zeros(1)
    error = float(np.max(np.abs(errors))) / scale
    is_right = {
        ax.Status.SOLVED: np.isfinite(optimum) and max(error, violation) <= allowed,
        ax.Status.INFEASIBLE: optimum == np.inf,
        ax.Status.UNBOUNDED: optimum == -np.inf,
    }.get(status, False)
    is_undecided = status in (ax.Status.STALLED, ax.Status.MAX_STEPS)
    outcome = "right" if is_right else "undecided" if is_undecided else "false"
    return Verdict("false" if bound > optimum + allowed * scale else outcome, error, violation)


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), -1)


def _symmetric(rng: np.random.Generator, *shape: int) -> np.ndarray:
    matrices = rng.normal(size=(*shape, shape[-1]))
    return (matrices + matrices.swapaxes(-1, -2)) / np.sqrt(2 * shape[-1])


def _planted(
    rng: np.random.Generator, size: int, place: int, term: Term = _no_term, count: int = 1
) -> Program:
    """A slack and a multiplier of any complementary ranks, with rows and a box if `count` > 1."""
    n, m, order = 2 * size, 4 * (count > 1), size // min(count, 2)
    x, slopes = rng.normal(size=n), _symmetric(rng, n, count, order)
    axes = np.linalg.qr(rng.normal(size=(count, order, order)))[0]
    ranks, spectra = rng.integers(1, order, (count, 1)), 10 ** rng.uniform(-1, 1, (2, count, order))
    gaps = rng.random((count, 1)) < 0.2  # a direction that is neither slack nor pressed
    masks = np.arange(order) >= ranks + gaps, np.arange(order) < ranks
    slack, dual = (
        (axes * (s * mask)[:, None]) @ axes.mT for s, mask in zip(spectra, masks, strict=True)
    )
    # The first variable moves every matrix inwards, so some point is strictly feasible.
    slopes[0] += np.eye(order) * (0.5 - np.linalg.eigvalsh(slopes[0]).min())
    rows, design = rng.normal(size=(m, n)), rng.normal(size=(size, n)) / n**0.5
    rows[:, 0] = 0
    images = rng.normal(size=size) * (rng.random(size) < 0.7)
    slopes_of: dict[Term, np.ndarray] = {
        _squares: images,
        _soft_maximum: special.softmax(images),
        _absolute: np.where(images == 0, rng.uniform(-1, 1, size), np.sign(images)),
    }
    rates = slopes_of.get(term, 0 * images)
    pulls = rng.uniform(0.1, 1, m) * np.array([1, 1, -1, 0])[:m]
    limits = rows @ x + np.array([[0, -np.inf, 0, -1], [0, 0, 1, np.inf]])[:, :m]
    box, presses = np.tile([[-np.inf], [np.inf]], n), np.zeros(n)
    if count > 1:
        box[:, 1:3], presses[1] = x[1:3] + [[0, -1], [2, 1]], rng.uniform(0.1, 1)
    cost = np.tensordot(slopes, dual, 3) - pulls @ rows + presses - rates @ design
    constant, known = slack - np.tensordot(x, slopes, 1), None
    if place in _INFEASIBLE:  # no variable changes the product with `dual`, which is negative
        unit = dual / np.sum(dual**2)
        slopes = slopes - np.tensordot(slopes, dual, 3)[:, None, None, None] * unit
        constant -= (np.sum(constant * dual) + 10 ** rng.uniform(-2, 1)) * unit
        known = np.inf
    elif place in _UNBOUNDED and term is _no_term:
        ray = np.eye(n)[0] + 0.1 * rng.normal(size=n) * (count == 1) / n
        cost, known = cost - (cost @ ray + 10 ** rng.uniform(-1, 0)) * ray / (ray @ ray), -np.inf
    program = Program(cost, constant, slopes, rows, limits, box, design, design @ x - images, term)
    return dataclasses.replace(program, known=program.value(x) if known is None else known)


def _basis(order: int) -> np.ndarray:
    """Of the symmetric matrices."""
    i, j = np.triu_indices(order)
    units = np.eye(order)[i][:, :, None] * np.eye(order)[j][:, None]
    return np.maximum(units, units.mT)


def _unplanted(cost: np.ndarray, constant: np.ndarray, slopes: np.ndarray, **more: Any) -> Program:
    n = cost.size
    none: dict[str, Any] = {
        "rows": np.zeros((0, n)),
        "limits": np.zeros((2, 0)),
        "targets": np.zeros(0),
    }
    none |= {"design": np.zeros((0, n)), "box": np.tile([[-np.inf], [np.inf]], n)}
    return Program(cost, constant, slopes, **none | more)


def _gain_bound(rng: np.random.Generator, size: int, place: int) -> Program:
    """The bounded real lemma. An unstable system has no bound."""
    order = size - 2
    A, B, C = (rng.normal(size=shape) for shape in [(order, order), (order, 2), (2, order)])
    growth = rng.uniform(0.2, 1) * (1 if place in _INFEASIBLE else -1)
    A -= (np.linalg.eigvals(A).real.max() - growth) * np.eye(order)

    def matrices(P: np.ndarray, gain: float) -> np.ndarray:
        lemma = np.block([[A.T @ P + P @ A, P @ B], [B.T @ P, -gain * np.eye(2)]])
        return np.stack([-lemma, np.pad(P, (0, 2))])

    slopes = np.stack([matrices(0 * A, 1), *(matrices(P, 0) for P in _basis(order))])
    constant = np.stack([-np.pad(C.T @ C, (0, 2)), np.diag(np.arange(size) >= order)])
    known = np.inf if growth > 0 else None
    return _unplanted(np.eye(len(slopes))[0], constant, slopes, known=known)


def _stability(rng: np.random.Generator, size: int, place: int) -> Program:
    """One Lyapunov matrix, above the identity, for a system and for a nearby one."""
    order, eye = size - 2, np.eye(size - 2)
    A = rng.normal(size=(order, order))
    growth = rng.uniform(0.2, 1) * (1 if place in _INFEASIBLE else -1)
    A -= (np.linalg.eigvals(A).real.max() - growth) * eye
    systems = A, A + 0.01 * rng.normal(size=A.shape)
    slopes = np.array([[P, *(-B.T @ P - P @ B for B in systems)] for P in _basis(order)])
    cost, known = np.trace(slopes[:, 0], axis1=1, axis2=2), np.inf if growth > 0 else None
    return _unplanted(cost, np.stack([-eye] * 3), slopes, known=known)


def _maximum_cut(rng: np.random.Generator, size: int, place: int) -> Program:
    """The dual of Goemans and Williamson's relaxation, on a random graph."""
    edges = np.triu(rng.random((size, size)) < 0.5, 1).astype(float)
    laplacian = np.diag((edges + edges.T).sum(axis=0)) - edges - edges.T
    slopes = np.stack([np.diag(axis) for axis in np.eye(size)])[:, None]
    return _unplanted(np.ones(size), -laplacian[None] / 4, slopes)


def _correlations(rng: np.random.Generator, size: int, place: int) -> Program:
    """The nearest correlation matrix in a weighted norm, with limits on three of its entries."""
    basis = np.array([each for each in _basis(size) if not each.trace()])
    n, weights = len(basis), rng.uniform(0.3, 3, len(basis))
    level = rng.uniform(0.55, 0.95) if place in _INFEASIBLE else rng.uniform(0, 0.45)
    # Three variables cannot all have correlations below -1/2 with each other.
    rows, limits = np.eye(n)[[0, 1, size - 1]], np.tile([[-np.inf], [-level]], 3)
    fit = {"design": np.diag(weights), "targets": weights * rng.uniform(-1, 1, n), "term": _squares}
    more = fit | {"rows": rows, "limits": limits, "known": np.inf if level > 0.5 else None}
    return _unplanted(np.zeros(n), np.eye(size)[None], basis[:, None], **more)


FAMILIES: dict[str, Callable[[np.random.Generator, int, int], Program]] = {
    "one_matrix": _planted,
    "stack_and_rows": functools.partial(_planted, count=3),
    "matrix_and_squares": functools.partial(_planted, term=_squares),
    "stack_and_soft_maximum": functools.partial(_planted, term=_soft_maximum, count=3),
    "matrix_and_abs": functools.partial(_planted, term=_absolute),
    "gain_bound": _gain_bound,
    "stability": _stability,
    "maximum_cut": _maximum_cut,
    "correlations": _correlations,
}
# The solver was not run on these until its rules were fixed.
HELD_OUT = ("stability", "maximum_cut", "correlations")
