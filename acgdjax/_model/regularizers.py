"""The convex terms u, handled through their proximal maps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from acgdjax._core.pytree import PyTree, Record
from acgdjax._model.checks import as_array, as_arrays, require_callable, require_nonnegative
from acgdjax._model.function import hold


class Regularizer(Record):
    """A convex function with a cheap proximal map."""


class L1(Regularizer):
    """`u(x) = sum(weight * abs(x))`.

    Args:
        weight: A number, an array that broadcasts to each leaf, or a pytree of these like `x`.
            A zero leaves that entry, say an intercept, unpenalised.
    """

    weight: PyTree

    def __post_init__(self) -> None:
        self._set(weight=_read_weight(self.weight, "L1's weight"))


class SquaredL2(Regularizer):
    """`u(x) = sum(weight * x**2) / 2`. The least weight is the paper's α.

    Args:
        weight: As for `L1`.
    """

    weight: PyTree

    def __post_init__(self) -> None:
        self._set(weight=_read_weight(self.weight, "SquaredL2's weight"))


class ElasticNet(Regularizer):
    """The sum of `L1(l1)` and `SquaredL2(l2)`."""

    l1: PyTree
    l2: PyTree

    def __post_init__(self) -> None:
        self._set(
            l1=_read_weight(self.l1, "ElasticNet's l1"), l2=_read_weight(self.l2, "ElasticNet's l2")
        )


class GroupLasso(Regularizer):
    """`u(x) = weight * sum(norm(x[groups == label]) for each label)`.

    Args:
        weight: A number.
        groups: One integer label for each entry, shaped like `x` or like `x` flattened.
    """

    weight: Any
    groups: PyTree

    def __post_init__(self) -> None:
        groups = as_arrays(self.groups, "GroupLasso's groups")
        for leaf in jax.tree.leaves(groups):
            if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.integer):
                raise TypeError(f"GroupLasso's groups must be integer labels, but got {dtype}.")
        name = "GroupLasso's weight"
        self._set(weight=_read_weight(as_array(self.weight, name), name), groups=groups)


class NuclearNorm(Regularizer):
    """`u(x) = weight * sum(singular values)`, over each leaf that is a matrix or a stack of them.

    Vectors and numbers among the leaves, such as an intercept, are not penalised.

    Args:
        weight: A number, or a pytree of numbers that is a prefix of `x`.

    Examples:
        >>> import jax.numpy as jnp, acgdjax as ax
        >>> A, penalty = jnp.diag(jnp.array([3.0, 0.5])), ax.NuclearNorm(1.0)
        >>> fit = ax.minimize(lambda X: jnp.sum((X - A) ** 2) / 2, A, regularizer=penalty)
        >>> [round(float(entry), 3) for entry in jnp.diag(fit.x)]
        [2.0, 0.0]
    """

    weight: PyTree

    def __post_init__(self) -> None:
        self._set(weight=_read_weight(self.weight, "NuclearNorm's weight"))


class Prox(Regularizer):
    """Any closed convex function, given by its value and its proximal map.

    Args:
        value: `value(x)` returns u(x).
        prox: `prox(x, step)` returns the minimiser of `step * u(y) + norm(y - x)**2 / 2`.
    """

    value: Callable[[PyTree], Any]
    prox: Callable[[PyTree, Any], PyTree]

    def __post_init__(self) -> None:
        require_callable(self.value, "Prox's value", "value(x)")
        require_callable(self.prox, "Prox's prox", "prox(x, step)")
        self._set(value=hold(self.value), prox=hold(self.prox))


def _read_weight(weight: PyTree, name: str) -> PyTree:
    if weight is None:
        raise TypeError(f"{name} must be a number or an array, but got None.")
    weight = as_arrays(weight, name)
    require_nonnegative(weight, name)
    return weight
