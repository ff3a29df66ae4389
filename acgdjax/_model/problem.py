"""A problem as the user states it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._model.checks import describe, require_callable
from acgdjax._model.constraints import ForEach, Linear, Nonlinear, Quadratic, Semidefinite
from acgdjax._model.function import hold
from acgdjax._model.oracle import Oracle
from acgdjax._model.regularizers import Regularizer

_FORMS = Linear | Nonlinear | Quadratic | Semidefinite | ForEach | Oracle


class Problem(Record):
    """Minimise `objective(x, *args) + regularizer(x)` over `domain`, subject to `constraints`.

    The arguments are those of `minimize`. A `Problem` is a pytree whose leaves are its numbers,
    so it can be an argument of a jitted function.
    """

    objective: Any
    constraints: Any
    args: tuple[Any, ...]
    domain: PyTree
    regularizer: Regularizer | None
    convex: bool | None = static(default=None)

    def __init__(
        self,
        objective: Any,
        constraints: Any = (),
        *,
        args: Any = (),
        domain: PyTree = None,
        regularizer: Regularizer | None = None,
        convex: bool | None = None,
    ) -> None:
        if not isinstance(convex, bool | np.bool_ | None):
            raise TypeError(
                f"convex must be True, False or None, but got {describe(convex)}. It chooses the "
                "code to compile, so it cannot be traced."
            )
        if not isinstance(objective, Oracle):
            require_callable(objective, "objective", "objective(x, *args), or an Oracle")
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, but got {describe(args)}. For one, write args=(value,)."
            )
        if not isinstance(regularizer, Regularizer | None):
            raise TypeError(
                "regularizer must be L1, SquaredL2, ElasticNet, GroupLasso, Prox or None, but got "
                f"{describe(regularizer)}."
            )
        constraints = () if constraints is None else constraints
        if isinstance(constraints, Mapping) and not callable(constraints):
            constraints = {key: hold(constraints[key]) for key in _sorted_keys(constraints)}
        elif isinstance(constraints, tuple | list):
            constraints = [*map(hold, constraints)]
        else:
            constraints = hold(constraints)
        self._set(
            objective=hold(objective),
            constraints=constraints,
            args=tuple(args),
            domain=domain,
            regularizer=regularizer,
            convex=None if convex is None else bool(convex),
        )
        for name, constraint in self.named_constraints():
            if not isinstance(constraint, _FORMS):
                forms = "g(x, *args), Linear, Nonlinear, Quadratic, Semidefinite, ForEach or Oracle"
                require_callable(constraint, name, f"{forms} (sets go in domain=)")

    @property
    def is_local(self) -> bool:
        """Whether the solve looks for a local minimum, and so assumes no convexity."""
        if self.convex is not None:
            return not self.convex
        forms = [form for _, form in self.named_constraints()]
        return any(isinstance(form, Nonlinear) and form._has_both_limits for form in forms)

    def named_constraints(self) -> list[tuple[str, Any]]:
        """Each constraint, with the name by which errors refer to it."""
        return named_parts(self.constraints)

    def arranged(self, parts: list[Any]) -> Any:
        """One part for each of `named_constraints`, held as the constraints are."""
        if isinstance(self.constraints, dict):
            return dict(zip(sorted(self.constraints), parts, strict=True))
        return parts if isinstance(self.constraints, list) else parts[0]

    def map_forms(self, change: Callable[[str, Any], Any]) -> "Problem":
        """Apply `change(name, form)` to the objective and to each constraint.

        Of a `Nonlinear` or a `Semidefinite`, it changes the function.
        """
        objective = change("objective", self.objective)
        forms = [
            form.replace(fn=change(name, form.fn))
            if isinstance(form, Nonlinear | Semidefinite)
            else change(name, form)
            for name, form in self.named_constraints()
        ]
        return self.replace(objective=objective, constraints=self.arranged(forms))


def named_parts(held: Any) -> list[tuple[str, Any]]:
    """Constraints or their multipliers, in the order of the rows. JAX sorts the keys of a dict."""
    if isinstance(held, dict):
        return [(f"constraints[{key!r}]", held[key]) for key in sorted(held)]
    if isinstance(held, list):
        return [(f"constraints[{i}]", each) for i, each in enumerate(held)]
    return [("constraints", held)]


def in_order_of(constraints: Any, parts: Any) -> Any:
    """`parts`, with the user's order of the keys if there are any."""
    return {key: parts[key] for key in constraints} if isinstance(parts, dict) else parts


def _sorted_keys(constraints: Mapping[Any, Any]) -> list[Any]:
    if {"type", "fun"} <= constraints.keys() and isinstance(constraints["type"], str):
        raise TypeError(
            "constraints is a dict in SciPy's style, but here each key names one constraint. Use "
            "acgdjax.scipy.minimize, or give a function that must be at most zero."
        )
    try:
        return sorted(constraints)
    except TypeError:
        raise TypeError(
            f"JAX sorts the keys of a dict, so those of constraints must be of one kind, such as "
            f"strings, but they are {list(constraints)}."
        ) from None
