"""Run a reverse pass for every row at once."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.extend.core.primitives import jit_p

from acgdjax._jaxpr.equations import bind, bodies_of, equations_of
from acgdjax._jaxpr.rowwise.rules import Shared, keep_shared, sum_within_rows
from acgdjax._jaxpr.staging import shape_of, stage


class _Apart(NamedTuple):
    """The passes of all rows, stacked on a new first axis."""

    array: Array


class _NoRoomError(Exception):
    pass


def rowwise_jacobian(pull_back: Callable[[Array], Array], like: Array, limit: int) -> Array | None:
    """The matrix of the linear map `pull_back`, whose argument is a vector shaped `like`.

    It is None if the map has effects, or if keeping the rows apart may need an array of more than
    `limit` entries.
    """
    staged = stage(pull_back, like)
    if staged.has_effects:
        return None

    def matrix(captured: list[Any]) -> Array:
        passes, seed = _Passes(like.size, limit), Shared(jnp.ones_like(like), 0, range(like.size))
        return passes.stack(passes.run(staged.jaxpr, captured, [seed])[0])

    try:
        return stage(matrix, staged.captured)(staged.captured)
    except _NoRoomError:
        return None


class _Passes(NamedTuple):
    """Runs a linear program on each of `size` unit vectors."""

    size: int
    limit: int

    def run(self, jaxpr: core.Jaxpr, captured: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*captured, *inputs], strict=True))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [v.val if isinstance(v, core.Literal) else known[v] for v in variables]

        for equation in jaxpr.eqns:
            results = self._apply(equation, read(equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def stack(self, value: Any) -> Array:
        """The passes of all rows, on a new first axis."""
        if isinstance(value, _Apart):
            return value.array
        if not isinstance(value, Shared):
            return jnp.broadcast_to(value, (self.size, *jnp.shape(value)))
        shape = value.array.shape
        self._require_room(shape)
        rows, places = (
            lax.broadcasted_iota(jnp.int32, (self.size, *shape), axis)
            for axis in (0, value.axis + 1)
        )
        return jnp.where(rows == value.rows.start + places // value.run, value.array, 0)

    def _apply(self, equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        passes = [each for each in inputs if isinstance(each, Shared | _Apart)]
        if not passes:
            return bind(equation, inputs)
        if equation.primitive is jit_p:
            called = equation.params["jaxpr"]
            return self.run(called.jaxpr, called.consts, inputs)
        first = passes[0]
        if not isinstance(first, Shared) or any(each[1:] != first[1:] for each in passes):
            return self._apply_apart(equation, inputs)
        if (results := keep_shared(equation, inputs, first)) is not None:
            return results
        if equation.primitive.name not in ("dot_general", "reduce_sum"):
            return self._apply_apart(equation, inputs)
        self._require_room(shape_of(equation.outvars[0]))
        block = sum_within_rows(equation, inputs, first)
        edges = [(first.rows.start, self.size - first.rows.stop)] + [(0, 0)] * (block.ndim - 1)
        return [_Apart(jnp.pad(block, edges))]

    def _apply_apart(self, equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        # A loop or a branch holds arrays of its own.
        bodies = bodies_of(equation)
        for each in [equation, *(inner for body in bodies for inner in equations_of(body))]:
            for variable in each.outvars:
                self._require_room(shape_of(variable))
        stacks = {i: self.stack(x) for i, x in enumerate(inputs) if isinstance(x, Shared | _Apart)}
        results = jax.vmap(
            lambda own: bind(equation, [own.get(i, each) for i, each in enumerate(inputs)])
        )(stacks)
        return [_Apart(result) for result in results]

    def _require_room(self, shape: tuple[int, ...]) -> None:
        if self.size * math.prod(shape) > self.limit:
            raise _NoRoomError
