"""One restarted ACGD step in the identity or a diagonal metric."""

import jax.numpy as jnp
from jax import Array

from acgdjax._control import select, when
from acgdjax._flat.problem import Evaluation, FlatProblem
from acgdjax._numerics import count, divide, tiny
from acgdjax._solvers.restarted import review, verdicts
from acgdjax._solvers.restarted.curvature import diagonal_metric
from acgdjax._solvers.restarted.memory import Memory, Momentum
from acgdjax._solvers.restarted.plan import Plan, Rung
from acgdjax._state import State
from acgdjax._status import Restart
from acgdjax._steps.exact import exact_step
from acgdjax._steps.sliding import Effort, sliding_step
from acgdjax._steps.subproblem import Step, Subproblem
from acgdjax._termination.secant import Secant, compare

_INNER_ACCURACY = 2e-2
_INNER_BUDGET = 500
_SAFEGUARD_PATIENCE = 50


def accelerated_step(problem: FlatProblem, state: State, plan: Plan, rung: Rung) -> State:
    """Call the oracle at the extrapolated point, then step from it or back away from it."""
    memory: Memory = state.carry
    at = problem.evaluate(memory.query, plan.matrix_free)
    secant = compare(problem, memory.anchor, at, memory.scales.extent, plan.frugal)
    state = verdicts.conclude_from_secant(state, secant)
    state = state.replace(stats=state.stats.add(gradient_calls=1))

    first = memory.fresh
    length = secant.move @ (memory.momentum.metric * secant.move)
    seen = jnp.where(secant.resolved & ~first, divide(secant.bend, length), state.smoothness)
    usable = secant.finite & (first | (seen <= 10 * state.smoothness) | (memory.rejections >= 20))
    refused = _back_away(state, secant, seen)

    scales = memory.scales.observe(at.point, secant.move, ~first * secant.slope_change)
    smoothness = when(first, lambda: _first_smoothness(problem, state, at), _follow(state, seen))
    surprised = seen > 2 * state.smoothness
    state = state.replace(smoothness=smoothness, carry=memory.replace(scales=scales))
    state = _resume(state, at, first | (memory.rejections > 0))
    if rung.metric == "diagonal":
        due = usable & state.running & (state.stats.steps >= memory.momentum.refresh_at)
        state = when(due, lambda: _refresh_metric(problem, state, at), state)
    state = _take_step(problem, state, at, plan, rung, usable, surprised, seen)
    return select(usable, state, refused)


def _take_step(
    problem: FlatProblem,
    state: State,
    at: Evaluation,
    plan: Plan,
    rung: Rung,
    usable: Array,
    surprised: Array,
    seen: Array,
) -> State:
    memory: Memory = state.carry
    old = memory.momentum
    shape = old.metric if rung.metric == "diagonal" else 1
    sub = review.pose_step(problem, memory, at, old.center, state.smoothness * old.theta * shape)
    step, dual_curvature = _solve(problem, sub, state, rung, usable & state.running)

    mean = old.mean + old.theta * (step.point - old.mean)
    overshot = (step.point - old.center) @ (shape * (mean - old.mean)) < 0
    # Once x has settled, its mean would only creep after it, so the mean jumps there.
    pace, lead = (jnp.sum(shape * (step.point - behind) ** 2) for behind in (old.center, mean))
    lagging = (pace < lead) & (old.theta < 1) & (old.caution == 0)
    mean = jnp.where(lagging, step.point, mean)
    guarded = memory.watch.idle == _SAFEGUARD_PATIENCE
    cause = state.restart
    for condition, name in [
        (overshot | lagging, Restart.MOMENTUM),
        (surprised, Restart.CURVATURE),
        (guarded, Restart.SAFEGUARD),
    ]:
        cause = jnp.where(condition, count(name), cause)
    restart = overshot | lagging | surprised | guarded
    theta = jnp.where(restart, 1, old.theta * (jnp.sqrt(old.theta**2 + 4) - old.theta) / 2)
    center = jnp.where(restart, mean, step.point)
    momentum = old.replace(center=center, mean=mean, theta=theta, caution=old.caution + guarded)
    state = state.replace(
        restart=cause, carry=memory.replace(momentum=momentum, dual_curvature=dual_curvature)
    )
    query = jnp.clip(mean + theta * (center - mean), *problem.simple.bounds(mean))
    climbs = rung != plan.rungs[-1]
    state, row_sizes = review.accept(problem, state, at, step, query, frugal=plan.frugal and climbs)
    if climbs:
        return state
    patience = 4 * _SAFEGUARD_PATIENCE + state.stats.steps // 4
    return verdicts.diagnose(problem, state, at, step, row_sizes, seen <= 0, patience, failures=30)


