"""A small linear or quadratic program, solved in one step by a dual active-set method.

That needs one factorisation, where an interior-point method needs about ten. The answer is judged
like any other, and Newton's method takes over if it does not pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select, when
from acgdjax._core.numerics import LONG_ROUNDING, by_precision, epsilon, tiny
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import FlatProblem, curved_terms
from acgdjax._linalg.dense import cholesky, gram, inverse_cholesky
from acgdjax._solvers.default.methods.method import Report, Situation
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.pivoting import Pivoted, pivot
from acgdjax._steps.quadratic_program import QuadraticProgram
from acgdjax._steps.scaling import influence_of, measure
from acgdjax._steps.subproblem import Subproblem
from acgdjax._steps.working_set import Found, solve_by_working_sets
from acgdjax._termination.residuals import Magnitudes, assess
from acgdjax._termination.secant import with_objective

# The dual squares the Hessian's flatness into rounding, so a Cholesky pivot must keep this share of
# its diagonal entry (float64, float32). Flatter programs are left to Newton's method.
_DEFINITE = (1e-6, 1e-3)


class ActiveSetState(Record):
    """The point and multipliers to judge, and the Hessian's diagonal.

    `is_exact` says whether they solve the program itself, with no proximal term.
    """

    point: Array
    multipliers: Array
    curvature: Array
    changes: Array
    is_exact: Array


class ActiveSet(NamedTuple):
    """For a quadratic objective, linear rows, and a polyhedral domain with no absolute values.

    Attributes:
        working_set: If positive, first try to solve over this many variables at a time.
        pivots_on_all: Whether the whole program is small enough for the dual method.
    """

    working_set: int
    pivots_on_all: bool

    @property
    def forms_hessian(self) -> bool:
        return True

    def patience(self, steps: Array) -> int:
        return 0

    def start(
        self, problem: FlatProblem, x: Array, multipliers: Array, old: None = None
    ) -> ActiveSetState:
        lifting, smooth = Lifting(problem.simple, x), curved_terms(problem, _unit(multipliers))[0]
        hessian = sum((block.hessian(x, w) for block, w in smooth), jnp.zeros((), x.dtype))
        qp = lifting.program(Subproblem.linearized(problem, problem.evaluate(x), x, hessian), x)
        # A warm start has its own active set, which Newton's method will try.
        is_cold, is_linear = ~multipliers.any(), not smooth and problem.simple.l2 is None

        def on_all() -> tuple[Found, Array]:
            return _pivot_on_all(qp, lifting, x, problem.simple.is_smooth, is_linear, is_cold)

        if self.working_set:
            enabled = is_cold & _is_convex(qp)
            found = solve_by_working_sets(qp.after(-x), self.working_set, enabled)
            is_exact = found.is_solved
            if self.pivots_on_all:
                found, is_exact = when(enabled & ~found.is_solved, on_all, (found, is_exact))
        else:
            found, is_exact = on_all()

        duals = problem.admissible(found.multipliers[: multipliers.size])
        is_found = found.is_solved & jnp.isfinite(jnp.sum(found.point))
        curvature = jnp.diag(hessian) if hessian.ndim else jnp.zeros_like(x)
        return ActiveSetState(
            *select(is_found, (lifting.contain(found.point), duals), (x, multipliers)),
            curvature=jnp.abs(curvature),
            changes=found.changes,
            is_exact=is_found & is_exact,
        )

    def step(
        self, problem: FlatProblem, state: ActiveSetState, situation: Situation
    ) -> tuple[ActiveSetState, Report]:
        at = problem.evaluate(state.point)
        scales = situation.scales.visit(at.point).replace(curvature=state.curvature)
        magnitudes = Magnitudes.of(problem, at, state.multipliers, scales.extent)
        finite = jnp.isfinite(jnp.sum(with_objective(at.value, at.rows) + magnitudes.terms))
        work = {"gradient_calls": 2, "hessian_calls": 1, "matvecs": state.changes}
        return state, Report(
            at=at,
            judged=assess(problem, at, state.multipliers, scales, magnitudes),
            duals=state.multipliers,
            accepted=finite,
            conclusive=state.is_exact,
            finite=finite,
            concave=jnp.array(False),
            work=work | {"active_set_steps": 1},
            smoothness=jnp.ones_like(problem.tol),
        )


def _unit(multipliers: Array) -> Array:
    return with_objective(jnp.ones((), multipliers.dtype), multipliers)


def _is_convex(qp: QuadraticProgram) -> Array:
    """No working set can tell, as it shows only a part of the Hessian."""
    shift = LONG_ROUNDING * epsilon(qp.cost) * qp.curvatures + tiny(qp.cost)
    return jnp.isfinite(cholesky(qp.hessian, shift)[-1, -1])


def _pivot_on_all(
    qp: QuadraticProgram, lifting: Lifting, x: Array, is_free: bool, is_linear: bool, enabled: Array
) -> tuple[Found, Array]:
    """What the dual method finds, and whether it is exact. A free x has no bounds."""
    (root, is_definite), rows, m = _inverse_root(qp, x, is_linear), qp.rows.matrix, qp.num_rows
    normals = rows @ root.T if root.ndim == 2 else rows * root[None]
    if not is_free:
        normals = jnp.vstack([normals, root.T if root.ndim == 2 else jnp.diag(root)])
    force = root @ qp.cost if root.ndim == 2 else root * qp.cost
    upper, lower = qp.room[:, : len(normals)]
    end = pivot(gram(normals), -(normals @ force), -lower, upper, enabled & is_definite)
    move, duals, is_exact = -force - end.multipliers @ normals, end.multipliers, end.is_solved
    if is_linear:
        move += end.inverse @ (_on_sides(end.sides, upper, -lower, 0) - normals @ move) @ normals
        duals, is_exact = _without_proximal_term(end, normals, force)
    point = x + (move @ root if root.ndim == 2 else move * root)
    if not is_free:
        point = _on_sides(end.sides[m:], lifting.upper, lifting.lower, point)
    return Found(point, duals[:m], end.is_solved, end.changes), is_exact


def _on_sides(sides: Array, upper: Array, lower: Array, otherwise: Array | int) -> Array:
    return jnp.where(sides > 0, upper, jnp.where(sides < 0, lower, otherwise))


def _without_proximal_term(found: Pivoted, normals: Array, force: Array) -> tuple[Array, Array]:
    """Multipliers for the linear program itself, and whether they prove its vertex optimal."""
    duals = found.multipliers - found.inverse @ (normals @ (force + found.multipliers @ normals))
    duals = jnp.where(duals * found.multipliers > 0, duals, 0)
    noise = LONG_ROUNDING * epsilon(force) * (jnp.abs(force) + jnp.abs(duals) @ jnp.abs(normals))
    is_proof = jnp.all(jnp.abs(force + duals @ normals) <= noise)
    return jnp.where(is_proof, duals, found.multipliers), is_proof


def _inverse_root(qp: QuadraticProgram, x: Array, is_linear: bool) -> tuple[Array, Array]:
    """A matrix or diagonal R for which `R.T @ R` inverts the Hessian, and whether to trust it."""
    if is_linear:
        scaling = measure(qp, influence_of(qp.cost, qp.curvatures), x, jnp.array(True), True)
        # A proximal term that is small enough keeps the optimal vertex (Mangasarian and Meyer), but
        # the rows' rounding grows as it shrinks. This weight makes the two errors equal.
        weight = (LONG_ROUNDING * epsilon(x)) ** 0.5
        return (weight * scaling.metric) ** -0.5, jnp.array(True)
    if qp.hessian.ndim == 1:
        return qp.hessian**-0.5, jnp.all(qp.hessian > 0)
    root = inverse_cholesky(qp.hessian)[0]
    pivots = 1 / jnp.sum(root**2, axis=0)  # each variable's, were it eliminated last
    return root, jnp.all(pivots > by_precision(x, *_DEFINITE) * qp.curvatures)
