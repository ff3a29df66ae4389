"""Look for downward curvature with products alone, where no Hessian can be factorised.

Conjugate gradients from a random force meet a direction of negative curvature if there is one that
stands out, and otherwise end on a move that is mostly along the flattest directions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit import corners
from acgdjax._audit.claim import Bend, Claim
from acgdjax._audit.model import FEW_VARIABLES, QuadraticModel, compliance
from acgdjax._core.numerics import count, divide, epsilon, largest, probe
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._linalg.krylov import projected_cg

# The search may take as many products as the solve took gradients, and at least this many.
_LEAST_PRODUCTS = 2 * FEW_VARIABLES
# A correction takes up to this many products with the rows.
_CORRECTION_PRODUCTS = 50


class _Search(NamedTuple):
    move: Array
    residual: Array
    direction: Array
    squares: Array
    is_curved: Array
    products: Array


def bend_by_products(claim: Claim, posed: FlatProblem, multipliers: Array) -> Bend:
    """`posed` is the problem with its soft rows, whose `multipliers` are their pulls."""
    x, units, jacobian = claim.state.point, claim.units, claim.at.jacobian
    assert posed.softness is not None
    is_soft, work = posed.softness > 0, jnp.where(claim.work > 0, claim.work, 1)
    springs = jnp.sqrt(divide(compliance(x) * (multipliers != 0), posed.softness))
    is_strong = jnp.abs(multipliers) * units.norms > claim.tol * jnp.sqrt(work)
    held = ~is_soft & (units.rows > 0) & (is_strong | (posed.lower == posed.upper))
    step = jnp.broadcast_to(units.step, x.shape)
    units = units.replace(rows=jnp.where(is_soft, springs, held * units.rows))
    near = claim.model.replace(weight=posed.weight)
    model = QuadraticModel(near, claim.at, multipliers, units, work, False)
    precondition = model.preconditioner(jnp.array(True))

    def descend(search: _Search) -> _Search:
        length = jnp.sqrt(search.direction @ (search.direction / step))
        image = length * model.tangential(model.product(search.direction / length))
        curvature = search.direction @ image
        share = search.squares / curvature
        residual = search.residual - share * image
        steepest = precondition(residual)
        squares, is_curved = residual @ steepest, curvature > 0
        move = jnp.where(is_curved, search.move + share * search.direction, search.direction)
        direction = steepest + squares / search.squares * search.direction
        return _Search(move, residual, direction, squares, is_curved, search.products + 1)

    inward = jnp.sign(corners.inward_rays(claim.problem, x)[0])
    is_on_edge = jnp.any(x == jnp.stack(claim.problem.simple.bounds(x)), axis=0)
    random = jnp.where(is_on_edge, inward * jnp.abs(probe(x, 1)), probe(x, 1))
    force = model.tangential(random / jnp.sqrt(step))
    steepest, budget = (
        precondition(force),
        jnp.maximum(claim.state.stats.gradient_calls, _LEAST_PRODUCTS),
    )
    first = _Search(0 * x, force, steepest, force @ steepest, jnp.array(True), count(0))

    def proceed(search: _Search) -> Array:
        is_open = search.squares > epsilon(x) ** 0.5 * first.squares / x.size
        return search.is_curved & is_open & (search.products < budget)

    def correct(misses: Array) -> Array:
        def move(pulls: Array) -> Array:
            return step * model.tangential(jacobian.rmatvec(held * units.rows * pulls))

        def couple(pulls: Array) -> Array:
            return held * units.rows * jacobian.matvec(move(pulls))

        side = -units.rows * misses
        scale, limit = largest(side), count(_CORRECTION_PRODUCTS)
        return scale * move(projected_cg(couple, lambda pulls: pulls, divide(side, scale), limit))

    move, size = (
        jnp.nan_to_num(lax.while_loop(proceed, descend, first).move),
        claim.evidence.scales.extent,
    )
    return Bend(
        divide(move, largest(move)) * jnp.where(largest(size) > 0, largest(size), 1),
        work,
        held,
        correct,
    )
