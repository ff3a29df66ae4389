"""The default solver: its options, its first state, and the climb from rung to rung."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._control import select
from acgdjax._flat.problem import FlatProblem
from acgdjax._model.checks import require_choice
from acgdjax._numerics import count, default_tolerance, divide, largest
from acgdjax._pytree import static
from acgdjax._solvers.base import Solver, Stage, counted
from acgdjax._solvers.restarted.accelerated import accelerated_step
from acgdjax._solvers.restarted.memory import Best, Memory, Model, Momentum, Restoration, Watch
from acgdjax._solvers.restarted.newton import newton_step
from acgdjax._solvers.restarted.plan import CHEAP, Plan, make_plan
from acgdjax._state import State
from acgdjax._status import Restart, Status
from acgdjax._termination.residuals import Magnitudes, Scales
from acgdjax._termination.secant import Anchor


class RestartedACGD(Solver):
    """ACGD with restarts, an adaptive step size and a metric taken from the problem.

    It needs no constants and no bounded domain, and stops on the optimality conditions. With
    `auto` a small problem is solved in the dense metric. A larger one starts in the identity
    metric with sliding steps, and climbs to a better metric when that pays.

    Args:
        metric: The norm of the step: `"identity"`, `"diagonal"`, `"dense"` or `"auto"`.
        step: How a step is solved: `"sliding"` (products with the Jacobian), `"exact"`
            (factorizations) or `"auto"`.
        jacobian: `"dense"` forms the Jacobian of each constraint function, `"matrix_free"` only
            multiplies by it, and `"auto"` chooses by size.
    """

    metric: str = static(default="auto")
    step_method: str = static(default="auto")
    jacobian: str = static(default="auto")

    def __init__(self, metric: str = "auto", step: str = "auto", jacobian: str = "auto") -> None:
        require_choice(metric, "metric", ("auto", "identity", "diagonal", "dense"))
        require_choice(step, "step", ("auto", "sliding", "exact"))
        require_choice(jacobian, "jacobian", ("auto", "dense", "matrix_free"))
        self._set(metric=metric, step_method=step, jacobian=jacobian)

    def __repr__(self) -> str:
        options = f"metric={self.metric!r}, step={self.step_method!r}, jacobian={self.jacobian!r}"
        return f"RestartedACGD({options})"

    def start(self, problem: FlatProblem, x0: Array) -> State:
        plan = self._plan(problem)
        state = State.start(problem, x0)
        zero, no = jnp.zeros((), x0.dtype), jnp.array(False)
        zeros, ones, rows = jnp.zeros_like(x0), jnp.ones_like(x0), jnp.zeros_like(problem.lower)
        best = Best(x0, state.value, state.violation, state.multipliers, state.residuals)
        hessian = jnp.zeros((x0.size, x0.size), x0.dtype) if plan.keeps_hessian else None
        memory = Memory(
            query=x0,
            anchor=Anchor(x0, zero, zeros, rows, zero + 1, rows, zeros, rows),
            fresh=~no,
            rung=count(0),
            dual_curvature=zero + 1,
            failures=count(0),
            rejections=count(0),
            scales=Scales.start(x0),
            watch=Watch(best, jnp.full(3, state.value), count(0), state.value, x0),
            restoration=Restoration(no, no, no, rows),
            momentum=Momentum(x0, x0, zero + 1, ones, count(0), count(0)),
            model=Model(zero + plan.first_damping, ones, zero, zero, zero, hessian, count(0)),
            magnitudes=Magnitudes(zeros, rows, rows),
        )
        return state.replace(carry=memory)

    def advance(self, problem: FlatProblem, state: State) -> State:
        plan = self._plan(problem)
        branches = [functools.partial(_advance, plan, i, problem) for i in range(len(plan.rungs))]
        return lax.switch(state.carry.rung, branches, state)

    def finish(self, problem: FlatProblem, state: State) -> State:
        """Unless the last point is the answer or the evidence, return the best one."""
        failed = ~jnp.isin(
            state.status, count([Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED])
        )
        state = select(failed, state.replace(**vars(state.carry.watch.best)), state)
        weights = divide(state.multipliers, jnp.sum(jnp.abs(state.multipliers)))
        return state.replace(
            multipliers=jnp.where(state.status == Status.INFEASIBLE, weights, state.multipliers),
            lower_bound=jnp.where(state.status == Status.NONCONVEX, -jnp.inf, state.lower_bound),
        )

    def _stages(self, problem: FlatProblem) -> list[Stage]:
        plan = self._plan(problem)

        def stage(index: int) -> Stage:
            return Stage(
                lambda problem, state: counted(_advance(plan, index, problem, state)),
                lambda state: state.carry.rung == index,
            )

        return [stage(index) for index in range(len(plan.rungs))]

    def _plan(self, problem: FlatProblem) -> Plan:
        return make_plan(problem, self.metric, self.step_method, self.jacobian)


def _advance(plan: Plan, index: int, problem: FlatProblem, state: State) -> State:
    rung = plan.rungs[index]
    take_step = newton_step if rung.metric == "dense" else accelerated_step
    state = take_step(problem, state.replace(restart=count(Restart.NONE)), plan, rung)
    return state if index + 1 == len(plan.rungs) else _climb_if_due(plan, problem, state)


def _climb_if_due(plan: Plan, problem: FlatProblem, state: State) -> State:
    """Leave the first rung once it has cost about as much as finishing on the second would."""
    memory: Memory = state.carry
    steps, curvature = state.stats.steps + 1, memory.scales.curvature
    solved = state.error <= problem.tol
    # First-order residuals cannot see a flat valley, and uneven curvature is the sign of one.
    uneven = jnp.max(curvature) > 1e6 * jnp.min(jnp.where(curvature > 0, curvature, jnp.inf))
    diverging = (state.residuals.feasibility > 0.1) & (
        state.violation > 30 * memory.watch.records[2]
    )
    patience = 2 + min(plan.newton_cost // 10, 10)
    failing = (diverging & (memory.failures > 0)) | (memory.failures >= patience)
    stuck = failing | (memory.watch.idle >= 30)
    if plan.rungs[-1].metric == "dense":
        cost = plan.newton_cost
        cheap = cost <= CHEAP
        due = stuck | (steps >= 5 * cost + 10) | (solved & uneven)
        if cheap:  # dense steps finish the solve, and so check the answer
            due |= uneven | solved | (state.error <= default_tolerance(curvature) ** 0.5)
    else:
        due = stuck | (steps >= 100) | (solved & uneven)
    due &= memory.rejections == 0
    far = largest(state.point) > 100 * jnp.maximum(largest(memory.watch.start), 1)
    lost = failing | ((state.error > 0.1) & (far | (state.residuals.feasibility > 0.1)))
    start = memory.watch.start
    damping = jnp.minimum(jnp.maximum(state.error, 1e-6), plan.first_damping)
    memory = memory.replace(
        rung=count(1),
        # Inexact steps can stray so far that rounding hides the way back.
        query=jnp.where(lost, start, memory.query),
        fresh=lost,
        scales=select(lost, Scales.start(start), memory.scales),
        failures=count(0),
        model=memory.model.replace(damping=damping),
        watch=memory.watch.replace(
            idle=count(0), records=jnp.full_like(memory.watch.records, jnp.inf)
        ),
    )
    climbed = state.replace(
        error=jnp.full_like(state.error, jnp.inf),
        multipliers=jnp.where(lost, problem.multipliers0, state.multipliers),
        restart=count(Restart.METRIC),
        carry=memory,
    )
    return select(due, climbed, state)
