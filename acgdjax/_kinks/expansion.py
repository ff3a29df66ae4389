"""The rounded problem near a point, with the Jacobian of every kink's argument as an array."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.atoms import Atom
from acgdjax._core.numerics import epsilon, tiny
from acgdjax._flat.flat_problem import Evaluation
from acgdjax._kinks.families import Kinks
from acgdjax._linalg.jacobians import DenseJacobian, StackedJacobian


class Local(NamedTuple):
    """A family of kinks at a point.

    Attributes:
        atom: Their kind.
        argument: u, with any inner kinks rounded.
        width: Of the rounding.
        value: The rounded value.
        slope: Its slope.
        tangents: The derivative of u along each variable, on one more axis.
        rates: How fast each variable moves u across the kink, shape (kinks, n).
        inherited: How far u moves if every inner kink rises by its own size.
    """

    atom: Atom
    argument: Array
    width: Array
    value: Array
    slope: Array
    tangents: Array
    rates: Array
    inherited: Array

    def drop(self, slope: Array) -> Array:
        """How far the plane of this slope lies below the rounded value."""
        return self.value - self.atom.pair(slope, self.argument)

    def pull(self, weights: Array, slope: Array) -> Array:
        """The gradient of `weights @ pair(slope, u)`."""
        return self._weighted(weights, slope).ravel() @ self._matrix

    def forces(self, weights: Array, slope: Array) -> Array:
        """The size of the terms of `pull`."""
        return jnp.abs(self._weighted(weights, slope)).ravel() @ jnp.abs(self._matrix)

    def hessian(self, weights: Array, dual: Array) -> Array:
        """The primal-dual curvature of `weights @ value`, through u alone."""
        if not self.atom.may_be_indefinite(self.argument):
            weights = jnp.maximum(weights, 0)
        bent = self._weighted(weights, self._curve(dual, self.tangents))
        return self._matrix.T @ bent.reshape(self._matrix.shape)

    def dual_after(self, dual: Array, step: Array) -> Array:
        """The dual variable that goes with a Newton step in x. It may leave the set of slopes."""
        move = (self._matrix @ step).reshape(*dual.shape, 1)
        return self.slope + self._curve(dual, move)[..., 0]

    def doubt(self, weights: Array, dual: Array) -> Array:
        """The force of the kinks that enter with the wrong sign, where a plane is no minorant.

        Their slope must be an extreme one, as it is far from the kink.
        """
        slack = jnp.maximum(self.atom.slack(self.slope), self.atom.slack(dual))
        # The root of a product may stay zero along every axis.
        is_indefinite = self.atom.may_be_indefinite(self.argument)
        rates = jnp.sum(jnp.abs(self.tangents), axis=(1, 2)) if is_indefinite else self.rates
        return (jnp.maximum(-weights, 0) * slack) @ rates

    def sizes(self, lengths: Array) -> Array:
        """How far u moves across each kink when the variables move by about these lengths."""
        return jnp.sqrt(self.rates**2 @ lengths**2)

    @property
    def _matrix(self) -> Array:
        return lax.collapse(self.tangents, 0, -1)

    def _curve(self, dual: Array, moves: Array) -> Array:
        return self.atom.curve(self.argument, self.width, self.slope, dual, moves)

    def _weighted(self, weights: Array, slope: Array) -> Array:
        return jax.vmap(jnp.multiply)(weights, self.atom.covector(slope))


class Expansion(NamedTuple):
    """One oracle call.

    Attributes:
        at: The call of the rounded problem.
        relaxed: The same slopes, with the rows lowered until they bound the true ones from below.
            Rounding tightens a row, and might leave a step no room.
        families: The kinks.
    """

    at: Evaluation
    relaxed: Evaluation
    families: list[Local]


def expand(kinks: Kinks, x: Array, widths: list[Array], sizes: list[Array]) -> Expansion:
    """Differentiate along each variable, and along two levers that move the kinks' values.

    The first lever lowers each kink to its plane, and the second raises it by its size.
    """
    n = x.size

    def moved(point: Array) -> tuple[tuple[dict[int, Array], list[Array]], list[Array]]:
        def rule(atom: Atom, u: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
            here = lax.stop_gradient(u)
            value, slope = _rounded(atom, here, own[0])
            levers = point[n] * (atom.pair(slope, here) - value) + point[n + 1] * own[1]
            return value + atom.pair(slope, u - here) + levers, (u, value, slope)

        values, found = kinks(point[:n], rule, list(zip(widths, sizes, strict=True)))
        return (values, [each[0] for each in found]), [each[1:] for each in found]

    (values, arguments), forward, found = jax.linearize(moved, jnp.pad(x, (0, 2)), has_aux=True)
    slopes, tangents = jax.vmap(forward, out_axes=-1)(jnp.eye(n + 2, dtype=x.dtype))
    (value, gradient), *parts = (
        (values[i], DenseJacobian(slopes[i][:, :n])) if i in values else block.linearize(x, False)
        for i, block in enumerate(kinks.blocks)
    )
    heights = tuple(block.size for block in kinks.blocks[1:])
    jacobian = StackedJacobian([part[1] for part in parts], heights, n, x.dtype)
    rows = kinks.problem.joined([part[0] for part in parts])
    at = Evaluation(x, value[0], gradient.dense()[0], rows, jacobian)
    lowered = [c + slopes[i][:, n] if i in slopes else c for i, (c, _) in enumerate(parts, 1)]

    families = []
    for i, family in enumerate(kinks.families):
        rates = family.atom.rates(tangents[i])
        value, slope = found[i]
        if family.atom.may_be_indefinite(slope):  # a product may stay zero along every axis
            along = jnp.sum(family.atom.covector(slope)[..., None] * tangents[i], axis=(1, 2))
            rates = jnp.maximum(rates, jnp.abs(along))
        moves = (tangents[i][..., :n], rates[:, :n], rates[:, n + 1])
        families.append(Local(family.atom, arguments[i], widths[i], value, slope, *moves))
    return Expansion(at, at.replace(rows=kinks.problem.joined(lowered)), families)


def _rounded(atom: Atom, u: Array, width: Array) -> tuple[Array, Array]:
    """The least width stands for none, and must leave no trace that could pass for a unit."""
    value, slope = atom.rounded(u, width)
    is_exact = width <= tiny(u)
    is_trace = jax.vmap(jnp.logical_and)(is_exact, jnp.abs(slope) < epsilon(u) ** 2)
    return jnp.where(is_exact, atom.exact(u), value), jnp.where(is_trace, 0, slope)
