"""What every peer provides."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Answer(NamedTuple):
    """What a solver returned.

    Attributes:
        x: The point; NaN when there is none.
        status: "SOLVED" or "INFEASIBLE" when the solver claims so, otherwise its own word.
        gradient_calls: Evaluations of the constraints' derivatives, where they can be counted.
        seconds: The solver's own time, where the call also holds a modelling layer's.
    """

    x: np.ndarray
    status: str
    gradient_calls: int | None = None
    seconds: float | None = None


#: Solves a prepared instance from its start, with the solver's own tolerances at the given value.
Solve = Callable[[float], Answer]
