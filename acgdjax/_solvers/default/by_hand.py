"""The default solver's verdicts in a loop that the user owns, where there is no tolerance.

The solver aims at the default tolerance, and after that at one more digit. The first point that
passes is audited. Stopping is up to the user, so the status is `SOLVED` only once the error,
already within the default tolerance, has stopped falling.
"""

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._audit.corners import off_false_corner
from acgdjax._audit.verdicts import audit
from acgdjax._core.control import select, when
from acgdjax._core.numerics import count, default_tolerance
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._solvers.base import Solver
from acgdjax._solvers.default.lost_carry import ONE_MORE_DIGIT, LostCarry, have_same_form


class ByHand(Solver):
    """`inner` is the default solver. With a carry that does not fit it, each step is a solve."""

    inner: Solver

    def start(self, problem: FlatProblem, x0: Array) -> State:
        return self.inner.start(problem, off_false_corner(problem, x0, True))

    def advance(self, problem: FlatProblem, state: State) -> State:
        first = jax.eval_shape(lambda x: self.inner.start(problem, x), state.point)
        if not have_same_form(first.carry, state.carry):
            return self.inner.advance(problem, state.replace(carry=LostCarry())).replace(
                carry=state.carry
            )
        default = jnp.full_like(problem.tol, default_tolerance(problem.tol))
        has_passed = state.error <= default
        tol = jnp.where(has_passed, ONE_MORE_DIGIT * state.error, default)
        after = self.inner.advance(problem.replace(tol=tol), state)
        is_due = state.running & (~after.running | (~has_passed & (after.error <= default)))
        return when(is_due, lambda: self._conclude(problem.replace(tol=default), after), after)

    def _conclude(self, problem: FlatProblem, state: State) -> State:
        last = self.inner.finish(problem, state.conclude(jnp.array(True), Status.SOLVED))
        has_solved = (last.status == Status.STALLED) & (last.residuals.worst <= problem.tol)
        last = last.replace(status=jnp.where(has_solved, count(Status.SOLVED), last.status))
        evidence, start = self.inner._evidence(problem, last), state.carry.restoration.start
        last, resumes = audit(problem, last, evidence, start)
        fresh = self.inner.start(problem.replace(multipliers0=last.multipliers), last.point)
        last = last.replace(carry=select(resumes, fresh.carry, last.carry))
        goes_on = state.running & (last.status == Status.SOLVED)
        return last.replace(status=jnp.where(goes_on, state.status, last.status))
