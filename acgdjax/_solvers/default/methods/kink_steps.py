"""What kinks add to a step of the interior-point method, before its Newton system and after it."""

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select, when
from acgdjax._core.numerics import COMPLIANCE_POWER, divide, epsilon, largest
from acgdjax._flat.flat_problem import (
    FlatProblem,
)
from acgdjax._kinks.planes import Planes
from acgdjax._solvers.default.methods.interior_state import InteriorState, NewtonStep
from acgdjax._solvers.default.methods.method import Report
from acgdjax._solvers.default.methods.smoothing import KinkState
from acgdjax._solvers.default.metrics import hessians
from acgdjax._steps.central_path import CROSSOVER_ERROR, Model, Path
from acgdjax._steps.kink_term import KinkTerm
from acgdjax._steps.merit import Merit
from acgdjax._termination.kinks import is_convex_nearby
from acgdjax._termination.secant import is_above_chord, with_objective

# A kink at x = 0 has no scale but the last step's, of which this share is kept.
_REACH_MEMORY = 0.7
# The barrier's weight is kept above this share of the work that a move does across a kink's width.
_BARRIER_PER_WIDTH = 0.1
# The widths and the barrier may take up this share of the gap that the tolerance allows.
_OWN_SHARE = 0.5
# A point is near the central path if Newton's decrement is at most this many gaps.
_CENTRED = 3


