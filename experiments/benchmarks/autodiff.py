"""Derivatives for the NumPy solvers from the JAX functions that acgdjax is given."""

import jax
import numpy as np

from experiments.benchmarks.instance import Derivatives, Instance


class Autodiff(Derivatives):
    """Each function is jitted, and all but the Hessian are compiled here."""

    def __init__(self, instance: Instance) -> None:
        functions = instance.traceable
        assert functions is not None
        objective, rows = functions.objective, functions.rows

        def jacobian(x: jax.Array, data: object) -> jax.Array:
            tall = jax.eval_shape(rows, x, data).size > x.size
            return (jax.jacfwd if tall else jax.jacrev)(rows)(x, data)

        def augmented(
            x: jax.Array, data: object, lower: jax.Array, upper: jax.Array, penalty: float
        ) -> jax.Array:
            levels = rows(x, data)
            excess = levels - levels.clip(lower, upper)
            return objective(x, data) + penalty / 2 * excess @ excess

        def lagrangian(x: jax.Array, data: object, weight: float, prices: jax.Array) -> jax.Array:
            return weight * objective(x, data) + prices @ rows(x, data)

        self._hessian = jax.jit(jax.hessian(lagrangian))
        self._data = jax.device_put(functions.data)
        self._objective = jax.jit(jax.value_and_grad(objective))
        self._rows = jax.jit(rows)
        self._jacobian = jax.jit(jacobian)
        self._augmented = jax.jit(jax.value_and_grad(augmented))
        for function in (self.objective, self.rows, self.jacobian):
            function(instance.x0)
        self.augmented(instance.x0, instance.lower, instance.upper, 1.0)

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._objective(x, self._data)
        return float(value), np.array(gradient)

    def rows(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._rows(x, self._data))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._jacobian(x, self._data))

    def hessian(self, x: np.ndarray, weight: float, multipliers: np.ndarray) -> np.ndarray:
        return np.asarray(self._hessian(x, self._data, weight, multipliers))

    def augmented(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, penalty: float
    ) -> tuple[float, np.ndarray]:
        value, gradient = self._augmented(x, self._data, lower, upper, penalty)
        return float(value), np.array(gradient)
