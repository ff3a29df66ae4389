"""Model predictive control of masses on springs, after Wang and Boyd (2010)."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.linalg import expm

import acgdjax as ax

Form = Literal["matrix", "function"]

_PERIOD, _FORCE_WEIGHT = 0.5, 0.1
_STATE_LIMIT, _FORCE_LIMIT, _START_LIMIT = 4.0, 0.5, 1.5


class Plant(NamedTuple):
    """The next state is `drift @ state + push @ forces`."""

    drift: Any
    push: Any

    @classmethod
    def chain(cls, masses: int) -> "Plant":
        """Unit masses between two walls. Each actuator pulls a pair of them together."""
        forces, size = masses // 2, 2 * masses
        rates = np.eye(size + forces, k=masses)
        rates[masses:] = 0
        stiffness = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(masses,) * 2)
        rates[masses:size, :masses] = stiffness.toarray()
        for pair in range(forces):
            rates[masses + 2 * pair : masses + 2 * pair + 2, size + pair] = 1, -1
        motion = expm(_PERIOD * rates)
        return cls(motion[:size, :size], motion[:size, size:])


class Program(NamedTuple):
    """Minimise `weights @ x**2 / 2` subject to `A @ x == b` and `abs(x) <= limits`.

    x holds all the states and then all the forces, so A is no band as it stands.
    """

    weights: np.ndarray
    A: sparse.csr_array
    b: Any
    limits: np.ndarray


def starts(plant: Plant, count: int, seed: int) -> np.ndarray:
    shape = count, len(plant.drift)
    return np.random.default_rng(seed).uniform(-_START_LIMIT, _START_LIMIT, shape)


def program(plant: Plant, horizon: int, start: Any) -> Program:
    lengths = [horizon * size for size in plant.push.shape]
    earlier = sparse.kron(sparse.eye_array(horizon, k=-1), plant.drift, format="csr")
    pushed = sparse.kron(sparse.eye_array(horizon), plant.push, format="csr")
    A = sparse.hstack([sparse.eye_array(lengths[0]) - earlier, -pushed], format="csr")
    library = jnp if isinstance(start, jax.Array) else np
    b = library.pad(plant.drift.astype(start.dtype) @ start, (0, lengths[0] - start.size))
    limits = np.repeat([_STATE_LIMIT, _FORCE_LIMIT], lengths)
    return Program(np.repeat([1, _FORCE_WEIGHT], lengths), A, b, limits)


def solve(plant: Plant, horizon: int, start: Any, form: Form) -> ax.Solution:
    """With the dynamics as a sparse matrix, or as a function of the states and the forces."""
    if form == "matrix":
        weights, A, b, limits = program(plant, horizon, start)
        x0, weights = np.zeros(len(limits), start.dtype), weights.astype(start.dtype)
        rows, box = ax.Linear(A, b, b), ax.Box(-limits, limits)
        return ax.minimize(lambda x: weights @ x**2 / 2, x0, rows, domain=box)

    def cost(plan: Any) -> jax.Array:
        return (jnp.sum(plan[0] ** 2) + _FORCE_WEIGHT * jnp.sum(plan[1] ** 2)) / 2

    def dynamics(plan: Any) -> jax.Array:
        states, forces = plan
        return states - jnp.vstack([start, states[:-1]]) @ plant.drift.T - forces @ plant.push.T

    plan = tuple(np.zeros((horizon, size), start.dtype) for size in plant.push.shape)
    boxes = tuple(ax.Box(-limit, limit) for limit in (_STATE_LIMIT, _FORCE_LIMIT))
    return ax.minimize(cost, plan, ax.Linear(dynamics, 0, 0), domain=boxes)
