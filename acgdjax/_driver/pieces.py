"""The pieces of the loop as programs of their own, each compiled when it is first called."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._audit.culprits import Scene, find_culprits
from acgdjax._audit.standing import report_rows
from acgdjax._compile.program import compile_staged, compile_update
from acgdjax._core.numerics import count
from acgdjax._core.pytree import PyTree
from acgdjax._core.settings import full_precision
from acgdjax._derivatives.rule import Result
from acgdjax._driver.loop import Origin, Outcome, Run
from acgdjax._driver.pace import Pace
from acgdjax._driver.request import Request, Template
from acgdjax._jaxpr.staging import split, stage
from acgdjax._results.row_report import RowReport
from acgdjax._results.status import Status

NO_STAGE = -1
Numbers = list[Any]
# One of the functions below, and its static arguments.
Piece = tuple[Any, ...]


class Pieces:
    """Those of one kind of request.

    Attributes:
        paces: That of each stage which has run.
        compiled: The pieces that have been called.
    """

    def __init__(self, request: Request) -> None:
        self.template = Template(request)
        self.paces: dict[int, Pace] = {}
        self.compiled: set[Piece] = set()
        self._programs: dict[Piece, Callable[..., Any]] = {}
        # A user's solver may change itself as it is traced, which the cache must see.
        numbers = split(request)[0]
        run, origin = self._trace((begin,), (numbers,))
        self._trace((advance, 0), (numbers, origin, np.int32(0)), run)

    def call(self, piece: Piece, inputs: tuple[Any, ...], *spent: Run) -> Any:
        """Run a piece to its end. It takes over the memory of what is `spent`."""
        if piece not in self._programs:
            self._trace(piece, inputs, *spent)
        result = self._programs[piece](inputs, *spent)
        self.compiled.add(piece)
        jax.block_until_ready(jax.tree.leaves(result)[-1])
        return result

    def _trace(self, piece: Piece, inputs: tuple[Any, ...], *spent: Run) -> PyTree:
        function, *static = piece

        @full_precision()
        def call(inputs: tuple[Any, ...], *spent: Run) -> PyTree:
            return function(self.template, *static, *inputs, *spent)

        staged = stage(call, inputs, *spent)
        self._programs[piece] = compile_update(staged) if spent else compile_staged(staged)
        types: list[Any] = [variable.aval for variable in staged.jaxpr.outvars]
        return staged.output.unflatten(
            [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        )


def begin(template: Template, numbers: Numbers) -> tuple[Run, Origin]:
    """The first round."""
    loop, x0 = template.loop(numbers)
    run, origin = loop.without_absent_rows(x0).begin(x0, None)
    if any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(run)):
        # Python numbers in a solver's state take the types that its steps will give them.
        later = jax.eval_shape(lambda: loop.within(origin).advance(0, run))
        run = jax.tree.map(
            lambda leaf, like: leaf if like.weak_type else jnp.asarray(leaf, like.dtype), run, later
        )
    return run, origin


def resume(template: Template, numbers: Numbers, last: Outcome) -> tuple[Run, Origin]:
    """The round after `last`."""
    loop, x0 = template.loop(numbers)
    return loop.without_absent_rows(x0).begin(x0, last)


def advance(
    template: Template, index: int, numbers: Numbers, origin: Origin, pause: Array, run: Run
) -> tuple[Run, Array]:
    """A stretch of steps. Also their total, whether the stage goes on, and which one is due."""
    loop = template.loop(numbers)[0].within(origin)
    run = loop.advance(index, run, pause)
    state, is_open, due = run.state, loop.is_open(run.state), count(NO_STAGE)
    for number, each in enumerate(loop.stages):
        due = jnp.where(is_open & each.is_due(state), count(number), due)
    return run, jnp.stack([state.stats.steps, is_open & loop.stages[index].applies(state), due])


def enter(
    template: Template, index: int, due: int, numbers: Numbers, origin: Origin, run: Run
) -> Run:
    """Go from one stage to the one that is due, which may be the same."""
    loop = template.loop(numbers)[0].within(origin)
    return loop.enter(due, run if due == index else loop.leave(index, run))


def conclude(
    template: Template, index: int, numbers: Numbers, origin: Origin, is_late: Array, run: Run
) -> tuple[Result, Outcome]:
    """End a round in this stage, whose state has a form of its own."""
    whole = template.loop(numbers)[0]
    loop = whole.within(origin)
    (state, history), resumes, scene = loop.conclude(run, origin)
    state = state.conclude(is_late & loop.is_open(state), Status.MAX_SECONDS)
    run = Run(state, history)
    result = template.result(numbers, whole.problem, run, *report_rows(whole.problem, state))
    return result, Outcome(run, resumes & ~is_late, scene)


def blame(
    template: Template, numbers: Numbers, status: Array, rows: RowReport, scene: Scene
) -> RowReport:
    """Find the functions that caused a failure."""
    return rows.replace(culprits=find_culprits(template.loop(numbers)[0].problem, status, scene))


def close(template: Template, numbers: Numbers, last: Outcome) -> Array:
    """Show the outcome on the progress bar."""
    template.loop(numbers)[0].close(last.run.state)
    return last.resumes
