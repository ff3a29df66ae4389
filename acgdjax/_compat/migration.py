"""Open the pickles of format 1, from commit 205dd97, and of format 2, from commit 57e0f69.

Format 1 names classes by the private files of its day. Records whose fields have changed are
upgraded as they load. Some carries of the default solver have no counterpart, and a new one cannot
be built without the problem. They load as a `LostCarry` or with a part that is one.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import jax

from acgdjax._core.pytree import EARLIER_FORMS, EarlierForm
from acgdjax._model.problem import Problem
from acgdjax._results.history import History
from acgdjax._results.solution import Solution
from acgdjax._results.state import Stats
from acgdjax._solvers.default.carry import Carry
from acgdjax._solvers.default.lost_carry import LostCarry
from acgdjax._solvers.default.methods.augmented import AugmentedState
from acgdjax._solvers.default.methods.interior_state import InteriorState
from acgdjax._solvers.default.methods.sequential import SequentialState
from acgdjax._solvers.default.metrics.limited_memory import BFGSMemory
from acgdjax._termination.residuals import Magnitudes, Scales
from acgdjax._termination.secant import Anchor

# The modules that are gone, and the stable name of each class that was stored from them.
_GONE: dict[str, dict[str, str]] = {
    "acgdjax._solvers.restarted": {},
    "acgdjax._solvers.restarted.solver": {"RestartedACGD": "acgdjax.RestartedACGD"},
    "acgdjax._solvers.restarted.memory": dict.fromkeys(
        ["Best", "Memory", "Model", "Momentum", "Restoration", "Watch"], "acgdjax.stored.LostCarry"
    ),
}
# The modules of format 1 that held stored names, and have moved.
_MOVED = {
    "acgdjax._flat.jacobians": "acgdjax._linalg.jacobians",
    "acgdjax._flat.problem": "acgdjax._flat.flat_problem",
    "acgdjax._history": "acgdjax._results.history",
    "acgdjax._minimize": "acgdjax._driver.minimize",
    "acgdjax._solution": "acgdjax._results.solution",
    "acgdjax._state": "acgdjax._results.state",
    "acgdjax._status": "acgdjax._results.status",
}


@jax.tree_util.register_pytree_node_class
class ProximalNewtonState(LostCarry):
    """That of a method of format 2."""


@jax.tree_util.register_pytree_node_class
class RoundedNewtonState(LostCarry):
    """That of a method of format 2."""


class _GoneModules(MetaPathFinder, Loader):
    """Answers `pickle` when it imports a module that is gone."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _GONE | _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _MOVED:
            moved = vars(importlib.import_module(_MOVED[module.__name__]))
            vars(module).update({name: moved[name] for name in moved if not name.startswith("_")})
        for old, stable in _GONE.get(module.__name__, {}).items():
            home, _, name = stable.rpartition(".")
            setattr(module, old, getattr(importlib.import_module(home), name))


def _with_method_counts(values: dict[str, Any]) -> dict[str, Any]:
    """They were not recorded. The product keeps the shape, the dtype and the kind of array."""
    return values | dict.fromkeys(_METHOD_COUNTS.split(), values["steps"] * 0)


def _with_no_iterates(values: dict[str, Any]) -> dict[str, Any]:
    return values | {"monitor_calls": values["steps"] * 0, "x": None, "multipliers": None}


def _with_no_obstacle(values: dict[str, Any]) -> dict[str, Any]:
    return values | {"obstacle": values["status"] * 0}


def _with_memory(values: dict[str, Any]) -> dict[str, Any]:
    memory = BFGSMemory(*map(values.pop, ("pairs", "curvatures", "check")))
    return values | {"memory": memory}


def _with_smoothing(values: dict[str, Any]) -> dict[str, Any]:
    smoothing = values.pop("bluntness")
    return values | {"smoothing": smoothing}


def _keeping(*names: str) -> Callable[[dict[str, Any]], dict[str, Any]]:
    return lambda values: {name: values[name] for name in names}


_COUNTS = "steps gradient_calls hessian_calls matvecs restarts"
_METHOD_COUNTS = "accelerated_steps newton_steps limited_memory_steps active_set_steps"
_MEASURES = "value violation lower_bound smoothness restart"
_RESIDUALS = "stationarity feasibility complementarity"
_SOLUTION = "x value multipliers status residuals lower_bound stats history"
_ADDED_TO_SOLUTION = {"is_local": False, "constraint_values": None, "_rows": None}
_PROBLEM = "objective constraints args domain regularizer"
_SCALES = "extent curvature objective peak"
_ANCHOR = "point value gradient rows weight multipliers slope row_changes"
_NEWTON = "path merit damping influence last_move short_steps hessian correction"
_LIMITED_MEMORY = (
    "trial anchor search modelled pairs curvatures check refusals failures dual_curvature"
)
_AUGMENTED = "inner duals sizes bluntness measures error inner_errors"

# Python imports the package before any module in it, so all this is in place for a fresh process.
sys.meta_path.append(_GoneModules())
for record, names, upgrade in [
    (Stats, _COUNTS, _with_method_counts),
    (History, f"{_MEASURES} {_RESIDUALS} {_COUNTS}", _with_method_counts),
    (Solution, _SOLUTION, _with_no_obstacle),
    (Scales, f"{_SCALES} floor value", _keeping(*_SCALES.split())),
    # These two were stored only in the carry that is lost.
    (Anchor, _ANCHOR, _keeping()),
    (Magnitudes, "forces rows least_rows", _keeping()),
    # Format 2.
    (History, f"{_MEASURES} {_RESIDUALS} {_COUNTS} {_METHOD_COUNTS}", _with_no_iterates),
    (Problem, _PROBLEM, lambda values: values | {"convex": None}),
    (Solution, f"{_SOLUTION} obstacle", lambda values: values | _ADDED_TO_SOLUTION),
    (
        Carry,
        "method states scales progress restoration",
        lambda values: values | {"transition": None, "structure": None},
    ),
    (InteriorState, _NEWTON, lambda values: values | {"kinks": None, "filter": None}),
    (SequentialState, _LIMITED_MEMORY, _with_memory),
    (AugmentedState, _AUGMENTED, _with_smoothing),
]:
    EARLIER_FORMS.setdefault(record, []).append(EarlierForm(names.split(), upgrade))
