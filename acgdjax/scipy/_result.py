"""A point and its multipliers, in the fields that SLSQP and trust-constr report."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from acgdjax.scipy._constraints import Rows
from acgdjax.scipy._functions import Function


def describe_point(
    objective: Function, constraints: list[Rows], x: np.ndarray, multipliers: Any
) -> OptimizeResult:
    """Measured on the user's own functions. `multipliers` is the solver's pair, or `None`."""
    value, (gradient,) = objective.linearize(x)
    v = _deal(constraints, multipliers)
    values, lagrangian, violation = [], gradient.copy(), np.zeros(())
    for rows, weights in zip(constraints, v, strict=True):
        own, pull = rows.weigh(x, weights)
        values.append(own)
        lagrangian += pull
        nearest = np.clip(own, rows.lower, rows.upper)
        is_missed = own != nearest  # an infinitely slack row is not
        violation = np.abs(own[is_missed] - nearest[is_missed]).max(initial=violation)
    # The bounds take up the part of the gradient that would carry x across them.
    projected = np.clip(lagrangian, x - objective.box.upper, x - objective.box.lower)
    if not objective.has_jacobian:  # no difference can be taken along a fixed variable
        fixed = objective.box.lower == objective.box.upper
        gradient[fixed] = lagrangian[fixed] = np.nan
    functions = [rows.function for rows in constraints]
    return OptimizeResult(
        x=x.copy(),
        fun=value.item(),
        jac=gradient,
        grad=gradient.copy(),
        lagrangian_grad=projected,
        optimality=float(np.abs(projected).max()),
        constr=values,
        constr_violation=float(violation),
        maxcv=float(violation),
        v=v,
        v_bounds=projected - lagrangian,
        multipliers=_as_slsqp(constraints, v),
        nfev=objective.calls,
        njev=objective.jacobian_calls,
        nhev=0,
        constr_nfev=[0 if each is None else each.calls for each in functions],
        constr_njev=[0 if each is None else each.jacobian_calls for each in functions],
        constr_nhev=[0] * len(functions),
    )


def _deal(constraints: list[Rows], multipliers: Any) -> list[np.ndarray]:
    """Deal the solver's two arrays of multipliers back to the user's constraints."""
    dealt = [np.zeros(rows.lower.size) for rows in constraints]
    if multipliers is not None:
        left = list(multipliers)
        for rows, own in zip(constraints, dealt, strict=True):
            kind = rows.function is not None
            own[:], left[kind] = np.split(left[kind], [own.size])
    return dealt


def _as_slsqp(constraints: list[Rows], v: list[np.ndarray]) -> np.ndarray:
    """One entry for each c(x) = 0, then for each c(x) >= 0, where L = f - multipliers @ c.

    SLSQP lists a constraint's lower bounds before its upper bounds, and puts last the inequalities
    of a constraint that also holds equalities.
    """
    equalities: list[np.ndarray] = []
    inequalities: list[np.ndarray] = []
    last: list[np.ndarray] = []
    for rows, own in zip(constraints, v, strict=True):
        equal = rows.lower == rows.upper
        below, above = (np.isfinite(side) & ~equal for side in (rows.lower, rows.upper))
        equalities.append(-own[equal])
        sides = [np.maximum(-own[below], 0), np.maximum(own[above], 0)]
        (last if equal.any() else inequalities).extend(sides)
    return np.concatenate([np.zeros(0), *equalities, *inequalities, *last])
