"""Damp a Newton system until its Hessian is definite along the rows.

The rows are eliminated through their small compliance. So a Cholesky factorisation succeeds just
when the whole system has the inertia of a minimum, and no indefinite factorisation is needed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.numerics import count, epsilon
from acgdjax._core.pytree import PyTree
from acgdjax._jaxpr.staging import Staged, stage
from acgdjax._steps.quadratic_program import QuadraticProgram, with_diagonal
from acgdjax._steps.scaling import Scaling

# Wächter and Biegler's rule. A failure is followed by a share of the damping that was last needed,
# or by the first value if none was. Each further one multiplies the damping.
_RECALLED, _FIRST, _GROWTH = 1 / 3, 1e-4, 8
# This many reach from rounding to where the Hessian is rounding beside the damping.
_MOST_ATTEMPTS = 36


class Definite(NamedTuple):
    """A factorised system.

    Attributes:
        solve: Its solver.
        solution: What that gives for the first right-hand side. NaN if no damping was enough.
        damping: That which was added.
    """

    solve: Callable[..., Any]
    solution: PyTree
    damping: Array


def damped(qp: QuadraticProgram, scaling: Scaling, damping: Array) -> QuadraticProgram:
    """The damping is made a part of the Hessian, since the rows' compliance follows that."""
    return qp.replace(hessian=with_diagonal(qp.hessian, damping * scaling.metric))


def damp_until_definite(
    factorize: Callable[[Array], Callable[..., PyTree]],
    sides: tuple[Any, ...],
    least: Array,
    last: Array,
    persists: Array | bool = True,
) -> Definite:
    """`factorize(damping)` gives a solver, whose first result for `sides` is NaN if it failed.

    The damping is at least `least`, and `last` is what an earlier system needed. Unless it
    `persists`, there is one attempt.
    """

    def attempt(damping: Array) -> tuple[Staged, PyTree]:
        # A loop cannot return a function, but it can return the arrays that one has captured.
        solve = stage(factorize(damping), *sides)
        return solve, solve(*sides)

    staged = stage(attempt, least)
    recalled = jnp.where(last > 0, jnp.maximum(_RECALLED * last, epsilon(last) ** 0.5), _FIRST)

    def proceed(loop: tuple[Any, Array, Array]) -> Array:
        (_, solution), _, attempts = loop
        has_failed = ~jnp.isfinite(jnp.sum(jax.tree.leaves(solution)[0]))
        return (attempts == 0) | (persists & has_failed & (attempts < _MOST_ATTEMPTS))

    def raise_damping(loop: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        _, damping, attempts = loop
        damping = jnp.where(attempts == 0, least, jnp.maximum(_GROWTH * damping, recalled))
        return staged(damping), damping, attempts + 1

    blank = jax.tree.map(jnp.zeros_like, staged.result)
    (solve, solution), damping, _ = lax.while_loop(proceed, raise_damping, (blank, least, count(0)))
    return Definite(solve, solution, damping)
