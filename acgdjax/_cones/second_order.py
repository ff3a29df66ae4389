"""Norms and absolute values, whose epigraphs are second-order cones."""

import jax.numpy as jnp
from jax import Array, lax

from acgdjax._cones.cone import Cone, ConeHessian, per_kink, sum_entries
from acgdjax._core.numerics import divide, root


class Norm(Cone):
    """The square root of a sum of products. Its slopes form the unit ball.

    u has shape (kinks, sides, terms). With one side each term is a square, and with two it is the
    product of both, as in `(C @ x) @ x`. The smooth function is `sqrt(norm**2 + width**2)`, with
    the dual variable of Chan, Golub and Mulet. The one face is the apex.
    """

    is_polyhedral = False

    def covector(self, slope: Array) -> Array:
        return slope if slope.shape[1] == 1 else slope[:, ::-1] / 2

    def may_be_indefinite(self, shape: tuple[int, ...]) -> bool:
        return shape[1] == 2

    def exact(self, u: Array) -> Array:
        return root(jnp.maximum(self.pair(u, u), 0))

    def smoothed(self, u: Array, width: Array) -> tuple[Array, Array]:
        squares = self.pair(u, u)
        value = jnp.sqrt(jnp.where(squares < 0, 0, squares) + width**2)
        return value, u / per_kink(value, u)

    def hessian(self, u: Array, width: Array, slope: Array, dual: Array) -> ConeHessian:
        value, apart = self.smoothed(u, width)[0], dual - slope
        # This is 1 - pair(dual, slope), in a form that does not cancel.
        inside = ((width / value) ** 2 + self.slack(dual) + jnp.abs(self.pair(apart, apart))) / 2
        return ConeHessian(per_kink(1 / value, u), (slope + dual) / 2, inside / value)

    def face_hessian(self, u: Array, width: Array, dual: Array, active: Array) -> ConeHessian:
        held = active.ravel()
        weights = 1 / jnp.where(held, width, jnp.maximum(self.exact(u), width))
        return ConeHessian(per_kink(weights, u), jnp.where(active, 0, dual), held * weights)

    def times(self, hessian: ConeHessian, moves: Array) -> Array:
        weights, axis = hessian.weights, jnp.asarray(hessian.axis)
        squares = self.pair(axis, axis) + hessian.floor / weights.ravel()
        level = divide(sum_entries(self.covector(axis)[..., None] * moves), squares[:, None])
        return weights[..., None] * (moves - axis[..., None] * level[:, None, None])

    def margins(self, slope: Array) -> Array:
        return per_kink(self.slack(slope), slope)

    def nearest_face(self, u: Array, distance: Array) -> tuple[Array, Array]:
        active = per_kink(self.exact(u) <= distance, u)
        return self.on_face(jnp.where(active, 0, u), active), active

    def on_face(self, slope: Array, active: Array) -> Array:
        length = per_kink(self.exact(slope), slope)
        return divide(slope, jnp.where(active, jnp.maximum(length, 1), length))

    def next_face(self, u: Array, slope: Array, dual: Array, active: Array) -> Array:
        stays, crosses = self.pair(dual, dual) <= 1, self.pair(slope, u) <= 0
        return jnp.where(active, per_kink(stays, u), per_kink(crosses, u))

    def longest_step(self, slope: Array, change: Array) -> Array:
        along, squares = self.pair(slope, change), self.pair(change, change)
        return divide(root(along**2 + squares * self.slack(slope)) - along, squares, jnp.inf)

    def strain(self, move: Array, slope: Array, active: Array) -> Array:
        return jnp.where(active, move, 0)

    def off_face(self, u: Array, slope: Array, active: Array) -> Array:
        return jnp.where(active, u, u - slope * per_kink(self.pair(slope, u), u))

    def along_face(self, u: Array, slope: Array, active: Array) -> Array:
        plane = super().along_face(u, slope, active)
        if self.is_polyhedral:
            return plane
        return jnp.where(active.ravel(), plane, self.exact(jnp.where(active, 1, u)))

    def epigraph(self, u: Array, top: Array) -> Array:
        """With the bound `top >= 0`, its barrier is the cone's."""
        return self.pair(u, u) / top - top

    def project(self, slope: Array) -> Array:
        squares = self.pair(slope, slope)
        return slope * per_kink(lax.rsqrt(jnp.where(squares > 1, squares, 1)), slope)

    def rates(self, moves: Array) -> Array:
        return jnp.sqrt(jnp.abs(sum_entries(self.covector(moves) * moves)))

    def slack(self, slope: Array) -> Array:
        return jnp.maximum(1 - self.pair(slope, slope), 0)


class Absolute(Norm):
    """The norm of one number. Its cone is also a pair of half-planes."""

    is_polyhedral, signs = True, (1,)

    def hessian(self, u: Array, width: Array, slope: Array, dual: Array) -> ConeHessian:
        return ConeHessian(per_kink(jnp.asarray(super().hessian(u, width, slope, dual).floor), u))

    def face_hessian(self, u: Array, width: Array, dual: Array, active: Array) -> ConeHessian:
        return ConeHessian(active / per_kink(width, u))

    def times(self, hessian: ConeHessian, moves: Array) -> Array:
        return hessian.weights[..., None] * moves

    def epigraph(self, u: Array, top: Array) -> Array:
        return jnp.stack([u.ravel() - top, -u.ravel() - top], axis=1)

    def rates(self, moves: Array) -> Array:
        return jnp.abs(moves[:, 0, 0])


NORM, ABSOLUTE = Norm(), Absolute()