def with_kinks(problem: FlatProblem, model: Model, kinks: KinkState, planes: Planes) -> Model:
    """The model with the kinks' term, and with a barrier that follows their widths."""
    qp, scaling, n, eps = model.qp, model.scaling, problem.num_variables, epsilon(model.error)
    inverse_curvature = 1 / (scaling.metric + jnp.abs(qp.curvatures))[:n]
    shape = problem.structure.system if problem.structure else None
    term = KinkTerm(planes, inverse_curvature, [1, -1][: qp.cost.size // n], shape)
    term.use(kinks.active, eps**COMPLIANCE_POWER, ~model.crosses, kinks.widths)
    barrier = _BARRIER_PER_WIDTH * kinks.smoothing * scaling.work
    return model._replace(
        qp=qp.replace(kinks=term),
        # Stationarity waits for the kinks' duals. It shows rounding only beside very stiff kinks.
        lag=jnp.maximum(model.lag, kinks.smoothing > eps**0.5),
        damping=jnp.where(model.crosses, 0, model.damping),
        least_gap=barrier * jnp.sum(qp.pairs, dtype=barrier.dtype),
    )


def finish_with_kinks(
    problem: FlatProblem,
    before: InteriorState,
    planes: Planes,
    step: NewtonStep,
    report: Report,
    is_idle: Array,
) -> tuple[InteriorState, Report]:
    """Search along an interior step, move the duals, the widths and the faces, and cross over."""
    path, tol, kinks, direction = before.path, problem.tol, before.kinks, step.direction
    assert kinks is not None
    # The root of a product has slopes of any size, so one from another point would loosen the test.
    for family, size in zip(planes.families, kinks.sizes, strict=True):
        if family.may_be_indefinite:
            touches = jnp.abs(family.drop(family.slope)) <= CROSSOVER_ERROR * (family.value + size)
            is_sound = path.is_interior | path.is_start | jnp.all(touches)
            report = report._replace(accepted=report.accepted & is_sound)
    merit = step.merit(problem, path)
    searched = step.state.path, jnp.ones_like(tol), jnp.array(False)  # by the filter
    after, share, is_concave = (
        searched if problem.is_local else _search(problem, planes, kinks, merit, step)
    )
    descends = path.descends_to(after, direction)
    # A minimiser of f may stop wherever it is feasible, however far from the rows' centre.
    is_pulled = jnp.isfinite(direction.decrement) & jnp.any(report.at.gradient != 0)
    judged = report.judged.with_gap(jnp.where(is_pulled & ~path.is_start, direction.decrement, 0))

    feasibility, pairs = judged.residuals.feasibility, path.trial.slacks * path.trial.duals
    error = jnp.maximum(judged.residuals.complementarity, feasibility)
    gap = planes.smoothing_gap + jnp.sum(pairs * step.model.qp.inequalities)
    # Widths that are narrower than the tolerance needs would only cost the Newton system digits.
    own_error = jnp.clip(divide(gap, _OWN_SHARE * judged.scales.objective), feasibility, error)
    is_narrow = descends & kinks.is_narrow_enough(planes, own_error, tol, is_idle)
    # The widths do not wait for feasibility, since wide kinks may leave no feasible point.
    shrinks = descends & ~is_narrow & (direction.decrement <= _CENTRED * gap)

    moved, is_settled = _move_duals(problem, kinks, planes, step, descends, report.accepted)
    # The faces that show a point to be optimal are the ones for its derivative.
    has_passed = ~path.is_interior & kinks.has_landed & (judged.residuals.worst <= tol)
    moved = select(has_passed, kinks, moved)
    lengths = jnp.max(step.model.scaling.variables.reshape(-1, problem.num_variables), axis=0)
    progress = jnp.where(shrinks, share * direction.length, 0)
    narrowed = moved.narrowed(planes, lengths, progress, feasibility <= tol)
    is_final = is_narrow & (error <= tol)
    is_measured = path.is_start | (path.is_interior & ~is_final)
    moved = select(is_measured, narrowed, moved.replace(shrinkage=jnp.ones_like(tol)))

    crosses = is_final | (is_settled & (error < kinks.threshold))
    crosses &= kinks.threshold > 0
    damping = jnp.where(descends & (share == 1), hessians.DAMPING_FALL, 1) * before.damping
    stepped = _remember_sizes(before, step, after).replace(
        path=select(crosses, after.leave_interior(step.model.qp, error / 2), after),
        kinks=select(crosses, moved.leaving_interior(error, tol, is_narrow), moved),
        damping=step.state.damping if problem.is_local else damping,
    )
    overflowed = select(path.is_interior, kinks.after_overflow(), kinks)
    refused = before.replace(path=path.retreat(0.5, step.lifting, tol), kinks=overflowed)
    persists = report.accepted | ((report.judged.residuals.worst < 1) & (kinks.attempts > 0))

    concavity = divide(planes.concave_forces, planes.concave_forces + planes.capacity)
    return select(persists, stepped, refused), report._replace(
        judged=judged,
        duals=jnp.where(is_convex_nearby(largest(concavity)), report.duals, 0),
        conclusive=jnp.where(path.is_interior, kinks.threshold == 0, kinks.has_landed),
        concave=report.finite & is_concave,
        narrows=moved.has_narrowed,
        below=lambda: (planes.lowered(), judged.scales.curvature),
    )


def _search(
    problem: FlatProblem, planes: Planes, kinks: KinkState, merit: Merit, step: NewtonStep
) -> tuple[Path, Array, Array]:
    """The path after the line search, the share of the step, and whether a function is concave."""
    after, sizes = step.state.path, jnp.abs(step.at.point)
    own_terms = (jnp.abs(step.at.gradient) + planes.own_capacity) @ sizes
    terms = with_objective(own_terms, step.at.jacobian.row_sums(sizes))
    smoothed = planes.kinks.smoothed(kinks.widths)
    share, sags = merit.backtrack(smoothed, after, terms, after.is_interior)
    # Smoothing its parts may make a convex function sag, so the true one decides.
    taken = merit.anchor.shorten(share)
    is_concave = when(sags, lambda: is_above_chord(problem, taken, terms), sags)
    shorter = after.retreat(share, step.lifting, problem.tol)
    return select(share < 1, shorter, after), share, is_concave


def _move_duals(
    problem: FlatProblem,
    kinks: KinkState,
    planes: Planes,
    step: NewtonStep,
    descends: Array,
    has_improved: Array,
) -> tuple[KinkState, Array]:
    """Also return whether an interior step confirms the faces."""
    term, changes = step.model.qp.kinks, step.direction.slope_changes
    assert term is not None
    inside, is_settled = kinks.after_interior_step(planes, changes)
    after = step.state.path

    def on_face() -> KinkState:
        weights = problem.weights(after.multipliers(problem.num_rows))
        pushes = term.pushes(step.direction.move.y)
        return kinks.after_face_step(planes, weights, pushes, changes, has_improved)

    otherwise = when(~after.is_interior, on_face, kinks)
    return select(descends, inside, otherwise), descends & is_settled


def _remember_sizes(before: InteriorState, step: NewtonStep, after: Path) -> InteriorState:
    """An active-set step may go astray, so it leaves the sizes as they were."""
    path, lengths = before.path, step.model.scaling.variables
    y = jnp.where(after.is_interior, after.trial.y, path.trial.y)
    kept = jnp.where(path.is_start, lengths, _REACH_MEMORY * lengths) - jnp.abs(y)
    stepped = step.state.replace(last_move=jnp.maximum(jnp.abs(y - path.trial.y), kept))
    return select(path.is_start | path.is_interior, stepped, before)
