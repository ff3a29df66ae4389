"""Fast methods for the usual system, whose active rows are independent.

Each says whether it succeeded, and leaves a system that is nearly singular to slower methods.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from acgdjax._core.numerics import (
    COMPLIANCE_POWER,
    ROUNDING,
    by_precision,
    count,
    default_tolerance,
    epsilon,
    largest,
    probe,
)
from acgdjax._derivatives.system import Attempt, System
from acgdjax._linalg.dense import inverse_cholesky, solve_once
from acgdjax._linalg.krylov import is_accepted, projected_cg, residual_goal

# The proximal terms are the machine's precision to this power. Normal equations square them, so a
# power of one half would leave a linear program's factors no digit.
_PROXIMAL_POWER = 0.45
# In the system's units, a smaller pivot (float64, float32) leaves too few digits.
_LEAST_PIVOT = (1e-6, 1e-3)
# Refinement ends when a round leaves this share of the residual.
_SLOWEST_RATE, _MOST_ROUNDS = 0.9, 100


class _Round(NamedTuple):
    found: Array
    residual: Array
    rate: Array  # the share of the last residual that this is
    rounds: Array


def solve_by_elimination(system: System, force: Array, offsets: Array) -> Attempt:
    """Factorise the whole system."""
    n, rows, project = force.size, _ActiveRows(system, system.dense_rows()), jax.vmap(system.prox)
    identity = jnp.eye(n, dtype=force.dtype)
    stiffness = identity + project(system.dense_hessian() - identity)
    matrix = jnp.block([[stiffness, rows.matrix.T], [project(rows.matrix), rows.padding]])
    side = jnp.concatenate([force, rows.pick(offsets)])
    # Pivots need not show that a matrix is nearly singular, but its answers to random sides do.
    sides = jnp.stack([side, probe(side, 0), probe(side, 1)], axis=1)
    answers = solve_once(matrix, sides, by_precision(force, *_LEAST_PIVOT))
    error = ROUNDING * epsilon(force) * largest(matrix) * largest(answers[:, 1:])
    unknowns, is_accurate = answers[:, 0], error <= default_tolerance(force) ** 0.5
    return (unknowns[:n], rows.spread(unknowns[n:])), rows.are_all & is_accurate


def solve_along_rows(system: System, force: Array, offsets: Array, limit: int) -> Attempt:
    """Factorise the rows, and iterate in their null space, where the system is definite."""
    rows = _ActiveRows(system, system.dense_rows())
    normals = jax.vmap(system.prox)(rows.matrix)
    # Products with the inverse are several times as fast in a loop as triangular solves.
    inverse, pivots = inverse_cholesky(normals @ normals.T + rows.padding)
    independent = rows.are_all & jnp.all(pivots > by_precision(pivots, *_LEAST_PIVOT))

    def weights(changes: Array) -> Array:
        return (inverse @ changes) @ inverse

    def along(direction: Array) -> Array:
        return direction - weights(normals @ direction) @ normals

    stiffness = system.stiffness()
    force, free = system.prox(force), weights(rows.pick(offsets)) @ normals
    start = along(force - stiffness(free))

    def solve(side: Array) -> Array:
        return projected_cg(stiffness, along, side, independent * count(limit))

    if force.dtype == jnp.float32 and system.fits_densely:
        # A valley's share of the side may be below rounding, but not its share of a random one.
        random = along(system.prox(probe(force, 0)))
        move, response = jax.vmap(solve)(jnp.stack([start, random]))
        independent &= is_accepted(along(random - stiffness(response)), random, response)
    else:
        move = solve(start)
    free += move
    unbalanced = force - stiffness(free)
    converged = is_accepted(along(unbalanced), jnp.concatenate([force, start, offsets]), free)
    return (free, rows.spread(weights(normals @ unbalanced))), independent & converged


def solve_by_structure(system: System, force: Array, offsets: Array) -> Attempt:
    """Factorise a sparse system near this one, and refine. P is diagonal here.

    This is the proximal method of multipliers, so dependent rows get the multipliers of least norm.
    Where the proximal terms drown small eigenvalues, it is tried again with far smaller ones.
    """
    factorize, stiffness, n = system.factorize, system.stiffness(), force.size
    assert factorize is not None
    side = jnp.concatenate([system.prox(force), offsets])
    proximals = epsilon(side) ** jnp.array([_PROXIMAL_POWER, COMPLIANCE_POWER], side.dtype)

    def attempt(last: _Round) -> _Round:
        solve = factorize(proximals[last.rounds])

        def refine(state: _Round) -> _Round:
            found = state.found + jnp.concatenate(solve(state.residual[:n], state.residual[n:]))
            balance = stiffness(found[:n]) + system.prox(system.pull(found[n:]))
            left = side - jnp.concatenate([balance, system.push(system.prox(found[:n]))])
            return _Round(found, left, norm(left) / norm(state.residual), state.rounds + 1)

        def proceed(state: _Round) -> Array:
            is_open = (norm(state.residual) > residual_goal(side)) & (state.rounds < _MOST_ROUNDS)
            return is_open & ((state.rate < _SLOWEST_RATE) | (state.rounds < 2))

        return lax.while_loop(proceed, refine, first)._replace(rounds=last.rounds + 1)

    def fails(state: _Round) -> Array:
        return ~is_accepted(state.residual, side, state.found)

    first = _Round(jnp.zeros_like(side), side, jnp.zeros((), side.dtype), count(0))
    last = lax.while_loop(lambda last: fails(last) & (last.rounds < len(proximals)), attempt, first)
    return (last.found[:n], last.found[n:]), ~fails(last)


class _ActiveRows:
    """At most n rows, with the active ones among them. More than n cannot be independent."""

    def __init__(self, system: System, jacobian: Array) -> None:
        (m, n), self._active = jacobian.shape, system.units.rows > 0
        # Counting finds them faster than a sort does. Places past the last point to no row.
        self._counts, self._indices = jnp.cumsum(self._active, dtype=jnp.int32), None
        if m > n:
            is_before = self._counts[:, None] <= jnp.arange(n, dtype=jnp.int32)[None]
            self._indices = jnp.sum(is_before, axis=0, dtype=jnp.int32)
        self.matrix = self.pick(jacobian)
        self.are_all = jnp.sum(self._active) <= n
        # A unit diagonal for the inactive rows, which are zero.
        self.padding = jnp.diag(~self.pick(self._active)).astype(jacobian.dtype)

    def pick(self, values: Array) -> Array:
        if self._indices is None:
            return values
        return values.at[self._indices].get(mode="fill", fill_value=False)

    def spread(self, values: Array) -> Array:
        if self._indices is None:
            return values
        return jnp.where(self._active, values.at[self._counts - 1].get(mode="clip"), 0)