def _solve(
    problem: FlatProblem, sub: Subproblem, state: State, rung: Rung, enabled: Array
) -> tuple[Step, Array]:
    memory: Memory = state.carry
    if rung.step == "exact":
        return exact_step(sub, state.multipliers, enabled), memory.dual_curvature
    caution = jnp.minimum(memory.momentum.caution, 2)
    # A loose step misses the rows a little, and in the end that is all that keeps the solve going.
    rest = jnp.maximum(state.residuals.stationarity, state.residuals.complementarity)
    finishing = (rest <= 3 * problem.tol) & (state.residuals.feasibility > rest)
    accuracy = _INNER_ACCURACY * 0.03 ** jnp.maximum(caution, finishing).astype(rest.dtype)
    effort = Effort(accuracy, enabled * _INNER_BUDGET * (1 + 2 * caution), memory.dual_curvature)
    return sliding_step(sub, state.multipliers, effort)


def _first_smoothness(problem: FlatProblem, state: State, at: Evaluation) -> Array:
    """A guess whose step is about as long as x, or as the way to the furthest violated row."""
    memory: Memory = state.carry
    metric, excess = memory.momentum.metric, problem.excess(at.rows)
    distances = divide(excess**2, at.jacobian.row_squares(1 / metric))
    length = jnp.sqrt(jnp.maximum(at.point**2 @ metric, jnp.max(distances, initial=0)))
    pull = at.jacobian.rmatvec(divide(excess, memory.restoration.softness))
    force = jnp.sqrt(jnp.sum((pull + review.objective_weight(memory) * at.gradient) ** 2 / metric))
    return jnp.where(force > 0, force, 1) / jnp.where(length > 0, length, 1)


def _follow(state: State, seen: Array) -> Array:
    """Track the curvature of the Lagrangian. Under the safeguard, L only grows."""
    old, memory = state.smoothness, state.carry
    relaxed = jnp.where(seen < 0.1 * old, old / 2, jnp.maximum(0.9 * old, seen))
    # A smaller L also makes the subproblem harder.
    held = (memory.failures > 0) | ((memory.momentum.caution > 0) & (memory.watch.idle > 0))
    relaxed = jnp.where(held, old, relaxed)
    return jnp.maximum(jnp.where(seen > old, jnp.maximum(seen, 1.5 * old), relaxed), tiny(old))


def _back_away(state: State, secant: Secant, seen: Array) -> State:
    """Shorten the move to suit the curvature seen, within limits because it may not be uniform."""
    growth = jnp.where(secant.finite, jnp.clip(seen / state.smoothness, 2, 1e3), 4)
    return review.reject(state.replace(smoothness=growth * state.smoothness), secant, 1 / growth)


def _resume(state: State, at: Evaluation, restart: Array) -> State:
    """Drop the momentum at the current point."""
    old: Momentum = state.carry.momentum
    fresh = old.replace(center=at.point, mean=at.point, theta=jnp.ones_like(old.theta))
    return state.replace(carry=state.carry.replace(momentum=select(restart, fresh, old)))


def _refresh_metric(problem: FlatProblem, state: State, at: Evaluation) -> State:
    memory: Memory = state.carry
    old = memory.momentum
    weight = review.objective_weight(memory)
    metric, floor, calls = diagonal_metric(problem, at, weight, state.multipliers, old.metric)
    # With no curvature anywhere, only the metric's shape is new.
    kept = state.smoothness * jnp.exp(jnp.mean(jnp.log(old.metric / metric)))
    momentum = old.replace(metric=metric, refresh_at=2 * state.stats.steps + 10, caution=count(0))
    state = state.replace(
        smoothness=jnp.where(jnp.any(floor > 0), 1, kept),
        restart=count(Restart.METRIC),
        stats=state.stats.add(hessian_calls=1, gradient_calls=calls),
        carry=memory.replace(momentum=momentum, scales=memory.scales.replace(curvature=floor)),
    )
    return _resume(state, at, jnp.array(True))
