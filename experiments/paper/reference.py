"""The optimum of a random QCQP, found without any of the solvers under test."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

from acgdjax.problems import QCQP, random_qcqp


class Reference(NamedTuple):
    """F*, x*, λ*, and the paper's aggregate smoothness constant."""

    optimum: Any
    minimizer: Any
    multipliers: Any
    smoothness: Any


def reference(instance: QCQP) -> Reference:
    """Maximise the dual function, which one joint diagonalisation of Q and P makes cheap.

    The box is left out, so the answer is checked to lie inside it.
    """
    Q, P = np.asarray(instance.Q), np.asarray(instance.P)
    curvatures, basis = scipy.linalg.eigh(Q + float(instance.alpha) * np.eye(len(Q)), P)
    q, d = np.asarray(instance.q) @ basis, np.asarray(instance.d) @ basis

    def respond(multipliers: np.ndarray) -> np.ndarray:
        return -(q + multipliers @ d) / (curvatures + multipliers.sum())

    def negated_dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        y = respond(multipliers)
        return (curvatures + multipliers.sum()) @ y**2 / 2, -(y @ y / 2 + d @ y)

    found = scipy.optimize.minimize(
        negated_dual,
        np.zeros(len(d)),
        jac=True,
        bounds=scipy.optimize.Bounds(0, np.inf),
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 1e-12, "maxcor": 30},
    )
    x = basis @ respond(found.x)
    # The error in the dual value is of the order of this residual squared.
    residual = np.abs(np.minimum(found.x, found.jac)).max()
    if residual > 1e-5 * max(1, found.fun) or np.abs(x).max() > 10:
        raise ArithmeticError(f"No reference optimum: residual {residual}, |x| {np.abs(x).max()}.")
    return Reference(-found.fun, x, found.x, float(instance.smoothness(found.x)))


def draw_batch(
    seeds: Sequence[int], size: tuple[int, int], alpha: float, scale: float = 1.0
) -> tuple[QCQP, Reference]:
    """Instances of `size` = (m, n) and their references, stacked along a first axis."""
    instances = [random_qcqp(seed, size[1], size[0], alpha, scale=scale) for seed in seeds]
    pairs = [(instance, reference(instance)) for instance in instances]
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *pairs)
