"""What every solver tells the loop."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import count
from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.layout import Layout
from acgdjax._results.status import Restart, Status


class Residuals(Record):
    """The distance from the optimality conditions, free of units.

    Attributes:
        stationarity: The gradient of the Lagrangian, beside the terms that make it up.
        feasibility: The worst violation, beside the size of that row's terms.
        complementarity: The estimated gap to the optimum, beside the size of the objective.
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array

    @property
    def worst(self) -> Array:
        """The largest of the three."""
        return jnp.maximum(jnp.maximum(self.stationarity, self.feasibility), self.complementarity)


class Stats(Record):
    """The work done.

    Attributes:
        steps: Outer steps.
        gradient_calls: Oracle calls, each of which gives f, g and their derivatives. They
            include those that only judge a point, which `History.monitor_calls` counts.
        hessian_calls: Hessians, and diagonal metrics built from their products.
        matvecs: Products with the Jacobian or its transpose in the steps.
        restarts: Restarts, of any cause.
        accelerated_steps: The steps that the default solver took with the accelerated method.
        newton_steps: Those that it took with a Newton method.
        limited_memory_steps: Those that it took with the limited-memory method.
        active_set_steps: Those that it took with the dual active-set method.
    """

    steps: Array
    gradient_calls: Array
    hessian_calls: Array
    matvecs: Array
    restarts: Array
    accelerated_steps: Array | int = 0
    newton_steps: Array | int = 0
    limited_memory_steps: Array | int = 0
    active_set_steps: Array | int = 0

    def add(self, **work: Any) -> "Stats":
        """Add to some of the counts. They stop at the largest 32-bit integer."""
        room = {name: jnp.iinfo(jnp.int32).max - getattr(self, name) for name in work}
        return self.replace(
            **{n: getattr(self, n) + jnp.minimum(count(more), room[n]) for n, more in work.items()}
        )


class State(Record):
    """A solver's state. The loop reads every field but `carry`.

    Attributes:
        point: The current answer as a vector; `x` is the same, shaped like `x0`.
        value: f + u at `point`.
        violation: The Euclidean norm of the rows' violations at `point`.
        multipliers: One for each row, as a vector.
        residuals: The `Residuals` at `point`.
        error: The solver's measure of accuracy. The solve is `SOLVED` once this is at most `tol`.
        lower_bound: A proven lower bound on the optimum, or -inf.
        smoothness: The current estimate of L.
        restart: The `Restart` cause of the last step.
        status: `MAX_STEPS` while the solve goes on. Any other `Status` ends it.
        stats: The `Stats` so far.
        carry: Any pytree that the solver needs for its next step.
    """

    point: Array
    value: Array
    violation: Array
    multipliers: Array
    residuals: Residuals
    error: Array
    lower_bound: Array
    smoothness: Array
    restart: Array
    status: Array
    stats: Stats
    carry: Any
    layout: Layout = static()

    @classmethod
    def start(cls, problem: FlatProblem, x0: Array, carry: Any = None) -> "State":
        """The state at the vector `x0`, before anything is known."""
        unknown = jnp.full((), jnp.inf, x0.dtype)
        return cls(
            point=x0,
            value=unknown,
            violation=unknown,
            multipliers=problem.multipliers0,
            residuals=Residuals(unknown, unknown, unknown),
            error=unknown,
            lower_bound=-unknown,
            smoothness=jnp.ones_like(unknown),
            restart=count(Restart.NONE),
            status=count(Status.MAX_STEPS),
            stats=Stats(*[count(0)] * 9),
            carry=carry,
            layout=problem.layout,
        )

    @property
    def x(self) -> PyTree:
        """The current answer, shaped like `x0`."""
        return self.layout.unravel(self.point)

    @property
    def running(self) -> Array:
        """Whether the solve has yet to reach a verdict."""
        return self.status == Status.MAX_STEPS

    def conclude(self, condition: Array, status: Status) -> "State":
        """End with `status` if `condition` holds and there is no verdict yet."""
        return self.replace(status=jnp.where(condition & self.running, count(status), self.status))
