"""The optimality conditions, linearised at a solution."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._derivatives.hessian import Hessian
from acgdjax._derivatives.nearby import Factorize, sparse_factorization
from acgdjax._derivatives.units import Units, choose_units
from acgdjax._flat.flat_problem import FlatProblem, has_hessian, is_quadratic
from acgdjax._kinks.face import Face
from acgdjax._linalg.jacobians import Jacobian

# Up to these sizes a factorisation is as fast as iterating. Entries are those of the Jacobian.
_SMALL_VARIABLES, _SMALL_ENTRIES = 128, 2**20
# Up to these sizes dense arrays are affordable.
_DENSE_VARIABLES, _DENSE_ENTRIES = 2048, 2**23

# One vector for the point, one for the argument of the proximal map, and one for the rows.
Triple = tuple[Array, Array, Array]
# The reduced unknowns (w and the multipliers), and whether a method found them.
Attempt = tuple[tuple[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class System:
    """The symmetric operator `[[H - I, I, J.T], [I, -P, 0], [J, 0, 0]]`, in `units`.

    H is the Hessian of the Lagrangian, J the Jacobian of the active rows, and P the derivative of
    the proximal map, whose eigenvalues lie in [0, 1]. The fields hold them, and the
    gradient of the Lagrangian, in the user's units.
    """

    hessian: Hessian
    unformed_hessian: Hessian  # by products through the functions, which lose fewer digits
    jacobian: Jacobian
    prox_derivative: Callable[[Array], Array]
    units: Units
    gradient: Array
    is_small: bool
    fits_densely: bool
    rows_factor_cheaply: bool
    factorize: Factorize | None  # of a sparse system
    is_projector: bool

    def __call__(self, point: Array, target: Array, multipliers: Array) -> Triple:
        stationarity = self.curve(point) - point + target + self.pull(multipliers)
        return stationarity, point - self.prox(target), self.push(point)

    def curve(self, direction: Array) -> Array:
        """`H @ direction`."""
        return self.units.variables * self.hessian.matvec(self.units.variables * direction)

    def stiffness(self, unformed: bool = False) -> Callable[[Array], Array]:
        """The product with `P - P @ P + P @ H @ P`. If `unformed`, it avoids a stored H."""
        matvec = (self.unformed_hessian if unformed else self.hessian).matvec

        def product(free: Array) -> Array:
            units = self.units.variables
            move = self.prox_derivative(units * free)
            # Where P is 1 the first two terms must cancel exactly, or they would hide a small H.
            held = 0 if self.is_projector else (units * free - move) / units
            return self.prox(held + units * matvec(move))

        return product

    def prox(self, direction: Array) -> Array:
        """`P @ direction`."""
        return self.prox_derivative(self.units.variables * direction) / self.units.variables

    def push(self, direction: Array) -> Array:
        """`J @ direction`."""
        return self.units.rows * self.jacobian.matvec(self.units.variables * direction)

    def pull(self, weights: Array) -> Array:
        """`weights @ J`."""
        return self.units.variables * self.jacobian.rmatvec(self.units.rows * weights)

    def dense_hessian(self) -> Array:
        """H as an array."""
        hessian = self.hessian.dense()
        variables = jnp.broadcast_to(self.units.variables, len(hessian))
        return variables[:, None] * hessian * variables

    def dense_rows(self) -> Array:
        """J as an array."""
        return self.units.rows[:, None] * self.jacobian.dense() * self.units.variables


def linearize_conditions(
    problem: FlatProblem, x: Array, multipliers: Array, face: Face | None = None
) -> System:
    """The system at a solution. It can itself be differentiated, with its units held fixed.

    With a `face`, it has the rows that hold the kinks there, and `multipliers` include theirs.
    """
    stated, structure = problem, problem.structure
    problem = problem if face is None else face.held(problem)
    entries = problem.num_rows * x.size
    is_small = x.size <= _SMALL_VARIABLES and entries <= _SMALL_ENTRIES
    fits_densely = x.size <= _DENSE_VARIABLES and entries <= _DENSE_ENTRIES and not structure
    problem = problem.replace(blocks=[block.without_shortcuts() for block in problem.blocks])
    at = problem.evaluate(x, matrix_free=entries > _DENSE_ENTRIES or structure is not None)
    hessian = Hessian(problem, x, multipliers, stored=is_small)
    unformed = hessian
    if is_small and has_hessian(problem):  # a product that makes a reference cannot be in a solve
        unformed = Hessian(problem, x, multipliers, stored=False)
    measured = hessian
    if face is not None:  # a stiff spring's curvature is artificial
        gauge = face.pinned(stated, 1.0).replace(structure=None)
        measured = Hessian(gauge, x, multipliers[: stated.num_rows], stored=is_small)
    curvature = lax.stop_gradient(measured.diagonal())
    units = lax.stop_gradient(choose_units(problem, at, multipliers, curvature))
    gradient = at.gradient + at.jacobian.rmatvec(multipliers)
    target = x - units.step * gradient
    _, prox_derivative = jax.linearize(lambda v: problem.simple.prox(v, units.step), target)
    if not is_quadratic(stated):
        # A power below 2 has infinite curvature at zero. It does not matter where a bound holds x.
        is_steep = ~jnp.isfinite(curvature)
        is_held = is_steep & (prox_derivative(is_steep.astype(x.dtype)) == 0)
        hessian, unformed = hessian.without(is_held), unformed.without(is_held)
    factorize = None
    if structure and problem.simple.is_separable and structure.plain_plan.cost < math.inf:
        free = prox_derivative(jnp.ones_like(x))
        factorize = sparse_factorization(
            *lax.stop_gradient((stated, x, multipliers, free, face)), units
        )
    sizes = is_small, fits_densely, _rows_factor_cheaply(problem)
    is_projector = problem.simple.is_polyhedral and problem.simple.l2 is None
    return System(
        hessian,
        unformed,
        at.jacobian,
        prox_derivative,
        units,
        gradient,
        *sizes,
        factorize,
        is_projector,
    )


def _rows_factor_cheaply(problem: FlatProblem) -> bool:
    """Whether dense rows cost little beside the problem itself, as large sparse ones do not."""
    entries = problem.num_rows * problem.num_variables
    cost = sum(block.cost for block in [problem.objective, *problem.blocks])
    return entries <= min(_DENSE_ENTRIES, 4 * cost + 2**16)
