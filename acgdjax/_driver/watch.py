"""Notice that a problem has changed between the steps of a loop that the user owns.

A problem is known by what it does at one point, not by its data or its code. So the verdict is the
same inside and outside `jit`, after a checkpoint, and for a function that reads data on the host.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import when
from acgdjax._core.numerics import PRODUCT_ROUNDING, count, epsilon, largest, probe
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._jaxpr.staging import is_traced
from acgdjax._results.state import State


class Sample(NamedTuple):
    """What the optimality conditions at a point depend on. Each row is in units of its own."""

    scalars: Array  # (3, 1): the value, the regularizer further off, and the tolerance
    of_variables: Array  # (3, n): the gradient, and the prox of two points further off
    of_rows: Array  # (2, m): the rows, and their slopes in one direction
    bounds: Array  # (2, m)


class Watch(Record):
    """The carry of a state in such a loop: the solver's own, and what shows a change.

    Attributes:
        carry: The solver's.
        anchor: Where `sample` was taken: at the start of the solve, and again at its verdict.
        sample: The problem's `Sample` there.
        has_sample: False while only the value is known.
        outdated: Whether the problem has changed since the solver started.
        reach: The size of the last step's two ends, by which the user's sum of them is rounded.
        earlier_steps: The steps that were taken before the solver last started.
    """

    carry: Any
    anchor: Array
    sample: Sample
    has_sample: Array
    outdated: Array
    reach: Array
    earlier_steps: Array

    def sees_change(self, problem: FlatProblem) -> Array:
        """Whether the problem differs by more than a rounding of the point would explain."""
        now = take_sample(problem, self.anchor)
        slack = PRODUCT_ROUNDING * epsilon(self.anchor)

        def beyond_rounding() -> Array:
            nudged = problem.simple.project(self.anchor * (1 + slack * probe(self.anchor, 0)))
            noise = jax.tree.map(_gap, now, take_sample(problem, nudged))
            return _differ(self.sample, now, noise, slack)

        suspect = _differ(self.sample, now, jax.tree.map(jnp.zeros_like, now), slack)
        value, before = now.scalars[0, 0], self.sample.scalars[0, 0]
        other_value = _gap(value, before) > slack**0.5 * jnp.abs(before)
        changed = when(suspect & self.has_sample, beyond_rounding, jnp.array(False))
        return jnp.where(self.has_sample, changed, other_value)


def watched(state: State) -> State:
    """The state with a `Watch` for its carry, which knows only the value so far."""
    point, no = state.point, jnp.array(False)
    rows = jnp.zeros((2, state.multipliers.size), point.dtype)
    scalars = jnp.full((3, 1), state.value, point.dtype)
    sample = Sample(scalars, jnp.zeros((3, point.size), point.dtype), rows, rows)
    return state.replace(carry=Watch(state.carry, point, sample, no, no, largest(point), count(0)))


def take_sample(problem: FlatProblem, x: Array) -> Sample:
    """Sample the problem at a point of its domain."""
    problem, x = lax.stop_gradient((problem, x))
    at, distance = problem.evaluate(x, matrix_free=True), 1 + largest(x)
    away = distance * probe(x, 1)
    value = at.value + problem.simple.value(x)
    return Sample(
        jnp.stack([value, problem.simple.value(x + away), problem.tol])[:, None],
        jnp.stack([at.gradient, *(problem.prox(x + move, distance) for move in (away, -away))]),
        jnp.stack([at.rows, at.jacobian.matvec(away)]),
        jnp.stack([problem.lower, problem.upper]),
    )


def _gap(a: Array, b: Array) -> Array:
    """The distance, which is infinite between a number and NaN, and zero between two NaN."""
    same = (a == b) | (jnp.isnan(a) & jnp.isnan(b))
    return jnp.where(same, 0, jnp.nan_to_num(jnp.abs(a - b), nan=jnp.inf, posinf=jnp.inf))


def _differ(before: Sample, now: Sample, noise: Sample, slack: float) -> Array:
    def finite(values: Array) -> Array:
        return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)

    def differs(a: Array, b: Array, noise: Array) -> Array:
        floor = jnp.max(finite(noise), axis=-1, keepdims=True, initial=0)
        return jnp.any(_gap(a, b) > slack * finite(a) + floor)

    return jnp.any(jnp.stack([*map(differs, before, now, noise)]))


def with_watch(state: State) -> State:
    """An adapter's state, or a batch of them, with the `Watch` that format 1 lacked."""
    if isinstance(state.carry, Watch):
        return state
    return jax.vmap(with_watch)(state) if jnp.ndim(state.value) else watched(state)


def with_watch_like(after: State, before: State) -> State:
    """Drop the `Watch` again if `before` had none and may be the carry of a traced loop."""
    if isinstance(before.carry, Watch) or not is_traced(before):
        return after
    return after.replace(carry=after.carry.carry)
