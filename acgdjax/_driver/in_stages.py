"""A plain call: Python joins the pieces of the loop, and sees the clock and Ctrl-C between them."""

import contextlib
from typing import Any

import jax
import numpy as np

from acgdjax._audit.culprits import HAS_CULPRIT
from acgdjax._compile.program import program_for
from acgdjax._derivatives.rule import Result
from acgdjax._driver import pieces
from acgdjax._driver.loop import Origin, Run
from acgdjax._driver.pace import Clock, Pace
from acgdjax._driver.pieces import NO_STAGE, Piece, Pieces
from acgdjax._driver.request import Request
from acgdjax._jaxpr.staging import SMALL_CONSTANT

_MOST_STEPS = int(np.iinfo(np.int32).max)


def solve_in_stages(request: Request, max_seconds: float | None = None) -> Result:
    """The result of `Template.solve`, or the best point at the time limit."""
    programs, numbers = program_for(Pieces, request)
    try:
        return _Solve(programs, numbers, Clock(max_seconds)).run()
    except KeyboardInterrupt:
        if programs.template.bar is not None:
            programs.template.bar.abandon()
        raise


class _Solve:
    def __init__(self, programs: Pieces, numbers: list[Any], clock: Clock) -> None:
        self._programs, self._clock = programs, clock
        # Each piece would send a NumPy array anew.
        self._numbers = [
            jax.device_put(each)
            if isinstance(each, np.ndarray) and each.size > SMALL_CONSTANT
            else each
            for each in numbers
        ]

    def run(self) -> Result:
        run, origin = self._call((pieces.begin,))
        steps = 0
        while True:
            index, (run, steps, due) = 0, self._run_stage(0, run, origin, steps)
            while due != NO_STAGE and not self._clock.is_late:
                run = self._call((pieces.enter, index, due), origin, run)
                index, (run, steps, due) = due, self._run_stage(due, run, origin, steps)
            is_late = np.bool_(self._clock.is_late)
            result, last = self._call((pieces.conclude, index), origin, is_late, run)
            if not last.resumes:
                break
            run, origin = self._call((pieces.resume,), last)
        if self._programs.template.bar is not None:
            self._call((pieces.close,), last)
            jax.effects_barrier()
        solution, *others = result
        if int(solution.status) not in HAS_CULPRIT:
            return result
        rows = self._call((pieces.blame,), solution.status, solution._rows, last.scene)
        return solution.replace(_rows=rows), *others

    def _run_stage(self, index: int, run: Run, origin: Origin, steps: int) -> tuple[Run, int, int]:
        """At least one step. Also the steps so far, and the stage that is due."""
        paces, clock, piece = self._programs.paces, self._clock, (pieces.advance, index)
        if index not in paces:  # the first call compiles, and the second shows the overhead
            for _ in range(2):
                run = self._call(piece, origin, np.int32(0), spent=run)[0]
            paces[index] = Pace(clock.last)
        length = paces[index].first(clock)
        while True:
            pause = np.int32(min(steps + length, _MOST_STEPS))
            run, signals = self._call(piece, origin, pause, spent=run)
            steps, goes_on, due = np.asarray(signals).tolist()
            if not goes_on or clock.is_late:
                return run, steps, due
            length = paces[index].after(length, clock)

    def _call(self, piece: Piece, *inputs: Any, spent: Run | None = None) -> Any:
        is_compiled = piece in self._programs.compiled
        with self._clock.counted() if is_compiled else contextlib.nullcontext():
            given = [] if spent is None else [spent]
            return self._programs.call(piece, (self._numbers, *inputs), *given)
