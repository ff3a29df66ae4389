"""Linear, quadratic and log-sum-exp problems, with degenerate and duplicate rows.

A feasible problem is built around a KKT point. An infeasible one is built around a point that
minimises a weighted sum of the rows, where that sum is positive. Everything that a seed varies
is data, so each size compiles twice: with linear rows alone, and with curved rows too.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, softmax

import acgdjax as ax
from experiments.known_problems.problem import Units, bounds_around, cast

FAMILIES = ("lp", "qp", "qcqp", "smooth")
TWISTS = ("plain", "degenerate", "duplicate", "scaled", "all")
MISSES = (1.0, 1e-2, 1e-4)
_TERMS = 3  # exponentials in each log-sum-exp


class Recipe(NamedTuple):
    """What to build. `miss` is the relative violation that no point avoids; 0 is feasible."""

    seed: int
    family: str
    twist: str
    miss: float = 0.0
    size: int = 6

    @classmethod
    def from_seed(cls, seed: int, size: int = 6) -> "Recipe":
        """Any hundred consecutive seeds hold each family and twist, a fifth of them infeasible."""
        miss = MISSES[seed // 100 % 3] if seed // 20 % 5 == 4 else 0.0
        return cls(seed, FAMILIES[seed % 4], TWISTS[seed // 4 % 5], miss, size)


@dataclass(frozen=True)
class KnownProblem:
    """Minimise |Fx|²/2 + cx + logsumexp(Ex) over a box, subject to `lower <= rows(x) <= upper`.

    The rows are Ax, then |B[i]x|²/2 + q[i]x, then logsumexp(C[i]x). All are in original units.
    """

    F: np.ndarray
    c: np.ndarray
    E: np.ndarray
    A: np.ndarray
    B: np.ndarray
    q: np.ndarray
    C: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    start: np.ndarray
    units: Units
    solution: np.ndarray | None  # one minimiser; None when the problem is infeasible
    total: None = None
    ray: None = None

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        image, exponents = self.F @ x, self.E @ x
        value = image @ image / 2 + self.c @ x + logsumexp(exponents)
        return float(value), image @ self.F + self.c + softmax(exponents) @ self.E

    def rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobian."""
        images, exponents = self.B @ x, self.C @ x
        values = [self.A @ x, np.sum(images**2, 1) / 2 + self.q @ x, logsumexp(exponents, 1)]
        jacobians = [
            self.A,
            np.einsum("mk,mkn->mn", images, self.B) + self.q,
            np.einsum("mk,mkn->mn", softmax(exponents, 1), self.C),
        ]
        return np.concatenate(values), np.concatenate(jacobians)

    def arguments(self, dtype: Any) -> dict[str, Any]:
        """The keywords for `minimize`, in scrambled units."""
        units, d = self.units, self.units.variables
        ends = np.cumsum([len(self.A), len(self.B)])
        linear, quadratic, smooth = np.split(units.rows, ends)
        lowers = np.split(units.rows * self.lower, ends)
        uppers = np.split(units.rows * self.upper, ends)
        constraints: list[Any] = [
            ax.Linear(*cast(dtype, linear[:, None] * self.A * d, lowers[0], uppers[0]))
        ]
        if len(self.B):
            factors = np.sqrt(quadratic)[:, None, None] * self.B * d
            constraints += [
                ax.Quadratic.from_factors(
                    *cast(dtype, factors, quadratic[:, None] * self.q * d, -uppers[1])
                ),
                ax.ForEach(_smooth_row, cast(dtype, self.C * d, smooth, uppers[2])),
            ]
        data = self.F * d, self.c * d, self.E * d, units.objective, units.offset_in(dtype)
        return {
            "objective": _objective,
            "x0": np.asarray(self.start / d, dtype),
            "constraints": constraints,
            "args": cast(dtype, *data),
            "domain": ax.Box(*cast(dtype, self.box[0] / d, self.box[1] / d)),
        }


