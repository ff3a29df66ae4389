"""One ACGD step in the dense metric.

The metric is the damped Hessian of the Lagrangian and is renewed at each accepted point, so each
step is also a restart.
"""

import jax.numpy as jnp
from jax import Array

from acgdjax._control import select, when
from acgdjax._flat.problem import Evaluation, FlatProblem, has_linear_rows
from acgdjax._linalg import add_diagonal
from acgdjax._numerics import by_precision, count, divide, epsilon
from acgdjax._solvers.restarted import review, verdicts
from acgdjax._solvers.restarted.curvature import dense_hessian, differencing_calls, updated_hessian
from acgdjax._solvers.restarted.damping import convexify, damping_metric, judge_trial
from acgdjax._solvers.restarted.memory import Memory, Model
from acgdjax._solvers.restarted.plan import Plan, Rung
from acgdjax._state import State
from acgdjax._status import Restart, Status
from acgdjax._steps.exact import exact_step
from acgdjax._steps.sliding import Effort, sliding_step
from acgdjax._steps.subproblem import Step, Subproblem
from acgdjax._steps.units import Units, equilibrate
from acgdjax._termination.residuals import Scales, assess
from acgdjax._termination.secant import Secant, compare

_PATIENCE = 16
_MOST_UPDATES = 4


def newton_step(problem: FlatProblem, state: State, plan: Plan, rung: Rung) -> State:
    """Call the oracle at the trial point, then step from it or shorten the last step."""
    memory: Memory = state.carry
    at = problem.evaluate(memory.query)
    secant = compare(problem, memory.anchor, at, memory.scales.extent)
    state = verdicts.conclude_from_secant(state, secant)
    state = state.replace(stats=state.stats.add(gradient_calls=1))

    shrink, damping = judge_trial(problem, memory, at, secant)
    model = memory.model.replace(damping=damping, fraction=shrink * memory.model.fraction)
    state = state.replace(carry=memory.replace(model=model))
    usable = (shrink == 1) & state.running
    refused = review.reject(state, secant, shrink)
    return when(usable, lambda: _take_step(problem, state, at, secant, plan, rung, usable), refused)


def _take_step(
    problem: FlatProblem,
    state: State,
    at: Evaluation,
    secant: Secant,
    plan: Plan,
    rung: Rung,
    enabled: Array,
) -> State:
    memory: Memory = state.carry
    x, weight = at.point, review.objective_weight(memory)
    extent = jnp.maximum(memory.scales.extent, jnp.abs(x))
    sizes = jnp.abs(x) + 1e-2 * extent
    guess = _first_multipliers(problem, state, at, plan)
    weights = state.multipliers + guess + _multiplier_margin(problem, state, at, sizes, plan)
    calls = differencing_calls(problem)

    def compute() -> Array:
        return dense_hessian(problem, x, weight, weights, sizes)

    if memory.model.hessian is None:
        hessian, renewed = compute(), jnp.array(True)
    else:
        renewed = _is_stale(memory, secant)
        updated = updated_hessian(memory.model.hessian, secant.move, secant.slope_change)
        hessian = when(enabled & renewed, compute, updated)
    curvature = jnp.abs(jnp.diag(hessian))
    units = equilibrate(at.jacobian.dense(), weight * at.gradient, curvature)
    flat_metric = damping_metric(problem, memory, at, curvature, units)
    shift, is_concave = convexify(hessian, memory.model.damping * flat_metric, flat_metric, plan)

    sub = review.pose_step(problem, memory, at, x, add_diagonal(hessian, shift))
    # Curvature that was only guessed must not loosen the residuals.
    scales = memory.scales.replace(extent=extent, curvature=jnp.all(guess == 0) * curvature)
    settled, barrier_gap = jnp.array(False), None
    if plan.large:
        settled, barrier_gap = _spare_work(problem, state, at, scales)
    step, dual_curvature = _solve(sub, state, rung, enabled & ~settled, units, barrier_gap)
    step = select(settled, Step(x, state.multipliers, settled, count(0)), step)
    move = step.point - x
    bend, length = move @ hessian @ move, move @ (flat_metric * move)
    bend += move @ (shift * move) - memory.model.damping * length
    # A dual method crawls on an ill-conditioned metric, and more damping is its only cure.
    damping = memory.model.damping * jnp.where(
        step.converged | (rung.step == "exact"), 1, 30
    ).astype(x.dtype)
    kept, age = hessian if plan.keeps_hessian else None, ~renewed * (memory.model.age + 1)
    memory = memory.replace(
        model=Model(damping, flat_metric, bend, length, jnp.ones_like(bend), kept, age),
        scales=scales,
        dual_curvature=dual_curvature,
    )
    state = state.replace(
        smoothness=1 + divide(memory.model.damping * length, jnp.abs(bend)),
        restart=count(Restart.METRIC),
        stats=state.stats.add(hessian_calls=renewed, gradient_calls=renewed * calls),
        carry=memory,
    )
    decrement = jnp.abs(bend) + memory.model.damping * length
    state, row_sizes = review.accept(problem, state, at, step, step.point, decrement)
    # Elsewhere the steps themselves expose downward curvature, with less risk from rounding.
    saddle = is_concave & renewed & (calls == 0) & (state.error <= problem.tol)
    state = state.conclude(saddle, Status.NONCONVEX)
    is_flat = jnp.abs(move @ hessian @ move) <= 1e3 * epsilon(x) * (curvature @ move**2)
    failures = 1 if rung.step == "exact" else 5
    return verdicts.diagnose(problem, state, at, step, row_sizes, is_flat, _PATIENCE, failures)


