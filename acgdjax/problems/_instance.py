"""A problem with its starting point."""

from typing import Any

from jax import Array

from acgdjax._core.pytree import Record
from acgdjax._driver.minimize import minimize
from acgdjax._model.problem import Problem
from acgdjax._results.solution import Solution


class Instance(Record):
    """A pytree with a `Problem` as `problem`, and the paper's start as `x0`."""

    problem: Problem
    x0: Array

    def solve(self, **options: Any) -> Solution:
        """Call `minimize` on this instance. `options` add to its arguments, or replace them."""
        return minimize(**{**vars(self.problem), "x0": self.x0, **options})
