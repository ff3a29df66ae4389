"""The acceptance rule of every method: Armijo's condition on a merit function.

The merit function is f plus penalties on the rows (Nocedal and Wright, sections 18.3 and 19.4).
Along a step it equals its tangent plus a remainder, so it falls if the remainder is less than the
tangent's decrease. Comparing those two sums of positive terms avoids cancellation.
"""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import divide
from acgdjax._core.pytree import Record
from acgdjax._termination.secant import Secant

# The merit function must fall by this share of what its tangent promises.
_SUFFICIENT_DECREASE = 1e-2
# A rise by this share of the bound on rounding is forgiven, which is the usual size of that error.
_FORGIVEN = 0.02
# A refused step is cut to a share in this range, the usual safeguard on interpolation.
_DEEPEST_CUT, _MILDEST_CUT = 0.1, 0.5
# This many refusals in a row have cut a step by more than any dtype can resolve.
MOST_REFUSALS = 60


class LineSearch(Record):
    """The step that is being tried.

    Attributes:
        decrease: The fall of the merit function's tangent. Infinite accepts any finite point.
        penalties: The weight of f in the merit function, and then of each row's violation.
        fraction: The share of the first trial that is left.
    """

    decrease: Array
    penalties: Array
    fraction: Array

    @classmethod
    def of(cls, decrease: Array, penalties: Array) -> "LineSearch":
        """The first trial of a step."""
        return cls(decrease, penalties, jnp.ones_like(decrease))

    @classmethod
    def unconditional(cls, penalties: Array) -> "LineSearch":
        """For a point that no step led to."""
        return cls.of(jnp.full((), jnp.inf, penalties.dtype), penalties)

    @property
    def is_on(self) -> Array:
        """Whether the trial point must meet the rule."""
        return self.decrease < jnp.inf

    def judge(self, secant: Secant, known_remainder: Array | float = 0.0) -> tuple[Array, Array]:
        """Whether to accept the trial point, and if not, the share of the step to try next."""
        terms = (secant.remainders, secant.rate_changes, secant.noise)
        remainder, rate_change, noise = (self.penalties @ each for each in terms)
        allowed = (1 - _SUFFICIENT_DECREASE) * self.decrease + _FORGIVEN * noise
        accepted = secant.finite & ~(self.is_on & (remainder + known_remainder > allowed))
        accepted &= jnp.logical_not(secant.strays)
        # The lowest point of a parabola, or, for a function that is straight but for one turn,
        # the place where its two tangents meet.
        parabola = self.decrease / (2 * (remainder + known_remainder))
        cut = jnp.minimum(parabola, 2 * (1 - divide(remainder, rate_change)))
        cut = jnp.where(secant.finite & (cut > _DEEPEST_CUT), cut, _DEEPEST_CUT)
        return accepted, jnp.minimum(cut, _MILDEST_CUT)

    def shorten(self, cut: Array | float) -> "LineSearch":
        """Keep only this share of the step."""
        return self.replace(decrease=cut * self.decrease, fraction=cut * self.fraction)
