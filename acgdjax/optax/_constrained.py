"""Any optax optimiser under constraints that are known only on minibatches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from acgdjax._core.control import when
from acgdjax._core.pytree import PyTree
from acgdjax._core.settings import unchecked
from acgdjax._jaxpr.staging import is_traced
from acgdjax.optax._arguments import as_differentiable_rows, check_settings, usable
from acgdjax.optax._batch import Batch, from_lagrangian, from_loss_gradient
from acgdjax.optax._dual_memory import DualMemory
from acgdjax.optax._dual_step import dual_step, gradient_scale
from acgdjax.optax._gradient_norms import MEASURE_EVERY, GradientNorm, norm


class ConstrainedState(NamedTuple):
    """The state of `constrained`. In a chain, `optax.tree.get(state, "ConstrainedState")` finds it.

    Attributes:
        multipliers: Each row's Lagrange multiplier.
        violated: Whether each row's `mean` is beyond its limit by more than three standard errors.
            A limit that cannot be met stays so.
        num_steps: The batches used.
        num_skipped: The batches left out, because their gradient was not finite.
        inner_state: That of the wrapped optimiser.
        memory: The method's own state.
    """

    multipliers: Array
    violated: Array
    num_steps: Array
    num_skipped: Array
    inner_state: optax.OptState
    memory: tuple[Array, Array]

    @property
    def mean(self) -> Array:
        """Each row's running mean, over about the last 200 batches."""
        return DualMemory.unpack(self.memory).statistics.mean

    @property
    def standard_error(self) -> Array:
        """That of `mean`. It is infinite until two batches have observed the row."""
        return DualMemory.unpack(self.memory).statistics.standard_error


