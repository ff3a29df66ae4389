"""What to tell a user whose optax combinator hides part of the problem from `acgd`."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax

from acgdjax._core.pytree import PyTree
from acgdjax._devices.placement import untraced
from acgdjax._jaxpr.staging import is_traced

# Two computations of one gradient agree to this share of its largest entry, even in float32.
_SAME_GRADIENT = 1e-4


def warn_if_transformed(
    updates: PyTree, grad: PyTree, params: PyTree, gradient: Callable[[], PyTree]
) -> None:
    """Warn if the `updates` are not the gradient, which `gradient` computes if `grad` is `None`."""
    given = {id(untraced(leaf)) for leaf in jax.tree.leaves((grad, params))}
    leaves = {path: untraced(leaf) for path, leaf in jax.tree.leaves_with_path(updates)}
    others = {path: leaf for path, leaf in leaves.items() if id(leaf) not in given}
    if is_traced(others):
        # Values are unknown under `jit`. An argument, which has no parent, was not transformed.
        is_computed = any(getattr(leaf, "parent", None) is not None for leaf in others.values())
        is_transformed = grad is not None and is_computed
    elif any(map(np.any, others.values())):  # zeros, like the parameters, are a placeholder
        true = dict(jax.tree.leaves_with_path(gradient() if grad is None else grad))
        is_transformed = any(_differs(others[path], true.get(path)) for path in others)
    else:
        return
    if is_transformed:
        warnings.warn(
            "acgd takes its gradients from value_fn, so what comes before it in optax.chain has no "
            "effect, be it weight decay, clipping or scaling. In place of add_decayed_weights(w), "
            "give acgd regularizer=acgdjax.SquaredL2(w), or add the penalty to value_fn.",
            stacklevel=3,
        )


@contextlib.contextmanager
def explaining_masks(params: PyTree) -> Iterator[None]:
    """Name the likely cause of an error in a function that was given masked parameters."""
    try:
        yield
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        leaves = jax.tree.leaves_with_path(params, is_leaf=_is_masked)
        masked = [jax.tree_util.keystr(path) for path, leaf in leaves if _is_masked(leaf)]
        if not masked:
            raise
        raise TypeError(
            "Under optax.partition or optax.masked, value_fn and the constraints get only acgd's "
            f"own parameters, and params{masked[0]} is a MaskedNode. Let them take the others from "
            "outside, as in value_fn=lambda own: loss({**params, 'w': own['w']}), or give acgd all "
            f"the parameters. The call failed with {type(error).__name__}: {error}"
        ) from error


def _is_masked(part: Any) -> bool:
    return isinstance(part, optax.MaskedNode)


def _differs(update: Any, gradient: Any) -> bool:
    gradient = untraced(gradient)
    if gradient is None or is_traced(gradient) or np.shape(update) != np.shape(gradient):
        return False
    update, gradient = np.asarray(update), np.asarray(gradient)
    slack = _SAME_GRADIENT * np.max(np.abs(gradient), initial=0)
    return not np.allclose(update, gradient, rtol=0, atol=slack, equal_nan=True)
