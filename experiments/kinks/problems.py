"""A generated problem in scrambled units, Clarabel's answer to it, and the verdict on ours."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import acgdjax as ax
from experiments.kinks.families import FAMILIES, Data
from experiments.known_problems.verdicts import TOLERANCES, Verdict

# The unit of each variable, of each row and of the objective is up to this many decades from 1.
_DECADES = 3


class Units(NamedTuple):
    """The solver sees `x / variables`, and each function times its unit."""

    variables: Any
    objective: Any
    rows: Any


class Problem(NamedTuple):
    """`start` is in the original units."""

    family: str
    data: Data
    units: Units
    start: np.ndarray

    @classmethod
    def draw(cls, family: str, seed: int, size: int) -> "Problem":
        """Half of the problems start at zero, where most of their kinks are."""
        rng = np.random.default_rng([seed, size, *family.encode()])
        data, decades = Data.draw(rng, size), rng.choice([0, 1, _DECADES])
        units = Units(*(10 ** rng.uniform(-decades, decades, n) for n in (size, None, 3 * size)))
        return cls(family, data, units, rng.integers(2) * rng.normal(size=size))

    def arguments(self, dtype: Any = np.float64) -> dict[str, Any]:
        """The keywords of `minimize`."""
        family = FAMILIES[self.family]

        def objective(y: Array, data: Data, units: Units) -> Array:
            return units.objective * family.typed(y * units.variables, data)[0]

        def rows(y: Array, data: Data, units: Units) -> Array:
            values = _joined(family.typed(y * units.variables, data)[1], y)
            return units.rows[: values.size] * values

        scale = self.units.variables
        domain = {"box": ax.Box(-1 / scale, 1 / scale), "weights": ax.NonNegative()}
        budget = [ax.Linear(scale, 1.0, 1.0)] if family.domain == "weights" else []
        return {
            "objective": objective,
            "x0": (self.start / scale).astype(dtype),
            "constraints": [rows, *budget],
            "args": (self.data, self.units),
            "domain": domain.get(family.domain),
        }

    def optimum(self) -> float:
        """Clarabel's, in the original units. Infinite if there is none."""
        family, x = FAMILIES[self.family], cp.Variable(self.start.size)
        objective, rows = family.conic(x, self.data)
        domain = {"free": [], "box": [x >= -1, x <= 1], "weights": [x >= 0, cp.sum(x) == 1]}
        rules = [row <= 0 for row in rows] + domain[family.domain]
        problem = cp.Problem(cp.Minimize(objective), rules)
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL)
        return float(np.asarray(problem.value, float))

    def judge(self, solution: ax.Solution, optimum: float) -> Verdict:
        """From outside and in the original units, allowing ten times the default tolerance."""
        limit, status = 10 * TOLERANCES[solution.x.dtype.name], ax.Status(int(solution.status))
        x = np.asarray(solution.x, float) * self.units.variables
        value, violation = map(float, _measure(self.family, x, self.data))
        claims = np.array([value, float(solution.value) / self.units.objective])
        size = max(1, abs(optimum)) if np.isfinite(optimum) else 1
        error = float(np.max(np.abs(claims - optimum)) / size)
        overshoot = float(solution.lower_bound) / self.units.objective > optimum + limit * size
        if status in (ax.Status.MAX_STEPS, ax.Status.STALLED) and not overshoot:
            return Verdict("undecided", error, violation)
        right = {
            ax.Status.SOLVED: error <= limit and violation <= limit and not overshoot,
            ax.Status.INFEASIBLE: optimum == np.inf,
            ax.Status.UNBOUNDED: optimum == -np.inf,
        }
        return Verdict("right" if right.get(status) else "false", error, violation)


def _joined(rows: list[Array], like: Array) -> Array:
    return jnp.concatenate([like[:0], *(row.ravel() for row in rows)])


@jax.jit(static_argnums=0)
def _measure(name: str, x: Array, data: Data) -> tuple[Array, Array]:
    """The objective, and the worst violation beside the size of that row's terms."""
    family = FAMILIES[name]

    def rows(x: Array) -> Array:
        domain = {"free": [], "box": [x - 1, -x - 1], "weights": [-x, x.sum() - 1, 1 - x.sum()]}
        return _joined(family.typed(x, data)[1] + domain[family.domain], x)

    sizes = jnp.nan_to_num(jnp.abs(jax.jacfwd(rows)(x))) @ jnp.abs(x)
    return family.typed(x, data)[0], jnp.max(rows(x) / jnp.maximum(sizes, 1), initial=0)
