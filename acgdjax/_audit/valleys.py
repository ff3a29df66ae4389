"""Look for a flat valley, whose slope is too small to show in the residuals.

Conjugate gradients minimise a quadratic model from the claimed answer. What they find is only a
direction, which true values must then confirm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._audit.model import FEW_VARIABLES, QuadraticModel
from acgdjax._core.numerics import ROUNDING, count, epsilon

# With every direction kept, n products search the whole space. Rounding spoils that, so a small
# problem gets this many passes.
_PASSES = 4
# A solve that took few gradients, as Newton's method does, still gets this many products.
_LEAST_PRODUCTS = 24
# A valley shows as directions that keep getting flatter. Each that is flatter by this factor than
# all before buys one of this many parts of the budget anew, up to as many budgets.
_FLATTER, _PARTS = 4, 3
# The first move that is kept promises this many times the fall that matters.
_AMPLE = 4


class Valley(NamedTuple):
    """What the search found.

    Attributes:
        moves: The first that promises enough, which bounds are least likely to cut, and the last.
        falls: The tangent's fall over each, which is twice the model's.
        is_flat: Whether a formed Hessian would have few digits of the curvature along the last.
        products: The Hessian's products that it took.
    """

    moves: Array
    falls: Array
    is_flat: Array
    products: Array

    @classmethod
    def none(cls, x: Array) -> "Valley":
        """No move at all."""
        moves = jnp.zeros((2, x.size), x.dtype)
        return cls(moves, moves[:, 0], jnp.array(False), count(0))


class _Search(NamedTuple):
    """The directions are scaled to unit curvature, and `images` are their products."""

    moves: Array
    falls: Array
    residual: Array
    directions: Array
    images: Array
    flattest: Array
    products: Array
    deadline: Array


def find_valley(model: QuadraticModel, margin: Array, budget: Array) -> Valley:
    """Search for a fall of `margin` with about `budget` products, or none if that is zero."""
    force, step, precondition = model.force, model.units.step, model.preconditioner(budget > 0)
    n, roundoff = force.size, epsilon(force) / 2  # the largest relative error of one operation
    if n <= FEW_VARIABLES:
        memory, budget = max(n - 1, 1), jnp.where(budget > 0, count(_PASSES * n), 0)
        patience = count(0)
    else:
        memory, budget = 1, jnp.where(budget > 0, jnp.maximum(budget, _LEAST_PRODUCTS), 0)
        patience = budget // _PARTS

    def descend(search: _Search) -> _Search:
        direction = precondition(search.residual)
        for _ in range(1 + (memory > 1)):  # the second pass removes the rounding of the first
            direction -= (search.images @ direction) @ search.directions
        direction /= jnp.sqrt(direction @ (direction / step))
        image, rate = model.product(direction), search.residual @ direction
        curvature = direction @ image
        # With no curvature the model falls without end, and one step is enough.
        is_curved = curvature > 0
        length = jnp.where(is_curved, rate / curvature, _AMPLE * margin / rate)
        move, fall = length * direction, length * rate / 2
        residual = search.residual - length * image
        if memory > 1:
            # Rounding leaves a force along the kept directions, which no later one could remove.
            left = search.directions @ residual
            move, fall = move + left @ search.directions, fall + left @ left / 2
            residual -= left @ search.images
        advances = jnp.isfinite(fall) & jnp.stack([search.falls[0] < _AMPLE * margin, True])
        slot, scale = search.products % memory, lax.rsqrt(curvature)
        is_flatter, products = _FLATTER * curvature < search.flattest, search.products + 1
        deadline = jnp.maximum(search.deadline, jnp.where(is_flatter, products + patience, 0))
        return _Search(
            moves=search.moves + jnp.where(advances[:, None], move, 0),
            falls=search.falls + jnp.where(advances, fall, 0),
            residual=model.tangential(residual),
            directions=search.directions.at[slot].set(scale * direction),
            images=search.images.at[slot].set(scale * image),
            flattest=jnp.where(is_flatter, curvature, search.flattest),
            products=products,
            deadline=jnp.where(is_curved, deadline, 0),
        )

    def proceed(search: _Search) -> Array:
        # A smaller slope is the rounding of the gradient, which no true value can confirm.
        is_sloped = search.residual @ (step * search.residual) > roundoff**2 * model.work
        is_sloped &= search.falls[-1] + model.most_fall(search.residual) > margin
        return is_sloped & (search.products < jnp.minimum(search.deadline, _PARTS * budget))

    moves, kept = jnp.zeros((2, n), force.dtype), jnp.zeros((memory, n), force.dtype)
    flattest = jnp.full_like(margin, jnp.inf)
    start = _Search(moves, moves[:, 0], force, kept, kept, flattest, count(0), count(budget))
    end = lax.while_loop(proceed, descend, start)
    # Along a direction that is exactly flat, the rounding of the forces passes for a slope.
    falls = end.moves @ force
    squares = jnp.sum(end.moves / step * end.moves, axis=1)
    noise = ROUNDING / 2 * jnp.abs(end.moves) @ model.units.forces
    is_real = falls > roundoff * jnp.maximum(noise, jnp.sqrt(model.work) * jnp.sqrt(squares))
    is_flat = falls[-1] < epsilon(force) ** 0.5 * squares[-1]
    return Valley(end.moves, jnp.where(is_real, falls, 0), is_flat, end.products)
