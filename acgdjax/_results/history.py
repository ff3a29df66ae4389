"""The per-step record of a solve."""

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.pytree import PyTree, Record
from acgdjax._flat.layout import Layout
from acgdjax._results.state import State

# Iterates are refused beyond this many bytes, since the default `max_steps` can ask for far more.
_MOST_BYTES = 2**32


class History(Record):
    """Arrays of length `max_steps`; entry i describes the state after step i + 1.

    Past `stats.steps`, floating-point entries are NaN and integer entries are zero. The fields
    are those of `State`, `Residuals` and `Stats`, whose counts are running totals, and three more.

    Attributes:
        monitor_calls: Those of the `gradient_calls` that only judged a point, and so had no
            effect on the iterates. Subtract them to compare methods.
        x: With `history="iterates"`, the points: `Solution.x` with a leading axis. Else `None`.
        multipliers: The same for `Solution.multipliers`.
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
    monitor_calls: Array | int = 0
    x: PyTree = None
    multipliers: PyTree = None


def empty_history(state: State, length: int, rows: Layout | None) -> History:
    """Buffers for `length` steps. They hold the iterates too, if given the layout of the `rows`."""

    def buffer(entry: Array) -> Array:
        fill = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0
        return jnp.full((length, *entry.shape), fill, entry.dtype)

    size = length * (state.point.size + state.multipliers.size) * state.point.dtype.itemsize
    if rows is not None and size > _MOST_BYTES:
        raise ValueError(
            f"history='iterates' needs {size / 1e9:,.1f} GB for max_steps={length:,}, which is too "
            "much memory. Lower max_steps, or use history=True."
        )
    return jax.tree.map(buffer, _entry(state, jnp.zeros_like(state.stats.steps), rows))


def record(history: History, state: State, monitor_calls: int, rows: Layout | None) -> History:
    """Write the step that has just been taken, which made this many calls only to monitor."""
    index = state.stats.steps - 1
    earlier = jnp.asarray(history.monitor_calls)[jnp.maximum(index - 1, 0)]
    entry = _entry(state, earlier + monitor_calls, rows)
    return jax.tree.map(lambda buffer, entry: buffer.at[index].set(entry), history, entry)


def amend(history: History, state: State, resumes: Array) -> History:
    """Add the audit's work to the last step, and drop the bounds that it has withdrawn.

    That work only monitors, unless the solve `resumes` from a point that it found.
    """
    is_last = jnp.arange(history.steps.size, dtype=jnp.int32) == state.stats.steps - 1
    calls = jnp.where(is_last, state.stats.gradient_calls, history.gradient_calls)
    return history.replace(
        lower_bound=jnp.minimum(history.lower_bound, state.lower_bound),
        restart=jnp.where(is_last, state.restart, history.restart),
        restarts=jnp.where(is_last, state.stats.restarts, history.restarts),
        gradient_calls=calls,
        monitor_calls=history.monitor_calls + jnp.where(resumes, 0, calls - history.gradient_calls),
    )


def _entry(state: State, monitor_calls: Array, rows: Layout | None) -> History:
    return History(
        state.value,
        state.violation,
        state.lower_bound,
        state.smoothness,
        state.restart,
        **vars(state.residuals),
        **vars(state.stats),
        monitor_calls=monitor_calls,
        x=None if rows is None else state.x,
        multipliers=None if rows is None else rows.unravel(state.multipliers),
    )
