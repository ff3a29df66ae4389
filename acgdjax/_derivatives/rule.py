"""The one derivative rule, which every solver shares.

It wraps the compiled solve from outside, so a plain solve neither traces nor runs any of it, and
a derivative taken outside `jit` reuses the plain solve's executables.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from acgdjax._compile.program import Program
from acgdjax._core.pytree import PyTree
from acgdjax._derivatives.tangents import solution_tangents
from acgdjax._jaxpr.staging import Staged, is_traced, is_transformed
from acgdjax._kinks.face import Face
from acgdjax._results.solution import Solution

# Beside the solution: the kinks that it sits on, and the smoothing of its derivative.
Result = tuple[Solution, Face | None, Array | None]


def differentiable(solve: Program, plainly: Callable[[list[Any]], Result], pose: Staged) -> Program:
    """Give derivatives to `solve`, of whose `Result` only the solution is returned.

    `plainly` is the same solve, for numbers that are known. `pose` makes the flat problem from the
    first of them.
    """
    # The rule may be traced long after this call, so it must close over no array.
    run, bare, stated = solve.function, pose.replace(captured=[]), len(pose.jaxpr.invars)

    @jax.custom_jvp
    def acgdjax_ruled(captured: PyTree, numbers: list[Any]) -> Result:
        return run(captured[0], numbers)

    def dispatch(captured: PyTree, numbers: list[Any]) -> Result:
        if is_traced([captured, numbers]):
            return acgdjax_ruled(captured, numbers)
        return run(captured[0], numbers) if is_transformed() else plainly(numbers)

    def data_of(captured: PyTree, numbers: list[Any]) -> list[Any]:
        return [*captured[1], *numbers[:stated]]

    def problem_of(data: list[Any]) -> PyTree:
        held = len(data) - stated
        return bare.replace(captured=data[:held])(data[held:])

    @functools.partial(jax.jit, static_argnums=0)
    def acgdjax_derivative(is_hopeful: bool, *inputs: PyTree) -> PyTree:
        return solution_tangents(problem_of, is_hopeful, *inputs)

    def tangents_of(is_known: bool, *inputs: PyTree) -> PyTree:
        """For known numbers, the method for singular systems is compiled only if it is needed."""
        found, holds = acgdjax_derivative(is_known, *inputs)
        if holds is None or (not is_traced(holds) and holds):
            return found
        return acgdjax_derivative(False, *inputs)[0]

    @functools.partial(acgdjax_ruled.defjvp, symbolic_zeros=True)
    def rule(primals: PyTree, tangents: PyTree) -> tuple[Result, Result]:
        is_known = not is_traced(primals)
        with jax.core.eval_context() if is_known else contextlib.nullcontext():
            result = dispatch(*primals)  # through the rule again, for higher orders
        still = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
        moves = {i: each for i, each in enumerate(data_of(*tangents)) if _moves(each)}
        if not moves:
            return result, still
        solution, *others = result
        answer = (solution.x, solution.multipliers, solution.status, *others)
        x, value, multipliers, rows, held = tangents_of(is_known, data_of(*primals), moves, *answer)
        face = still[1] and still[1]._replace(multipliers=held)
        moved = still[0].replace(x=x, value=value, multipliers=multipliers, constraint_values=rows)
        return result, (moved, face, still[2])

    return Program((solve.captured, pose.captured), lambda *inputs: dispatch(*inputs)[0])


def _moves(tangent: Any) -> bool:
    if isinstance(tangent, SymbolicZero):
        return False
    return jnp.issubdtype(jax.typeof(tangent).dtype, jnp.inexact)  # it may be a Python number
