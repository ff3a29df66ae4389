"""JAXopt's projections and proxes as domains and regularizers.

Those with a built-in twin become that twin, which works in every metric. The rest are Euclidean.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxopt import projection, prox

from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._model.checks import require_callable
from acgdjax._model.domains import Ball, Box, Domain, L1Ball, NonNegative, Projection, Simplex
from acgdjax._model.regularizers import L1, ElasticNet, GroupLasso, Prox, Regularizer, SquaredL2

_NOT_CONVEX = (
    projection.projection_l1_sphere,
    projection.projection_l2_sphere,
    projection.projection_sparse_simplex,
)
# What JAXopt's functions and its manual call the third parameter of a prox.
_SCALING_NAMES = ("scaling", "scale")


def is_prox(operator: Callable[..., PyTree]) -> bool:
    """Whether an operator that came without a keyword takes a scaling, as a projection does not."""
    require_callable(operator, "The projection or prox", "operator(params, hyperparams)")
    if operator in vars(projection).values():
        return False
    parameters = inspect.signature(operator).parameters.values()
    positional = [each for each in parameters if each.kind < each.VAR_POSITIONAL]
    if len(positional) >= 3:
        third = positional[2]
        if third.default is third.empty or third.name in _SCALING_NAMES:
            return True
        if third.default != 1 or third.default is True:
            return False
    elif not any(each.kind == each.VAR_POSITIONAL for each in parameters):
        return False
    raise TypeError(
        f"The signature {inspect.signature(operator)} could be a projection's or a prox's. Pass "
        "the function by the keyword projection or prox."
    )


def as_domain(operator: Callable[..., PyTree], hyperparams: Any) -> Domain:
    """The set onto which `operator(x, hyperparams)` projects."""
    if operator in _NOT_CONVEX:
        raise ValueError(f"{operator.__name__} projects onto a set that is not convex.")
    size = 1.0 if hyperparams is None else hyperparams
    match operator:
        case projection.projection_non_negative:
            return NonNegative()
        case projection.projection_box:
            if hyperparams is None:
                raise ValueError("projection_box needs the hyperparameters (lower, upper).")
            return Box(*hyperparams)
        case projection.projection_hypercube:
            return Box(0.0, size)
        case projection.projection_linf_ball:
            return Box(-size, size)
        case projection.projection_simplex:
            return Simplex(size)
        case projection.projection_l1_ball:
            return L1Ball(size)
        case projection.projection_l2_ball:
            return Ball(size)
    return Projection(_Bound(operator, hyperparams))


def as_regularizer(
    operator: Callable[..., PyTree], hyperparams: Any, params: PyTree
) -> tuple[Domain | None, Regularizer | None]:
    """The domain and the penalty whose proximal map is `operator(x, hyperparams, scaling)`."""
    weight = 1.0 if hyperparams is None else hyperparams
    match operator:
        case prox.prox_none:
            return None, None
        case prox.prox_lasso:
            return None, L1(weight)
        case prox.prox_non_negative_lasso:
            return NonNegative(), L1(weight)
        case prox.prox_ridge:
            return None, SquaredL2(weight)
        case prox.prox_non_negative_ridge:
            return NonNegative(), SquaredL2(weight)
        case prox.prox_elastic_net:
            l1, ratio = (1.0, 1.0) if hyperparams is None else hyperparams
            l1, ratio = (jax.tree.broadcast(each, params) for each in (l1, ratio))
            return None, ElasticNet(l1, jax.tree.map(lambda a, b: a * b, l1, ratio))
        case prox.prox_group_lasso:
            one_group = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), np.int32), params)
            return None, GroupLasso(weight, one_group)
    return None, Prox(_unknown_value, _Bound(operator, hyperparams))


class _Bound(Record):
    """An operator with its hyperparameters as leaves, so that new values compile nothing."""

    operator: Callable[..., PyTree] = static()
    hyperparams: Any

    def __call__(self, x: PyTree, *scaling: Any) -> PyTree:
        return self.operator(x, self.hyperparams, *scaling)


def _unknown_value(x: PyTree) -> float:
    """A JAXopt prox has no value function. The optimality conditions need only the prox."""
    return 0.0
