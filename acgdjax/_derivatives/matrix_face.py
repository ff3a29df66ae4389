"""Ordinary rows that stand in for the matrix constraints near a solution.

Take a matrix c in the eigenvectors of its multiplier, which are active (a) or slack (s). While
`c_ss` is definite, c stays on its face just when `c_aa - c_as @ inverse(c_ss) @ c_sa` is zero. That
Schur complement is smooth where eigenvalues meet, and its Hessian is the curvature of the cone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._core.numerics import LONG_ROUNDING, cut, epsilon, join
from acgdjax._derivatives.units import choose_units
from acgdjax._flat.blocks import FunctionBlock
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._flat.matrix_rows import MatrixRows
from acgdjax._jaxpr.staging import stage
from acgdjax._linalg import spectral
from acgdjax._linalg.spectral import congruent, diagonal, from_diagonal, outer


class _Split(NamedTuple):
    """A stack's directions, as columns, and the mask of the active ones, which come last.

    `dual_axes` are those for its multiplier. `rest` is what the solve left of `c_as`.
    """

    axes: Array
    dual_axes: Array
    active: Array
    rest: Array

    @classmethod
    def of(cls, rows: Array, duals: Array, units: Array, work: Array, may_hold: Array) -> "_Split":
        forces, vectors = spectral.eigh(duals * units)
        roots = jnp.sqrt(diagonal(units))[:, :, None]
        turned = congruent(rows, vectors / roots)
        is_pressed = may_hold & (forces > work * jnp.abs(diagonal(turned)))
        active = lax.cummin(is_pressed.astype(jnp.int32), axis=1, reverse=True) > 0
        return cls(vectors / roots, vectors * roots, active, turned)

    def face(self, matrices: Array) -> Array:
        """The Schur complement, and the diagonal of the slack part."""
        turned = congruent(matrices, self.axes)
        return self._complement(turned, turned - self.rest, diagonal(turned))

    def exact_face(self, matrices: Array) -> Array:
        """The same with eigenvalues there, so that what meets the rows is semidefinite."""
        turned = congruent(matrices, self.axes)
        above = from_diagonal(jnp.where(self.active, jnp.linalg.norm(turned, axis=2).sum(), 0))
        slack = spectral.eigh(jnp.where(outer(~self.active), turned, above))[0]
        return self._complement(turned, turned, slack)

    def spectrum(self, matrices: Array) -> Array:
        """The eigenvalues alone. Priced in order, they bound the Lagrangian in any other basis."""
        return from_diagonal(spectral.eigh(congruent(matrices, self.axes))[0])

    def plane(self, matrices: Array) -> Array:
        """The diagonal, which the multiplier prices, with the largest eigenvalue around it."""
        turned = congruent(matrices, self.axes)
        top = spectral.eigh(turned)[0][:, -1:, None]
        return jnp.where(jnp.eye(turned.shape[1], dtype=bool)[None], turned, top)

    def _complement(self, turned: Array, mixed: Array, slack: Array) -> Array:
        is_slack = ~self.active & jnp.any(self.active, axis=1, keepdims=True)
        # A direction may be neither slack nor pressed, and so a rounding is added to its room.
        margin = jnp.where(is_slack, LONG_ROUNDING * epsilon(turned), jnp.ones_like(slack))
        inverse = spectral.inverse(jnp.where(outer(is_slack), turned, 0) - from_diagonal(margin))
        mixed = jnp.where(is_slack[:, :, None] & self.active[:, None], mixed, 0)
        held = turned - congruent(inverse, mixed)
        return jnp.where(outer(self.active), held, from_diagonal(slack))


class MatrixFace:
    """The faces at x and its multipliers, where the Lagrangian's Hessian has this diagonal.

    Unless it `may_hold` any direction, as at an infeasible point, all count as slack.
    """

    def __init__(
        self, problem: FlatProblem, x: Array, multipliers: Array, curvature: Array, may_hold: Array
    ) -> None:
        problem, x, multipliers = lax.stop_gradient((problem, x, multipliers))
        self._matrices = matrices = problem.matrices
        at = problem.evaluate(x, matrix_free=True)
        units = choose_units(problem, at, matrices.magnitudes(multipliers), curvature)
        moves = jnp.stack([x / units.variables, units.forces * units.variables])
        work = jnp.sum(moves**2)
        sizes = matrices.units(units.norms * jnp.sqrt(work), at.rows)
        if problem.softness is not None:
            sizes = jnp.where(problem.softness > 0, jnp.sqrt(problem.softness), sizes)
        stacks = matrices.take(at.rows), matrices.take(multipliers), matrices.take(sizes, True)
        self._splits = [_Split.of(*each, work, may_hold) for each in zip(*stacks, strict=True)]
        self._mask, self._may_hold = matrices.mask(multipliers.shape), may_hold
        self._places = np.flatnonzero(self._mask)

    def entries(self, problem: FlatProblem, x: Array) -> Array:
        """The rows of the blocks that hold matrices, and zeros for the others."""
        masks = cut(self._mask, [block.size for block in problem.blocks])
        pairs = zip(problem.blocks, masks, strict=True)
        parts = [b.values(x) if mask.any() else jnp.zeros(b.size, x.dtype) for b, mask in pairs]
        return join(parts, x.dtype)

    def held(self, problem: FlatProblem) -> FlatProblem:
        """The problem with the matrices' own rows freed, and with the faces' rows after all."""
        may_hold = self._may_hold

        def written(split: _Split, matrices: Array) -> Array:
            if problem.is_local:
                return jnp.where(may_hold, split.exact_face(matrices), split.spectrum(matrices))
            return jnp.where(may_hold, split.spectrum(matrices), split.plane(matrices))

        model, true = (
            stage(
                lambda x, rule=rule: self._rows(rule, self.entries(problem, x)),
                problem.layout.vector,
            )
            for rule in (_Split.face, written)
        )
        block, lower = FunctionBlock(self._places.size, model, written=true), problem.lower
        are_held = [jnp.where(outer(each.active), 0, -jnp.inf) for each in self._splits]
        floors = self._matrices.put(lower, are_held, are_entries=True)
        floors = jnp.where(self._matrices.mask(lower.shape, off_diagonal=True), floors, -jnp.inf)
        freed = problem.replace(upper=jnp.where(self._mask, jnp.inf, problem.upper))
        if (softness := problem.softness) is not None:  # whose units the axes have
            freed = freed.replace(softness=jnp.append(softness, jnp.sign(softness[self._places])))
        return freed.with_rows(block, 0.0).replace(
            lower=jnp.append(lower, floors[self._places]), matrices=MatrixRows()
        )

    def multipliers(self, multipliers: Array) -> Array:
        """Those of the `held` problem."""

        def turn(split: _Split, duals: Array) -> Array:
            turned = congruent(duals, split.dual_axes)
            slack = from_diagonal(jnp.maximum(lax.stop_gradient(diagonal(turned)), 0))
            return jnp.where(outer(split.active), turned, slack)

        return jnp.append(jnp.where(self._mask, 0, multipliers), self._rows(turn, multipliers))

    def stated_multipliers(self, rows: Array, multipliers: Array) -> Array:
        """The inverse of `multipliers`, where the stated problem has these rows."""
        own, added = jnp.split(multipliers, [rows.size])
        return own + jax.vjp(lambda rows: self._rows(_Split.face, rows), rows)[1](added)[0]

    def _rows(self, rule: Callable[[_Split, Array], Array], rows: Array) -> Array:
        pairs = zip(self._splits, self._matrices.take(rows), strict=True)
        return self._matrices.put(rows, [rule(*each) for each in pairs])[self._places]
