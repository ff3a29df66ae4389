"""A sparse factorisation of the linearised conditions, with proximal terms that make it exist."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from acgdjax._cones.cone import Cone
from acgdjax._core.numerics import cut, divide, epsilon, join
from acgdjax._derivatives.units import Units
from acgdjax._flat.flat_problem import FlatProblem, curved_terms
from acgdjax._kinks.expansion import expand
from acgdjax._kinks.face import Face
from acgdjax._kinks.families import Kinks
from acgdjax._kinks.planes import Planes
from acgdjax._linalg.saddle import Saddle, Solve
from acgdjax._steps.kink_term import KinkTerm

# Maps the size of the proximal terms to a solver for w and the multipliers, in the system's units.
Factorize = Callable[[Array], Solve]


def sparse_factorization(
    problem: FlatProblem, x: Array, multipliers: Array, free: Array, face: Face | None, units: Units
) -> Factorize:
    """`free` is the proximal map's diagonal derivative. The kinks' rows follow the problem's."""
    structure, m, planes = problem.structure, problem.num_rows, None
    assert structure is not None
    weights, columns = problem.weights(multipliers[:m]), free * units.variables
    if face is not None:
        kinks = Kinks(problem)
        planes = Planes(
            kinks, expand(kinks, x, _on_face, face.duals, face.widths), face.duals, weights
        )
        problem = planes.problem
    hessian = structure.hessian(curved_terms(problem, weights)[0], x)
    hessian = hessian.scale(columns).add_diagonal(free - free**2 + (free == 0))
    jacobian = structure.jacobian(
        [problem.sparse_slopes(i, x) for i in range(len(problem.blocks))], x
    )

    def factorize(proximal: Array) -> Solve:
        root, shift = jnp.sqrt(proximal), jnp.asarray(epsilon(x), x.dtype)
        rows = jacobian.scale(units.rows[:m] / root).scale_columns(columns)
        saddle = Saddle(hessian.add_diagonal(proximal), rows)
        if planes is None or face is None:
            solve = structure.plain_plan.factorize(saddle, shift)

            def solve_smooth(force: Array, offsets: Array) -> tuple[Array, Array]:
                move, pulls = solve(force, offsets / root)
                return move, pulls / root

            return solve_smooth
        term = KinkTerm(planes, units.step, [columns], structure.plain_system).use(
            face.active, proximal
        )
        solve_with_term = term.factorize(structure.plain_plan, saddle, shift)

        def solve_kinked(force: Array, offsets: Array) -> tuple[Array, Array]:
            parts = cut(-divide(offsets, units.rows)[m:], [each.size for each in face.duals])
            strains = [
                part.reshape(like.shape) for part, like in zip(parts, face.duals, strict=True)
            ]
            move, pulls, changes = solve_with_term(force, offsets[:m] / root, strains)
            each = zip(planes.families, planes.loads, changes, strict=True)
            held = join([f.weighted(load, change).ravel() for f, load, change in each], x.dtype)
            return move, jnp.concatenate([pulls / root, divide(held, units.rows[m:])])

        return solve_kinked

    return factorize


def _on_face(cone: Cone, u: Array, dual: Array) -> tuple[Array, Array]:
    return cone.exact(u), dual
