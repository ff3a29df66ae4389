"""Convex functions on a box whose gradient, or whose reading as a norm, is false at the start.

Each is the objective or a row, under each kind of method. The solution is inside the box.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import acgdjax as ax
from experiments.known_problems.problem import Units, cast

_OPTIONS = ((), ("limited_memory",), ("diagonal", "sliding"))
_GUARD = 1e-12


class Shape(NamedTuple):
    """A function of x and positive weights: as a user types it, and with its gradient in NumPy."""

    typed: Callable[[Any, Any], Any]
    in_numpy: Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]


def _positive(x: Any, function: Callable[[Any], Any]) -> Any:
    """The usual guard, which keeps NaN out of the gradient."""
    return jnp.where(x > 0, function(jnp.where(x > 0, x, 1)), 0)


def _signs(size: int) -> np.ndarray:
    return (-1.0) ** np.arange(size)


def _dome(x: np.ndarray, w: np.ndarray) -> tuple[float, np.ndarray]:
    root = np.sqrt(w @ (x * (1 - x)))
    return -root, w * (2 * x - 1) / (2 * root)


def _means(x: np.ndarray, w: np.ndarray) -> tuple[float, np.ndarray]:
    k = x.size // 2
    means = w[:k] * np.sqrt(x[:k] * x[k : 2 * k])
    pulls = np.r_[means, means, np.zeros(x.size % 2)]
    return x @ x / 2 - means.sum(), x - pulls / (2 * x)


def _typed_means(x: Any, w: Any) -> Any:
    k = x.size // 2
    return x @ x / 2 - w[:k] @ jnp.sqrt(jax.vmap(jnp.dot)(x[:k, None], x[k : 2 * k, None]))


_GUARDED = (
    Shape(
        lambda x, w: w @ _positive(x, lambda x: x * jnp.log(x)),
        lambda x, w: (-w @ special.entr(x), w * (np.log(x) + 1)),
    ),
    Shape(
        lambda x, w: -w @ jnp.sqrt(jax.nn.relu(x)),
        lambda x, w: (-w @ np.sqrt(x), -w / (2 * np.sqrt(x))),
    ),
    Shape(
        lambda x, w: -w @ jnp.log(jnp.maximum(x, _GUARD)),
        lambda x, w: (-w @ np.log(np.maximum(x, _GUARD)), -w / x),
    ),
    Shape(  # slopes of both signs are hidden, so that they cancel along the diagonal
        lambda x, w: w @ _positive(x, lambda x: x * (x + 3 * _signs(x.size).astype(x.dtype))),
        lambda x, w: (w @ (x * (x + 3 * _signs(x.size))), w * (2 * x + 3 * _signs(x.size))),
    ),
)
_ROOTS = (
    Shape(lambda x, w: -jnp.sqrt(jnp.sum(w * x * (1 - x))), _dome),
    Shape(_typed_means, _means),
)


@dataclass(frozen=True)
class CornerProblem:
    """Minimise `cost @ x` plus the shape, or with the shape at most `upper`, on [0, 1]."""

    shapes: tuple[Shape, ...]  # those that share a compilation
    index: int
    weights: np.ndarray
    cost: np.ndarray
    upper: np.ndarray
    options: tuple[str, ...]
    start: np.ndarray
    units: Units
    solution: np.ndarray
    total: None = None
    ray: None = None

    @property
    def lower(self) -> np.ndarray:
        return self.upper - np.inf

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(self.cost), np.ones_like(self.cost)

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        value, gradient = (0, 0) if self.upper.size else self._shape(x)
        return float(self.cost @ x + value), self.cost + gradient

    def rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobian."""
        value, gradient = self._shape(x)
        return np.full(self.upper.size, value), gradient[None][: self.upper.size]

    def arguments(self, dtype: Any) -> dict[str, Any]:
        """The keywords for `minimize`, in scrambled units."""
        units, d = self.units, self.units.variables

        def shape(x: Any, index: Any, d: Any, weights: Any) -> Any:
            if len(self.shapes) == 1:  # a switch would hide the root from the solver
                return self.shapes[0].typed(x * d, weights)
            return jax.lax.switch(index, [each.typed for each in self.shapes], x * d, weights)

        def objective(x: Any, given: Any, cost: Any, unit: Any, *row: Any) -> Any:
            return unit * (cost @ x + (0 if self.upper.size else shape(x, *given)))

        def row(x: Any, given: Any, cost: Any, unit: Any, row_unit: Any, upper: Any) -> Any:
            return row_unit * (shape(x, *given) - upper)

        given = np.int32(self.index), *cast(dtype, d, self.weights)
        return {
            "objective": objective,
            "x0": np.asarray(self.start / d, dtype),
            "constraints": [row] if self.upper.size else [],
            "args": (given, *cast(dtype, self.cost * d, units.objective, units.rows, self.upper)),
            "domain": ax.Box(*cast(dtype, 0 * d, 1 / d)),
            "solver": ax.RestartedACGD(*self.options),
        }

    @np.errstate(all="ignore")  # the gradient is infinite on the edge
    def _shape(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.shapes[self.index].in_numpy(x, self.weights)


def guarded_corner(rng: np.random.Generator, seed: int, size: int, dtype: Any) -> CornerProblem:
    """A guard gives the function the wrong slope at zero."""
    options = _OPTIONS[seed // 2 % len(_OPTIONS)]
    return _posed(rng, _GUARDED, bool(seed % 2), options, size)


def concave_root(rng: np.random.Generator, seed: int, size: int, dtype: Any) -> CornerProblem:
    """The root of a sum of products, which is typed as a norm could be."""
    shape, options = _ROOTS[seed // 2 % 2], _OPTIONS[seed // 4 % 2]
    return _posed(rng, (shape,), bool(seed % 2), options, size)


def _posed(
    rng: np.random.Generator,
    shapes: tuple[Shape, ...],
    is_row: bool,
    options: tuple[str, ...],
    size: int,
) -> CornerProblem:
    index, weights = int(rng.integers(len(shapes))), rng.uniform(0.5, 2, size)
    point = 0.9 * 10 ** rng.uniform(rng.choice([-1, -3]), 0, size)
    value, gradient = shapes[index].in_numpy(point, weights)
    cost = -gradient * (rng.uniform(0.5, 2) if is_row else 1)
    # All entries start at zero, or only some, and the others at their solution or anywhere.
    others = (point, rng.random(size))[rng.integers(2)]
    start = np.where(rng.random(size) < rng.choice([0.3, 1]), 0, others)
    octaves = rng.choice([0, 10])  # powers of two keep the corners exact
    objective, row, *variables = 2.0 ** rng.integers(-octaves, octaves + 1, 2 + size)
    units = Units(objective, 0.0, np.full(int(is_row), row), np.array(variables))
    upper = np.full(int(is_row), value)
    return CornerProblem(shapes, index, weights, cost, upper, options, start, units, point)
