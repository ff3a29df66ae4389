"""The step of the multipliers: an augmented Lagrangian's, with every gain in the row's own units.

A row g has the multiplier λ, which integrates g, and the weight λ + ρ·g in the next gradient, whose
second term damps the oscillation of descent-ascent. `docs/minibatches.md` gives the equations.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax.optax._dual_memory import DualMemory
from acgdjax.optax._step_size import ratio

# A row that stays violated multiplies λ by e in 100 steps, which is slow beside any momentum.
RATE = 0.01
# As a schedule ends, the rate falls by this power of the learning rate's fall. At 1 the multipliers
# lagged behind the parameters in the benchmark, and at 1/2 they kept more of the batches' noise.
SLOWING_POWER = 0.75
# A rare row makes up for the steps that it missed, but one batch changes λ by a fifth or so.
MAX_RATE = 0.2
# Below this share of the balancing multiplier the scale is linear, so λ can leave and cross zero.
LINEAR_RANGE = 0.3
# A row that is plainly violated pulls at once this many times as hard as the loss, so as to win.
FIRST_RESPONSE = 2.0
# With a step size η, the weight w moves g by η‖∇g‖²w a step. Under momentum 0.9 that feedback is
# stable while ρη‖∇g‖² is below about 0.1, and the integral is damped if it takes 50 times as long.
MAX_PENALTY_GAIN = 0.05
MAX_INTEGRAL_GAIN = MAX_PENALTY_GAIN / 50
# Beyond this many times the balancing multiplier, float32 has all but lost the loss in the sum.
CEILING = 1e6
# A learning rate that suits the loss suits a gradient up to about this many times as large.
MAX_PULL = 3.0
# Gradient descent on λg is stable while ηλ times the curvature is below 2. That is only estimated.
MAX_CURVATURE_GAIN = 1.0


def gradient_scale(multipliers: Array, memory: DualMemory, num_steps: Array) -> Array:
    """The factor of the Lagrangian's gradient that keeps large multipliers from overshooting."""
    statistics, row_norms = memory.statistics, memory.row_norms.peak
    # A row that fell by Δ from a slope of ‖∇g‖ has a curvature of about ‖∇g‖²/Δ. Should the steps
    # become unstable, the row rises, and this allowance ends.
    fall = statistics.first_size - statistics.size
    by_curvature = ratio(MAX_CURVATURE_GAIN * fall, memory.step_size.peak_step_size * row_norms**2)
    by_loss = MAX_PULL * _balancing(memory.loss_norm.peak, row_norms)
    shares = ratio(multipliers, jnp.maximum(by_loss, by_curvature))
    frequencies = jnp.minimum(ratio(statistics.num_observations, num_steps), 1)
    return jax.lax.rsqrt(jnp.maximum(1, jnp.sum(frequencies * shares**2)))


def dual_step(
    multipliers: Array,
    memory: DualMemory,
    rows: Array,
    observed: Array,
    *,
    step_size: Array,
    equality: Any,
    margin: Array,
) -> tuple[Array, DualMemory]:
    """Move the multipliers and weights of the `observed` rows, given their values on a batch."""
    before, after = memory.statistics, memory.statistics.including(rows, observed)
    offset = margin * after.noise * jnp.sqrt(after.squared_shares)
    value, recent = before.without_outliers(rows) + offset, after.recent + offset
    gap = before.gap

    # Rows in independent directions pull as hard together as the loss does.
    num_active = jnp.sum(observed & (equality | (multipliers > 0) | (recent > 0)), dtype=rows.dtype)
    balancing = _balancing(memory.loss_norm.current, memory.row_norms.peak)
    balancing /= jnp.sqrt(jnp.maximum(num_active, 1))
    scale = jnp.hypot(multipliers, LINEAR_RANGE * balancing)
    slowing = memory.step_size.decay**SLOWING_POWER
    # The weight that would undo a unit of the row in one step.
    newton_gain = ratio(gap, step_size * memory.row_norms.current**2, jnp.inf)

    integral_gain = jnp.minimum(
        ratio(jnp.minimum(RATE * slowing * gap, MAX_RATE) * scale, before.size_for(rows)),
        MAX_INTEGRAL_GAIN * gap * newton_gain,
    )
    # With λ = c·sinh θ and scale = c·cosh θ, this adds `move` to θ, so noise does not bias λ.
    move = ratio(integral_gain * value, scale)
    moved = multipliers * jnp.cosh(move) + scale * jnp.sinh(move)

    beyond_noise = jnp.maximum(1 - ratio(after.noise, jnp.abs(recent)), 0)
    response = FIRST_RESPONSE * beyond_noise * jnp.hypot(multipliers, balancing)
    penalty = jnp.minimum(
        ratio(slowing * scale + response, after.size), MAX_PENALTY_GAIN * newton_gain
    )

    ceiling = CEILING * _balancing(memory.loss_norm.peak, memory.row_norms.peak)
    upper = jnp.maximum(ceiling, jnp.abs(multipliers))  # one wild measurement must not cut λ
    lower = jnp.where(equality, -upper, 0)
    moved = jnp.clip(moved, lower, upper)
    weights = jnp.where(observed, jnp.clip(moved + penalty * recent, lower, upper), memory.weights)
    return jnp.where(observed, moved, multipliers), memory._replace(
        weights=weights, statistics=after
    )


def _balancing(loss_norm: Array, row_norms: Array) -> Array:
    """The multiplier at which a row pulls as hard as the loss, or as a unit if the loss is flat."""
    return ratio(jnp.where(loss_norm > 0, loss_norm, 1), row_norms)
