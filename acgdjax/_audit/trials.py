"""Evaluate the user's functions along rays, at only those points that are wanted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._flat.flat_problem import FlatProblem


class Rays(NamedTuple):
    """The points `x + length * move`, of which `wanted` has one row for each move."""

    moves: Array
    lengths: np.ndarray
    wanted: Array | bool


class Trials:
    """One loop serves all rays, so that the functions are compiled once."""

    def __init__(self, problem: FlatProblem, x: Array, rays: dict[str, Rays]) -> None:
        self._simple, self._x = problem.simple, x
        self._shapes = {name: (len(r.moves), len(r.lengths)) for name, r in rays.items()}
        self._moves = jnp.concatenate([each.moves for each in rays.values()])
        per_move = [each.lengths for each in rays.values() for _ in range(len(each.moves))]
        self._lengths = jnp.asarray(np.concatenate(per_move), x.dtype)
        owners = np.repeat(np.arange(len(per_move)), [*map(len, per_move)])
        self._owners = jnp.asarray(owners, jnp.int32)
        self._wanted = self.join({name: each.wanted for name, each in rays.items()}, False)

    def point(self, index: Array) -> Array:
        """It lies in the domain."""
        length = self._lengths[index]
        moved = self._simple.project(self._x + length * self._moves[self._owners[index]])
        return jnp.where(length == 0, self._x, moved)

    def measure(self, function: Callable[[Array], tuple[Array, ...]], count: int) -> Array:
        """A row for each of the function's `count` scalars, with NaN where a point is unwanted."""

        def visit(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, found = carry
            index = lax.argmax(waiting, 0, jnp.int32)
            numbers = jnp.stack(function(self.point(index)))
            return waiting.at[index].set(False), found.at[index].set(numbers)

        blank = jnp.full((self._wanted.size, count), jnp.nan, self._x.dtype)
        return lax.while_loop(lambda carry: jnp.any(carry[0]), visit, (self._wanted, blank))[1].T

    def join(self, parts: dict[str, Any], otherwise: Any) -> Array:
        """One entry for each point, from those of some rays."""
        return jnp.concatenate(
            [
                jnp.broadcast_to(parts.get(name, otherwise), shape).ravel()
                for name, shape in self._shapes.items()
            ]
        )

    def part(self, entries: Array, name: str) -> Array:
        """The inverse of `join`."""
        first = 0
        for other, shape in self._shapes.items():
            if other == name:
                break
            first += shape[0] * shape[1]
        return entries[first : first + shape[0] * shape[1]].reshape(shape)
