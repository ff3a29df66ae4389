"""How a solution moves with its problem's numbers. docs/derivatives.md states the equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import count, join
from acgdjax._core.pytree import PyTree
from acgdjax._core.settings import full_precision
from acgdjax._derivatives.central import central_point
from acgdjax._derivatives.linear_solve import is_regular, solve_conditions
from acgdjax._derivatives.matrix_face import MatrixFace
from acgdjax._derivatives.refinement import refined
from acgdjax._derivatives.system import linearize_conditions
from acgdjax._flat.blocks import OracleBlock
from acgdjax._flat.flat_problem import FlatProblem, is_quadratic
from acgdjax._flat.log_determinants import started_at
from acgdjax._flat.on_shards import local_problem
from acgdjax._jaxpr.varying import on_each_device, varying_axes
from acgdjax._kinks.face import Face
from acgdjax._results.status import Status

# Maps a function of the problem to the change in its result as the problem's numbers move.
Change = Callable[[Callable[[FlatProblem], PyTree]], PyTree]
# Those of x, the value, the multipliers, the rows, and the multipliers that hold the kinks.
_Tangents = tuple[PyTree, Array, PyTree, PyTree, Array]

# The flat ones of x, the value and the multipliers, and whether they needed no fallback.
_Flat = tuple[Array, Array, Array, Array | None]

_NO_SOLUTION = [
    Status.INFEASIBLE,
    Status.LOCALLY_INFEASIBLE,
    Status.UNBOUNDED,
    Status.NONCONVEX,
    Status.NONFINITE,
]


class _Task(NamedTuple):
    exists: Array
    face: Face | None
    refines: Array | None
    is_hopeful: bool


@full_precision()
def solution_tangents(
    problem_of: Callable[[list[Any]], FlatProblem],
    is_hopeful: bool,
    data: list[Any],
    moves: dict[int, Array],
    x: PyTree,
    multipliers: PyTree,
    status: Array,
    face: Face | None,
    smoothing: Array | None,
) -> tuple[_Tangents, Array | None]:
    """When each `data[i]` has `moves[i]`.

    If `is_hopeful`, the method for singular systems may be left out. Then the second result, which
    does not depend on `moves`, says whether the first holds. Otherwise it is None.
    """

    def tangents(
        x: PyTree, multipliers: PyTree, ending: Array, face: Face | None, gap: Array | None
    ) -> tuple[_Tangents, Array | None]:
        problem, change = _perturb(problem_of, data, moves, _has_solution(status))
        found = _has_solution(ending)
        _refuse_host_oracles(problem)
        flat = problem.layout.ravel(x), problem.row_layout.ravel(multipliers)
        d_given = change(lambda moved: moved.rows(flat[0]))

        def free(problem: FlatProblem) -> FlatProblem:
            return started_at(problem, flat[0])

        problem, change = free(problem), _after(change, free)
        held = jnp.zeros(0, flat[0].dtype) if face is None else face.multipliers
        # A quadratic's curvature is the same at every point.
        refines = None if is_quadratic(problem) else ending == Status.SOLVED
        task = _Task(found, face, refines, is_hopeful)
        if problem.matrices:
            *unmasked, holds = _matrix_tangents(problem, change, *flat, task)
        elif gap is None:
            *unmasked, holds = _flat_tangents(problem, change, *flat, task)
        else:
            d_x, d_value, d_rows = change(lambda moved: central_point(moved, *flat, gap, found))
            unmasked, holds = [d_x, d_value, jnp.pad(d_rows, (0, held.size))], None
        d_x, d_value, d_duals = (jnp.where(found, tangent, 0) for tangent in unmasked)
        d_rows, d_held = jnp.split(d_duals, [problem.num_rows])
        rates = [
            block.without_shortcuts().linearize(flat[0], True)[1].matvec(d_x)
            for block in problem.blocks
        ]
        d_values = jnp.where(found, d_given + join(rates, d_x.dtype), 0)
        d_values, as_rows = problem.matrices.negated(d_values), problem.row_layout.unravel
        d_x = problem.layout.unravel(d_x)
        return (d_x, d_value, as_rows(d_rows), as_rows(d_values), d_held), holds

    return on_each_device(tangents, varying_axes(status), x, multipliers, status, face, smoothing)


def _has_solution(status: Array) -> Array:
    return ~jnp.isin(status, count(_NO_SOLUTION))


def _after(change: Change, transform: Callable[[FlatProblem], FlatProblem]) -> Change:
    return lambda function: change(lambda moved: function(transform(moved)))


def _matrix_tangents(
    problem: FlatProblem, change: Change, x: Array, multipliers: Array, task: _Task
) -> _Flat:
    """Those of the problem whose matrices are held on their faces. Their multipliers also turn."""
    matrices = MatrixFace(problem, x, multipliers, jnp.zeros_like(x), task.exists)
    held = matrices.multipliers(multipliers)
    d_x, d_value, d_duals, holds = _flat_tangents(
        matrices.held(problem), _after(change, matrices.held), x, held, task
    )
    d_held, d_kinks = jnp.split(d_duals, [held.size])
    rows, d_rows = jax.jvp(lambda x: matrices.entries(problem, x), [x], [d_x])
    d_rows += change(lambda moved: matrices.entries(moved, x))
    d_stated = jax.jvp(matrices.stated_multipliers, (rows, held), (d_rows, d_held))[1]
    return d_x, d_value, jnp.append(d_stated, d_kinks), holds


def _flat_tangents(
    problem: FlatProblem, change: Change, x: Array, multipliers: Array, task: _Task
) -> _Flat:
    if (face := task.face) is not None:
        multipliers, change = (
            jnp.concatenate([multipliers, face.multipliers]),
            _after(change, face.held),
        )
    if task.refines is not None:
        x, multipliers = refined(problem, x, multipliers, face, task.refines)
    system = linearize_conditions(problem, x, multipliers, face)
    units = system.units
    target = x - units.step * system.gradient

    def conditions(problem: FlatProblem) -> tuple[Array, ...]:
        return (
            problem.lagrangian_gradient(x, multipliers),
            problem.simple.prox(target, units.step),
            problem.rows(x) - jnp.where(units.at_upper, problem.upper, problem.lower),
        )

    d_gradient, d_prox, d_rows = change(conditions)
    sides = (-units.variables * d_gradient, d_prox / units.variables, -units.rows * d_rows)
    holds = is_regular(system) if task.is_hopeful else None
    d_x, _, d_multipliers = solve_conditions(system, sides, task.exists, holds is None)

    def lagrangian(problem: FlatProblem) -> Array:
        bounds = jnp.where(multipliers > 0, problem.upper, problem.lower)
        past = problem.rows(x) - jnp.where(jnp.isfinite(bounds), bounds, 0)
        return problem.value(x) + multipliers @ past

    # The envelope theorem. What is left of the gradient presses on the domain, which may move.
    penalty_slope = jax.grad(problem.simple.value)(x)
    pressure = system.gradient + jnp.where(jnp.isfinite(penalty_slope), penalty_slope, 0)
    d_value = change(lagrangian) + pressure @ d_prox
    return units.variables * d_x, d_value, units.rows * d_multipliers, holds


def _perturb(
    problem_of: Callable[[list[Any]], FlatProblem],
    data: list[Any],
    moves: dict[int, Array],
    exists: Array,
) -> tuple[FlatProblem, Change]:
    """Single out the numbers that move, and cut them off from a solve that has no solution.

    Such a solve may hold NaN, which reverse mode would carry back even from a zero cotangent.
    """
    axes = varying_axes(exists)

    def mask(number: Array, otherwise: Any) -> Array:
        # Inside `shard_map`, a number that the devices share cannot follow the verdict of one.
        return jnp.where(exists, number, otherwise) if axes <= varying_axes(number) else number

    def cut_off(number: Array) -> Array:
        return mask(number, lax.stop_gradient(number))

    moving = {i: cut_off(data[i]) for i in moves}
    moves = {i: mask(move, 0) for i, move in moves.items()}

    def problem_at(moved: dict[int, Array]) -> FlatProblem:
        problem = problem_of([moved.get(i, number) for i, number in enumerate(data)])
        # Shared numbers have by now been copied to each device.
        return local_problem(jax.tree.map(cut_off, problem)) if axes else problem

    problem = problem_at(moving)

    def change(function: Callable[[FlatProblem], PyTree]) -> PyTree:
        if all(block.has_hessian for block in [problem.objective, *problem.blocks]):
            return jax.jvp(lambda moved: function(problem_at(moved)), [moving], [moves])[1]
        # A `custom_vjp` has no forward mode, but the transpose of its reverse mode serves.
        result, backward = jax.vjp(lambda moved: function(problem_at(moved)), moving)
        return jax.vjp(backward, jax.tree.map(jnp.zeros_like, result))[1]((moves,))[0]

    return problem, change


def _refuse_host_oracles(problem: FlatProblem) -> None:
    for block in [problem.objective, *problem.blocks]:
        if isinstance(block, OracleBlock) and block.host:
            raise TypeError(
                "A solve with Oracle(fn, host=True) cannot be differentiated, because JAX cannot "
                "take the second derivatives of NumPy code. Write fn with jax.numpy and drop "
                "host=True, or pass the solve's inputs through jax.lax.stop_gradient."
            )
