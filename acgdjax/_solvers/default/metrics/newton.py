"""The Lagrangian's Hessian as a dense metric, which makes the step a proximal Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import count, epsilon
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import FlatProblem, is_quadratic
from acgdjax._flat.proximal import SimplePart
from acgdjax._flat.sets import BoxSet
from acgdjax._linalg.dense import add_diagonal
from acgdjax._solvers.default.metrics import hessians
from acgdjax._solvers.default.metrics.hessians import Hessian, Renewal
from acgdjax._solvers.default.metrics.metric import Proposal, Trial
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.quasi_newton import Descent
from acgdjax._steps.scaling import influence_of, measure
from acgdjax._steps.sliding import Effort, sliding_step
from acgdjax._termination.residuals import Scales

# Sliding is cheap beside a Hessian, so the step is solved almost exactly.
_ACCURACY, _BUDGET = 1e-5, 5000
# Dual ascent crawls in an ill-conditioned metric. If it fails, the damping rises by this factor,
# which is more than a whole step lowers it by.
_UNSOLVED_DAMPING = 300


class NewtonMemory(Record):
    """The fields are as in `InteriorState`. `curvature` is the last step's without the damping."""

    damping: Array
    hessian: Hessian | None
    correction: Array
    curvature: Array


class Newton(NamedTuple):
    """The Hessian is computed as often as `renewal` says."""

    renewal: Renewal

    @property
    def forms_hessian(self) -> bool:
        return True

    def start(self, problem: FlatProblem, x: Array, old: NewtonMemory | None) -> NewtonMemory:
        hessian = Hessian.stale(problem, self.renewal, x, old.hessian if old else None)
        correction = old.correction if old else jnp.zeros((x.size, x.size), x.dtype)
        zero = jnp.zeros_like(problem.tol)
        return NewtonMemory(zero + hessians.FIRST_DAMPING, hessian, correction, zero)

    def propose(
        self, problem: FlatProblem, memory: NewtonMemory, trial: Trial, scales: Scales
    ) -> tuple[NewtonMemory, Proposal]:
        at, accepted, anchor, search, *_ = trial
        x, is_start, weights = at.point, ~search.is_on, problem.weights(anchor.weights[1:])
        hessian, work = hessians.at_point(
            problem, memory.hessian, at, weights, anchor, scales, accepted
        )
        matrix = hessians.convex_part(problem, hessian.matrix)
        curvature, modelled = jnp.abs(jnp.diag(matrix)), search.fraction**2 * memory.curvature
        known = jnp.where(is_start, 0, memory.correction)
        correction = hessians.correct(known, anchor, at, search, modelled, accepted)
        matrix += correction

        # The box around the domain is enough to measure the problem by.
        box = SimplePart([BoxSet(x.size, *problem.simple.bounds(x))])
        qp = Lifting(box, x).program(trial.sub.replace(simple=box, metric=matrix), x)
        influence, reach = influence_of(qp.cost, curvature), jnp.abs(x) + jnp.abs(anchor.move)
        scaling = measure(qp, influence, reach, is_start, is_quadratic(problem))
        damping = jnp.where(trial.was_solved, 1, _UNSOLVED_DAMPING) * memory.damping
        damping = hessians.lower_damping(damping, search) / search.fraction
        damping = jnp.clip(damping, epsilon(x) ** 0.5, 1 / epsilon(x) ** 0.5)
        metric = add_diagonal(matrix, damping * scaling.metric + trial.ridge)

        accuracy = jnp.full_like(damping, _ACCURACY)
        effort = Effort(accuracy, accepted * count(_BUDGET), trial.dual_curvature)
        step, dual_curvature = sliding_step(trial.sub.replace(metric=metric), weights[1:], effort)
        move = step.point - x
        decrement, along = move @ metric @ move, jnp.nan_to_num(move @ matrix @ move)
        stepped = NewtonMemory(damping, memory.hessian and hessian, correction, along)
        descent, work = (
            Descent(step, decrement, decrement, dual_curvature),
            work | {"newton_steps": 1},
        )
        proposal = Proposal(descent, curvature, 1 + damping, work, jnp.array(False))
        return select(accepted, stepped, memory.replace(correction=correction)), proposal
