"""Carry out the transitions: between the loops of `minimize`, or after each step by hand."""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select, when
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._results.state import State
from acgdjax._solvers.base import Stage, counted
from acgdjax._solvers.default.carry import Carry, Transition
from acgdjax._solvers.default.policy import Policy
from acgdjax._solvers.default.probation import Probation
from acgdjax._solvers.default.step import step
from acgdjax._termination.residuals import Scales


def stage_of(policy: Policy, index: int) -> Stage:
    """The loop of one method. It carries no other's state, and ends when a transition is due."""
    nothing = (None,) * len(policy.methods)

    def applies(state: State) -> Array:
        return (state.carry.method == index) & ~state.carry.transition.is_due

    def is_due(state: State) -> Array:
        return (state.carry.method == index) & state.carry.transition.is_due

    def enter(problem: FlatProblem, state: State) -> State:
        carry: Carry = state.carry
        own = carry.states[index]
        if carry.transition is None:  # the solver's first state
            trial = Probation.of(carry.progress.best, state.stats) if policy.has_probation else None
            none_due = Transition(jnp.array(False), state.point, state.multipliers, trial)
            carry = carry.replace(states=nothing, transition=none_due)
            return state.replace(carry=carry.with_state(index, own))
        if own is None:
            started = _restarted(policy, index, problem, state)
            carry = carry.with_state(index, started.states[index])
            return state.replace(carry=select(is_due(state), started, carry))
        carry = when(is_due(state), lambda: _restarted(policy, index, problem, state), carry)
        return state.replace(carry=carry)

    def leave(state: State) -> State:
        # The audit may ask for the state of a method that works alone.
        is_alone = len(policy.methods) == 1
        return state if is_alone else state.replace(carry=state.carry.replace(states=nothing))

    def advance(problem: FlatProblem, state: State) -> State:
        return counted(step(policy, index, problem, state))

    return Stage(advance, applies, is_due, enter, leave, repeats=index == len(policy.methods) - 1)


def step_and_restart(policy: Policy, index: int, problem: FlatProblem, state: State) -> State:
    """A step from a state that holds every method's, and the transition after it."""
    state, last = step(policy, index, problem, state), len(policy.methods) - 1
    carry = select(
        state.carry.transition.is_due, _restarted(policy, last, problem, state), state.carry
    )
    return state.replace(carry=carry.replace(transition=None))


def _restarted(policy: Policy, index: int, problem: FlatProblem, state: State) -> Carry:
    carry: Carry = state.carry
    assert carry.transition is not None
    x, multipliers = carry.transition.point, carry.transition.multipliers
    own = policy.methods[index].start(problem, x, multipliers, carry.states[index])
    return carry.with_state(index, own).replace(
        scales=select(jnp.all(x == state.point), carry.scales, Scales.start(x)),
        progress=carry.progress.afresh(),
        transition=carry.transition.replace(is_due=jnp.array(False)),
    )