def _is_stale(memory: Memory, secant: Secant) -> Array:
    """Whether the kept Hessian is old, or predicted the last move too badly for an update."""
    model = memory.model
    expected = model.fraction**2 * model.bend
    close = (secant.bend > 0.3 * expected) & (secant.bend < 2 * expected) & secant.resolved
    return ~close | memory.fresh | (model.fraction < 1) | (model.age >= _MOST_UPDATES)


def _first_multipliers(problem: FlatProblem, state: State, at: Evaluation, plan: Plan) -> Array:
    """A share of the multipliers that would balance the gradient, for the first Hessian.

    Without the rows' curvature the first step is far too long, and its subproblem is the hardest.
    """
    if has_linear_rows(problem) or plan.large:
        return jnp.zeros_like(at.rows)
    squares = problem.num_rows * at.jacobian.row_squares(jnp.ones_like(at.value))
    guess = 0.3 * jnp.sqrt(divide(at.gradient @ at.gradient, squares))
    cold = (state.stats.steps == 0) & jnp.all(state.multipliers == 0)
    return jnp.where(cold & (problem.lower == -jnp.inf) & jnp.isfinite(guess), guess, 0)


def _multiplier_margin(
    problem: FlatProblem, state: State, at: Evaluation, sizes: Array, plan: Plan
) -> Array:
    """The paper's L covers multipliers in a ball around the best ones. Likewise, rows with no
    multiplier yet lend some curvature here, in an amount that vanishes with the error."""
    error = jnp.minimum(state.residuals.complementarity if plan.large else state.residuals.worst, 1)
    if has_linear_rows(problem):
        return jnp.zeros_like(at.rows)
    share = 0.03 * error * state.carry.scales.objective / max(problem.num_rows, 1)
    margin = divide(share, at.jacobian.row_sums(sizes) + jnp.abs(at.rows))
    return jnp.where(state.carry.restoration.active | (problem.lower > -jnp.inf), 0, margin)


def _spare_work(
    problem: FlatProblem, state: State, at: Evaluation, scales: Scales
) -> tuple[Array, Array | None]:
    """Whether the last step's multipliers already solve the problem, and if not, the duality
    gap at which to leave the next subproblem.

    Steps to the central path cost few factorizations, and keep each row's multiplier positive.
    A row with none would lend no curvature, and the next step would run far outside it.
    """
    memory: Memory = state.carry
    slope = at.gradient + at.jacobian.rmatvec(state.multipliers)
    judged = assess(problem, at, state.multipliers, slope, scales)
    error = judged.residuals.worst
    newton = (memory.model.fraction == 1) & (memory.model.damping <= 1e-6) & ~memory.fresh
    settled = newton & (error <= problem.tol) & ~memory.restoration.active
    if has_linear_rows(problem):
        return settled, None
    gap = jnp.minimum(judged.residuals.complementarity, 1)
    # Once the gap is small enough it is held, so that Newton's method can settle the rest.
    held = jnp.minimum(gap, 0.2 * problem.tol) * (memory.watch.idle == 0)
    gap = jnp.maximum(0.2 * gap, held)
    exact = memory.restoration.active | (gap < by_precision(gap, 1e-10, 1e-6))
    return settled, ~exact * gap * judged.scales.objective


def _solve(
    sub: Subproblem, state: State, rung: Rung, enabled: Array, units: Units, gap: Array | None
) -> tuple[Step, Array]:
    curvature = state.carry.dual_curvature
    if rung.step == "exact":
        return exact_step(sub, state.multipliers, enabled, units, gap), curvature
    effort = Effort(jnp.full_like(curvature, 1e-5), enabled * count(5000), curvature)
    return sliding_step(sub, state.multipliers, effort)
