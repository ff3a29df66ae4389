"""A polyhedral subproblem as a quadratic program with only bounds and rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._flat.proximal import SimplePart
from acgdjax._flat.sets import L1BallSet, SimplexSet
from acgdjax._numerics import divide
from acgdjax._steps.quadratic_program import QuadraticProgram
from acgdjax._steps.rows import Rows
from acgdjax._steps.subproblem import Subproblem
from acgdjax._steps.units import Units


class Lifted(NamedTuple):
    """The program, a guess of its duals, and the way back to a point and its multipliers."""

    program: QuadraticProgram
    duals: Array
    recover: Callable[[Array, Array], tuple[Array, Array]]


def is_split(simple: SimplePart) -> bool:
    """Whether absolute values make it necessary to write x as a difference of two parts."""
    return simple.l1 is not None or any(isinstance(s, L1BallSet) for s in simple.sets)


def lift(sub: Subproblem, multipliers: Array, units: Units) -> Lifted:
    """Build the program in the given units. Its variables are moves from the centre."""
    simple, n, m = sub.simple, sub.center.size, multipliers.size
    center, cost, scale, matrix = sub.center, sub.gradient, units.variables, sub.jacobian.dense()
    hessian = sub.metric if sub.metric.ndim else jnp.full(n, sub.metric)
    if simple.l2 is not None:
        l2 = jnp.broadcast_to(simple.l2, n)
        hessian, cost = hessian + (jnp.diag(l2) if hessian.ndim == 2 else l2), cost + l2 * center
    lower, upper = _plain_bounds(sub)
    members, sum_lower, sum_upper = _sum_rows(sub)
    if split := is_split(simple):
        signs = jnp.array([[1, -1], [-1, 1]], cost.dtype)
        hessian = jnp.kron(signs, hessian if hessian.ndim == 2 else jnp.diag(hessian))
        l1 = 0 if simple.l1 is None else simple.l1
        cost, matrix = jnp.concatenate([l1 + cost, l1 - cost]), jnp.hstack([matrix, -matrix])
        center, lower, upper = (
            jnp.maximum(jnp.concatenate([positive, -negative]), 0)
            for positive, negative in ((center, center), (lower, upper), (upper, lower))
        )
        scale, members = jnp.tile(scale, 2), jnp.tile(members, 2)

    sums = members @ center
    row_scale = jnp.concatenate([units.rows, 1 / jnp.max(members * scale, axis=1)])
    every_scale = jnp.concatenate([row_scale, 1 / scale])
    program = QuadraticProgram(
        hessian=hessian * scale * (scale[:, None] if hessian.ndim == 2 else scale),
        cost=cost * scale,
        rows=Rows.of(row_scale[:, None] * jnp.concatenate([matrix, members]) * scale),
        lower=every_scale * jnp.concatenate([sub.lower, sum_lower - sums, lower - center]),
        upper=every_scale * jnp.concatenate([sub.upper, sum_upper - sums, upper - center]),
        softness=jnp.pad(sub.softness * units.rows**2, (0, every_scale.size - m)),
        origin=jnp.abs(center) / scale,
    )

    # A sum's dual cancels the pull on the entries that are off their bounds.
    pull = cost + multipliers @ matrix
    sum_duals = -divide(members @ (pull * center), sums)
    sum_duals = jnp.where(sum_lower == sum_upper, sum_duals, jnp.maximum(sum_duals, 0))
    pull += sum_duals @ members
    pressed = ((center <= lower) & (pull > 0)) | ((center >= upper) & (pull < 0))
    duals = jnp.concatenate([multipliers, sum_duals, -pull * pressed]) / every_scale

    def recover(x: Array, duals: Array) -> tuple[Array, Array]:
        point = jnp.clip(center + scale * x, lower, upper)
        # Land exactly on a bound that is pressed and within rounding.
        near = 1e3 * jnp.finfo(x.dtype).eps * scale * jnp.max(jnp.abs(x) + program.origin)
        point = jnp.where((duals[-x.size :] < 0) & (point - lower < near), lower, point)
        point = jnp.where((duals[-x.size :] > 0) & (upper - point < near), upper, point)
        point = point[:n] - point[n:] if split else point
        return _repair(sub, point), duals[:m] * units.rows

    return Lifted(program, duals, recover)


def _plain_bounds(sub: Subproblem) -> tuple[Array, Array]:
    """The bounds on x, less those that a sum already implies."""
    lower, upper = sub.simple.bounds(sub.center)
    kinds = np.repeat([type(s) for s in sub.simple.sets], [s.size for s in sub.simple.sets])
    if np.any(ball := kinds == L1BallSet):
        lower = jnp.where(ball, -jnp.inf, lower)
    if np.any(summed := ball | (kinds == SimplexSet)):
        upper = jnp.where(summed, jnp.inf, upper)
    return lower, upper


def _sum_rows(sub: Subproblem) -> tuple[Array, Array, Array]:
    """One row of ones for each simplex and L1 ball, with its bounds."""
    dtype, sets = sub.center.dtype, sub.simple.sets
    owner = jnp.concatenate([jnp.full(each.size, i, jnp.int32) for i, each in enumerate(sets)])
    rows = [
        (i, each.total, each.total) if isinstance(each, SimplexSet) else (i, -jnp.inf, each.radius)
        for i, each in enumerate(sets)
        if isinstance(each, SimplexSet | L1BallSet)
    ]
    index, lower, upper = (jnp.array([row[k] for row in rows], dtype) for k in range(3))
    return (owner == index.astype(jnp.int32)[:, None]).astype(dtype), lower, upper


def _repair(sub: Subproblem, point: Array) -> Array:
    """Return to X by scaling, which unlike projection keeps zeros."""
    parts, start = [], 0
    for each in sub.simple.sets:
        part = point[start : start + each.size]
        if isinstance(each, SimplexSet):
            part = part * divide(each.total, jnp.sum(part))
        elif isinstance(each, L1BallSet):
            part = part * jnp.minimum(divide(each.radius, jnp.sum(jnp.abs(part))), 1)
        parts.append(part)
        start += each.size
    return jnp.concatenate(parts)
