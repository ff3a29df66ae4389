"""A problem's kinks near a point, with the Jacobian of every argument as a matrix."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.cone import Cone, ConeHessian, per_kink
from acgdjax._core.pytree import PyTree
from acgdjax._flat.flat_problem import Evaluation
from acgdjax._kinks.families import Kinks
from acgdjax._linalg.jacobians import DenseJacobian, Jacobian, StackedJacobian
from acgdjax._linalg.sparse import SparseMatrix

# Maps a cone, its argument and its settings to the value and the slope that stand in for the kink.
Model = Callable[[Cone, Array, PyTree], tuple[Array, Array]]
# Maps a move of x to those of the values of each block that has kinks, and of each argument.
_Forward = Callable[[Array], tuple[Any, Any]]


class Local(NamedTuple):
    """A family of kinks at a point.

    Attributes:
        cone: Their kind.
        argument: u, with the model's values for any inner kinks.
        value: The model's value.
        slope: Its slope.
        jacobian: K, that of u as a vector.
        rates: How fast each variable moves u across each kink.
        lowered: u with every inner kink lowered to its plane.
        inherited: How far u moves if every inner kink rises by its own size.
    """

    cone: Cone
    argument: Array
    value: Array
    slope: Array
    jacobian: Any
    rates: Jacobian
    lowered: Array
    inherited: Array

    @property
    def may_be_indefinite(self) -> bool:
        """Whether these are roots of sums of products, and not of squares."""
        return self.cone.may_be_indefinite(self.argument.shape)

    def drop(self, slope: Array) -> Array:
        """How far the plane of this slope lies below the model's value."""
        return self.value - self.cone.pair(slope, self.argument)

    def push(self, move: Array) -> Array:
        """The move of u that goes with one of x."""
        return self.jacobian.matvec(move).reshape(self.argument.shape)

    def pull(self, loads: Array, slope: Array) -> Array:
        """The gradient of `loads @ pair(slope, u)`."""
        return self.jacobian.rmatvec(self.weighted(loads, slope).ravel())

    def forces(self, loads: Array, slope: Array) -> Array:
        """The size of the terms of `pull`."""
        return self.jacobian.column_sums(jnp.abs(self.weighted(loads, slope)).ravel())

    def weighted(self, loads: Array, slope: Array) -> Array:
        """The derivative of `loads @ pair(slope, u)` in u."""
        return per_kink(loads, slope) * self.cone.covector(slope)

    def slope_change(self, hessian: ConeHessian, move: Array) -> Array:
        """That which a move of u causes."""
        return self.cone.times(hessian, move[..., None])[..., 0]

    def concave_forces(self, loads: Array, dual: Array) -> Array:
        """Those of the kinks that enter with the wrong sign, where a plane is no minorant.

        A kink that is far away has an extreme slope, and does not count.
        """
        slack = jnp.maximum(self.cone.slack(self.slope), self.cone.slack(dual))
        loads = jnp.maximum(-loads, 0) * slack
        if self.may_be_indefinite:  # the root of a product may stay zero along every axis
            return self.jacobian.column_sums(jnp.repeat(loads, dual[0].size))
        return self.rates.rmatvec(loads)

    def sizes(self, lengths: Array) -> Array:
        """How far u moves across each kink when the variables move by about these lengths."""
        return jnp.sqrt(self.rates.row_squares(lengths**2))


class Expansion(NamedTuple):
    """One oracle call.

    Attributes:
        at: The call of the problem in which the model stands in for each kink.
        relaxed: The same slopes, with the rows lowered until they bound the true ones from below.
            Smoothing tightens a row, and might leave a step no room.
        families: The kinks.
    """

    at: Evaluation
    relaxed: Evaluation
    families: list[Local]


