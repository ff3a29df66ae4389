"""Withdraw the claims that the search refutes. docs/termination.md describes the audit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit.claim import TOLERANCES, Claim, Evidence
from acgdjax._audit.corners import may_have_corners
from acgdjax._audit.local import lower_nearby
from acgdjax._audit.search import Findings, is_misreported, search
from acgdjax._core.control import select, when
from acgdjax._core.numerics import count, divide
from acgdjax._derivatives.matrix_face import MatrixFace
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._results.state import State
from acgdjax._results.status import Restart, Status

# A lower point is new if it is this far from where the round began, beside the way to it.
_ANOTHER_POINT = 0.1


class Audit(NamedTuple):
    """The state without the claims that failed, and whether to solve again from its point."""

    state: State
    resumes: Array

    @classmethod
    def passed(cls, state: State) -> "Audit":
        """Nothing was refuted."""
        return cls(state, jnp.array(False))


class _Ruling(NamedTuple):
    """Whether a verdict falls, whether the state moves to the point `trial`, and resumes."""

    is_refuted: Array
    moves: Array
    trial: Array
    resumes: Array


def audit(problem: FlatProblem, state: State, evidence: Evidence, start: Array) -> Audit:
    """Test the verdict and the lower bound of a solve that began at `start`.

    A refuted verdict becomes `STALLED`, unless the solve resumes from the point that refuted it.
    """
    infeasible = Status.LOCALLY_INFEASIBLE if problem.is_local else Status.INFEASIBLE
    has_verdict = jnp.isin(state.status, count([Status.SOLVED, infeasible]))
    has_claim = (has_verdict | (state.lower_bound > -jnp.inf)) & (state.value < jnp.inf)
    bare, examine = state.replace(carry=None), _examine_matrices if problem.matrices else _examine
    after, resumes = when(
        has_claim, lambda: examine(problem, bare, evidence, start), Audit.passed(bare)
    )
    return Audit(after.replace(carry=state.carry), resumes)


def _examine(problem: FlatProblem, state: State, evidence: Evidence, start: Array) -> Audit:
    return (_audit_locally if problem.is_local else _audit)(Claim(problem, state, evidence), start)


def _examine_matrices(
    problem: FlatProblem, state: State, evidence: Evidence, start: Array
) -> Audit:
    """With ordinary rows in their place."""
    posed, is_solved = evidence.posed, state.status == Status.SOLVED
    near = state.point, state.multipliers, evidence.scales.curvature
    face = MatrixFace(posed or problem, *near, is_solved)
    evidence = evidence._replace(posed=posed and face.held(posed))
    held = state.replace(multipliers=face.multipliers(state.multipliers))
    after, resumes = _examine(face.held(problem), held, evidence, start)
    is_kept = is_solved | (after.status == state.status)
    return Audit(after.replace(multipliers=jnp.where(is_kept, state.multipliers, 0)), resumes)


def _audit(claim: Claim, start: Array) -> Audit:
    found, state = search(claim, start), claim.state
    ruling = select(claim.is_infeasible, _on_infeasible(found), _on_solved(claim, found))
    value = found.trials.part(found.values.value, "here")[0, 0]
    state = state.replace(
        value=jnp.where(jnp.isfinite(value), value, state.value),
        lower_bound=_lower_bound(claim, found),
        stats=state.stats.add(gradient_calls=found.gradient_calls, restarts=ruling.resumes),
    )
    refuted = _withdrawn(claim, state, jnp.max(found.falls), ruling.resumes)
    moved = refuted.replace(
        point=found.trials.point(ruling.trial),
        value=found.values.value[ruling.trial],
        violation=found.values.violation[ruling.trial],
    )
    state = select(ruling.is_refuted, select(ruling.moves, moved, refuted), state)
    return Audit(state, ruling.resumes)


def _audit_locally(claim: Claim, start: Array) -> Audit:
    state, (point, fall) = claim.state, lower_nearby(claim)
    # A round that came back from the same point would do so again.
    lengths = [
        jnp.linalg.norm((point - each) / claim.units.variables) for each in (start, state.point)
    ]
    resumes, values = (fall > 0) & (lengths[0] > _ANOTHER_POINT * lengths[1]), claim.measure(point)
    refuted = _withdrawn(claim, state, fall, resumes).replace(
        point=point,
        value=values.value,
        violation=values.violation,
        stats=state.stats.add(restarts=resumes),
    )
    is_refuted = (fall > 0) | (claim.is_solved & is_misreported(claim))
    return Audit(select(is_refuted, refuted, state), resumes)


def _withdrawn(claim: Claim, state: State, fall: Array, resumes: Array) -> State:
    gap = TOLERANCES * claim.tol * jnp.maximum(divide(fall, claim.margin), 1)
    return state.replace(
        status=jnp.where(resumes, count(Status.MAX_STEPS), count(Status.STALLED)),
        multipliers=jnp.where(claim.is_solved, state.multipliers, 0),
        residuals=state.residuals.replace(complementarity=gap),
        error=jnp.full_like(state.error, jnp.inf),
        restart=jnp.where(resumes, count(Restart.SAFEGUARD), state.restart),
    )


def _on_solved(claim: Claim, found: Findings) -> _Ruling:
    best = lax.argmax(found.falls, 0, jnp.int32)
    is_beaten = claim.is_solved & (found.falls[best] > found.margin)
    # A round that lost what it was given would do so again. Far down a valley, rounds only creep
    # on until the search can see no more.
    resumes = is_beaten & ~(found.start_falls[best] > found.margin / 2) & ~claim.is_far
    moves = resumes | (is_beaten & (found.values.overshoot[best] <= 0))
    return _Ruling(is_beaten | (claim.is_solved & found.is_unclear), moves, best, resumes)


def _on_infeasible(found: Findings) -> _Ruling:
    """Only a feasible point is resumed from, since it refutes any later claim of the kind."""
    is_feasible = found.values.violation == 0
    is_met, best = jnp.any(is_feasible), lax.argmax(is_feasible, 0, jnp.int32)
    is_refuted = is_met | jnp.any(found.values.priced <= 0) | found.has_false_tangent
    resumes = is_met & ~found.trials.part(is_feasible, "start")[0, 0]
    return _Ruling(is_refuted, is_met, best, resumes)


def _lower_bound(claim: Claim, found: Findings) -> Array:
    """None at all if it is clearly above a value, since the planes that gave it were false."""
    state, values = claim.state, found.values
    ceiling = jnp.min(values.value, where=values.violation == 0, initial=jnp.inf)
    least = jnp.where(claim.is_solved, state.value - jnp.max(found.falls), jnp.inf)
    is_false = state.lower_bound > jnp.minimum(ceiling, least) + found.margin
    bound = jnp.minimum(state.lower_bound, ceiling)
    if may_have_corners(claim.problem) and not claim.evidence.bounds_by_means:
        # No optimum is there to hold earlier tangents against, so only the last one counts.
        level = found.trials.part(values.smooth, "here")[0, 0] - claim.slope @ state.point
        tested = level + claim.problem.simple.linear_minimum(claim.slope)
        is_capped = ~claim.is_solved & ~claim.is_infeasible & (claim.evidence.face is None)
        bound = jnp.where(is_capped & ~(tested >= bound), jnp.fmax(tested, -jnp.inf), bound)
    return jnp.where(is_false | found.has_false_tangent, -jnp.inf, bound)
