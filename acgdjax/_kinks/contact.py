"""The kinks on which a solution sits, and a smooth problem whose solution moves as it does."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.atoms import MAXIMUM, Atom, Maximum
from acgdjax._core.numerics import cut, epsilon, probe, tiny
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._kinks.families import Kinks

Change = Callable[[FlatProblem], FlatProblem]

# Random vectors by which the kinks' widths and forces are estimated. In one, terms may cancel.
_PROBES = 3


class Contact(NamedTuple):
    """What a solve found. The lists have one entry for each family of kinks.

    Attributes:
        duals: The dual variables.
        sizes: How far a typical move of x takes each argument across its kink.
        widths: Those of springs as stiff as the smooth part of the problem, and at most the sizes.
        forces: The size of the kinks' terms in the Lagrangian's gradient.
        capacity: The same, were each slope as steep as it can be.
    """

    duals: list[Array]
    sizes: list[Array]
    widths: list[Array]
    forces: Array
    capacity: Array

    @classmethod
    def of(
        cls,
        problem: FlatProblem,
        point: tuple[Array, Array],
        duals: list[Array],
        sizes: list[Array],
        curvature: Array,
    ) -> "Contact":
        """At x and its multipliers, where all but the kinks has this diagonal Hessian."""
        kinks, (x, multipliers) = Kinks(problem), point
        weights = cut(jnp.append(jnp.ones(1, x.dtype), multipliers), [b.size for b in kinks.blocks])

        def lagrangian(rises: list[Array]) -> Array:
            settings = list(zip(duals, rises, strict=True))
            values = kinks(x, lambda atom, u, own: (atom.pair(own[0], u) + own[1], None), settings)
            return sum((weights[i] @ each for i, each in values[0].items()), jnp.zeros_like(x[0]))

        loads, backward = jax.grad(lagrangian)(kinks.filled(0)), jax.vjp(kinks.arguments, x)[1]

        def sample(seed: Array) -> tuple[list[Array], Array]:
            move = probe(x, seed) * lax.rsqrt(jnp.maximum(curvature, tiny(x)))
            moves = jax.vjp(backward, duals)[1]((move,))[0]
            swings = [f.atom.size(each) for f, each in zip(kinks.families, moves, strict=True)]
            pushes = []
            for family, load, dual in zip(kinks.families, loads, duals, strict=True):
                push = jax.vmap(jnp.multiply)(load, probe(dual.ravel(), seed).reshape(dual.shape))
                pushes.append(jnp.stack([push * family.atom.covector(dual), push]))
            return swings, jnp.abs(jax.vmap(backward)(pushes)[0])

        samples = lax.map(sample, jnp.arange(_PROBES, dtype=jnp.int32))
        swings, forces = jax.tree.map(lambda each: jnp.max(each, axis=0), samples)
        # The kink's force moves its argument this far against the curvature.
        gives = [jnp.abs(load) * swing**2 for load, swing in zip(loads, swings, strict=True)]
        sizes = [jnp.where(each > 0, each, 1) for each in sizes]
        widths = [jnp.where(g > 0, jnp.minimum(g, s), s) for g, s in zip(gives, sizes, strict=True)]
        return cls(duals, sizes, widths, *jnp.nan_to_num(forces, posinf=0))

    @classmethod
    def blank(cls, problem: FlatProblem) -> "Contact":
        """Placeholders of the right shapes."""
        kinks = Kinks(problem)
        forces = jnp.zeros((2, problem.num_variables), problem.layout.dtype)
        return cls(kinks.filled(0, per_kink=False), kinks.filled(1), kinks.filled(1), *forces)


def pinning(problem: FlatProblem, x: Array, contact: Contact, compliance: Array | float) -> Change:
    """A map from a problem near this one to a smooth one that has the same solution.

    Each kink on which x sits becomes a spring that exerts the kink's force. It gives way
    `compliance` times as much as the rest of the problem. The result holds only at x.
    """
    kinks = Kinks(lax.stop_gradient(problem))
    arguments, contact = lax.stop_gradient((kinks.arguments(lax.stop_gradient(x)), contact))
    settings = [
        _spring(family.atom, u, dual, size, jnp.maximum(compliance * width, tiny(u)))
        for family, u, dual, size, width in zip(
            kinks.families, arguments, *contact[:3], strict=True
        )
    ]
    return lambda moved: Kinks(moved).replaced(_pinned, settings)


class _Spring(NamedTuple):
    """The kink is `level + rounded(target + the change in u, width)`."""

    target: Array
    width: Array
    level: Array


def _pinned(atom: Atom, u: Array, spring: _Spring) -> tuple[Array, None]:
    # A stored u could differ by a rounding, which may be more than the width.
    moved = u - lax.stop_gradient(u) + spring.target
    return spring.level + _general(atom).rounded(moved, spring.width)[0], None


def _general(atom: Atom) -> Atom:
    return MAXIMUM if isinstance(atom, Maximum) else atom


def _spring(atom: Atom, u: Array, dual: Array, size: Array, width: Array) -> _Spring:
    """A kink is active if its dual is further inside its set than u is from it, in its size."""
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
    return _Spring(target, width, atom.exact(u) - _general(atom).rounded(target, width)[0])
