"""The step's subproblem in a limited-memory BFGS metric B.

With no bounds or kinks, only the rows' multipliers are unknown, and the dual is small.
Otherwise the answer is that of a step in B's diagonal, under a force from B's low-rank part. That
force comes from Newton's method, as in Becker, Fadili and Ochs: each round minimises on one face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import select, when
from acgdjax._core.numerics import count, epsilon
from acgdjax._linalg.krylov import Operator
from acgdjax._steps.bfgs import Pairs
from acgdjax._steps.sliding import Effort, RowDual, slide_on_rows, sliding_step
from acgdjax._steps.subproblem import Step, Subproblem

# Ascent among held rows touches no long vector, so it can be this much tighter and longer.
_HELD_ACCURACY, _HELD_BUDGET = 1e-2, 4
# A face is good enough when the domain moves its minimiser by this share of the step, in B's norm.
_DEFLECTION = 0.3
_MOST_ROUNDS = 6


class Descent(NamedTuple):
    """A step, and what the model says of its move d.

    Attributes:
        step: The step.
        decrease: A lower bound on the fall of u plus the Lagrangian's tangent.
        curvature: `d @ B @ d`, which equals `decrease` if the subproblem is solved exactly.
        dual_curvature: Sliding's estimate, for the next step.
    """

    step: Step
    decrease: Array
    curvature: Array
    dual_curvature: Array

    @property
    def length(self) -> Array:
        """The share of the step, up to 1, at which the model is lowest."""
        return jnp.where(self.curvature > self.decrease, self.decrease / self.curvature, 1)

    @property
    def gain(self) -> Array:
        """The model's fall there."""
        length = jnp.maximum(self.length, 0)
        return length * (self.decrease - length * self.curvature / 2)

    @property
    def is_sound(self) -> Array:
        """Whether the step is finite, and descends."""
        return jnp.isfinite(self.gain + jnp.sum(self.step.multipliers)) & (self.decrease >= 0)


class _Round(NamedTuple):
    last: Descent
    best: Descent
    force: Array
    coordinates: Array
    wanted: Array
    is_done: Array
    rounds: Array
    matvecs: Array


def quasi_newton_step(
    sub: Subproblem, pairs: Pairs, multipliers: Array, effort: Effort, holds_rows: bool
) -> Descent:
    """Solve `sub`, whose metric is the diagonal that B starts from, and which has no `l2`.

    With `holds_rows` the Jacobian is taken as an array, and otherwise only multiplied by.
    """
    if not sub.simple.is_smooth:
        return _step_by_faces(sub, pairs, multipliers, effort, holds_rows)
    force, inverse = sub.gradient + sub.jacobian.rmatvec(multipliers), pairs.inverse(sub.metric)
    still = jnp.zeros_like(force)
    move, step, dual_curvature = _minimise(
        sub, inverse, still, force, multipliers, effort, holds_rows
    )
    pull = sub.jacobian.rmatvec(step.multipliers)
    decrease = -(sub.gradient + pull) @ move
    return Descent(step.replace(pull=pull), decrease, decrease, dual_curvature)


