"""A solve's last point, the sizes by which it is judged, and how another point compares with it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from acgdjax._audit.model import compliance, forms_jacobian
from acgdjax._core.numerics import ROUNDING, default_tolerance, divide, epsilon
from acgdjax._derivatives.units import choose_units
from acgdjax._flat.flat_problem import FlatProblem, as_written
from acgdjax._kinks.face import Face
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._termination.residuals import Scales
from acgdjax._termination.secant import is_beyond_pole, noise_of

# A value that is off by this many tolerances refutes a claim. The residuals only estimate the gap,
# so a smaller factor would send sound solves round again.
TOLERANCES = 3
# A multiplier may be wrong by this share of itself.
_MULTIPLIER_ERROR = 0.5


class Bend(NamedTuple):
    """A direction along the active constraints in which the Lagrangian curves least.

    Attributes:
        move: It, at a length that is typical of the problem.
        work: What the largest forces do over such a length.
        held: The rows that it follows.
        correct: Gives a move that takes given misses off those.
    """

    move: Array
    work: Array
    held: Array
    correct: Callable[[Array], Array]


class Lower(NamedTuple):
    """The lowest point that a walk found, and how far it is below the claimed one."""

    point: Array
    fall: Array


# Given a point, its multipliers and a way to walk along a bend, walks along those that it finds.
Bends = Callable[[Array, Array, Callable[[Bend], Lower]], Lower]


class Evidence(NamedTuple):
    """What a solver knows beside its state.

    Attributes:
        scales: The problem's units.
        face: The kinks on which the point sits.
        is_definite: Whether a factorisation has shown that there is no flat valley.
        has_factorized: Whether the last steps factorised a dense Hessian.
        guesses_curvature: Whether the curvature in `scales` may come from no Hessian.
        bounds_by_means: Whether the lower bound is from tangents at running means, which never come
            back to a corner.
        posed: For a local verdict, the problem that the last steps solved, whose rows may be soft.
        bends: For one, the solver's own search for downward curvature, if it has any.
        witness: After a failure, the other end of the move that showed it.
    """

    scales: Scales
    face: Face | None = None
    is_definite: Array | bool = False
    has_factorized: Array | bool = False
    guesses_curvature: bool = False
    bounds_by_means: bool = False
    posed: FlatProblem | None = None
    bends: Bends | None = None
    witness: Array | None = None


class Values(NamedTuple):
    """The user's functions at a point, or at many.

    Attributes:
        value: f + u.
        priced: Each row's multiplier times its distance past its bound, summed.
        smooth: What a tangent bounds: f + `priced`, or for `INFEASIBLE` only `priced`.
        merit: The largest Lagrangian that the multipliers' errors allow, so at least the optimum.
        rounding: What the rounding of the active rows and kinks may add to `merit`.
        violation: The Euclidean norm of the violations.
        overshoot: Positive if a row is missed by clearly more than the solve says.
    """

    value: Array
    priced: Array
    smooth: Array
    merit: Array
    rounding: Array
    violation: Array
    overshoot: Array


class Claim:
    """A last state, with the problem linearised and measured at its point.

    Attributes:
        model: The problem, with a spring for each kink on which the point sits.
        at: Its oracle call there.
        slope: The gradient of `Values.smooth`.
        terms: The work that the forces, were every kink at its steepest, do over x.
        work: The size of the objective, plus the squared norm of the forces in `units`.
        margin: The fall that refutes `SOLVED`.
        value_margin: The error in the value itself that does.
        may_be_noise: Whether the value's terms are large enough for rounding to reach that.
        is_far: Whether rounding x changes the gradient by more than the slope of many a valley.
    """

    def __init__(self, problem: FlatProblem, state: State, evidence: Evidence) -> None:
        self.problem, self.state, self.evidence = problem, state, evidence
        self.is_solved = state.status == Status.SOLVED
        self.is_infeasible = state.status == Status.INFEASIBLE
        x, value, (scales, face, *_) = state.point, jnp.abs(state.value), evidence
        self.tol = jnp.where(problem.tol > 0, problem.tol, default_tolerance(x))
        self.model = face.pinned(problem, compliance(x)) if face else problem
        self.at = self.model.evaluate(x, matrix_free=not forms_jacobian(problem))
        pull = self.at.jacobian.rmatvec(state.multipliers)
        self.slope = pull + jnp.where(self.is_infeasible, 0, self.at.gradient)
        units = choose_units(self.model, self.at, state.multipliers, scales.curvature)
        self.units = units.replace(forces=units.forces + face.forces) if face else units
        self._capacity = units.forces + face.capacity if face else units.forces

        self.terms, curved = self._capacity @ jnp.abs(x), (scales.curvature * x) @ x
        size = jnp.maximum(scales.objective, jnp.minimum(value, self.terms + curved))
        self.work = jnp.maximum(size, value) + (units.step * units.forces) @ units.forces
        self.margin = TOLERANCES * self.tol * size
        # A value near zero has no digits to lose, so it is held to the size of the whole solve.
        digits = jnp.maximum(jnp.maximum(size, value), jnp.minimum(scales.peak, 1))
        self.value_margin = TOLERANCES * self.tol * digits
        self.may_be_noise = ROUNDING * epsilon(x) * (self.terms + curved) > self.value_margin
        self.is_far = epsilon(x) * curved > jnp.sqrt(self.tol) * self.work

    def smooth_terms(self) -> Array:
        """Those of `Values.smooth`. The objective has no part in a proof of infeasibility."""
        forces = self.at.jacobian.column_sums(jnp.abs(self.state.multipliers))
        return jnp.where(self.is_infeasible, forces @ jnp.abs(self.state.point), self.terms)

    def measure(self, point: Array) -> Values:
        """Call the functions as the user wrote them."""
        problem, multipliers, units = as_written(self.problem), self.state.multipliers, self.units
        objective, rows = problem.objective.values(point)[0], problem.rows(point)
        value, excess = objective + problem.simple.value(point), jnp.abs(problem.excess(rows))
        priced = jnp.sum(problem.priced(rows, multipliers))

        # A force that passed the residuals is far below this one, so it cannot pay for a violation.
        least = divide(jnp.sqrt(self.tol * self.work), units.norms, epsilon(point) ** -2)
        error = _MULTIPLIER_ERROR * jnp.abs(multipliers) + least
        low, high = (problem.admissible(multipliers + sign * error) for sign in (-1, 1))
        prices = jnp.stack([low, high, jnp.clip(0, low, high)])
        worst = jnp.max(jax.vmap(problem.priced, (None, 0))(rows, prices), axis=0)

        sizes = units.norms * jnp.linalg.norm(self.state.point / units.variables)
        allowed = self.state.violation + TOLERANCES * self.tol * jnp.maximum(sizes, 1)
        smooth = priced + jnp.where(self.is_infeasible, 0, objective)
        fall = self.at.value + jnp.sum(problem.priced(self.at.rows, multipliers)) - smooth
        is_outside = self.is_solved & is_beyond_pole(
            problem, self.at, self.slope, point, rows, fall
        )
        return Values(
            value=value,
            priced=jnp.where(is_outside, jnp.inf, priced),
            smooth=jnp.where(is_outside, jnp.inf, smooth),
            merit=jnp.where(is_outside, jnp.inf, value + jnp.sum(worst)),
            rounding=epsilon(point) * self._capacity @ jnp.abs(point),
            violation=jnp.linalg.norm(excess),
            overshoot=jnp.max(excess - allowed, initial=-1),
        )

    def falls(self, merits: Array, values: Array) -> Array:
        """How far each merit is below the claimed value, or zero if rounding explains that."""
        claimed = self.state.value
        if self.problem.simple.custom:  # whose value may be a placeholder
            return jnp.zeros_like(merits)
        # At a corner every size may be zero, and only other points show that of the terms.
        change = jnp.max(jnp.abs(values - claimed), where=values < jnp.inf, initial=0)
        noise = noise_of(0 * claimed, 0 * claimed, jnp.minimum(change, 1))
        noise += ROUNDING * epsilon(claimed) * jnp.abs(claimed)
        falls = claimed - merits
        return jnp.where((falls > noise) & (falls < jnp.inf), falls, 0)
