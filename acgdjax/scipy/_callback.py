"""SciPy's three forms of callback, as one."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from acgdjax._model.checks import require_callable

# Given the point and a function that describes it, tells whether to stop.
Callback = Callable[[np.ndarray, Callable[[], OptimizeResult]], bool]


def read_callback(callback: Any) -> Callback:
    """The description costs a gradient, so it is made only for the forms that take it."""
    if callback is None:
        return lambda x, describe: False
    require_callable(callback, "callback", "callback(xk), or callback(xk, state)")
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # a built-in with no signature
        parameters = inspect.Signature().parameters
    required = [
        each
        for each in parameters.values()
        if each.kind < each.VAR_POSITIONAL and each.default is each.empty
    ]

    def should_stop(x: np.ndarray, describe: Callable[[], OptimizeResult]) -> bool:
        try:
            if set(parameters) == {"intermediate_result"}:
                answer = callback(intermediate_result=describe())
                return answer is True or answer is np.True_
            if len(required) == 2:
                return bool(callback(x.copy(), describe()))
            # SLSQP ignores what this form returns, and a progress bar's update returns True.
            callback(x.copy())
        except StopIteration:
            return True
        return False

    return should_stop
