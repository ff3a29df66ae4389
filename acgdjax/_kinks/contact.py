"""The kinks on which a solution sits, and a smooth problem whose solution moves as it does."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._flat.problem import FlatProblem
from acgdjax._kinks.atoms import MAXIMUM, Atom, Maximum
from acgdjax._kinks.problem import Kinks
from acgdjax._numerics import epsilon, tiny

Change = Callable[[FlatProblem], FlatProblem]


class Contact(NamedTuple):
    """What a solve found, for each family: the kinks' dual variables, and their natural sizes."""

    duals: list[Array]
    sizes: list[Array]


def pinning(problem: FlatProblem, x: Array, contact: Contact) -> tuple[Change, Change]:
    """Two maps from a problem near this one to a smooth one that has the same solution.

    Each kink on which x sits becomes a spring that exerts the kink's force. In the first map it is
    as stiff as rounding allows, so that x keeps to the kink. In the second it is slack, and serves
    only to measure the problem by.
    """
    kinks = Kinks(lax.stop_gradient(problem))
    arguments, contact = lax.stop_gradient((kinks.arguments(lax.stop_gradient(x)), contact))

    def change(compliance: float) -> Change:
        settings = [
            _spring(family.atom, u, dual, jnp.where(size > 0, size, 1), compliance)
            for family, u, dual, size in zip(kinks.families, arguments, *contact, strict=True)
        ]
        return lambda moved: Kinks(moved).replaced(_pinned, settings)

    return change(epsilon(x) ** 0.5), change(1.0)


class _Spring(NamedTuple):
    """The kink is `level + rounded(u - here + target, width)`."""

    here: Array
    target: Array
    width: Array
    level: Array


def _pinned(atom: Atom, u: Array, spring: _Spring) -> tuple[Array, None]:
    moved = u - spring.here + spring.target
    return spring.level + _general(atom).rounded(moved, spring.width)[0], None


def _general(atom: Atom) -> Atom:
    return MAXIMUM if isinstance(atom, Maximum) else atom


def _spring(atom: Atom, u: Array, dual: Array, size: Array, compliance: float) -> _Spring:
    """A kink is active if its dual is further inside its set than u is from it, in its size."""
    width = jnp.maximum(compliance * size, tiny(u))
    if isinstance(atom, Maximum):
        depths = (jnp.max(u, axis=1, keepdims=True) - u) / size[:, None]
        shares = jnp.where(dual >= depths, jnp.maximum(dual, epsilon(u)), 0)
        shares /= jnp.sum(shares, axis=1, keepdims=True)
        target = -width[:, None] * lax.rsqrt(jnp.maximum(shares, epsilon(u) ** 2))
    else:
        slack = jnp.maximum(atom.slack(dual), epsilon(u))
        is_active = slack >= atom.size(u) / size
        inside = dual * (width * lax.rsqrt(slack))[:, None, None]
        target = jnp.where(is_active[:, None, None], inside, u)
        width = jnp.where(is_active, width, epsilon(u) * atom.size(u) + tiny(u))
    return _Spring(u, target, width, atom.exact(u) - _general(atom).rounded(target, width)[0])
