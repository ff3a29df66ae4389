"""The paper's stopping rule: run until the known optimum is met to a given accuracy."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import acgdjax as ax


def meets(state: ax.State, optimum: Any, accuracy: Any) -> Array:
    """Whether the relative optimality gap and the violation are both within `accuracy`."""
    close = jnp.abs(state.value - optimum) <= accuracy * jnp.abs(optimum)
    return close & (state.violation <= accuracy)


def pursue(
    solver: ax.Solver,
    problem: ax.Problem,
    state: ax.State,
    optimum: Any,
    accuracy: Any,
    max_steps: Any,
) -> ax.State:
    """Step until `state` meets the accuracy, fails, or has taken `max_steps` in all."""

    def proceed(state: ax.State) -> Array:
        return state.running & ~meets(state, optimum, accuracy) & (state.stats.steps < max_steps)

    def step(state: ax.State) -> ax.State:
        # Under vmap, finished lanes step too. A verdict lets them skip their inner loops.
        return solver.step(problem, state.conclude(~proceed(state), ax.Status.SOLVED))

    return jax.lax.while_loop(proceed, step, state)
