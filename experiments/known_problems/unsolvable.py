"""Problems built around a proof that they are infeasible, or around a ray of endless descent."""

from dataclasses import replace

import numpy as np

from experiments.known_problems import losses, solvable
from experiments.known_problems.classic import MISSES
from experiments.known_problems.loss_problem import LossProblem
from experiments.known_problems.losses import Loss
from experiments.known_problems.solvable import Setting

_DEFINED_EVERYWHERE = losses.FLAT + losses.STEEP


def disjoint(rng: np.random.Generator, seed: int, size: int) -> LossProblem:
    """An ellipsoid that misses what another curved row, and at times more rows and bounds, allow.

    The weighted sum of the rows' violations is least at `point`, and is there one of `MISSES`
    beside the size of its terms. Rounding cannot undo that, since the ellipsoid is bounded.
    """
    setting = Setting.from_seed(seed)._replace(rows="curved")
    # Half are two ellipsoids along the axes, with centres that differ in one or two entries. In
    # the other entries both slopes vanish at the point, so only curvature shows the conflict.
    aligned = rng.random() < 0.5
    shared = aligned & (rng.permutation(size) >= rng.integers(1, 3))
    zeros = shared & (rng.random() < 0.7)
    problem = solvable.build(rng, rng.choice(_DEFINED_EVERYWHERE), setting, size, zeros)
    point, first = problem.point, len(problem.A)
    if aligned:
        slope = rng.normal(size=size) * ~shared
        problem = _with_ellipsoid(rng, problem, 1, slope, 0.0, np.eye(size))
    values, jacobian = problem.rows(point)
    crowded = not aligned and rng.random() < 0.7
    weights, upper = problem.multipliers * crowded, problem.upper.copy()
    other = first + 1 if aligned else rng.choice([first + 1, len(values) - 1])
    weights[other] = 1 / np.linalg.norm(jacobian[other])
    upper[other], weights[first] = values[other], 0
    side = 1.0 * (point == problem.box[1]) - (point == problem.box[0])
    slope = jacobian[first] = -(weights @ jacobian + crowded * side * rng.uniform(0.1, 2, size))
    weights[first] = 1
    shortfall = MISSES[seed % 3] * np.abs(weights) @ np.maximum(1, np.abs(jacobian) @ np.abs(point))

    axes = np.eye(size) if aligned else np.linalg.qr(rng.normal(size=(size, size)))[0]
    problem = replace(problem, upper=upper, multipliers=weights, solution=None)
    return _with_ellipsoid(rng, problem, 0, slope, shortfall, axes)


def unbounded(rng: np.random.Generator, seed: int, size: int) -> LossProblem:
    """Along the ray each function either falls by a margin or has exact zeros as coefficients.

    So the ray survives rounding.
    """
    problem = solvable.build(rng, rng.choice(_DEFINED_EVERYWHERE), Setting.from_seed(seed), size)
    moving = rng.permutation(size) < rng.integers(1, size // 2 + 1)
    ray = moving * rng.choice([-1, 1], size) * rng.uniform(0.2, 1, size)
    ray /= np.linalg.norm(ray)
    linear = len(problem.A)
    sides = 1.0 * np.isfinite(problem.upper[:linear]) - np.isfinite(problem.lower[:linear])
    A = sides[:, None] * _falling(rng, sides[:, None] * problem.A, ray)
    parallel = (sides == 0) | (rng.random(linear) < 0.3)
    loss = problem.loss._replace(weights=problem.loss.weights * (rng.random() < 0.75))
    if not loss.weights.any():  # a linear objective, whose zero weights must meet no overflow
        loss = loss._replace(index=losses.KINDS.index("huber"))
    opened = replace(
        problem,
        loss=_receding(rng, loss, problem.point, ray),
        A=np.where(parallel[:, None], problem.A * ~moving, A),
        B=problem.B * ~moving,
        q=_falling(rng, problem.q, ray),
        limited=problem.limited and _receding(rng, problem.limited, problem.point, ray),
        box=(np.where(ray < 0, -np.inf, problem.box[0]), np.where(ray > 0, np.inf, problem.box[1])),
        multipliers=0 * problem.multipliers,
        solution=None,
        ray=ray,
    )
    shift = opened.rows(problem.point)[0] - problem.rows(problem.point)[0]
    opened = replace(opened, lower=problem.lower + shift, upper=problem.upper + shift)
    return replace(opened, start=solvable.finite_start(opened, problem.point))


def _with_ellipsoid(
    rng: np.random.Generator,
    problem: LossProblem,
    index: int,
    slope: np.ndarray,
    excess: float,
    axes: np.ndarray,
) -> LossProblem:
    """Give a quadratic row this slope and excess at the point, and a set that is not empty."""
    point, row = problem.point, len(problem.A) + index
    factor = axes * 10 ** rng.uniform(-rng.integers(2), 0, (len(point), 1))
    length = float(np.linalg.norm(point) * np.linalg.norm(slope))
    fall_to_centre = excess + max(excess, length) * 10 ** rng.uniform(-1, 0.5)
    factor *= np.linalg.norm(np.linalg.solve(factor.T, slope)) / np.sqrt(2 * fall_to_centre)
    B, q, upper = problem.B.copy(), problem.q.copy(), problem.upper.copy()
    B[index], q[index] = factor, slope - factor @ point @ factor
    problem = replace(problem, B=B, q=q)
    upper[row] = problem.rows(point)[0][row] - excess
    return replace(problem, upper=upper)


def _falling(rng: np.random.Generator, slopes: np.ndarray, ray: np.ndarray) -> np.ndarray:
    """`slopes`, each changed along the ray so that it falls there at a rate from 0.01 to 1."""
    rates = 10 ** rng.uniform(-2, 0, slopes.shape[:-1])
    return slopes - (slopes @ ray + rates)[..., None] * ray


def _receding(rng: np.random.Generator, loss: Loss, point: np.ndarray, ray: np.ndarray) -> Loss:
    """A like loss that falls all along the ray."""
    if loss.kind in losses.STEEP:
        A = _falling(rng, loss.A, ray) if loss.kind == "exponential" else loss.A * (ray == 0)
        loss = loss._replace(A=A, b=loss.b + (A - loss.A) @ point)
    # A convex function's slope along the ray is largest at its far end.
    far_slope = losses.in_numpy(loss, point + 1e12 * loss.width * ray)[1]
    return loss._replace(tilt=loss.tilt + _falling(rng, far_slope, ray) - far_slope)
