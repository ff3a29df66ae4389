"""The exact step: a polyhedral subproblem, solved to rounding by factorisations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import select
from acgdjax._core.numerics import LONG_ROUNDING, count, epsilon, largest
from acgdjax._steps.central_path import Model, Path
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.primal_dual import Iterate
from acgdjax._steps.quadratic_program import QuadraticProgram, net
from acgdjax._steps.scaling import Scaling, influence_of, measure
from acgdjax._steps.subproblem import Step, Subproblem

# Interior-point methods need about 30 iterations, so these end only hopeless subproblems.
MOST_ITERATIONS, _PATIENCE = 100, 20
# One iteration multiplies by the rows or their transpose this many times.
PRODUCTS_PER_ITERATION = 8


class _Search(NamedTuple):
    path: Path
    best: Iterate
    error: Array
    idle: Array
    iterations: Array


def exact_step(sub: Subproblem, multipliers: Array, enabled: Array) -> Step:
    """Solve `sub` from a guess of its multipliers. If it is infeasible, they grow along a proof.

    When `enabled` is false the loop is skipped and the result means nothing.
    """
    lifting, m = Lifting(sub.simple, sub.center), multipliers.size
    start = Path.start(lifting, sub.center, multipliers)
    origin, one = start.trial.y, jnp.ones_like(start.shift)
    program = lifting.program(sub, origin)
    influence = influence_of(program.cost, program.curvatures)
    scaling = measure(program, influence, origin, jnp.array(True), is_quadratic=True)
    tol = one * LONG_ROUNDING * epsilon(one)

    def iterate(search: _Search) -> _Search:
        path = search.path
        qp = program.after(path.trial.y - origin)
        # The guess is no solution, but it is worth an active-set step however large its error.
        error = jnp.where(path.is_start, 1, _error(qp, scaling, path.trial))
        following, _ = path.advance(
            Model(qp, scaling, error, path.crosses_over(error, tol)), lifting
        )
        better = (error < search.error) & ~path.is_start
        return _Search(
            select(path.refuses(error, tol), path.retreat(one, lifting, tol), following),
            select(better, path.trial, search.best),
            jnp.where(better, error, search.error),
            jnp.where(better & (error < search.error / 2), 0, search.idle + 1),
            search.iterations + 1,
        )

    def proceed(search: _Search) -> Array:
        within = (search.iterations < MOST_ITERATIONS) & (search.idle < _PATIENCE)
        return enabled & within & (search.error > tol)

    first = _Search(
        start.replace(threshold=jnp.inf * one), start.trial, jnp.inf * one, *count([0, 0])
    )
    end = lax.while_loop(proceed, iterate, first)
    converged = end.error <= jnp.sqrt(tol)
    last = end.path.base
    point = select(converged | ~jnp.isfinite(jnp.sum(last.duals) + jnp.sum(last.y)), end.best, last)
    work = PRODUCTS_PER_ITERATION * end.iterations
    return Step(lifting.recover(point.y), net(point.duals)[:m], converged, work)


def _error(qp: QuadraticProgram, scaling: Scaling, point: Iterate) -> Array:
    """The largest residual of the optimality conditions, beside the sizes of its terms."""
    work = jnp.maximum(scaling.work, largest(qp.curvatures * scaling.variables**2))
    sizes = scaling.constraints
    stationarity = (qp.cost + qp.rmatvec(net(point.duals))) * scaling.variables / work
    room = (qp.room + qp.softness * point.duals) / sizes
    complementarity = jnp.where(qp.inequalities, jnp.minimum(room, point.duals * sizes / work), 0)
    return jnp.maximum(
        largest(stationarity), largest(jnp.where(qp.equalities, room, complementarity))
    )
