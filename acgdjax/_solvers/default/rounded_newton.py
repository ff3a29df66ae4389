"""The primal-dual Newton method for functions with kinks.

Each kink is rounded off, and keeps a dual variable that is eliminated from the Newton system, so
that the system is no larger than a smooth problem's. Widths shrink together with the barrier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select, when
from acgdjax._core.numerics import count, divide, epsilon, largest, tiny
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._kinks.expansion import Local, expand
from acgdjax._kinks.families import Kinks
from acgdjax._kinks.planes import Planes
from acgdjax._solvers.default import hessians
from acgdjax._solvers.default.merit import Merit
from acgdjax._solvers.default.method import Report, Situation
from acgdjax._solvers.default.newton import JAMMED_STEPS, MEMORY, PUSH, SHORT_STEP
from acgdjax._solvers.default.rounded_search import backtrack
from acgdjax._steps.central_path import Model, Path
from acgdjax._steps.exact import PRODUCTS_PER_ITERATION
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.quadratic_program import QuadraticProgram
from acgdjax._steps.scaling import Scaling, influence_of, measure
from acgdjax._termination.kinks import assess_by_planes, is_beyond_doubt
from acgdjax._termination.residuals import ROUNDING, Scales
from acgdjax._termination.secant import Anchor, with_objective

# Residuals may stand still for this many steps while wide kinks sharpen, or are crossed one by one.
_PATIENCE = 36
# A whole step shrinks the widths to this share, if Newton's decrement was at most this many gaps.
_SHRINK, _CENTRED = 0.15, 3
# A step is not idle if it shrinks them below this share.
_SHARPENING = 0.5
# The rows' duality gap stays above this share of the work that a move does across the widths.
_GAP_PER_WIDTH = 0.3
# A dual variable goes this share of the way to its target, which may be on the edge of its set.
_FRACTION_TO_BOUNDARY = 0.98
# Each step keeps this share of the last one's scale, since a kink at x = 0 has no other.
_REACH_MEMORY = 0.7
# Where a rounded function is not finite, the step is halved and the widths are cut to this share.
_NARROWING = 0.1


class RoundedNewtonState(Record):
    """The method's own state. Lists have one entry for each family of kinks.

    Attributes:
        path: The trial point.
        duals: The kinks' dual variables.
        sizes: How far a typical move of x takes each argument across its kink.
        widths: Of the rounding.
        bluntness: The widths over the sizes.
        damping: As in `NewtonState`.
        influence: As in `NewtonState`.
        reach: The length of a typical move, for each lifted variable.
        short_steps: As in `NewtonState`.
        has_duals: Whether a step has set `duals`.
    """

    path: Path
    duals: list[Array]
    sizes: list[Array]
    widths: list[Array]
    bluntness: Array
    damping: Array
    influence: Array
    reach: Array
    short_steps: Array
    has_duals: Array


class RoundedNewton(NamedTuple):
    """For polyhedral domains and regularizers. It takes no active-set step, and no warm start."""

    def patience(self, steps: Array) -> int:
        return _PATIENCE

    def smooth_curvature(self, state: RoundedNewtonState, scales: Scales) -> Array:
        """The diagonal of the Hessian of all but the kinks."""
        return scales.curvature

    def start(
        self,
        problem: FlatProblem,
        x: Array,
        multipliers: Array,
        old: RoundedNewtonState | None = None,
    ) -> RoundedNewtonState:
        kinks, zero = Kinks(problem), jnp.zeros_like(problem.tol)
        path = Path.start(Lifting(problem.simple, x), x, jnp.zeros_like(multipliers))
        zeros = jnp.zeros_like(path.trial.y)
        return RoundedNewtonState(
            path=path.replace(threshold=zero),
            duals=kinks.filled(0, per_kink=False),
            sizes=kinks.filled(0),
            widths=kinks.filled(tiny(x)),  # the first step measures the true functions
            bluntness=zero + 1,
            damping=zero + hessians.FIRST_DAMPING,
            influence=influence_of(zeros, zeros),
            reach=zeros,
            short_steps=count(0),
            has_duals=jnp.array(False),
        )

    def step(
        self, problem: FlatProblem, state: RoundedNewtonState, situation: Situation
    ) -> tuple[RoundedNewtonState, Report]:
        goal, path, tol = situation.goal, state.path, problem.tol
        kinks, lifting = Kinks(problem), Lifting(problem.simple, situation.scales.extent)
        x, multipliers = lifting.recover(path.trial.y), path.multipliers(problem.num_rows)
        at, relaxed, families = expand(kinks, x, state.widths, state.sizes)
        duals = select(state.has_duals, state.duals, [each.slope for each in families])
        weights, scales = with_objective(goal.weight, multipliers), situation.scales.visit(x)
        planes = Planes(kinks, x, families, duals, weights)
        hessian, work = hessians.at_point(planes.problem, None, at, weights, None, scales, True)
        smooth = hessians.convex_part(problem, hessian.matrix)
        scales = scales.replace(curvature=jnp.abs(jnp.diag(smooth)))
        true, judged = assess_by_planes(problem, at, planes, multipliers, scales)
        residuals = judged.residuals
        finite = jnp.isfinite(at.value + jnp.sum(at.rows) + jnp.sum(judged.slope))

        def program(matrix: Array) -> QuadraticProgram:
            return lifting.program(goal.subproblem(problem, relaxed, x, matrix), path.trial.y)

        scaling, influence = _measure(program(smooth), state, families, planes)
        scaling = goal.rescale(problem, relaxed, scaling)
        model = Model(
            program(smooth + jnp.where(path.is_start, 0, planes.hessian())),
            scaling,
            error=jnp.where(goal.is_restoration | path.is_start, jnp.inf, residuals.worst),
            lag=residuals.feasibility / residuals.stationarity,
            damping=state.damping,
            least_gap=_GAP_PER_WIDTH * state.bluntness * scaling.work,
            push=PUSH,
        )
        after, direction = path.advance(model, lifting, tol)
        weights = with_objective(goal.weight, after.multipliers(problem.num_rows))
        anchor = Anchor.of(at, lifting.recover(after.trial.y), weights)
        merit = Merit.along(anchor, model, path, after, direction)
        own_terms = (jnp.abs(at.gradient) + planes.own_capacity) @ jnp.abs(x)
        terms = with_objective(own_terms, at.jacobian.row_sums(jnp.abs(x)))
        share, concave = backtrack(problem, kinks.rounded(state.widths), merit, after, terms, goal)
        after = select(share < 1, after.retreat(share, lifting, tol), after)

        descends = path.descends_to(after, direction)
        # A minimiser of f may stop wherever it is feasible, however far from the rows' centre.
        is_pulled = descends & jnp.any(true.gradient != 0)
        judged = judged.with_gap(jnp.where(is_pulled, direction.decrement, 0))
        residuals = judged.residuals
        gap = planes.rounding_gap + jnp.sum(
            path.trial.slacks * path.trial.duals * model.qp.inequalities
        )
        is_sharp = descends & (jnp.maximum(residuals.complementarity, residuals.feasibility) <= tol)
        shrinks = descends & (direction.decrement <= _CENTRED * gap) & ~is_sharp
        factor = jnp.where(shrinks, jnp.maximum(1 - share * direction.length, _SHRINK), 1)
        bluntness = jnp.maximum(factor * state.bluntness, epsilon(x))
        sizes, widths = select(
            is_sharp, (state.sizes, state.widths), _widths(families, x, scaling, bluntness)
        )
        whole_step = jnp.where(descends, lifting.recover(direction.move.y), 0)
        reach = jnp.where(path.is_start, 1, _REACH_MEMORY) * scaling.variables
        is_short = descends & (direction.length < SHORT_STEP)
        stepped = RoundedNewtonState(
            path=after,
            duals=[_next_dual(f, p, whole_step) for f, p in zip(families, duals, strict=True)],
            sizes=sizes,
            widths=widths,
            bluntness=bluntness,
            damping=jnp.where(descends & (share == 1), hessians.RELIEF, 1) * state.damping,
            influence=influence,
            reach=jnp.maximum(reach, jnp.abs(after.trial.y - path.trial.y)),
            short_steps=jnp.where(is_short, state.short_steps + 1, 0),
            has_duals=~path.is_start,
        )
        refused = state.replace(
            path=path.retreat(0.5, lifting, tol),
            widths=[jnp.maximum(_NARROWING * each, tiny(x)) for each in state.widths],
            bluntness=_NARROWING * state.bluntness,
        )
        is_proof = is_beyond_doubt(largest(divide(planes.doubt, planes.doubt + planes.capacity)))
        report = Report(
            at=true,
            judged=judged,
            duals=jnp.where(is_proof, multipliers, 0),
            accepted=finite,
            conclusive=~path.is_start,
            finite=finite,
            concave=finite & concave,
            work={**work, "matvecs": PRODUCTS_PER_ITERATION, "newton_steps": 1},
            smoothness=1 + stepped.damping,
            struggles=stepped.short_steps >= JAMMED_STEPS,
            sharpens=bluntness < _SHARPENING * state.bluntness,
            below=lambda: (planes.lowered(), scales.curvature),
        )
        return select(finite, stepped, refused), report


def _measure(
    qp: QuadraticProgram, state: RoundedNewtonState, families: list[Local], planes: Planes
) -> tuple[Scaling, Array]:
    """The scaling, and its `influence`. Kinks count by the force that they could exert."""
    path, copies = state.path, qp.cost.size // planes.capacity.size
    forces = jnp.abs(qp.cost) + jnp.tile(planes.capacity, copies)
    influence = jnp.maximum(influence_of(forces, qp.curvatures), MEMORY * state.influence)
    qp = qp.replace(cost=jnp.abs(qp.cost) + jnp.tile(planes.own_capacity, copies))
    reach = jnp.maximum(jnp.abs(path.trial.y), state.reach)

    def scaling(reach: Array) -> Scaling:
        return measure(qp, influence, reach, path.is_start, is_quadratic=False)

    # At the start the point may say nothing, so a move also goes as far as a typical kink.
    to_kinks = when(path.is_start, lambda: _to_kinks(families, scaling(reach).variables), reach)
    return scaling(jnp.maximum(reach, to_kinks)), influence


def _to_kinks(families: list[Local], lengths: Array) -> Array:
    """The multiple of `lengths` that reaches the kinks, in the geometric mean."""
    own = lengths[: families[0].rates.shape[1]]
    distances = jnp.concatenate([divide(f.atom.size(f.argument), f.sizes(own)) for f in families])
    counted = (distances > 0) & (distances < tiny(distances) ** -0.5)  # the others are masks
    logs = jnp.sum(jnp.log(distances), where=counted)
    return lengths * jnp.exp(divide(logs, jnp.sum(counted, dtype=logs.dtype), -jnp.inf))


def _widths(
    families: list[Local], x: Array, scaling: Scaling, bluntness: Array
) -> tuple[list[Array], list[Array]]:
    """Each kink's size, and its width, which is never less than its argument's rounding error."""
    lengths = jnp.max(scaling.variables.reshape(-1, x.size), axis=0)
    sizes = [each.sizes(lengths) + each.inherited for each in families]
    floors = [ROUNDING * epsilon(x) * (each.rates @ jnp.abs(x)) + tiny(x) for each in families]
    return sizes, [jnp.maximum(bluntness * a, b) for a, b in zip(sizes, floors, strict=True)]


def _next_dual(family: Local, dual: Array, step: Array) -> Array:
    """It follows the whole Newton step, however little of that x takes."""
    target = family.atom.contain(family.dual_after(dual, step))
    return dual + _FRACTION_TO_BOUNDARY * (target - dual)