def expand(
    kinks: Kinks, x: Array, model: Model, settings: Sequence[PyTree], sizes: list[Array]
) -> Expansion:
    """Differentiate along each variable, and along two parameters that move the kinks' values.

    The first lowers each kink to its plane, and the second raises it by its size.
    """

    def moved(point: Array, shifts: Array) -> tuple[Any, list[Array]]:
        def rule(cone: Cone, u: Array, own: tuple[PyTree, Array]) -> tuple[Array, PyTree]:
            here = lax.stop_gradient(u)
            value, slope = model(cone, here, own[0])
            shift = shifts[0] * (cone.pair(slope, here) - value) + shifts[1] * own[1]
            return value + cone.pair(slope, u - here) + shift, (u, value, slope)

        values, found = kinks(point, rule, list(zip(settings, sizes, strict=True)))
        return (values, [each[0] for each in found]), [each[1:] for each in found]

    problem, still = kinks.problem, jnp.zeros(2, x.dtype)
    (values, arguments), forward, found = jax.linearize(moved, x, still, has_aux=True)
    lowering, shifts = jax.vmap(lambda shifts: forward(0 * x, shifts))(jnp.eye(2, dtype=x.dtype))
    differentiate = _dense if problem.structure is None else _sparse
    at, matrices = differentiate(kinks, x, values, lambda move: forward(move, still))
    rows = [values[i] + lowering[i][0] if i in values else b.values(x) for i, b in _rows(kinks)]

    families = []
    for i, (cone, *_) in enumerate(kinks.families):
        (value, slope), (jacobian, rates) = found[i], matrices[i]
        inherited = cone.size(shifts[i][1])
        if cone.may_be_indefinite(slope.shape):  # a product may stay zero along every axis
            tangents = jacobian.dense().reshape(*slope.shape, -1)
            along = jnp.sum(cone.covector(slope)[..., None] * tangents, axis=(1, 2))
            rates = DenseJacobian(jnp.maximum(rates.dense(), jnp.abs(along)))
            inherited = jnp.maximum(inherited, jnp.abs(cone.pair(slope, shifts[i][1])))
        lowered = arguments[i] + shifts[i][0]
        families.append(
            Local(cone, arguments[i], value, slope, jacobian, rates, lowered, inherited)
        )
    return Expansion(at, at.replace(rows=problem.joined(rows)), families)


def _rows(kinks: Kinks) -> list[tuple[int, Any]]:
    return list(enumerate(kinks.blocks))[1:]


def _dense(
    kinks: Kinks, x: Array, values: dict[int, Array], forward: _Forward
) -> tuple[Evaluation, list[tuple[Jacobian, Jacobian]]]:
    """The oracle call, and each family's `jacobian` and `rates`."""
    slopes, tangents = jax.vmap(forward, out_axes=-1)(jnp.eye(x.size, dtype=x.dtype))
    (value, gradient), *parts = (
        (values[i], DenseJacobian(slopes[i])) if i in values else block.linearize(x, False)
        for i, block in enumerate(kinks.blocks)
    )
    heights = tuple(block.size for block in kinks.blocks[1:])
    jacobian = StackedJacobian([part[1] for part in parts], heights, x.size, x.dtype)
    rows = kinks.problem.joined([part[0] for part in parts])
    return Evaluation(x, value[0], gradient.dense()[0], rows, jacobian), [
        (DenseJacobian(lax.collapse(each, 0, -1)), DenseJacobian(family.cone.rates(each)))
        for family, each in zip(kinks.families, tangents, strict=True)
    ]


def _sparse(
    kinks: Kinks, x: Array, values: dict[int, Array], forward: _Forward
) -> tuple[Evaluation, list[tuple[Jacobian, Jacobian]]]:
    """The same by colouring."""
    problem, structure = kinks.problem, kinks.problem.structure
    assert structure is not None
    if 0 in values:
        (value,), backward = values[0], jax.linear_transpose(lambda move: forward(move)[0][0][0], x)
        (gradient,) = backward(jnp.ones_like(value))
    else:
        value, gradient = jax.value_and_grad(lambda x: problem.objective.values(x)[0])(x)

    def output(part: int, index: int) -> Callable[[Array], Array]:
        return lambda move: forward(move)[part][index].ravel()

    slopes = [
        structure.colourings[i - 1].of_linear(output(0, i), x)
        if i in values
        else problem.sparse_slopes(i - 1, x)
        for i, _ in _rows(kinks)
    ]
    rows = problem.joined([values[i] if i in values else b.values(x) for i, b in _rows(kinks)])
    matrices: list[tuple[Jacobian, Jacobian]] = []
    for i, (family, own) in enumerate(zip(kinks.families, structure.kinks, strict=True)):
        entries = own.colouring.of_linear(output(1, i), x)
        # Each entry counts as if it alone moved the argument.
        alone = jnp.eye(1, own.width, dtype=x.dtype).reshape(1, *family.shape[1:])
        rates = SparseMatrix(jnp.abs(entries) * family.cone.size(alone), own.by_kink)
        matrices.append((SparseMatrix(entries, own.arguments), rates))
    return Evaluation(x, value, gradient, rows, structure.jacobian(slopes, x)), matrices
