"""The smooth problem in which each kink is replaced by a Moreau envelope, which lies below it.

Nothing here forms a Jacobian, so sums over its entries are estimated by probing.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.atoms import Atom
from acgdjax._core.numerics import cut, divide, largest, probe
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._kinks.families import Kinks

_PROBES = 4

Settings = tuple[Array, Array]  # the dual on which an envelope is centred, and its width


class Envelopes:
    """`weights` below are those of f and of the rows in the Lagrangian."""

    def __init__(self, kinks: Kinks, duals: list[Array], widths: list[Array]) -> None:
        self._kinks, self._widths = kinks, widths
        self._settings = list(zip(duals, widths, strict=True))

    @property
    def problem(self) -> FlatProblem:
        """The smooth problem."""
        return self._kinks.replaced(_envelope, self._settings)

    def planes(self, x: Array) -> FlatProblem:
        """The problem with a plane in the place of each kink, as steep as its envelope at x."""
        slopes = self.slopes(x)
        return self._kinks.replaced(lambda atom, u, p: (atom.pair(p, u), None), slopes, affine=True)

    def slopes(self, x: Array) -> list[Array]:
        """Those of the envelopes, which are the next duals."""
        return self._kinks(x, _envelope, self._settings)[1]

    def forces(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """The size of the kinks' terms in the gradient of the Lagrangian, and in that of f."""
        families, (loads, slopes) = self._kinks.families, self._loads(x, weights)
        backward = jax.vjp(self._kinks.arguments, x)[1]

        def pull(seed: Array) -> Array:
            """Odd seeds leave out the rows' kinks."""
            pushes = []
            for family, load, slope in zip(families, loads, slopes, strict=True):
                load = jnp.where(family.in_objective | (seed % 2 == 0), load, 0)
                signs = probe(slope.ravel(), seed).reshape(slope.shape)
                pushes.append(jax.vmap(jnp.multiply)(load, family.atom.covector(slope) * signs))
            return backward(pushes)[0]

        pulls = lax.map(pull, jnp.arange(2 * _PROBES, dtype=jnp.int32))
        total, own = jnp.sqrt(jnp.mean(pulls.reshape(_PROBES, 2, -1) ** 2, axis=0))
        return total, own

    def doubt(self, x: Array, weights: Array) -> Array:
        """The share of the kinks' weight that is on near ones of the wrong sign."""
        loads, slopes = self._loads(x, weights)
        slacks = [f.atom.slack(p) for f, p in zip(self._kinks.families, slopes, strict=True)]
        work = jnp.concatenate(loads) * jnp.concatenate(self._widths)
        return divide(largest(jnp.minimum(work, 0) * jnp.concatenate(slacks)), largest(work))

    def _loads(self, x: Array, weights: Array) -> tuple[list[Array], list[Array]]:
        """Each kink's weight in the Lagrangian, and its slope."""
        parts = cut(weights, [block.size for block in self._kinks.blocks])

        def raised(atom: Atom, u: Array, own: tuple[Settings, Array]) -> tuple[Array, Array]:
            value, slope = _envelope(atom, u, own[0])
            return value + own[1], slope

        def lagrangian(rises: list[Array]) -> tuple[Array, list[Array]]:
            results, slopes = self._kinks(x, raised, list(zip(self._settings, rises, strict=True)))
            return jnp.sum(jnp.stack([parts[i] @ each for i, each in results.items()])), slopes

        return jax.grad(lagrangian, has_aux=True)(self._kinks.filled(0))


def typical_sizes(kinks: Kinks, x: Array, old: list[Array]) -> list[Array]:
    """One for all the kinks of an operation: how far a move as long as x takes them.

    Where that is nothing it is the distance to the nearest of them, and failing that, as of `old`.
    """
    arguments, moves = jax.jvp(kinks.arguments, [x], [x * probe(x, 0)])
    sizes = []
    for family, u, move, kept in zip(kinks.families, arguments, moves, old, strict=True):
        counts = [count for *_, count in family.members]
        distances, swings = (cut(family.atom.size(each), counts) for each in (u, move))
        typical = [
            jnp.full_like(swing, jnp.where(jnp.any(swing > 0), jnp.mean(swing), jnp.min(distance)))
            for distance, swing in zip(distances, swings, strict=True)
        ]
        size = jnp.concatenate(typical)
        sizes.append(jnp.where(size > 0, size, kept))
    return sizes


def _envelope(atom: Atom, u: Array, settings: Settings) -> tuple[Array, Array]:
    """The largest `pair(p, u) - width * norm(p - dual)**2 / 2` over the slopes p, and that p."""

    def slope(u: Array, dual: Array, width: Array) -> Array:
        return atom.project(dual + jax.vmap(jnp.divide)(atom.centred(u), width))

    @jax.custom_jvp
    def value(u: Array, dual: Array, width: Array) -> Array:
        best = slope(u, dual, width)
        return atom.pair(best, u) - width * atom.pair(best - dual, best - dual) / 2

    @value.defjvp
    def change(inputs: tuple[Array, ...], moves: tuple[Array, ...]) -> tuple[Array, Array]:
        """Danskin's theorem spares the derivative of the projection, and its rounding."""
        return value(*inputs), atom.pair(slope(*inputs), moves[0])

    return value(u, *settings), slope(u, *settings)
