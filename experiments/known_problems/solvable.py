"""Problems with a flat, steep or singular loss, built around a KKT point."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from experiments.known_problems import losses
from experiments.known_problems.loss_problem import LossProblem
from experiments.known_problems.losses import Loss
from experiments.known_problems.problem import Problem, Units, bounds_around

ROWS = ("none", "linear", "curved")
STARTS = ("origin", "near", "far", "bounds", "vertex")
_INFINITE_SLOPE_AT_ZERO = ("entropy", "logarithm")
_INSIDE_BOX = 1e-9  # how far, in relative terms, those losses start from zero
_INSIDE_SIMPLEX = 1e-5  # more than projecting the start in float32 can take away
_LARGEST_AT_START = 1e30  # leaves float32, which ends at 3e38, room for sums
_MOST_CANCELLATION = 1e3  # float32 then moves the optimum by a tenth of what the judge allows


class Setting(NamedTuple):
    """What surrounds a loss. Any 30 consecutive seeds hold every setting."""

    rows: str
    scrambled: bool
    start: str

    @classmethod
    def from_seed(cls, seed: int) -> "Setting":
        return cls(ROWS[seed % 3], seed % 2 == 1, STARTS[seed % 5])


class _Domain(NamedTuple):
    point: np.ndarray
    scale: float  # the size of the point's entries
    box: tuple[np.ndarray, np.ndarray]
    total: float | None
    normal: np.ndarray  # an outward normal of the domain at the point


def build(
    rng: np.random.Generator, kind: str, setting: Setting, size: int, zeros: Any = False
) -> LossProblem:
    """A problem whose objective, and whose last curved row, is a loss of this kind.

    With a flat or steep loss, the solution is zero in the entries that `zeros` marks.
    """
    # Leaving room for the active rows keeps an interior, which rounding cannot take away.
    most_at_bounds = size if setting.rows == "none" else size // 2 - 1
    at_bound = rng.permutation(size) < rng.integers(most_at_bounds + 1) * rng.integers(2)
    if kind in losses.SINGULAR:
        domain = _positive_domain(rng, kind, at_bound)
    else:
        domain = _signed_domain(rng, at_bound, zeros, setting.start in ("bounds", "vertex"))
    problem = _with_bounds_on_rows(rng, _functions(rng, kind, setting, domain), domain.scale)

    pull = problem.multipliers @ problem.rows(domain.point)[1] + domain.normal
    loss = problem.loss._replace(tilt=-problem.objective(domain.point)[1] - pull)
    if kind not in losses.SINGULAR and rng.random() < 0.5:
        loss = _without_tilt(loss, domain.point)
    problem = replace(problem, loss=loss)
    problem = replace(problem, constant=_constant_against_cancellation(problem))
    return replace(problem, start=finite_start(problem, domain.point))


def finite_start(problem: Problem, safe: np.ndarray) -> np.ndarray:
    """The start, moved towards `safe` until values and gradients fit float32 in scrambled units."""
    units, start = problem.units, problem.start
    while True:
        with np.errstate(all="ignore"):
            (value, gradient), (values, jacobian) = problem.objective(start), problem.rows(start)
            table = np.c_[np.r_[value, values], np.vstack([gradient, jacobian]) * units.variables]
            factors = np.maximum(1, np.r_[units.objective, units.rows])
            if np.all(factors[:, None] * np.abs(table) <= _LARGEST_AT_START):
                return start
        start = safe + 0.8 * (start - safe)


def _signed_domain(
    rng: np.random.Generator, at_bound: np.ndarray, zeros: Any, closed: bool
) -> _Domain:
    n, scale = len(at_bound), 10 ** rng.uniform(-0.5, 2)
    point = np.where(zeros, 0, scale * rng.normal(size=n))
    bounded = rng.random(n) < (1 if closed else rng.choice([0, 0, 0.5, 1]))
    side = rng.choice([-1, 1], n) * at_bound * bounded
    low, high = bounds_around(rng, point, side, scale * rng.choice([1, 10, 100]))
    box = np.where(bounded, low, -np.inf), np.where(bounded, high, np.inf)
    return _Domain(point, scale, box, None, side * rng.uniform(0.1, 2, n))


def _positive_domain(rng: np.random.Generator, kind: str, at_bound: np.ndarray) -> _Domain:
    n, total = len(at_bound), rng.choice([1, 10 ** rng.uniform(-1, 5)])
    point = total * np.maximum(softmax(rng.choice([1, 4]) * rng.normal(size=n)), 1e-6)
    open_at_zero = kind in _INFINITE_SLOPE_AT_ZERO
    pressure = rng.uniform(0.1, 2, n)
    if rng.random() < 0.5:
        at_zero = at_bound & (point < point.max()) & (not open_at_zero)
        point = np.where(at_zero, 0, point)
        point *= total / point.sum()
        box = np.zeros(n), np.full(n, np.inf)
        return _Domain(point, total / n, box, total, rng.normal() - at_zero * pressure)
    low = np.full(n, total * _INSIDE_BOX * rng.integers(2))
    side = at_bound * (1 if open_at_zero else rng.choice([-1, 1], n))
    point = np.where(side < 0, low, point)
    high = bounds_around(rng, point, side, total)[1]
    high = np.where((side > 0) | (rng.random() < 0.5), high, np.inf)
    return _Domain(point, total / n, (low, high), None, side * pressure)


def _functions(
    rng: np.random.Generator, kind: str, setting: Setting, domain: _Domain
) -> LossProblem:
    """A problem with its functions, start and units drawn, and its rows still open."""
    point, scale, n = domain.point, domain.scale, len(domain.point)
    linear = 0 if setting.rows == "none" else n // 2 + 1
    # A simplex with linear rows has curved rows of zeros, which saves compiling a program.
    curved = setting.rows == "curved"
    quadratic = max(2, n // 6) if curved or (linear and domain.total is not None) else 0
    m = linear + quadratic + bool(quadratic)

    radii = scale * 10 ** rng.uniform(-1, 1, (quadratic, 1, 1))
    ranks = rng.choice([n // 2, n], (quadratic, 1, 1))
    B = rng.normal(size=(quadratic, n, n)) / np.sqrt(n * radii) * (np.arange(n)[:, None] < ranks)
    q = rng.normal(size=(quadratic, n)) / np.sqrt(n) - np.einsum("mk,mkn->mn", B @ point, B)
    limited = losses.draw(rng, kind if curved else "huber", point, scale)
    if curved and kind == "high_power":  # with no slope at the point, the row would leave no room
        limited = limited._replace(tilt=rng.normal(size=n) / np.sqrt(n))
    units = Units.scrambled(rng, m, n) if setting.scrambled else Units.original(m, n)
    if domain.total is not None:
        units = units._replace(variables=np.full(n, units.variables[0]))
    return LossProblem(
        loss=losses.draw(rng, kind, point, scale),
        constant=0.0,
        A=rng.normal(size=(linear, n)) / np.sqrt(n),
        B=B * curved,
        q=q * curved,
        limited=limited._replace(weights=limited.weights * curved) if quadratic else None,
        lower=np.full(m, -np.inf),
        upper=np.full(m, np.inf),
        box=domain.box,
        total=domain.total,
        start=_start(rng, setting.start, domain, kind in _INFINITE_SLOPE_AT_ZERO),
        units=units,
        point=point,
        multipliers=np.zeros(m),
        solution=point,
    )


def _with_bounds_on_rows(
    rng: np.random.Generator, problem: LossProblem, scale: float
) -> LossProblem:
    """Make up to half as many rows active as there are variables, and give them multipliers."""
    values, jacobian = problem.rows(problem.point)
    m, n = jacobian.shape
    norms, linear = np.linalg.norm(jacobian, axis=1), np.arange(m) < len(problem.A)
    active = (rng.permutation(m) < rng.integers(1, n // 2 + 1)) & (norms > 0)
    side = np.where(linear, rng.choice([-1, 1], m), 1)
    two_sided = linear & (rng.random(m) < 0.4)
    equality = two_sided & active
    lower, upper = bounds_around(rng, values, active * side, scale)
    return replace(
        problem,
        lower=np.where(equality, values, np.where(two_sided | (side < 0), lower, -np.inf)),
        upper=np.where(equality, values, np.where(two_sided | (side > 0), upper, np.inf)),
        multipliers=active * side * rng.uniform(0.1, 2, m) / np.maximum(1, norms),
    )


def _start(rng: np.random.Generator, where: str, domain: _Domain, open_at_zero: bool) -> np.ndarray:
    n, (low, high) = len(domain.point), domain.box
    if domain.total is not None:
        corner = np.arange(n) == rng.integers(n)
        shares = {
            "origin": np.ones(n),
            "near": rng.exponential(size=n),
            "far": softmax(-np.log(domain.point / domain.total + _INSIDE_SIMPLEX)),
            "bounds": corner + rng.exponential(size=n) * rng.integers(2, size=n),
            "vertex": corner,
        }[where]
        shares = shares / shares.sum() + _INSIDE_SIMPLEX * open_at_zero
        return domain.total * shares / shares.sum()
    near = domain.scale * rng.normal(size=n)
    vertex = np.where(np.isfinite(high) & (rng.random(n) < 0.5), high, low)
    start = {
        "origin": np.zeros(n),
        "near": np.where(near < low, np.abs(near), near),
        "far": near * rng.choice([30, 1000]),
        "bounds": np.where(rng.random(n) < 0.5, vertex, near),
        "vertex": vertex,
    }[where]
    floor = np.maximum(low, domain.scale * _INSIDE_BOX) if open_at_zero else low
    return np.clip(start, floor, high)


def _without_tilt(loss: Loss, point: np.ndarray) -> Loss:
    """Fold the tilt into `A`, keeping the residuals and the gradient at `point`: a plain fit."""
    slopes = losses.by_residual(loss, point)[1]
    if np.linalg.norm(slopes) < 0.1:  # `A` would have to grow too much
        return loss
    change = np.outer(slopes, loss.tilt) / (slopes @ slopes)
    return loss._replace(A=loss.A + change, b=loss.b + change @ point, tilt=0 * loss.tilt)


def _constant_against_cancellation(problem: LossProblem) -> float:
    """Zero, unless the optimum is so small a difference of its terms that float32 would lose it."""
    x = problem.point

    def terms(loss: Loss) -> float:
        value, gradient = losses.in_numpy(loss._replace(tilt=0 * loss.tilt), x)
        if loss.kind not in losses.SINGULAR:
            gradient = np.abs(losses.by_residual(loss, x)[1]) @ np.abs(loss.A)
        return abs(value) + (np.abs(gradient) + np.abs(loss.tilt)) @ np.abs(x)

    quadratic = np.sum((problem.B @ x) ** 2, 1) + np.abs(problem.q) @ np.abs(x)
    limited = [] if problem.limited is None else [terms(problem.limited)]
    rows = np.r_[np.abs(problem.A) @ np.abs(x), quadratic, limited]
    least = (terms(problem.loss) + np.abs(problem.multipliers) @ rows) / _MOST_CANCELLATION
    return 2 * least if least > max(1, abs(problem.objective(x)[0])) else 0.0
