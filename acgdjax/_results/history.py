"""The per-step record of a solve."""

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.pytree import Record
from acgdjax._results.state import State


class History(Record):
    """Arrays of length `max_steps`; entry i describes the state after step i + 1.

    Past `stats.steps`, floating-point entries are NaN and integer entries are zero. The counts
    are running totals, and `restart` holds `Restart` causes.
    """

    value: Array
    violation: Array
    lower_bound: Array
    smoothness: Array
    restart: Array
    stationarity: Array
    feasibility: Array
    complementarity: Array
    steps: Array
    gradient_calls: Array
    hessian_calls: Array
    matvecs: Array
    restarts: Array
    accelerated_steps: Array | int = 0
    newton_steps: Array | int = 0
    limited_memory_steps: Array | int = 0
    active_set_steps: Array | int = 0


def empty_history(state: State, length: int) -> History:
    """Buffers for `length` steps."""

    def buffer(entry: Array) -> Array:
        fill = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0
        return jnp.full(length, fill, entry.dtype)

    return jax.tree.map(buffer, _entry(state))


def record(history: History, state: State) -> History:
    """Write the step that has just been taken."""
    index = state.stats.steps - 1
    return jax.tree.map(lambda buffer, entry: buffer.at[index].set(entry), history, _entry(state))


def amend(history: History, state: State) -> History:
    """Add the audit's work to the last step, and drop the bounds that it has withdrawn."""
    is_last = jnp.arange(history.steps.size, dtype=jnp.int32) == state.stats.steps - 1
    return history.replace(
        lower_bound=jnp.minimum(history.lower_bound, state.lower_bound),
        restart=jnp.where(is_last, state.restart, history.restart),
        restarts=jnp.where(is_last, state.stats.restarts, history.restarts),
        gradient_calls=jnp.where(is_last, state.stats.gradient_calls, history.gradient_calls),
    )


def _entry(state: State) -> History:
    return History(
        state.value,
        state.violation,
        state.lower_bound,
        state.smoothness,
        state.restart,
        **vars(state.residuals),
        **vars(state.stats),
    )
