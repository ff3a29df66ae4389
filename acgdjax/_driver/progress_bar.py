"""The progress bar of a solve, fed from inside the compiled loop."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from acgdjax._core.extras import needs_extra
from acgdjax._results.state import State
from acgdjax._results.status import Status


class ProgressBar:
    """Belongs to one compiled solve, and opens a new tqdm bar each time that solve runs.

    A batch has one bar, which shows the worst of its lanes.
    """

    def __init__(self) -> None:
        with needs_extra("progress", "progress=True"):
            from tqdm.auto import tqdm
        self._display = _Display(tqdm)

    def update(self, state: State, max_steps: Array) -> None:
        """Show the step that has just been taken."""
        jax.debug.callback(self._display.update, *self._summary(state, max_steps))

    def close(self, state: State, max_steps: Array) -> None:
        """Show the outcome, and leave the line."""
        jax.debug.callback(self._display.close, *self._summary(state, max_steps))

    def abandon(self) -> None:
        """Leave the line of a solve that was interrupted."""
        self._display.leave("interrupted")

    def _summary(self, state: State, max_steps: Array) -> tuple[Array, Array]:
        counts = jnp.stack([state.stats.steps, max_steps, state.status])
        # The callback may run on a thread where x64 is off.
        residuals = jnp.stack(jax.tree.leaves(state.residuals)).astype(jnp.float32)
        return _worst_lane(counts), _worst_lane(residuals)


class _Display:
    """The host's side. It holds no traced value, so it may outlive the trace."""

    def __init__(self, tqdm: Any) -> None:
        self._tqdm = tqdm
        self._bar: Any = None
        self._lock = threading.RLock()

    def update(self, counts: Array, residuals: Array) -> None:
        steps, max_steps, _ = np.asarray(counts).tolist()
        text = "stationarity {:.1e}, feasibility {:.1e}, complementarity {:.1e}"
        with self._lock:
            if self._bar is None:
                # max_steps is a limit and no forecast, so no time left is shown.
                layout = "{desc} {n}/{total} |{bar}| {elapsed}{postfix}"
                self._bar = self._tqdm(total=max_steps, desc="solving", bar_format=layout)
            self._bar.set_postfix_str(text.format(*np.asarray(residuals)), refresh=False)
            self._bar.update(steps - self._bar.n)

    def close(self, counts: Array, residuals: Array) -> None:
        with self._lock:
            self.update(counts, residuals)
            self.leave(Status(int(np.asarray(counts)[2])).name)

    def leave(self, outcome: str) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.set_description_str(outcome, refresh=False)
                self._bar.close()
            self._bar = None


@custom_vmap
def _worst_lane(values: Array) -> Array:
    return values


@_worst_lane.def_vmap
def _reduce_lanes(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _worst_lane(jnp.max(values, axis=0)), False
