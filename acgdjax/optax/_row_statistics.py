"""Running statistics of rows that are seen one batch at a time, some of them only now and then."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

# Time constants, in steps. The mean that users read has the error of about 200 batches.
MEAN_WINDOW = 100
# Long enough that the size hardly depends on one batch, and short enough to forget the start.
SIZE_WINDOW = 50
# Half that of the usual momentum, 0.9, so that it adds little delay to the optimiser's own.
RECENT_WINDOW = 5
# However rare a row is, its mean and size rest on several batches.
MAX_SHARE = 0.2
# A value counts for at most this many sizes, so that one wild batch is soon forgotten.
OUTLIER = 10.0
# A mean this many standard errors from zero is not noise.
SIGNIFICANT = 3.0
# A mean below this share of the row's peak size may be the rounding of float32.
NEGLIGIBLE = 1e-5


class RowStatistics(NamedTuple):
    """Exponential averages over the batches that observed each row. All have one entry per row."""

    num_observations: Array
    gap: Array  # the steps from the last observation to the coming batch
    mean: Array
    variance: Array  # of one batch about the mean
    squared_shares: Array  # Σ w², where w are the batches' shares in the mean
    # The rest are of values with outliers clipped.
    last: Array
    highest: Array  # or zero, if that is higher
    recent: Array  # a quicker mean
    noise: Array  # the standard deviation from successive differences, which drift hardly affects
    size: Array  # the root mean square
    first_size: Array
    peak_size: Array

    @classmethod
    def start(cls, num_rows: int, dtype: Any) -> "RowStatistics":
        zeros = cls(*(jnp.zeros(num_rows, dtype) for _ in cls._fields))
        return zeros._replace(gap=jnp.ones(num_rows, dtype))

    @property
    def standard_error(self) -> Array:
        """That of the mean if batches are independent. It is infinite before the second one."""
        is_known = self.num_observations > 1
        unbiased = self.variance / jnp.where(is_known, 1 - self.squared_shares, 1)
        return jnp.where(is_known, jnp.sqrt(unbiased * self.squared_shares), jnp.inf)

    def is_violated(self, equality: Any) -> Array:
        excess = jnp.where(equality, jnp.abs(self.mean), self.mean)
        return excess > SIGNIFICANT * self.standard_error + NEGLIGIBLE * self.peak_size

    def size_for(self, rows: Array) -> Array:
        """The size before this batch, as dividing by a later one would bias a skewed row."""
        return jnp.where(self.size > 0, self.size, jnp.abs(rows))

    def without_outliers(self, rows: Array) -> Array:
        bound = OUTLIER * self.size_for(rows)
        return jnp.clip(rows, -bound, bound)

    def including(self, rows: Array, observed: Array) -> "RowStatistics":
        count = self.num_observations + 1

        def share_of_batch(window: int, most: float = MAX_SHARE) -> Array:
            return jnp.maximum(1 / count, jnp.minimum(self.gap / window, most))

        def root_mean_square(old: Array, new: Array) -> Array:
            return jnp.sqrt(old**2 + share_of_batch(SIZE_WINDOW) * (new**2 - old**2))

        share, deviation = share_of_batch(MEAN_WINDOW), rows - self.mean
        clipped = self.without_outliers(rows)
        size = root_mean_square(self.size, clipped)
        after = RowStatistics(
            num_observations=count,
            gap=jnp.ones_like(self.gap),
            mean=self.mean + share * deviation,
            variance=(1 - share) * (self.variance + share * deviation**2),
            squared_shares=(1 - share) ** 2 * self.squared_shares + share**2,
            last=clipped,
            highest=jnp.maximum(self.highest, clipped),
            recent=self.recent + share_of_batch(RECENT_WINDOW, 1) * (clipped - self.recent),
            noise=root_mean_square(self.noise, (count > 1) * (clipped - self.last) / 2**0.5),
            size=size,
            first_size=jnp.where(count > 1, self.first_size, size),
            peak_size=jnp.maximum(self.peak_size, size),
        )
        waiting = self._replace(gap=self.gap + 1)
        return optax.tree.where(observed, after, waiting)
