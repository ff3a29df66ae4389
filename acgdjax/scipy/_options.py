"""The options of SLSQP and trust-constr, in the adapter's terms."""

from typing import Any, NamedTuple

import numpy as np

from acgdjax._core.numerics import default_tolerance
from acgdjax._model.checks import describe, require_nonnegative
from acgdjax.scipy._differences import LeastStep
from acgdjax.scipy._numbers import as_real

DEFAULT_MAXITER = 10_000
_MOST_STEPS = int(np.iinfo(np.int32).max)
# A tolerance of zero would use up every step.
_EPSILON = float(np.finfo(float).eps)


class Options(NamedTuple):
    """What the options ask for.

    Attributes:
        tol: The tolerance that decides success.
        wish: A tighter tolerance to try for after that, or `None`.
        max_steps: The most steps, perhaps none.
        verbosity: 1 prints the outcome, and 2 each step too.
        least_step: For differences.
        unused: The names of the options that have no meaning here.
    """

    tol: float
    wish: float | None
    max_steps: int
    verbosity: int
    least_step: LeastStep
    unused: list[str]


def read_options(x0: np.ndarray, options: dict[str, Any]) -> Options:
    """An option that is `None` has its default."""
    given = {name: value for name, value in options.items() if value is not None}
    tol = _take_size(given, "tol", default_tolerance(x0))
    # Where SLSQP converges quickly it meets an ftol of 1e-15 with ease, as that mostly bounds the
    # change in value. So users write such numbers, and missing one must not count as failure.
    named = [_take_size(given, name, tol) for name in ("ftol", "gtol") if name in given]
    asked = min(named, default=tol)
    printing = given.pop("iprint", 1), given.pop("verbose", 0)
    return Options(
        tol=max(tol, asked),
        wish=max(asked, _EPSILON) if asked < tol else None,
        max_steps=int(min(_take_size(given, "maxiter", DEFAULT_MAXITER), _MOST_STEPS)),
        verbosity=max(printing) if given.pop("disp", False) else printing[1],
        least_step=read_least_step(
            given.pop("eps", None), given.pop("finite_diff_rel_step", None), x0.size
        ),
        unused=list(given),
    )


def read_least_step(absolute: Any, relative: Any, size: int) -> LeastStep:
    """SciPy's `eps` and `finite_diff_rel_step`: each `None`, a number, or one for each variable."""
    steps = []
    for name, step in {"eps": absolute, "finite_diff_rel_step": relative}.items():
        step = np.abs(as_real(0 if step is None else step, name)).ravel()
        if step.size not in (1, size) or not np.isfinite(step).all():
            raise ValueError(f"{name} must be one finite number or {size}, but got {step}.")
        steps.append(step)
    return LeastStep(*steps)


def _take_size(given: dict[str, Any], name: str, default: float) -> float:
    value = as_real(given.pop(name, default), name)
    if value.size != 1:
        raise TypeError(f"{name} must be one number, but got {describe(value)}.")
    require_nonnegative(value, name)
    return value.item()
