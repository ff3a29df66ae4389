"""What the default solver carries from step to step."""

import jax.numpy as jnp
from jax import Array

from acgdjax._pytree import Record
from acgdjax._state import Residuals
from acgdjax._termination.residuals import Magnitudes, Scales
from acgdjax._termination.secant import Anchor


class Best(Record):
    """The best point so far; the fields are those of `State`."""

    point: Array
    value: Array
    violation: Array
    multipliers: Array
    residuals: Residuals


class Watch(Record):
    """The record of progress.

    Attributes:
        best: What to return if the solve fails.
        records: The least error, feasible value and violation so far.
        idle: Steps since one of those fell.
        first_value: The objective at the first feasible point.
        start: The first point.
    """

    best: Best
    records: Array
    idle: Array
    first_value: Array
    start: Array


class Restoration(Record):
    """The search for a feasible point, which ignores the objective.

    Attributes:
        active: Whether the search is on.
        spent: Whether it has been tried. It runs at most once.
        found: Whether a feasible point is known, near enough for rounding not to hide a miss.
        softness: Each row's squared size while the search is on, and otherwise zero.
    """

    active: Array
    spent: Array
    found: Array
    softness: Array


class Momentum(Record):
    """The accelerated iteration: x, its running mean, the weight θ and the metric's diagonal.

    `caution` counts the times that the safeguard has fired, and `refresh_at` is the step at which
    to estimate the diagonal again.
    """

    center: Array
    mean: Array
    theta: Array
    metric: Array
    caution: Array
    refresh_at: Array


class Model(Record):
    """The quadratic model behind the pending step in the dense metric.

    Attributes:
        damping: The multiple of `flat_metric` that is added to the Hessian.
        flat_metric: A diagonal metric in which a step as long as x itself has unit cost.
        bend: `d @ H @ d` for the whole step d.
        length: `d @ (flat_metric * d)`.
        fraction: The share of d that is being tried; zero when no step is pending.
        hessian: H, if later steps may update it instead of computing their own.
        age: The number of such updates since it was computed.
    """

    damping: Array
    flat_metric: Array
    bend: Array
    length: Array
    fraction: Array
    hessian: Array | None
    age: Array


class Memory(Record):
    """The default solver's `State.carry`.

    Attributes:
        query: Where the next oracle call is made.
        anchor: The last call that was accepted.
        fresh: Whether the query starts afresh, so that the anchor says nothing about it.
        rung: The index of the metric and step in use.
        dual_curvature: The sliding step's last estimate.
        failures: Steps in a row whose subproblem was not solved.
        rejections: Trial points in a row that were refused.
        magnitudes: The last that were measured, if the first rung reuses them.
    """

    query: Array
    anchor: Anchor
    fresh: Array
    rung: Array
    dual_curvature: Array
    failures: Array
    rejections: Array
    scales: Scales
    watch: Watch
    restoration: Restoration
    momentum: Momentum
    model: Model
    magnitudes: Magnitudes

    def _upgrade(self) -> None:
        rows = jnp.zeros_like(self.anchor.rows)
        self._set(magnitudes=Magnitudes(jnp.zeros_like(self.query), rows, rows))
