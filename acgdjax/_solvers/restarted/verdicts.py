"""The default solver's verdicts of failure, and the search for a feasible point behind them."""

import jax.numpy as jnp
from jax import Array

from acgdjax._flat.problem import Evaluation, FlatProblem
from acgdjax._numerics import count, divide, largest
from acgdjax._solvers.restarted.memory import Memory, Restoration
from acgdjax._state import State
from acgdjax._status import Restart, Status
from acgdjax._steps.subproblem import Step
from acgdjax._termination.certificates import shows_infeasible, shows_unbounded
from acgdjax._termination.residuals import is_feasible
from acgdjax._termination.secant import Secant


def conclude_from_secant(state: State, secant: Secant) -> State:
    """The verdicts that need no step: `NONFINITE` and `NONCONVEX`."""
    first = state.stats.steps == 0
    hopeless = first | (state.carry.rejections >= 40)
    # A step that is itself NaN is the solver's failure, not the functions'.
    state = state.conclude(~first & ~jnp.isfinite(jnp.sum(secant.move)), Status.STALLED)
    state = state.conclude(~secant.finite & hopeless, Status.NONFINITE)
    return state.conclude(secant.concave & ~state.carry.fresh, Status.NONCONVEX)


def diagnose(
    problem: FlatProblem,
    state: State,
    at: Evaluation,
    step: Step,
    row_sizes: Array,
    is_flat: Array,
    patience: Array | int,
    failures: int,
) -> State:
    """On the last rung: look for `INFEASIBLE`, `UNBOUNDED` and `STALLED`, and steer restoration.

    `patience` idle steps are a stall, and `failures` unsolved subproblems in a row are trouble.
    """
    memory: Memory = state.carry
    watch = memory.watch
    unsolved = ~(state.error <= problem.tol)
    feasible = is_feasible(state.residuals.feasibility)
    if problem.num_rows:
        proof = shows_infeasible(problem, at, step.multipliers, memory.scales.extent)
        state = state.conclude(
            proof & (state.residuals.feasibility > problem.tol), Status.INFEASIBLE
        )
    falling = feasible & (watch.idle == 0) & (state.value < watch.first_value)
    runaway = shows_unbounded(problem, at, step.point - at.point, is_flat, largest(watch.start))
    runaway &= state.lower_bound == -jnp.inf
    state = state.conclude(falling & runaway & memory.restoration.found, Status.UNBOUNDED)
    if problem.num_rows:
        state = _steer_restoration(problem, state, at, row_sizes, patience, failures, runaway)
    stalled = (state.carry.watch.idle >= patience) & (problem.tol > 0)
    return state.conclude(stalled & unsolved, Status.STALLED)


def _steer_restoration(
    problem: FlatProblem,
    state: State,
    at: Evaluation,
    row_sizes: Array,
    patience: Array | int,
    failures: int,
    runaway: Array,
) -> State:
    """Minimise the violation alone when steps cannot remove it: the minimiser's multipliers
    show infeasibility, and if it is feasible the solve goes on from there."""
    memory: Memory = state.carry
    old, idle = memory.restoration, memory.watch.idle
    feasible = is_feasible(state.residuals.feasibility)
    gap = state.residuals.complementarity
    exploding = (gap > 1e8) & (gap < jnp.inf) & (state.stats.hessian_calls > 2)
    troubled = (idle >= patience // 2) | (memory.failures >= failures) | exploding
    # Far out, rounding hides any miss, so the search goes back to the start.
    rewind = runaway & ~old.found & ~old.spent
    enter = (rewind | (troubled & ~feasible & ~old.spent)) & state.running
    leave = old.active & ((feasible & old.found) | (idle >= patience)) & state.running
    active, switch = enter | (old.active & ~leave), enter | leave
    excess = problem.excess(at.rows)
    point = jnp.where(rewind, memory.watch.start, at.point)
    extent = jnp.where(rewind, jnp.abs(point), memory.scales.extent)
    sizes = at.jacobian.row_sums(memory.scales.extent) + row_sizes + jnp.abs(excess)
    sizes /= jnp.where(rewind, largest(at.point), 1)
    softness = jnp.where(enter, jnp.where(sizes > 0, sizes, 1) ** 2, active * old.softness)
    memory = memory.replace(
        # After a switch the next call repeats this point, under the other objective.
        query=jnp.where(switch, point, memory.query),
        anchor=memory.anchor.replace(row_changes=~switch * memory.anchor.row_changes),
        fresh=switch,
        scales=memory.scales.replace(extent=extent),
        restoration=Restoration(active, old.spent | enter, old.found, softness),
        watch=memory.watch.replace(
            idle=jnp.where(switch, 0, idle),
            records=jnp.where(switch, jnp.inf, memory.watch.records),
        ),
    )
    return state.replace(
        multipliers=jnp.where(
            switch & state.running, ~rewind * divide(excess, softness), state.multipliers
        ),
        restart=jnp.where(switch, count(Restart.FEASIBILITY), state.restart),
        error=jnp.where(enter, jnp.inf, state.error),
        carry=memory,
    )
