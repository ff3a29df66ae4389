"""Two families of other forms, which measure a solver on problems that it was not tuned on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import acgdjax as ax
from experiments.known_problems.problem import Units, bounds_around, cast
from experiments.known_problems.solvable import Setting, finite_start

_CURVED_ROWS = 3


class _Term(NamedTuple):
    """A convex function of one number."""

    in_jax: Callable[[Any], Any]
    value: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


_MONOMIAL = _Term(jnp.exp, np.exp, np.exp)
_SURPRISE = _Term(lambda rate: -jnp.log(rate), lambda rate: -np.log(rate), lambda rate: -1 / rate)
_WAIT = _Term(lambda rate: 1 / rate, lambda rate: 1 / rate, lambda rate: -1 / rate**2)


class _Sums(NamedTuple):
    """`weights @ term(A @ x + b) + tilt @ x`, once for each leading index."""

    A: Any
    b: Any
    weights: Any
    tilt: Any

    def at(self, term: _Term, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner = self.A @ x + self.b
        gradients = np.einsum("...k,...kn->...n", self.weights * term.slope(inner), self.A)
        return np.sum(self.weights * term.value(inner), -1) + self.tilt @ x, gradients + self.tilt

    def scrambled(self, dtype: Any, unit: Any, variables: np.ndarray) -> "_Sums":
        unit = np.asarray(unit)[..., None]
        parts = self.A * variables, self.b, unit * self.weights, unit * self.tilt * variables
        return _Sums(*cast(dtype, *parts))


class _InJax(NamedTuple):
    """One of the sums, plus a shift."""

    term: _Term

    def objective(self, x: Any, sums: _Sums, shift: Any) -> Any:
        return sums.weights @ self.term.in_jax(sums.A @ x + sums.b) + sums.tilt @ x + shift

    def row(self, x: Any, row: Any, *args: Any) -> Any:
        return self.objective(x, *row)


_IN_JAX = {term: _InJax(term) for term in (_MONOMIAL, _SURPRISE, _WAIT)}


@dataclass(frozen=True)
class SumsProblem:
    """Minimise `cost` over a box. The rows are Ax, then `limits`."""

    terms: tuple[_Term, _Term]  # of the cost, and of the limits
    cost: _Sums
    A: np.ndarray
    limits: _Sums
    lower: np.ndarray
    upper: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    start: np.ndarray
    units: Units
    solution: np.ndarray
    multipliers: np.ndarray
    total: None = None
    ray: None = None

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        value, gradient = self.cost.at(self.terms[0], x)
        return float(value), gradient

    def rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobian."""
        values, jacobian = self.limits.at(self.terms[1], x)
        return np.r_[self.A @ x, values], np.r_[self.A, jacobian]

    def arguments(self, dtype: Any) -> dict[str, Any]:
        """The keywords for `minimize`, in scrambled units."""
        units, d, k = self.units, self.units.variables, len(self.A)
        lower, upper = cast(dtype, units.rows * self.lower, units.rows * self.upper)
        limits = self.limits.scrambled(dtype, units.rows[k:], d), -upper[k:]
        offset = cast(dtype, units.objective * units.offset_in(dtype))
        return {
            "objective": _IN_JAX[self.terms[0]].objective,
            "x0": np.asarray(self.start / d, dtype),
            "constraints": [
                ax.Linear(*cast(dtype, units.rows[:k, None] * self.A * d, lower[:k], upper[:k])),
                ax.ForEach(_IN_JAX[self.terms[1]].row, limits),
            ],
            "args": (self.cost.scrambled(dtype, units.objective, d), *offset),
            "domain": ax.Box(*cast(dtype, self.box[0] / d, self.box[1] / d)),
        }


