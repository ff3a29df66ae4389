"""The point of the central path at which every slack times its multiplier is a given number.

It moves smoothly with the problem's data, even where the solution jumps or rests. It is found by
Newton's method from the solution, and differentiated through its own conditions.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from acgdjax._core.numerics import COMPLIANCE_POWER, count, divide, epsilon, largest, tiny
from acgdjax._derivatives.hessian import Hessian
from acgdjax._flat.flat_problem import FlatProblem, has_hessian, has_matrices
from acgdjax._kinks.epigraph import epigraph, epigraph_start
from acgdjax._kinks.families import Kinks, has_kinks
from acgdjax._linalg.dense import add_diagonal, lu, solve_lu
from acgdjax._steps.central_path import MOST_PUSH
from acgdjax._steps.exact import MOST_ITERATIONS
from acgdjax._steps.lifting import Lifting, is_split
from acgdjax._steps.primal_dual import FRACTION_TO_BOUNDARY, Iterate
from acgdjax._steps.quadratic_program import QuadraticProgram, both_sides, net
from acgdjax._steps.subproblem import Subproblem

# The variables, and a number for each side of each constraint.
Pair = tuple[Array, Array]

# A point is found if the square of Newton's decrement, in the barrier's units, is below this.
_FOUND = 1e-3
_MOST_UNKNOWNS = 10_000


class _Search(NamedTuple):
    point: Iterate
    decrement: Array
    steps: Array


def require_central_path(problem: FlatProblem) -> None:
    """Refuse a problem whose derivatives cannot be smoothed."""
    families = Kinks(problem).families
    cones = sum(family.shape[0] + math.prod(family.shape) for family in families)
    if has_matrices(problem) or problem.simple.nuclear:
        fault = "Semidefinite, PSDCone or NuclearNorm. Leave it out for the exact derivative"
    elif not problem.simple.is_conic:
        fault = "Projection, GroupLasso or Prox. State them with norms in the functions instead"
    elif not has_hessian(problem):
        fault = "an Oracle or a custom_vjp, since it needs second derivatives in forward mode"
    elif families and is_split(problem.simple):
        fault = "L1 or L1Ball beside other kinks. Write that term with jnp.abs instead"
    elif problem.num_variables + problem.num_rows + cones > _MOST_UNKNOWNS:
        fault = (
            f"more than {_MOST_UNKNOWNS:,} variables, rows and kinks, since its matrices are dense"
        )
    else:
        return
    raise ValueError(f"derivative_smoothing does not apply to {fault}.")


def central_point(
    problem: FlatProblem, x: Array, multipliers: Array, smoothing: Array, enabled: Array
) -> tuple[Array, Array, Array]:
    """x, the barrier problem's value and the multipliers, from those of the solution.

    Their derivatives are NaN if the point is not found.
    """
    blocks = [block.without_shortcuts() for block in problem.blocks]
    problem = problem.replace(blocks=blocks, structure=None)
    n, m = problem.num_variables, problem.num_rows
    if has_kinks(problem):
        x, problem = (
            epigraph_start(*lax.stop_gradient((problem, x, multipliers, smoothing))),
            epigraph(problem),
        )
        multipliers = jnp.concatenate([multipliers, -smoothing / problem.rows(x)[m:]])
    fixed, x, multipliers, smoothing = lax.stop_gradient((problem, x, multipliers, smoothing))
    found = _find(fixed, x, multipliers, smoothing, enabled)
    point = found.point
    qp = _model(fixed, point.y, point.duals, x)
    is_paired, is_present = qp.inequalities, qp.inequalities | qp.equalities

    def conditions(unknowns: Pair) -> Pair:
        duals, model = unknowns[1], _model(problem, unknowns[0], None, x)
        slacks = jnp.where(is_paired, smoothing / jnp.where(is_paired, duals, 1), 0)
        stationarity = model.cost + model.rmatvec(net(jnp.where(is_present, duals, 0)))
        return stationarity, jnp.where(is_present, slacks - model.room, -duals)

    def solve_linearized(product: Callable[[Pair], Pair], sides: Pair) -> Pair:
        # As one vector, because JAX cannot transpose a solve in which some sides are constant.
        whole, unravel = ravel_pytree(sides)

        def solve(_: object, side: Array) -> Array:
            answer = ravel_pytree(_factorize(qp, point)(*unravel(side)))[0]
            answer = jnp.where(found.decrement <= _FOUND, answer, jnp.nan)
            return jnp.where(~enabled | (largest(side) == 0), 0, answer)

        def forward(unknowns: Array) -> Array:
            return ravel_pytree(product(unravel(unknowns)))[0]

        return unravel(lax.custom_linear_solve(forward, whole, solve, symmetric=True))

    root = point.y, point.duals
    y, duals = lax.custom_root(conditions, root, lambda _, root: root, solve_linearized)
    lifting, room = Lifting(problem.simple, x), _model(problem, y, None, x).room
    x, simple = lifting.recover(y), problem.simple
    value = problem.objective.values(x)[0] + simple.replace(l1=None).value(x)
    if simple.l1 is not None:
        value += jnp.sum(simple.l1 * jnp.add(*jnp.split(y, 2)))
    # The Lagrangian with the slacks at their best has the barrier problem's derivatives.
    logs = smoothing * (1 + jnp.log(jnp.where(is_paired, duals / smoothing, 1)))
    value += jnp.sum(logs, where=is_paired) - jnp.sum(duals * jnp.where(is_present, room, 0))
    return x[:n], value, net(duals)[:m]


def _model(problem: FlatProblem, y: Array, duals: Array | None, like: Array) -> QuadraticProgram:
    """The problem as it looks from the lifted point y. Without `duals` it has no curvature."""
    lifting = Lifting(problem.simple, like, is_boxed=False)
    x = lifting.recover(y)
    hessian = jnp.zeros((), x.dtype)
    if duals is not None:
        hessian = Hessian(problem, x, net(duals)[: problem.num_rows], stored=True).dense()
    sub = Subproblem.linearized(problem, problem.evaluate(x), x, hessian)
    return lifting.program(sub, y, duals=duals)


def _find(
    problem: FlatProblem, x: Array, multipliers: Array, smoothing: Array, enabled: Array
) -> _Search:
    def step(search: _Search) -> _Search:
        point = search.point
        qp = _model(problem, point.y, point.duals, x)
        is_paired = qp.inequalities
        aim = jnp.where(is_paired, smoothing / point.duals, 0)
        misses = jnp.where(is_paired | qp.equalities, qp.room - aim, 0)
        move, d_duals = _factorize(qp, point)(-qp.cost - qp.rmatvec(net(point.duals)), misses)
        d_slacks = jnp.where(is_paired, qp.room - both_sides(qp.matvec(move)) - point.slacks, 0)
        rates = jnp.where(is_paired, jnp.stack([d_slacks / point.slacks, d_duals / point.duals]), 0)
        length = FRACTION_TO_BOUNDARY / jnp.maximum(-jnp.min(rates), FRACTION_TO_BOUNDARY)
        decrement = jnp.sum(rates**2) + move @ qp.hessian_times(move) / smoothing
        reached = point.plus(length, Iterate(move, d_slacks, d_duals))
        return _Search(reached, decrement, search.steps + 1)

    def proceed(search: _Search) -> Array:
        return enabled & (search.decrement > epsilon(x) ** 0.5) & (search.steps < MOST_ITERATIONS)

    first = _Search(_start(problem, x, multipliers, smoothing), jnp.inf + 0 * smoothing, count(0))
    return lax.while_loop(proceed, step, first)


def _start(problem: FlatProblem, x: Array, multipliers: Array, smoothing: Array) -> Iterate:
    """Keep the multipliers of the active sides and the slacks of the others."""
    lifting = Lifting(problem.simple, x, is_boxed=False)
    y = lifting.lift(x)
    qp = _model(problem, y, None, x)
    duals = both_sides(lifting.guess_duals(qp, y, multipliers))
    sizes = jnp.full_like(y, jnp.where(largest(y) > 0, largest(y), 1))
    sizes = jnp.concatenate([jnp.abs(qp.rows.matrix) @ sizes, sizes])
    most = MOST_PUSH * jnp.minimum(jnp.where(sizes > 0, sizes, 1), jnp.sum(qp.room, axis=0))
    margins = jnp.minimum(divide(smoothing, jnp.maximum(duals, 0), jnp.inf), most)
    to_upper, to_lower = margins[:, qp.num_rows :]
    inside = jnp.clip(y, lifting.lower + to_lower, lifting.upper - to_upper)
    room = jnp.hstack(
        [qp.room[:, : qp.num_rows], qp.room[:, qp.num_rows :] - both_sides(inside - y)]
    )
    slacks = jnp.where(qp.inequalities, jnp.maximum(room, margins), 1)
    duals = jnp.where(qp.inequalities, smoothing / slacks, jnp.where(qp.equalities, duals, 0))
    return Iterate(inside, slacks, duals)


def _factorize(qp: QuadraticProgram, point: Iterate) -> Callable[[Array, Array], Pair]:
    """Solves `H d + C.T net(z) = a` and `both_sides(C d) - z * slacks / duals = b` for (d, z).

    The rows stay in the matrix, since normal equations would lose a linear program's curvature.
    """
    m, rows, eps = qp.num_rows, qp.rows.matrix, epsilon(point.y)
    weights = jnp.where(qp.inequalities, point.duals / point.slacks, 0)
    stiffest = largest(qp.curvatures) + largest(jnp.sum(weights, axis=0)[m:])
    stiffest += largest(jnp.sum(weights, axis=0)[:m] @ rows**2)
    norms = jnp.concatenate([jnp.sum(rows**2, axis=1), jnp.ones_like(point.y)])
    rigid = divide(jnp.where(stiffest > 0, stiffest, 1), eps**COMPLIANCE_POWER * norms, 1)
    weights = jnp.where(qp.equalities, rigid, weights)
    combined = weights[0] + weights[1]
    shares, is_free = divide(weights, combined), combined[:m] == 0

    kept = jnp.where(is_free[:, None], 0, rows)
    hessian = add_diagonal(qp.hessian, combined[m:] + eps * qp.curvatures + tiny(rows))
    factors = lu(jnp.block([[hessian, kept.T], [kept, -jnp.diag(divide(1, combined[:m], 1))]]))

    def solve(a: Array, b: Array) -> Pair:
        targets, n = net(shares * b), a.size
        answer = solve_lu(factors, jnp.concatenate([a + (combined * targets)[m:], targets[:m]]))
        move, pulls = answer[:n], answer[n:]
        # A bound's own equation would multiply the rounding of the move by a huge weight.
        pulls = jnp.concatenate([pulls, a - qp.hessian_times(move) - pulls @ kept])
        duals = shares * both_sides(pulls) - weights[0] * shares[1] * (b[0] + b[1])
        return move, jnp.where(weights > 0, duals, -b)

    return solve