def build(recipe: Recipe) -> KnownProblem:
    """The problem that a recipe describes."""
    rng = np.random.default_rng(recipe.seed)
    problem = _random_functions(rng, recipe)
    point = rng.normal(size=recipe.size) * 10 ** rng.uniform(-0.5, 0.5)
    degenerate = recipe.twist in ("degenerate", "all")
    n, m, linear = recipe.size, len(problem.lower), len(problem.A)

    # With n active rows the point is a vertex; with more, its multipliers are not unique.
    active = rng.permutation(m) < rng.integers(*((n // 2, m) if degenerate else (1, n // 2 + 2)))
    if recipe.twist in ("duplicate", "all"):
        problem.A[1] = problem.A[0]
        problem.A[2] = -3 * problem.A[0]
        problem.A[3] = problem.A[0] + problem.A[4]
        for curved in (problem.B, problem.q, problem.C):
            curved[1:2] = curved[:1]
        active[:2] = True
    side = np.where(np.arange(m) < linear, rng.choice([-1, 1], m), 1)
    two_sided = (np.arange(m) < linear) & (rng.random(m) < 0.4)
    equality = two_sided & active & (rng.random(m) < 0.6)
    box_side = rng.choice([-1, 0, 1], n, p=[0.15, 0.7, 0.15])
    bounded = rng.random(n) < rng.choice([0, 0.5, 1])
    pressing = rng.random(m + n) < (0.6 if degenerate else 1)
    weights = np.concatenate([active * side, bounded * box_side]) * pressing
    weights = weights * rng.uniform(0.1, 2, m + n)

    values, jacobian = problem.rows(point)
    slope = problem.objective(point)[1] + weights[:m] @ jacobian + weights[m:]
    lower, upper = bounds_around(rng, values, active * side)
    lower = np.where(equality, values, np.where(two_sided | (side < 0), lower, -np.inf))
    upper = np.where(equality, values, np.where(two_sided | (side > 0), upper, np.inf))
    low, high = bounds_around(rng, point, box_side)
    problem = replace(
        problem,
        c=problem.c - slope,
        lower=lower,
        upper=upper,
        box=(np.where(bounded, low, -np.inf), np.where(bounded, high, np.inf)),
        solution=point,
    )
    if recipe.miss:
        problem = _contradict(rng, problem, point, active * side, bounded * box_side, recipe.miss)
    return problem


def _objective(x: Any, F: Any, c: Any, E: Any, scale: Any, offset: Any) -> Any:
    image = F @ x
    return scale * (image @ image / 2 + c @ x + jax.nn.logsumexp(E @ x) + offset)


def _smooth_row(x: Any, row: Any, *args: Any) -> Any:
    C, scale, bound = row
    return scale * jax.nn.logsumexp(C @ x) - bound


def _random_functions(rng: np.random.Generator, recipe: Recipe) -> KnownProblem:
    """A problem with its functions, start and units drawn, and its bounds still open."""
    n, family = recipe.size, recipe.family
    curved = max(2, n // 6) if family in ("qcqp", "smooth") else 0
    linear = n + 2
    m = linear + 2 * curved

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) / np.sqrt(n)

    rank = 0 if family == "lp" else rng.choice([n // 2, n] if family == "qp" else [0, n // 2, n])
    spectrum = (np.arange(n) < rank) * 10 ** rng.uniform(-rng.choice([0, 2]), 0, n)
    # A log-sum-exp of equal terms is affine.
    C = normal(curved, _TERMS, n) if family == "smooth" else normal(curved, 1, n).repeat(_TERMS, 1)
    units = Units.original(m, n)
    if recipe.twist in ("scaled", "all"):
        units = Units.scrambled(rng, m, n)
    return KnownProblem(
        F=spectrum[:, None] * normal(n, n),
        c=np.zeros(n),
        E=normal(_TERMS, n) * (family == "smooth"),
        A=normal(linear, n),
        B=normal(curved, n // 2, n),
        q=normal(curved, n),
        C=C,
        lower=np.full(m, -np.inf),
        upper=np.full(m, np.inf),
        box=(np.full(n, -np.inf), np.full(n, np.inf)),
        start=rng.normal(size=n) * rng.choice([0, 1, 100], p=[0.5, 0.3, 0.2]),
        units=units,
        solution=None,
    )


def _contradict(
    rng: np.random.Generator,
    problem: KnownProblem,
    point: np.ndarray,
    side: np.ndarray,
    box_side: np.ndarray,
    miss: float,
) -> KnownProblem:
    """Make the last linear row cut off all that the active rows and bounds allow."""
    last = len(problem.A) - 1
    weights = side * rng.uniform(0.1, 2, len(side))
    weights[last] = 0
    jacobian = problem.rows(point)[1]
    A, lower, upper = problem.A.copy(), problem.lower.copy(), problem.upper.copy()
    A[last] = -(weights @ jacobian + box_side * rng.uniform(0.1, 2, len(point)))
    # Sharing the shortfall among the rows leaves each `miss` short, beside the size of its terms.
    sizes = np.maximum(1, np.abs(np.vstack([jacobian, A[last]])) @ np.abs(point))
    shortfall = miss * (np.abs(np.append(weights, 1)) @ sizes)
    lower[last], upper[last] = -np.inf, A[last] @ point - shortfall
    return replace(problem, A=A, lower=lower, upper=upper, solution=None)
