"""The numbers of a history, ready to draw."""

import numpy as np

from acgdjax._model.checks import describe
from acgdjax._results.history import History
from acgdjax._results.solution import Solution


def history_of(solution: Solution, name: str) -> History:
    """That of one solve. Errors call the solution `name`."""
    if not isinstance(solution, Solution):
        raise TypeError(f"{name} must be a Solution, but got {describe(solution)}.")
    if solution.history is None:
        raise ValueError(f"{name} has no history. Solve with history=True to plot it.")
    if np.ndim(solution.status):
        raise ValueError(
            f"{name} must be one solve, but is a batch of shape {np.shape(solution.status)}. "
            "Pick one with jax.tree.map(lambda leaf: leaf[i], solution)."
        )
    return solution.history


def finite(buffer: object, length: int) -> np.ndarray:
    """The first entries, with NaN for infinity, which leaves a gap in a line."""
    values = np.asarray(buffer, float)[:length]
    return np.where(np.isfinite(values), values, np.nan)
