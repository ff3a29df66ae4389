"""Least squares with flat valleys, posed so as to reach each method of the default solver.

The data are rounded to the dtype of the solve, and the units are powers of two. So the solver and
the judge have exactly the same problem, which matters when its condition is near 1 / epsilon.
"""

import functools
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg

import acgdjax as ax
from experiments.known_problems.problem import Units, cast

# The decades of the condition number. Past them, the data's rounding is as large as the valley.
_CONDITION = {"float64": (3, 9), "float32": (2, 6)}
# Two columns that differ by a share d give the matrix a condition of about this over d.
_PAIR_CONDITION = 3
_OBSERVATIONS = 3  # for each variable
# A domain is this many times as wide as the solution, and a kink as steep as its multiplier.
_AMPLE = 10


class Form(NamedTuple):
    """How the one equality is imposed, if at all, the domain, and the solver's options."""

    equality: Literal["none", "row", "kink"]
    domain: Literal["free", "box", "ball"]
    options: tuple[str, ...] = ()


FORMS = {
    "newton": Form("none", "free", ("dense",)),
    "active_set": Form("row", "box"),
    "proximal_newton": Form("none", "ball", ("dense", "sliding")),
    "accelerated": Form("row", "free", ("diagonal", "sliding")),
    "limited_memory": Form("row", "free", ("limited_memory",)),
    "rounded_newton": Form("kink", "free"),
    "multipliers": Form("kink", "free", ("limited_memory",)),
}


@dataclass(frozen=True)
class LeastSquares:
    """Minimise |Ax - b|² with `normal @ x` = 0, unless the form has no equality."""

    A: np.ndarray
    b: np.ndarray
    normal: np.ndarray
    form: Form
    units: Units
    start: np.ndarray
    total: None = None
    ray: None = None

    @functools.cached_property
    def _basis(self) -> np.ndarray:
        if self.form.equality == "none":
            return np.eye(self.normal.size)
        return linalg.null_space(self.normal[None])

    @functools.cached_property
    def solution(self) -> np.ndarray:
        """The one of least norm."""
        return self._basis @ np.linalg.lstsq(self.A @ self._basis, self.b, rcond=1e-13)[0]

    @property
    def lower(self) -> np.ndarray:
        return np.zeros(int(self.form.equality == "row"))

    upper = lower

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        reach = _AMPLE * np.abs(self.solution).max() if self.form.domain == "box" else np.inf
        return np.full_like(self.start, -reach), np.full_like(self.start, reach)

    @functools.cached_property
    def _steepness(self) -> float:
        """Above the multiplier, so that the kink is an exact penalty."""
        force = 2 * (self.A @ self.solution - self.b) @ self.A @ self.normal
        steepness = _AMPLE * abs(force) / (self.normal @ self.normal) + 1
        return float(np.float32(steepness)) if self.form.equality == "kink" else 0.0

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        errors, miss = self.A @ x - self.b, self.normal @ x
        gradient = 2 * errors @ self.A + self._steepness * np.sign(miss) * self.normal
        return float(errors @ errors + self._steepness * abs(miss)), gradient

    def rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobian."""
        jacobian = self.normal[None][: self.lower.size]
        return jacobian @ x, jacobian

    def tilt(self, rng: np.random.Generator) -> np.ndarray:
        """Any direction, or the one that a change in b gives, which barely reaches the valley."""
        if rng.random() < 0.5:
            return rng.normal(size=self.start.size)
        return rng.normal(size=self.b.size) @ self.A

    def sensitivity(self, tilt: np.ndarray) -> np.ndarray | None:
        """The solution's derivative in t, when `t * tilt @ x` is added. None if there are many."""
        _, values, axes = np.linalg.svd(self.A @ self._basis, full_matrices=False)
        axes = axes @ self._basis.T
        return -(axes @ tilt / values**2 / 2) @ axes if values[-1] > 1e-13 * values[0] else None

    def arguments(self, dtype: Any) -> dict[str, Any]:
        """The keywords for `minimize`, in scrambled units."""
        d, form = self.units.variables, self.form
        data = self.A * d, self.b, self.normal * d, self._steepness, self.units.objective
        domains = {
            "box": ax.Box(*cast(dtype, self.box[0] / d, self.box[1] / d)),
            "ball": ax.Ball(*cast(dtype, _AMPLE * np.linalg.norm(self.solution / d))),
        }
        row = ax.Linear(*cast(dtype, self.units.rows[:, None] * self.normal * d, 0, 0))
        return {
            "objective": _with_kink if form.equality == "kink" else _squares,
            "x0": np.asarray(self.start / d, dtype),
            "constraints": [row] if form.equality == "row" else [],
            "args": cast(dtype, *data),
            "domain": domains.get(form.domain),
            "solver": ax.RestartedACGD(*form.options),
        }


