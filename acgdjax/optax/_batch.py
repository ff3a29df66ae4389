"""What one batch says, in either form of the update of `constrained`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._core.pytree import PyTree
from acgdjax._core.settings import users_checks
from acgdjax.optax._arguments import as_differentiable_rows, as_rows, usable
from acgdjax.optax._gradient_norms import jacobian_row_norms, norm


class Batch(NamedTuple):
    gradient: PyTree  # of the Lagrangian
    rows: Array
    observed: Array
    # From a seed, the norm of the loss's gradient and that of each row's.
    gradient_norms: Callable[[Array], tuple[Array, Array]]


def from_loss_gradient(
    grads: PyTree,
    weights: Array,
    params: PyTree,
    constraint_fn: Callable[[PyTree], Any],
    rows: Any,
    observed: Any,
) -> Batch:
    trained, call = _on_trained_leaves(constraint_fn, params, grads)
    smooth, pull_back = jax.vjp(
        lambda own: as_differentiable_rows(call(own), weights, "constraint_fn(params)"), trained
    )
    rows = smooth if rows is None else as_rows(rows, weights, "rows")
    (of_rows,) = pull_back(jnp.where(usable(smooth, observed), weights, 0))
    gradient = jax.tree.map(lambda a, b: (a + b).astype(jnp.result_type(a)), grads, of_rows)

    def gradient_norms(seed: Array) -> tuple[Array, Array]:
        return norm(grads, weights.dtype), jacobian_row_norms(pull_back, smooth, seed)

    return Batch(gradient, rows, usable(rows, observed), gradient_norms)


def from_lagrangian(
    grads: PyTree,
    weights: Array,
    params: PyTree,
    loss_and_constraint_fn: Callable[[PyTree], tuple[Array, Any]],
    rows: Any,
    observed: Any,
) -> Batch:
    if rows is None:
        raise TypeError(
            "With loss_and_constraint_fn, update needs the batch's rows=, and grads must be the "
            "gradient of acgdjax.optax.lagrangian(loss, rows, state)."
        )
    rows = as_rows(rows, weights, "rows")
    trained, call = _on_trained_leaves(loss_and_constraint_fn, params, grads)

    def both(own: PyTree) -> tuple[Array, Array]:
        pair = call(own)
        if not isinstance(pair, tuple | list) or len(pair) != 2 or jnp.ndim(pair[0]):
            raise TypeError(
                "loss_and_constraint_fn(params) must return a scalar loss and the rows."
            )
        return pair[0], as_differentiable_rows(pair[1], rows, "The rows of loss_and_constraint_fn")

    def gradient_norms(seed: Array) -> tuple[Array, Array]:
        (loss, smooth), pull_back = jax.vjp(both, trained)
        of_loss = norm(pull_back((jnp.ones_like(loss), jnp.zeros_like(smooth))), rows.dtype)
        return of_loss, jacobian_row_norms(
            lambda pulls: pull_back((jnp.zeros_like(loss), pulls)), smooth, seed
        )

    return Batch(grads, rows, usable(rows, observed), gradient_norms)


def _on_trained_leaves(
    function: Callable[[PyTree], Any], params: PyTree, grads: PyTree
) -> tuple[PyTree, Callable[[PyTree], Any]]:
    """The leaves that have a gradient, and `function` of them. Equinox gives the others `None`."""

    def by_gradient(choose: Callable[..., Any], *trees: PyTree) -> PyTree:
        return jax.tree.map(choose, grads, *trees, is_leaf=lambda leaf: leaf is None)

    def call(own: PyTree) -> Any:
        whole = by_gradient(lambda grad, new, old: old if grad is None else new, own, params)
        with users_checks():
            return function(whole)

    return by_gradient(lambda grad, leaf: None if grad is None else leaf, params), call
