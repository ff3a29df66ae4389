"""Checks on the options of the paper's solvers. Traced numbers are left alone."""

from typing import Any

import jax
import numpy as np

from acgdjax._core.pytree import Record
from acgdjax._jaxpr.staging import is_traced
from acgdjax._model.checks import as_array, as_count, describe, require_choice
from acgdjax._model.domains import Ball, Box, Domain, L1Ball, Simplex
from acgdjax._model.problem import Problem
from acgdjax._model.regularizers import ElasticNet, SquaredL2


def read_all(solver: Record) -> None:
    """Check each option of a new solver, and store it in its standard form."""
    for name, read in _READERS.items():
        if name in vars(solver):
            solver._set(**{name: read(getattr(solver, name), name)})


def _read_positive(value: Any, name: str) -> Any:
    """A finite number above zero."""
    value = as_array(value, name)
    if np.ndim(value):
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}. To try several, build "
            "the solver inside a function and vmap that."
        )
    if not is_traced(value) and not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, but got {value}.")
    return value


def _read_feasibility_weight(value: Any, name: str) -> Any:
    """The paper's c, which is at least 1."""
    value = _read_positive(value, name)
    if not is_traced(value) and float(value) < 1:
        raise ValueError(f"{name} must be at least 1, but got {value}.")
    return value


def _read_budget(value: Any, name: str) -> Any:
    """A number of inner steps that a 32-bit count of products can hold."""
    if is_traced(value):
        return value
    return min(as_count(value, name), 10**9)


def _read_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {describe(value)}.")
    return bool(value)


def _read_norm(value: Any, name: str) -> str:
    require_choice(value, name, ("auto", "spectral", "frobenius"))
    return value


_READERS = {
    "smoothness": _read_positive,
    "feasibility_weight": _read_feasibility_weight,
    "dual_ratio": _read_positive,
    "max_inner_steps": _read_budget,
    "last_iterate": _read_flag,
    "best_bound": _read_flag,
    "jacobian_norm": _read_norm,
}


def require_finite_gap(problem: Problem, solver_name: str) -> None:
    """Refuse a problem on which u plus a linear function may have no known minimum."""
    domains = jax.tree.leaves(problem.domain, lambda d: d is None or isinstance(d, Domain))
    if not (all(map(_may_be_bounded, domains)) or _may_be_strongly_convex(problem.regularizer)):
        raise ValueError(
            f"{solver_name} needs a bounded domain for its gap certificate: a Box with finite "
            "bounds, a Simplex, a Ball or an L1Ball over every variable. A SquaredL2 or ElasticNet "
            "regularizer with positive weights also serves. RestartedACGD needs neither."
        )


def _may_be_bounded(domain: Any) -> bool:
    if isinstance(domain, Box | Simplex | Ball | L1Ball):
        return all(is_traced(leaf) or np.isfinite(leaf).all() for leaf in jax.tree.leaves(domain))
    # Whatever is no domain at all gets its own error later.
    return not isinstance(domain, Domain | None)


def _may_be_strongly_convex(regularizer: Any) -> bool:
    if not isinstance(regularizer, SquaredL2 | ElasticNet):
        return False
    weights = regularizer.weight if isinstance(regularizer, SquaredL2) else regularizer.l2
    return all(is_traced(leaf) or np.all(np.asarray(leaf) > 0) for leaf in jax.tree.leaves(weights))
