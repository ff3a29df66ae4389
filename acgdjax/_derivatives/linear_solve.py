"""Solve the linearised conditions: directly when small, and by products when large.

Putting `point = sides[1] + P @ w` leaves the saddle-point system `[[K, B.T], [B, 0]]` in w and the
multipliers, with `K = P - P @ P + P @ H @ P` positive semidefinite and `B = J @ P`. Dependent rows
make it singular, and then the methods here return the multipliers of least norm.
"""

import functools
from collections.abc import Callable

import chex
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import when
from acgdjax._core.numerics import cut, largest
from acgdjax._derivatives.regular import solve_along_rows, solve_by_elimination, solve_by_structure
from acgdjax._derivatives.singular import rank_tolerance, solve_by_eigenvalues
from acgdjax._derivatives.system import Attempt, System, Triple
from acgdjax._jaxpr.varying import with_hidden_closure
from acgdjax._linalg.krylov import minres, project_onto_range

_MOST_ITERATIONS = 20_000
_Method = Callable[[System, Array, Array], Attempt]


def solve_conditions(system: System, sides: Triple, enabled: Array, falls_back: bool) -> Triple:
    """The solution, or NaN where none was found. It can be transposed and differentiated.

    Unless it `falls_back`, only the cheapest method is compiled.
    """
    # The sides are joined and cut again, so one of the wrong length would shift the others.
    chex.assert_equal_shape([system.gradient, *sides[:2]])
    chex.assert_equal_shape([system.units.rows, sides[2]])
    sizes, methods = [side.size for side in sides], _methods(system)[: None if falls_back else 1]

    def product(unknowns: Array) -> Array:
        return jnp.concatenate(system(*cut(unknowns, sizes)))

    def solve(side: Array) -> Array:
        size = largest(side)
        # A masked lane has a zero cotangent, and must get zeros whatever its system holds.
        needed = enabled & (size != 0)
        parts = cut(jnp.where(needed, side / size, 0), sizes)
        solution = _eliminate(system, methods, needed, *parts)
        return jnp.where(needed, size * jnp.concatenate(solution), 0)

    # As one vector, because JAX cannot transpose a solve in which some sides are constant.
    whole = jnp.concatenate(sides)
    forward, inverse = with_hidden_closure(product, whole), with_hidden_closure(solve, whole)
    solution = lax.custom_linear_solve(forward, whole, lambda _, b: inverse(b), symmetric=True)
    point, target, multipliers = cut(solution, sizes)
    return point, target, multipliers


def is_regular(system: System) -> Array | None:
    """Whether the cheapest method will succeed, or None if that depends on the right side."""
    if _methods(system)[0] is not solve_by_elimination:
        return None
    return solve_by_elimination(system, *map(jnp.zeros_like, (system.gradient, system.units.rows)))[
        1
    ]


def solve_if_regular(system: System, sides: Triple) -> Triple:
    """The solution by the cheapest method alone, or NaN. It has no derivative."""
    size = largest(jnp.concatenate(sides))
    parts = (side / size for side in sides)
    point, target, multipliers = _eliminate(system, _methods(system)[:1], size != 0, *parts)
    return size * point, size * target, size * multipliers


def _eliminate(system: System, methods: list[_Method], needed: Array, *given: Array) -> Triple:
    force, shift, offsets = given
    sides = force + shift - system.curve(shift), offsets - system.push(shift)
    first, *others = methods
    solution, found = first(system, *sides)
    for method in others:
        retry = functools.partial(method, system, *sides)
        solution, found = when(needed & ~found, retry, (solution, found))
    free, multipliers = (jnp.where(found, part, jnp.nan) for part in solution)
    point = shift + system.prox(free)
    return point, force + point - system.curve(point) - system.pull(multipliers), multipliers


def _methods(system: System) -> list[_Method]:
    """The cheapest method first. The last one copes with a singular system."""
    last = solve_by_eigenvalues if system.fits_densely else _solve_iteratively
    if system.factorize is not None:
        return [solve_by_structure, last]
    if system.is_small:
        return [solve_by_elimination, last]
    if system.rows_factor_cheaply:
        return [functools.partial(solve_along_rows, limit=_limit(system)), last]
    return [_solve_iteratively, last] if system.fits_densely else [last]


def _limit(system: System) -> int:
    # Past about n products, a factorisation is the cheaper way on.
    return max(system.gradient.size, 500) if system.fits_densely else _MOST_ITERATIONS


def _solve_iteratively(system: System, force: Array, offsets: Array) -> Attempt:
    n, limit, force = force.size, _limit(system), system.prox(force)
    stiffness = system.stiffness()

    def product(unknowns: Array) -> Array:
        free, multipliers = unknowns[:n], unknowns[n:]
        balance = stiffness(free) + system.prox(system.pull(multipliers))
        return jnp.concatenate([balance, system.push(system.prox(free))])

    # Dependent rows may be asked to part ways, and MINRES needs a system that has a solution.
    offsets, projected = project_onto_range(
        lambda free: system.push(system.prox(free)),
        lambda weights: system.prox(system.pull(weights)),
        offsets,
        rank_tolerance(force),
        limit,
    )
    unknowns, converged = minres(product, jnp.concatenate([force, offsets]), projected * limit)
    return (unknowns[:n], unknowns[n:]), projected & converged
