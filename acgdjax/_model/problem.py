"""A problem as the user states it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._model.checks import describe, require_callable
from acgdjax._model.constraints import ForEach, Linear, Nonlinear, Quadratic
from acgdjax._model.function import hold
from acgdjax._model.oracle import Oracle
from acgdjax._model.regularizers import Regularizer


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
        constraints = (
            [*map(hold, constraints)]
            if isinstance(constraints, tuple | list)
            else hold(constraints)
        )
        self._set(
            objective=hold(objective),
            constraints=constraints,
            args=tuple(args),
            domain=domain,
            regularizer=regularizer,
            convex=None if convex is None else bool(convex),
        )
        for name, constraint in self.named_constraints():
            if not isinstance(constraint, Linear | Nonlinear | Quadratic | ForEach | Oracle):
                forms = "g(x, *args), Linear, Nonlinear, Quadratic, ForEach or Oracle"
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
        if isinstance(self.constraints, list):
            return [(f"constraints[{i}]", each) for i, each in enumerate(self.constraints)]
        return [("constraints", self.constraints)]

    def map_forms(self, change: Callable[[str, Any], Any]) -> "Problem":
        """Apply `change(name, form)` to the objective and to each constraint.

        Of a `Nonlinear`, it changes the function.
        """
        objective = change("objective", self.objective)
        forms = [
            form.replace(fn=change(name, form.fn))
            if isinstance(form, Nonlinear)
            else change(name, form)
            for name, form in self.named_constraints()
        ]
        constraints = forms if isinstance(self.constraints, list) else forms[0]
        return self.replace(objective=objective, constraints=constraints)
