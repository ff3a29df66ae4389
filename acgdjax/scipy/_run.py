"""The solves behind one call of the adapter, with their common count of steps."""

import time
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from acgdjax._results.status import MESSAGES, SOLVED_LOCALLY, Status
from acgdjax.scipy._bridge import Call
from acgdjax.scipy._callback import Callback
from acgdjax.scipy._constraints import Rows
from acgdjax.scipy._functions import Function
from acgdjax.scipy._options import Options
from acgdjax.scipy._result import describe_point

# SciPy's own code for a callback that stopped the solve.
_STOPPED = 99
_WORK = ("nit", "niter", "nfev", "njev", "constr_nfev", "constr_njev", "execution_time")
_MESSAGES: dict[int, str] = {
    **{int(status): message for status, message in MESSAGES.items()},
    Status.MAX_STEPS: "The tolerance was not met within maxiter steps. Raise maxiter or tol.",
    Status.SOLVED: SOLVED_LOCALLY,
    # `find_conflict` does not take constraints in SciPy's style.
    Status.INFEASIBLE: "No point satisfies the bounds and the linear constraints.",
    # Programs compare this with the message of SciPy's own methods.
    _STOPPED: "`callback` raised `StopIteration`.",
}


class Run:
    """A problem and the work spent on it. `error` is the largest residual of the last success."""

    def __init__(
        self, objective: Function, constraints: list[Rows], callback: Callback, options: Options
    ) -> None:
        self.error = np.inf
        self._objective, self._constraints = objective, constraints
        self._callback, self._options = callback, options
        self._steps, self._began = 0, time.perf_counter()

    def solve(self, x0: np.ndarray, tol: float) -> OptimizeResult:
        """Solve, within the steps that are left."""
        left = self._options.max_steps - self._steps
        if not left:
            return self._describe(x0, None, Status.MAX_STEPS)
        before = self._steps

        def on_step(x: np.ndarray, multipliers: Any, steps: int) -> bool:
            self._steps = before + steps
            if self._options.verbosity >= 2:
                print(f"Step {self._steps}: value {self._objective.values(x).item():.9g}")
            return self._callback(x, lambda: self._describe(x, multipliers, None))

        call = Call(self._objective, self._constraints, on_step)
        solution = call.solve(x0, tol=tol, max_steps=left)
        x, self._steps = np.array(solution.x), before + int(solution.stats.steps)
        status = _STOPPED if call.stopped else Status(int(solution.status))
        if status == Status.LOCALLY_INFEASIBLE and not any(e.function for e in self._constraints):
            status = Status.INFEASIBLE  # the violation of linear rows has no other minimum
        if status == Status.SOLVED:
            self.error = min(tol, float(solution.residuals.worst))
        return self._describe(x, solution.multipliers, status)

    def refine(self, solved: OptimizeResult, tol: float) -> OptimizeResult:
        """Go on to a tighter tolerance. If that is out of reach, `solved` stands."""
        refined = self.solve(solved.x, tol)
        if refined.status in (Status.SOLVED, _STOPPED):
            return refined
        return OptimizeResult(solved, **{name: refined[name] for name in _WORK})

    def _describe(self, x: np.ndarray, multipliers: Any, status: int | None) -> OptimizeResult:
        result = describe_point(self._objective, self._constraints, x, multipliers)
        result.update(nit=self._steps, niter=self._steps, status=status)
        result.execution_time = time.perf_counter() - self._began
        if status is not None:
            result.update(success=status == Status.SOLVED, message=_MESSAGES[status])
        return result