def _minimise(
    sub: Subproblem,
    inverse: Operator,
    base: Array,
    force: Array,
    multipliers: Array,
    effort: Effort,
    holds_rows: bool,
) -> tuple[Array, Step, Array]:
    """From the move `base`, where `force` is unbalanced, find the best that meets the rows."""
    jacobian, yielded = sub.jacobian, inverse(force)
    if multipliers.size == 0:
        move = base - yielded
        return (
            move,
            Step(sub.center + move, multipliers, jnp.array(True), count(0)),
            effort.curvature,
        )
    if holds_rows:
        rows = jacobian.dense()
        responses = inverse(rows)
        coupling = jnp.tensordot(responses, rows, (1, 1))
        respond, couple = (lambda change: change @ responses), (lambda change: change @ coupling)
        diagonal = jnp.maximum(jnp.diag(coupling), 0)
        effort = effort.replace(
            accuracy=_HELD_ACCURACY * effort.accuracy, budget=_HELD_BUDGET * effort.budget
        )
    else:
        respond, couple = (
            lambda change: inverse(jacobian.rmatvec(change)),
            lambda change: jacobian.matvec(inverse(jacobian.rmatvec(change))),
        )
        diagonal = jacobian.row_squares(1 / sub.metric)
    rates, work = jacobian.matvec(yielded), force @ yielded
    # The sum cancels where the rows balance the force, so it is known only to its rounding.
    least = epsilon(work) * work + sub.metric @ base**2

    def energy(change: Array, coupled: Array) -> Array:
        return least + jnp.maximum(work + change @ (2 * rates + coupled), 0)

    dual = RowDual(jacobian.matvec(base) - rates, couple, diagonal, energy)
    found, converged, iterations, dual_curvature = slide_on_rows(sub, dual, multipliers, effort)
    move = base - yielded - respond(found - multipliers)
    matvecs = count(multipliers.size) if holds_rows else 2 * iterations + 1
    return move, Step(sub.center + move, found, converged, matvecs), dual_curvature


def _step_by_faces(
    sub: Subproblem, pairs: Pairs, multipliers: Array, effort: Effort, holds_rows: bool
) -> Descent:
    """The first round is the diagonal's own step. It descends, so the best round does."""
    diagonal, metric = sub.metric, pairs.compact(sub.metric)

    def on_face(now: _Round) -> tuple[Array, Array, Array]:
        step = now.last.step
        assert step.pull is not None
        target = sub.center - (sub.gradient + step.pull - now.force) / diagonal
        _, tangent = jax.linearize(lambda point: sub.simple.prox(point, 1 / diagonal), target)
        inverse = metric.inverse_on_face(lambda force: tangent(force / diagonal))
        force = now.force - now.wanted @ metric.basis
        base = step.point - sub.center
        move, step, _ = _minimise(sub, inverse, base, force, step.multipliers, effort, holds_rows)
        return move, step.multipliers, step.matvecs

    def take_round(now: _Round) -> _Round:
        is_first = now.rounds == 0
        unmoved = jnp.zeros_like(diagonal), now.last.step.multipliers, count(0)
        aim, guess, matvecs = when(~is_first, lambda: on_face(now), unmoved)
        aimed = metric.basis @ aim
        coordinates = metric.inverse @ aimed
        force = coordinates @ metric.basis
        step, dual_curvature = sliding_step(
            sub.replace(gradient=sub.gradient - force),
            guess,
            effort.replace(curvature=now.last.dual_curvature),
        )
        step = step if step.pull is not None else step.replace(pull=jnp.zeros_like(force))
        move = step.point - sub.center
        reached, length = metric.basis @ move, diagonal @ move**2
        wanted = metric.inverse @ reached
        last = Descent(
            step, length - coordinates @ reached, length - wanted @ reached, dual_curvature
        )
        deflection = diagonal @ (move - aim) ** 2 - (wanted - coordinates) @ (reached - aimed)
        is_close = ~is_first & (deflection <= _DEFLECTION**2 * last.curvature) & (last.decrease > 0)
        is_better = is_first | is_close | (last.gain > now.best.gain)
        is_done = is_close | (pairs.added == 0) | ~step.converged | ~(last.curvature > 0)
        best = select(is_better, last, now.best)
        matvecs += now.matvecs + step.matvecs
        return _Round(last, best, force, coordinates, wanted, is_done, now.rounds + 1, matvecs)

    zeros, no, zero = jnp.zeros_like(diagonal), jnp.array(False), jnp.zeros_like(effort.curvature)
    blank = Descent(
        Step(sub.center, multipliers, no, count(0), zeros), zero, zero, effort.curvature
    )
    none = jnp.zeros_like(metric.middle[0])
    first = _Round(blank, blank, zeros, none, none, effort.budget == 0, count(0), count(0))
    end = lax.while_loop(lambda now: ~now.is_done & (now.rounds < _MOST_ROUNDS), take_round, first)
    return end.best._replace(step=end.best.step.replace(matvecs=end.matvecs))
