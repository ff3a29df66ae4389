"""The warning that `acgd` is given other data at every step, as in training on minibatches."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from acgdjax._core.control import when
from acgdjax._core.numerics import PRODUCT_ROUNDING, epsilon
from acgdjax._core.pytree import PyTree
from acgdjax._driver.watch import Watch
from acgdjax._jaxpr.staging import is_traced
from acgdjax._results.state import State

# A few changes in a row are a user who tries some data, and need no advice.
CHANGES_IN_A_ROW = 10
# A new batch raises the objective at least every other time. Parameters that another optimiser
# trains change it too, but lower it. So this share of the changes must be rises.
SHARE_OF_RISES = 0.25


class ChangeCounter:
    """Counts on the host, because a new leaf in the state would not fit stored checkpoints."""

    def __init__(self) -> None:
        self.last_step, self.num_changes, self.num_rises, self.has_warned = -1, 0, 0, False

    def checked_steps(
        self, objective: Callable[[PyTree], Array], value: Array, before: State, after: State
    ) -> Array:
        """The steps of `after`. `value` is what the last update's objective gave at `before.x`."""
        steps, watch = after.stats.steps, after.carry
        if not isinstance(watch, Watch):
            return steps
        # The watch tells a change from rounding, but not whether it came at this very step.
        has_restarted = watch.earlier_steps == before.stats.steps
        suspect = (steps != before.stats.steps) & (watch.outdated | has_restarted)

        same = jnp.zeros_like(steps) * suspect.astype(steps.dtype)

        def sign_of_change() -> Array:
            gap = jnp.asarray(objective(before.x), value.dtype) - value
            differs = suspect & (jnp.abs(gap) > PRODUCT_ROUNDING * epsilon(value) * jnp.abs(value))
            return jnp.where(differs, jnp.sign(gap).astype(steps.dtype), same)

        if not is_traced(suspect):
            changed = sign_of_change() if suspect else same
        elif is_traced(jax.make_jaxpr(objective)(before.x).consts):
            # Inside `shard_map` both branches must vary over the same axes.
            changed = when(suspect, sign_of_change, same)
        else:  # the data are constants of the program
            return steps
        record = jnp.stack([before.stats.steps, steps, changed])
        return _report.bind(record, counter=self)[1]

    def add(self, records: Any) -> Any:
        """Count a step, given as (steps before, steps after, sign of the change) for each lane."""
        changes = [lane for lane in np.asarray(records).reshape(-1, 3) if lane[2]]
        if changes:
            before, after, sign = changes[0]
            if before != self.last_step:
                self.num_changes, self.num_rises, self.has_warned = 0, 0, False
            self.last_step = after
            self.num_changes, self.num_rises = self.num_changes + 1, self.num_rises + int(sign > 0)
            is_noise = self.num_rises >= SHARE_OF_RISES * self.num_changes
            if self.num_changes >= CHANGES_IN_A_ROW and is_noise and not self.has_warned:
                self.has_warned = True
                warnings.warn(
                    f"acgd got another objective or other data in each of {CHANGES_IN_A_ROW} "
                    "steps in a row. It solves for the data that it is given, and does not average "
                    "over batches. To train on minibatches, use acgdjax.optax.constrained.",
                    stacklevel=1,
                )
        return records


def _lower(context: Any, records: Any, *, counter: ChangeCounter) -> Any:
    """A callback, unless it would stop an export or the persistent cache, or join devices."""
    module = context.module_context
    is_cached = jax.config.values["jax_compilation_cache_dir"]
    is_on_one_device = getattr(module.axis_context, "num_devices", None) == 1
    if module.lowering_parameters.for_export or is_cached or not is_on_one_device:
        return [records]

    def report(records: Array) -> Array:
        like = jax.ShapeDtypeStruct(records.shape, records.dtype)
        return jax.lax.cond(
            jnp.any(records[..., 2]),
            lambda: jax.pure_callback(counter.add, like, records),
            lambda: records,
        )

    return mlir.lower_fun(report, multiple_results=False)(context, records)


def _batch(inputs: Any, axes: Any, *, counter: ChangeCounter) -> tuple[Array, int]:
    return _report.bind(jnp.moveaxis(inputs[0], axes[0], 0), counter=counter), 0


# The identity. It is a primitive because only the lowering knows what a program is for.
_report = Primitive("acgdjax_report_change")
_report.def_impl(lambda records, *, counter: counter.add(records))
_report.def_abstract_eval(lambda records, *, counter: records)
batching.primitive_batchers[_report] = _batch
mlir.register_lowering(_report, _lower)
