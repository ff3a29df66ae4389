"""Averaged linearisations, which lie below f and the rows, and the lower bounds that they prove."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.numerics import by_precision, divide, epsilon, largest, tiny
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._linalg.jacobians import DenseJacobian
from acgdjax._solvers.paper.exact_stepper import is_quadratic_program
from acgdjax._solvers.paper.updates import blend, rounding
from acgdjax._steps.exact import exact_step
from acgdjax._steps.subproblem import Subproblem


class Affine(NamedTuple):
    """`slope @ x + offset`. `size` is that of the terms that cancelled in `offset`."""

    slope: Array
    offset: Array
    size: Array


class Minorants(NamedTuple):
    """Tangents of f and of the rows times their multipliers, or means of such tangents."""

    objective: Affine
    rows: Affine

    @classmethod
    def blank(cls, x: Array) -> "Minorants":
        """Zeros of the right shapes."""
        zero = jnp.zeros((), x.dtype)
        return cls(*[Affine(jnp.zeros_like(x), zero, zero)] * 2)

    @classmethod
    def tangents(cls, problem: FlatProblem, at: Evaluation, multipliers: Array) -> "Minorants":
        """Those of one oracle call."""

        def tangent(terms: Array, slope: Array) -> Affine:
            size = jnp.sum(jnp.abs(terms)) + jnp.abs(slope) @ jnp.abs(at.point)
            return Affine(slope, jnp.sum(terms) - slope @ at.point, size)

        rows = tangent(problem.priced(at.rows, multipliers), at.jacobian.rmatvec(multipliers))
        return cls(tangent(at.value, at.gradient), rows)

    def lower_bound(self, problem: FlatProblem, mass: Array) -> Array:
        """The PD bound: the minimum over X of their sum plus u, less what rounding may add.

        `mass` is about the number of terms that count in the means.
        """
        slope, offset, size = (a + b for a, b in zip(self.objective, self.rows, strict=True))
        floor = problem.simple.linear_minimum(slope)
        bound = offset + floor - (2 + jnp.sqrt(mass) / 4) * epsilon(slope) * (size + jnp.abs(floor))
        return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)

    def show_infeasible(self, problem: FlatProblem) -> Array:
        """Whether the rows' minorant is positive all over X."""
        floor = problem.simple.without_regularizer().linear_minimum(self.rows.slope)
        return self.rows.offset + floor > rounding(self.rows.size + jnp.abs(floor))


class Polyhedron(NamedTuple):
    """One averaged tangent for each row. `cuts` <= 0 holds wherever the constraints do.

    The paper's row is ours times `weights`, the mean size of its multiplier. Keeping the two
    apart stops a row that has long been inactive from underflowing into a false cut.
    """

    cuts: Affine
    weights: Array

    @classmethod
    def blank(cls, problem: FlatProblem, x: Array) -> "Polyhedron | None":
        """No cuts yet; or `None` if minimising over them is no quadratic program of fair size."""
        if not is_quadratic_program(problem):
            return None
        zeros = jnp.zeros_like(problem.upper)
        return cls(Affine(jnp.zeros((zeros.size, x.size), x.dtype), zeros, zeros), zeros)

    def add(
        self, problem: FlatProblem, at: Evaluation, multipliers: Array, share: Array
    ) -> "Polyhedron":
        """Blend in the tangents at `at`."""
        signs = jnp.sign(multipliers)
        slopes, values = signs[:, None] * at.jacobian.dense(), problem.priced(at.rows, signs)
        sizes = jnp.abs(values) + jnp.abs(slopes) @ jnp.abs(at.point)
        weights = blend(self.weights, jnp.abs(multipliers), share)
        shares = jnp.minimum(divide(share * jnp.abs(multipliers), weights, 1), 1)
        cuts = Affine(
            blend(self.cuts.slope, slopes, shares[:, None]),
            blend(self.cuts.offset, values - slopes @ at.point, shares),
            blend(self.cuts.size, sizes, shares),
        )
        return Polyhedron(cuts, weights)

    def tightest_rows(
        self, problem: FlatProblem, objective: Affine, center: Array, enabled: Array
    ) -> tuple[Affine, Array]:
        """The combination of the cuts that gives the FP bound, and the products that it took.

        Any multipliers give a valid bound, so an inexact solve only weakens it.
        """
        slopes, offsets, sizes = self.cuts
        lower, upper = problem.simple.bounds(center)
        width = largest(jnp.where(jnp.isfinite(upper - lower), upper - lower, 0))
        # The solver needs some curvature. This much costs the bound next to nothing.
        metric = by_precision(center, 1e-11, 1e-6) * divide(largest(objective.slope), width)
        room = jnp.where(self.weights > 0, -offsets - slopes @ center, jnp.inf)
        sub = Subproblem(
            center=center,
            gradient=objective.slope,
            metric=metric + tiny(center),
            jacobian=DenseJacobian(slopes),
            lower=jnp.full_like(room, -jnp.inf),
            upper=room,
            softness=jnp.zeros_like(room),
            simple=problem.simple,
        )
        step = exact_step(sub, self.weights, enabled)
        prices = jnp.maximum(step.multipliers, 0)
        return Affine(prices @ slopes, prices @ offsets, prices @ sizes), step.matvecs