def _squares(x: Any, A: Any, b: Any, normal: Any, steepness: Any, unit: Any) -> Any:
    return unit * jnp.sum((A @ x - b) ** 2)


def _with_kink(x: Any, A: Any, b: Any, normal: Any, steepness: Any, unit: Any) -> Any:
    return _squares(x, A, b, normal, steepness, unit) + unit * steepness * jnp.abs(normal @ x)


def ill_conditioned(rng: np.random.Generator, seed: int, size: int, dtype: Any) -> LeastSquares:
    """The singular values fall evenly in their logarithm."""
    left, right = (
        np.linalg.qr(rng.normal(size=(m, size)))[0] for m in (_OBSERVATIONS * size, size)
    )
    values = np.logspace(0, -rng.uniform(*_CONDITION[np.dtype(dtype).name]), size)
    A = left * values @ right * np.sqrt(len(left))
    return _posed(rng, seed, A, rng.normal(size=len(A)), dtype)


def collinear(rng: np.random.Generator, seed: int, size: int, dtype: Any) -> LeastSquares:
    """One column nearly repeats another, and their difference explains some of b."""
    A = rng.normal(size=(_OBSERVATIONS * size, size))
    difference, noise = rng.normal(size=(2, len(A)))
    condition = 10 ** rng.uniform(*_CONDITION[np.dtype(dtype).name])
    A[:, 1] = A[:, 0] + _PAIR_CONDITION / condition * difference
    return _posed(rng, seed, A, noise + rng.choice([0.1, 1]) * difference, dtype)


def categories(rng: np.random.Generator, seed: int, size: int, dtype: Any) -> LeastSquares:
    """An intercept and every level of a category, so that many points are optimal."""
    m, levels = _OBSERVATIONS * size, size // 2
    dummies = np.eye(levels)[rng.permutation(m) % levels]
    A = np.column_stack([dummies, np.ones(m), rng.normal(size=(m, size - levels - 1))])
    return _posed(rng, seed, A, rng.normal(size=m), dtype)


def _posed(
    rng: np.random.Generator, seed: int, A: np.ndarray, noise: np.ndarray, dtype: Any
) -> LeastSquares:
    n, form = A.shape[1], list(FORMS.values())[seed % len(FORMS)]
    b = noise + rng.choice([0, 1]) * A @ rng.normal(size=n)
    # The equality leaves the flattest direction free.
    normal = rng.normal(size=len(A)) @ A / np.sqrt(len(A))
    if np.linalg.matrix_rank(A) < n:  # and rounding must not tilt it
        normal = A[0]
    octaves = rng.choice([0, 10])
    objective, row, *variables = 2.0 ** rng.integers(-octaves, octaves + 1, 2 + n)
    units = Units(objective, 0.0, np.array([row]), np.array(variables))
    A, b, normal = (each.astype(float) for each in cast(dtype, A, b, normal))
    return LeastSquares(A, b, normal, form, units, rng.choice([0, 1]) * rng.normal(size=n))
