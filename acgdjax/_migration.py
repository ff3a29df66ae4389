"""Open the pickles of format 1, which commit 205dd97 wrote.

They name classes by the private files of that day. Records whose fields have changed are upgraded
as they load. The default solver's carry has no counterpart, and the new one cannot be built without
the problem, so it becomes a `LostCarry`.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._control import when
from acgdjax._flat.problem import FlatProblem
from acgdjax._history import History
from acgdjax._numerics import count, default_tolerance
from acgdjax._pytree import EARLIER_FORMS, EarlierForm
from acgdjax._solution import Solution
from acgdjax._solvers.base import Solver
from acgdjax._staging import is_traced
from acgdjax._state import State, Stats
from acgdjax._status import Restart
from acgdjax._termination.residuals import Magnitudes, Scales
from acgdjax._termination.secant import Anchor
from acgdjax._watch import Watch, watched

# A step without a carry may be as long as a solve by `minimize`.
_STEPS_TO_TOLERANCE = 10_000
# A user who steps on past the tolerance wants more digits, but rounding may leave none to be had.
_ONE_MORE_DIGIT, _STEPS_PAST_TOLERANCE = 0.1, 100


@jax.tree_util.register_pytree_node_class
class LostCarry:
    """What the default solver's old carry, and each record in it, loads as. It has no leaves."""

    def __setstate__(self, values: dict[str, Any]) -> None:
        pass

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, structure: Any, children: Any) -> "LostCarry":
        return cls()


# The modules that are gone, and the stable name of each class that was stored from them.
_GONE: dict[str, dict[str, str]] = {
    "acgdjax._solvers.restarted": {},
    "acgdjax._solvers.restarted.solver": {"RestartedACGD": "acgdjax.RestartedACGD"},
    "acgdjax._solvers.restarted.memory": dict.fromkeys(
        ["Best", "Memory", "Model", "Momentum", "Restoration", "Watch"], "acgdjax.stored.LostCarry"
    ),
}


class _GoneModules(MetaPathFinder, Loader):
    """Answers `pickle` when it imports a module that is gone."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _GONE else None

    def exec_module(self, module: ModuleType) -> None:
        for old, stable in _GONE[module.__name__].items():
            home, _, name = stable.rpartition(".")
            setattr(module, old, getattr(importlib.import_module(home), name))


def _with_method_counts(values: dict[str, Any]) -> dict[str, Any]:
    """They were not recorded. The product keeps the shape, the dtype and the kind of array."""
    counts = ("accelerated_steps", "newton_steps", "limited_memory_steps", "active_set_steps")
    return values | dict.fromkeys(counts, values["steps"] * 0)


def _with_no_obstacle(values: dict[str, Any]) -> dict[str, Any]:
    return values | {"obstacle": values["status"] * 0}


def _keeping(*names: str) -> Callable[[dict[str, Any]], dict[str, Any]]:
    return lambda values: {name: values[name] for name in names}


_COUNTS = "steps gradient_calls hessian_calls matvecs restarts"
_MEASURES = "value violation lower_bound smoothness restart"
_RESIDUALS = "stationarity feasibility complementarity"
_SOLUTION = "x value multipliers status residuals lower_bound stats history"
_SCALES = "extent curvature objective peak"
_ANCHOR = "point value gradient rows weight multipliers slope row_changes"

# Python imports the package before any module in it, so all this is in place for a fresh process.
sys.meta_path.append(_GoneModules())
EARLIER_FORMS.update(
    {
        Stats: EarlierForm(_COUNTS.split(), _with_method_counts),
        History: EarlierForm(f"{_MEASURES} {_RESIDUALS} {_COUNTS}".split(), _with_method_counts),
        Solution: EarlierForm(_SOLUTION.split(), _with_no_obstacle),
        Scales: EarlierForm(f"{_SCALES} floor value".split(), _keeping(*_SCALES.split())),
        # These two were stored only in the carry that is lost.
        Anchor: EarlierForm(_ANCHOR.split(), _keeping()),
        Magnitudes: EarlierForm(["forces", "rows", "least_rows"], _keeping()),
    }
)


def has_lost_carry(state: State) -> bool:
    """Whether this is the default solver's state from format 1, or follows from one."""
    return isinstance(state.carry, LostCarry)


def advance_without_carry(solver: Solver, problem: FlatProblem, state: State) -> State:
    """Solve afresh from the state's point and multipliers, as one step.

    The state may be the carry of a traced loop, whose structure cannot change. So nothing can be
    handed on, and a single step of the method would only ever be its first.
    """
    # Outside `minimize` and the adapters, a problem has no tolerance.
    tol = jnp.where(problem.tol > 0, problem.tol, default_tolerance(state.point))
    unmet = ~(state.error <= tol)
    goal = jnp.where(unmet, tol, _ONE_MORE_DIGIT * state.error)
    budget = jnp.where(unmet, _STEPS_TO_TOLERANCE, _STEPS_PAST_TOLERANCE)

    def proceed(now: State) -> Array:
        return now.running & ~(now.error <= goal) & (now.stats.steps < budget)

    def solve() -> State:
        warm = problem.replace(
            multipliers0=problem.admissible(state.multipliers),
            tol=jnp.where(unmet, tol, problem.tol),
        )
        first = solver.start(warm, state.point)
        last = lax.while_loop(proceed, lambda now: solver.step(warm, now), first)
        last = when(~last.running, lambda: solver.finish(warm, last), last)
        stats = state.stats.add(**vars(last.stats) | {"steps": 0})
        return last.replace(stats=stats, restart=count(Restart.NONE), carry=state.carry)

    return when(state.running, solve, state)


def with_carry_like(fresh: State, state: State) -> State:
    """A first state that can take the place of `state`."""
    return fresh.replace(carry=state.carry) if has_lost_carry(state) else fresh


def with_watch(state: State) -> State:
    """An adapter's state, or a batch of them, with the `Watch` that format 1 lacked."""
    if isinstance(state.carry, Watch):
        return state
    return jax.vmap(with_watch)(state) if jnp.ndim(state.value) else watched(state)


def with_watch_like(after: State, before: State) -> State:
    """Drop the `Watch` again if `before` had none and may be the carry of a traced loop."""
    if isinstance(before.carry, Watch) or not is_traced(before):
        return after
    return after.replace(carry=after.carry.carry)