def constrained(
    optimizer: optax.GradientTransformation | optax.MultiSteps,
    num_constraints: int,
    *,
    equality: Any = False,
    margin: Any = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Minimise E[f] subject to E[g] ≤ 0 on minibatches, with no dual learning rate.

    `optimizer` gets the gradient of f + w·g, where w are the multipliers plus a penalty term. The
    multipliers move on a log scale, by each row's value over its running size, so the rows may have
    any units. The method is not the paper's, and has no proof of convergence.

    Call `update(grads, state, params, constraint_fn=constraint_fn)`, where `grads` is the gradient
    of the batch's loss, and `constraint_fn(params)` gives its rows. `update` also takes:

    - `observed`: which rows this batch says anything about. By default all.
    - `rows`: the true values, if `constraint_fn` is a smooth proxy for them in the same units.
    - `loss_and_constraint_fn`, in place of `constraint_fn`, to save a backward pass: see
      `lagrangian`.

    Other keywords go to `optimizer`. A batch whose gradient is not finite is skipped.

    Args:
        optimizer: Any optax optimiser. Put clipping and `MultiSteps` in here.
        num_constraints: The number of rows.
        equality: Whether a row must be zero, and not only at most zero. One value, or one per row.
        margin: How many standard errors inside its limit to hold each inequality. One value, or
            one per row. At 0 a binding row ends on either side of its limit.

    Examples:
        >>> import acgdjax as ax
        >>> optimizer = ax.optax.constrained(optax.sgd(0.05), 1)
        >>> def step(_, pair):
        ...     x, state = pair
        ...     grads = jax.grad(lambda x: (x - 3) ** 2)(x)
        ...     updates, state = optimizer.update(grads, state, x, constraint_fn=lambda x: x - 1)
        ...     return optax.apply_updates(x, updates), state
        >>> x = jnp.zeros(())
        >>> x, state = jax.lax.fori_loop(0, 2000, step, (x, optimizer.init(x)))
        >>> print(f"{x:.2f} {state.multipliers[0]:.2f}")
        1.00 4.00
    """
    check_settings(optimizer, num_constraints, equality, margin)
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    inner = optax.with_extra_args_support(optimizer)

    @unchecked()
    def init(params: PyTree) -> ConstrainedState:
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(params) if hasattr(leaf, "dtype")]
        dtype = jax.dtypes.canonicalize_dtype(float) if "float64" in dtypes else jnp.float32
        return ConstrainedState(
            multipliers=jnp.zeros(num_constraints, dtype),
            violated=jnp.zeros(num_constraints, bool),
            num_steps=jnp.zeros((), jnp.int32),
            num_skipped=jnp.zeros((), jnp.int32),
            inner_state=inner.init(params),
            memory=DualMemory.start(num_constraints, dtype).pack(),
        )

    @unchecked()
    def update(
        updates: PyTree,
        state: ConstrainedState,
        params: PyTree = None,
        *,
        constraint_fn: Callable[[PyTree], Any] | None = None,
        loss_and_constraint_fn: Callable[[PyTree], tuple[Array, Any]] | None = None,
        rows: Any = None,
        observed: Any = None,
        **extra_args: Any,
    ) -> tuple[PyTree, ConstrainedState]:
        if params is None or (constraint_fn is None) == (loss_and_constraint_fn is None):
            raise TypeError(
                "constrained needs the parameters, and either constraint_fn or "
                "loss_and_constraint_fn: call update(grads, state, params, constraint_fn=...). "
                "TrainState.apply_gradients passes on no keywords, so call state.tx.update."
            )
        weights = DualMemory.unpack(state.memory).weights
        if constraint_fn is not None:
            batch = from_loss_gradient(updates, weights, params, constraint_fn, rows, observed)
        else:
            assert loss_and_constraint_fn is not None
            batch = from_lagrangian(
                updates, weights, params, loss_and_constraint_fn, rows, observed
            )

        dtype, is_equality = state.multipliers.dtype, jnp.asarray(equality)
        lagrangian_norm = norm(batch.gradient, dtype)
        memory = _with_gradient_norms(state, batch, lagrangian_norm, is_equality)
        scale = gradient_scale(state.multipliers, memory, state.num_steps.astype(dtype))
        gradient_norm = scale * lagrangian_norm
        gradient = jax.tree.map(lambda leaf: (scale * leaf).astype(leaf.dtype), batch.gradient)
        updates, inner_state = inner.update(gradient, state.inner_state, params, **extra_args)

        step_size = memory.step_size.including(norm(updates, dtype), gradient_norm)
        multipliers, memory = dual_step(
            state.multipliers,
            memory._replace(step_size=step_size),
            batch.rows,
            batch.observed,
            step_size=scale * step_size.current,
            equality=is_equality,
            margin=jnp.where(is_equality, 0, jnp.asarray(margin, dtype)),
        )
        stepped = state._replace(
            multipliers=multipliers,
            violated=memory.statistics.is_violated(is_equality),
            num_steps=optax.safe_increment(state.num_steps),
            inner_state=inner_state,
            memory=memory.pack(),
        )
        skipped = state._replace(num_skipped=optax.safe_increment(state.num_skipped))
        return optax.tree.where(
            jnp.isfinite(gradient_norm),
            (updates, stepped),
            (optax.tree.zeros_like(updates), skipped),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


@unchecked()
def lagrangian(loss: Array, rows: Any, state: optax.OptState, observed: Any = None) -> Array:
    """The sum f + w·g, whose gradient lets `constrained` step with one backward pass.

    Give that gradient to `update(grads, state, params, loss_and_constraint_fn=both, rows=rows)`.
    `both(params)` returns the batch's loss and rows. It runs in about one step of a hundred, to
    measure their gradients apart.

    Args:
        loss: The batch's loss.
        rows: The batch's rows, or their smooth proxies.
        state: That of `constrained`, or of a chain or wrapper that holds it.
        observed: Which rows this batch says anything about, as given to `update`.
    """

    def is_own(part: Any) -> bool:
        return isinstance(part, ConstrainedState)

    found = [*filter(is_own, jax.tree.leaves(state, is_leaf=is_own))]
    if len(found) != 1:
        raise TypeError(f"state must hold one state of constrained, but holds {len(found)}.")
    weights = DualMemory.unpack(found[0].memory).weights
    rows = as_differentiable_rows(rows, weights, "rows")
    return loss + jnp.sum(weights * jnp.where(usable(rows, observed), rows, 0))


def _with_gradient_norms(
    state: ConstrainedState, batch: Batch, lagrangian_norm: Array, equality: Array
) -> DualMemory:
    """The memory, with a new measurement if one is due or the last may no longer hold."""
    memory = DualMemory.unpack(state.memory)
    norms = memory.loss_norm, memory.row_norms, memory.lagrangian_norm

    def measured() -> tuple[GradientNorm, GradientNorm, GradientNorm]:
        of_loss, of_rows = batch.gradient_norms(state.num_steps)
        # Where a row binds and holds, its gradient is the one that decides the multiplier.
        binds = (state.multipliers != 0) & ~state.violated
        return (
            memory.loss_norm.including(of_loss),
            memory.row_norms.including(jnp.where(batch.observed, of_rows, 0), binds),
            memory.lagrangian_norm.including(lagrangian_norm),
        )

    # A row may have been flat while it was slack, so measure it when it first needs a multiplier.
    statistics = memory.statistics
    is_new = jnp.where(
        equality, statistics.num_observations == 0, (batch.rows > 0) & (statistics.highest == 0)
    )
    is_due = (
        (state.num_steps % MEASURE_EVERY == 0)
        | jnp.any(batch.observed & is_new)
        | memory.lagrangian_norm.is_surging(lagrangian_norm)
    )
    if is_traced(is_due):
        norms = when(is_due, measured, norms)
    elif is_due:  # outside `jit`, a `cond` would compile at every step
        norms = measured()
    return memory._replace(loss_norm=norms[0], row_norms=norms[1], lagrangian_norm=norms[2])