def geometric_program(rng: np.random.Generator, seed: int, size: int) -> SumsProblem:
    """A posynomial under posynomial and monomial limits, in the logarithms of its variables."""
    n, setting = size, Setting.from_seed(seed)
    point = 2 * rng.normal(size=n)

    def exponents(*shape: int) -> np.ndarray:
        sparse = rng.choice([-2, -1, -0.5, 0.5, 1, 2], (*shape, n))
        return sparse * (rng.permuted(np.broadcast_to(np.arange(n), sparse.shape), axis=-1) < 3)

    def posynomials(A: np.ndarray) -> _Sums:
        sizes = 10 ** rng.uniform(-3, 0, A.shape[:-1])
        return _Sums(A, -A @ point, sizes, np.zeros((*A.shape[:-2], n)))

    bounded = setting.start in ("bounds", "vertex")
    low, high = bounds_around(rng, point, np.zeros(n), 3 if bounded else np.inf)
    corner = np.where(rng.random(n) < 0.5, low, high)
    near = rng.normal(size=n)
    starts = {"near": near, "far": 20 * near, "vertex": corner}
    starts["bounds"] = np.where(rng.random(n) < 0.5, corner, near)
    problem = _with_active_rows(
        rng,
        setting,
        (_MONOMIAL, _MONOMIAL),
        posynomials(np.r_[np.eye(n), exponents(n), -np.eye(n)]),
        exponents(2),
        posynomials(exponents(_CURVED_ROWS, 4)),
        (low, high),
        np.clip(starts.get(setting.start, np.zeros(n)), low, high),
        point,
    )
    # The terms in one variable each take up what stationarity still lacks.
    lack = problem.objective(point)[1] + problem.multipliers @ problem.rows(point)[1]
    extra = np.r_[np.maximum(-lack, 0), np.zeros(n), np.maximum(lack, 0)]
    problem = replace(problem, cost=problem.cost._replace(weights=problem.cost.weights + extra))
    return replace(problem, start=finite_start(problem, point))


def poisson(rng: np.random.Generator, seed: int, size: int) -> SumsProblem:
    """The intensities of sources from counts, with limits on total rates and on waiting times."""
    n, setting = size, Setting.from_seed(seed)
    scale = 10 ** rng.uniform(0, 3)
    dark = rng.permutation(n) < rng.integers(n // 2)
    point = scale * rng.lognormal(size=n) * ~dark

    def detectors(*shape: int) -> tuple[np.ndarray, np.ndarray]:
        response = rng.exponential(size=(*shape, n)) * (rng.random((*shape, n)) < 3 / n)
        return response, scale * 10 ** rng.uniform(-7, -1, shape)

    A, background = detectors(3 * n)
    A[:n] += np.eye(n)
    counts = rng.poisson(A @ point + background).astype(float)
    servers, idle = detectors(_CURVED_ROWS, 4)
    servers += 0.1 * (np.arange(n) == np.argmax(point))
    shares = scale * (servers @ point + idle) * rng.uniform(0.1, 1, idle.shape)
    near = scale * rng.exponential(size=n)
    starts = {"near": near, "far": 1000 * near, "bounds": near * rng.integers(2, size=n)}
    starts["vertex"] = point.sum() * (np.arange(n) == rng.integers(n))
    problem = _with_active_rows(
        rng,
        setting,
        (_SURPRISE, _WAIT),
        _Sums(A, background, counts, np.zeros(n)),
        rng.exponential(size=(2, n)),
        _Sums(servers, idle, shares, np.zeros((_CURVED_ROWS, n))),
        (np.zeros(n), np.full(n, np.inf)),
        starts.get(setting.start, np.zeros(n)),
        point,
    )
    # Each source's exposure is what makes the point stationary.
    lack = problem.objective(point)[1] + problem.multipliers @ problem.rows(point)[1]
    exposure = dark * rng.uniform(0.1, 2, n) - lack
    problem = replace(problem, cost=problem.cost._replace(tilt=exposure))
    return replace(problem, start=finite_start(problem, point))


def _with_active_rows(
    rng: np.random.Generator,
    setting: Setting,
    terms: tuple[_Term, _Term],
    cost: _Sums,
    A: np.ndarray,
    limits: _Sums,
    box: tuple[np.ndarray, np.ndarray],
    start: np.ndarray,
    point: np.ndarray,
) -> SumsProblem:
    """A problem with one or two rows active at `point`, which is not yet stationary."""
    values = np.r_[A @ point, limits.at(terms[1], point)[0]]
    m, n = len(values), len(point)
    active = rng.permutation(m) < rng.integers(1, 3)
    upper = bounds_around(rng, values, active, np.maximum(1, np.abs(values)))[1]
    lower = np.where(active & (np.arange(m) == 0), values, -np.inf)
    units = Units.scrambled(rng, m, n) if setting.scrambled else Units.original(m, n)
    multipliers = active * rng.uniform(0.1, 2, m)
    return SumsProblem(terms, cost, A, limits, lower, upper, box, start, units, point, multipliers)
