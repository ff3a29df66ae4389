"""Checks on what users give to `constrained`."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from acgdjax._jaxpr.staging import is_traced


def check_settings(optimizer: Any, num_rows: Any, equality: Any, margin: Any) -> None:
    if not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(1e-3), not {optimizer!r}."
        )
    if isinstance(num_rows, bool) or not isinstance(num_rows, numbers.Integral) or num_rows < 1:
        raise ValueError(f"num_constraints must be a positive integer, not {num_rows!r}.")
    for name, setting in {"equality": equality, "margin": margin}.items():
        if np.shape(setting) not in [(), (num_rows,)]:
            raise ValueError(
                f"{name} must be one value or one for each of the {num_rows} constraints, but has "
                f"shape {np.shape(setting)}."
            )
    if jnp.asarray(equality).dtype != bool:
        raise TypeError(f"equality must be True or False for each constraint, not {equality!r}.")
    if not is_traced(margin) and not np.all(np.isfinite(margin) & (np.asarray(margin) >= 0)):
        raise ValueError(f"margin must be finite and at least 0, not {margin!r}.")


def as_rows(values: Any, like: Array, name: str) -> Array:
    """`values` with the shape and dtype of `like`, which has one entry for each row."""
    try:
        rows = jnp.atleast_1d(jnp.asarray(values))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array with one entry for each constraint, or a list of scalars. "
            f"Join several arrays with jnp.hstack. Converting it failed with: {error}"
        ) from error
    if rows.shape != like.shape:
        raise ValueError(
            f"{name} must have shape {like.shape}, since num_constraints is {like.size}, but has "
            f"shape {rows.shape}. Each row is one number for the whole batch, such as a mean."
        )
    return rows.astype(like.dtype)


def as_differentiable_rows(values: Any, like: Array, name: str) -> Array:
    rows = as_rows(values, like, name)
    if not jnp.issubdtype(jnp.asarray(values).dtype, jnp.floating):
        raise TypeError(
            f"{name} must be real numbers that have a gradient, not {jnp.asarray(values).dtype}. "
            "Use a smooth proxy, and give the true values to update as rows=."
        )
    return rows


def usable(rows: Array, observed: Any) -> Array:
    """The rows that the batch observed, less those whose value or its square is not finite."""
    is_finite = jnp.isfinite(rows**2)
    return is_finite if observed is None else is_finite & as_rows(observed, is_finite, "observed")
