"""JAX's global settings: those that the package's own arithmetic needs, and those of the user."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax

# Strict promotion and the search for NaN and infinity are checks on the user's code. The package
# multiplies by masks, broadcasts, and writes a missing bound as an infinity, all on purpose.
_UNCHECKED: dict[Any, Any] = {
    jax.numpy_dtype_promotion: "standard",
    jax.numpy_rank_promotion: "allow",
    jax.debug_infs: False,
    jax.debug_nans: False,
}
_suspended: ContextVar[dict | None] = ContextVar("suspended checks", default=None)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Suspend the user's checks, until `users_checks` brings them back. Also a decorator."""
    changed = {flag: flag.value for flag, value in _UNCHECKED.items() if flag.value != value}
    with _set({flag: _UNCHECKED[flag] for flag in changed}, (_suspended.get() or {}) | changed):
        yield


def users_checks() -> contextlib.AbstractContextManager[None]:
    """The settings in which to call a user's function."""
    return _set(_suspended.get() or {}, None)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """`unchecked`, and keep TPUs and TF32 from rounding matrix products, the user's included."""
    with unchecked(), jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def _set(flags: dict, suspended: dict | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_suspended.reset, _suspended.set(suspended))
        for flag, value in flags.items():
            stack.enter_context(flag(value))
        yield
