"""How long a dear second method may go without improving on the best point.

Towards a local minimum nothing says that Newton's method will finish. On a network with ReLU it
cannot, and each of its steps costs as much as hundreds of the first method's.
"""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import count, default_tolerance
from acgdjax._core.pytree import Record
from acgdjax._results.state import Stats
from acgdjax._solvers.default.progress import Best

# The best point has improved when its error has fallen to this share, or its value by this share.
_ERROR_FALL, _VALUE_FALL = 0.5, 1e-2
# The method may spend the first one's work on that, and at least the steps that it takes to get
# back from its cold start.
_LEAST_STEPS = 10


class Probation(Record):
    """The best point when it last improved, and the count of Newton steps then."""

    error: Array
    value: Array
    since: Array

    @classmethod
    def of(cls, best: Best, stats: Stats) -> "Probation":
        """From now on."""
        return cls(best.residuals.worst, best.value, count(stats.newton_steps))

    def after(self, best: Best, size: Array, stats: Stats) -> "Probation":
        """Take in a step. Only the second method can restore feasibility, so that is never cut."""
        pays = (best.residuals.worst <= _ERROR_FALL * self.error) | (
            best.value < self.value - _VALUE_FALL * size
        )
        is_usable = best.residuals.feasibility <= default_tolerance(size) ** 0.5
        return select(pays | ~is_usable, Probation.of(best, stats), self)

    def has_failed(self, stats: Stats, cost_ratio: int) -> Array:
        """Whether the time is up, if a Newton step costs `cost_ratio` of the first method's."""
        allowed = jnp.maximum((stats.steps - stats.newton_steps) // cost_ratio, _LEAST_STEPS)
        return stats.newton_steps - self.since >= allowed
