"""Stepping from a stored state whose carry has no counterpart in today's solver."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import when
from acgdjax._core.numerics import count, default_tolerance
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._results.state import State
from acgdjax._results.status import Restart
from acgdjax._solvers.base import Solver

# A step without a carry may be as long as a solve by `minimize`.
_STEPS_TO_TOLERANCE = 10_000
# A user who steps on past the tolerance wants more digits, but rounding may leave none to be had.
ONE_MORE_DIGIT, _STEPS_PAST_TOLERANCE = 0.1, 100


@jax.tree_util.register_pytree_node_class
class LostCarry:
    """What the stored state of a method that is gone loads as. It has no leaves."""

    def __setstate__(self, values: dict[str, Any]) -> None:
        pass

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, structure: Any, children: Any) -> "LostCarry":
        return cls()


def has_lost_carry(state: State) -> bool:
    """Whether this is a stored state of such a method, or follows from one."""

    def is_lost(part: Any) -> bool:
        return isinstance(part, LostCarry)

    return any(map(is_lost, jax.tree.leaves(state.carry, is_lost)))


def have_same_form(one: Any, other: Any) -> bool:
    """Whether two trees have the same structure and shapes."""

    def form(tree: Any) -> tuple[Any, ...]:
        return jax.tree.structure(tree), *map(jnp.shape, jax.tree.leaves(tree))

    return form(one) == form(other)


def advance_without_carry(solver: Solver, problem: FlatProblem, state: State) -> State:
    """Solve afresh from the state's point and multipliers, as one step.

    The state may be the carry of a traced loop, whose structure cannot change. So nothing can be
    handed on, and a single step of the method would only ever be its first.
    """
    # Outside `minimize` and the adapters, a problem has no tolerance.
    tol = jnp.where(problem.tol > 0, problem.tol, default_tolerance(state.point))
    unmet = ~(state.error <= tol)
    goal = jnp.where(unmet, tol, ONE_MORE_DIGIT * state.error)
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
