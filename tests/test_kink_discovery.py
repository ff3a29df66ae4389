"""Which operations count as kinks, and what stands in for them. Nothing here compiles a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.nn import relu
from jax.numpy.linalg import norm
from jax.scipy.special import xlogy

import acgdjax as ax
from acgdjax._cones.polyhedral import LARGER, MAXIMUM
from acgdjax._cones.second_order import ABSOLUTE, NORM
from acgdjax._core.settings import unchecked
from acgdjax._flat.flatten import flatten
from acgdjax._flat.layout import Layout
from acgdjax._kinks.families import Kinks, has_kinks
from acgdjax._kinks.obstacles import likely_obstacle
from acgdjax._results.status import ADVICE, Obstacle

RANDOM = np.random.default_rng(0)
X, A = RANDOM.normal(size=4), RANDOM.normal(size=(3, 4))
C, W = A.T @ A, np.array([1.0, 2.0, 3.0, 4.0])


@pytest.fixture(autouse=True)
def as_inside_a_solve():
    with unchecked():
        yield


def flat(function):
    return flatten(ax.Problem(lambda x: jnp.sum(function(x))), Layout.of_variables(X))


SMOOTH = {
    "huber": optax.huber_loss,
    "huber by where": lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5),
    "huber by clip": lambda x: (lambda c: c * (x - c / 2))(jnp.clip(x, -1, 1)),
    "softplus": jax.nn.softplus,
    "logsumexp": jax.nn.logsumexp,
    "log_softmax": jax.nn.log_softmax,
    "log cosh": optax.log_cosh,
    "cross entropy": lambda x: optax.sigmoid_binary_cross_entropy(x, W / 4),
    "pseudo-huber": lambda x: jnp.sqrt(1 + x**2),
    "guarded log": lambda x: -jnp.log(jnp.maximum(x, 1e-12)),
    "clipped log": lambda x: -W * jnp.log(jnp.clip(x, 1e-12, 1)),
    "guarded entropy": lambda x: xlogy(x, jnp.maximum(x, 1e-12)),
    "guarded reciprocal": lambda x: 1 / jnp.maximum(x, 1e-12),
    "squared hinge": lambda x: (W * relu(1 - x)) ** 2,
    "power": lambda x: jnp.abs(x) ** 1.5,
    "squared norm": lambda x: norm(relu(x)) ** 2,
    "geometric mean": lambda x: -jnp.sqrt(x[0] * x[1]),
    "kink in the data": lambda x: jnp.abs(A).max() * x**2,
}
KINKED = {
    "clip": (lambda x: jnp.clip(x, min=0), 4),
    "minimum": (lambda x: -jnp.minimum(x, x[::-1]), 4),
    "min along an axis": (lambda x: -(A * x[None]).min(axis=0), 4),
    "norms along an axis": (lambda x: norm(A * x[None], axis=0, keepdims=True), 4),
    "infinity norm": (lambda x: norm(x, jnp.inf), 6),
    "root of a dot": (lambda x: (x @ x) ** 0.5, 1),
    "standard deviation": (jnp.std, 1),
    "quadratic form": (lambda x: jnp.sqrt(x @ C @ x), 1),
    "weighted squares": (lambda x: jnp.sqrt(W @ x**2), 1),
    "broadcast squares": (lambda x: jnp.sqrt(x[0] ** 2 + 3 * jnp.square(A * x[None])), 12),
    "complex modulus": (lambda x: jnp.abs((A + 1j * A[::-1]) @ x.astype(complex)), 3),
    "squared distance to a ball": (lambda x: relu(norm(x) - 0.1) ** 2, 1),
    "squared floor": (lambda x: jnp.maximum(x, 0.5) ** 2, 4),
    "twins": (lambda x: jnp.maximum(A @ x, 0) + jnp.log1p(jnp.exp(-jnp.abs(A @ x))) / 2, 3),
    "twins of both signs": (lambda x: relu(-x) - jnp.minimum(0, x) + jnp.abs(x) + jnp.abs(x), 4),
    "squared 1-norm": (lambda x: norm(x, 1) ** 2, 4),
    "capped utility": (lambda x: -jnp.log(jnp.minimum(x + 9, 9)), 4),
    "soft maximum of kinks": (lambda x: jax.nn.logsumexp(jnp.abs(x)), 4),
    "jit, vmap, checkpoint": (jax.jit(jax.checkpoint(jax.vmap(jnp.abs))), 4),
    "scan": (lambda x: lax.scan(lambda c, y: (relu(c + y), c), 0.0, x, reverse=True)[1], 4),
    "nested loops": (lambda x: lax.map(lambda a: lax.map(jnp.abs, a * x), A), 12),
}


@pytest.mark.parametrize("function", SMOOTH.values(), ids=SMOOTH)
def test_a_smooth_function_is_left_alone(function):
    assert not has_kinks(flat(function))


@pytest.mark.parametrize(("function", "count"), KINKED.values(), ids=KINKED)
def test_kinks_are_found_and_smoothed_from_above(function, count):
    kinks = Kinks(flat(function))
    assert sum(family.shape[0] for family in kinks.families) == count
    rounded = jax.jit(lambda width: kinks.smoothed(kinks.filled(width)).value(X))
    true = float(jnp.sum(jax.jit(function)(X)))
    assert rounded(1e-12) == pytest.approx(true, abs=1e-10) and rounded(0.5) > true + 1e-4


def test_a_squared_norm_is_a_quadratic_with_a_gradient_at_zero():
    problem = flat(lambda x: norm(A @ x) ** 2)
    assert problem.objective.degree == 2
    np.testing.assert_allclose(jax.jit(jax.hessian(problem.value))(0 * X), 2 * C)


@pytest.mark.parametrize(
    ("cone", "shape"),
    [(ABSOLUTE, (5, 1, 1)), (NORM, (5, 1, 3)), (LARGER, (5, 2)), (MAXIMUM, (5, 20))],
)
def test_a_cones_slope_and_curvature_are_its_derivatives(cone, shape):
    @jax.jit
    def both_ways(u, move, width):
        (_, slope), changes = jax.jvp(lambda u: cone.smoothed(u, width), [u], [move])
        curved = cone.times(cone.hessian(u, width, slope, slope), move[..., None])[..., 0]
        return (cone.pair(slope, move), curved, cone.project(slope)), (*changes, slope)

    u, move = RANDOM.normal(size=(2, *shape))
    for ours, expected in zip(*both_ways(u, move, np.geomspace(1e-3, 10, 5)), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-10)


@pytest.mark.parametrize(
    ("function", "word"),
    [
        (lambda x: jnp.sort(jnp.abs(x))[1:2], "sort"),
        (lambda x: jnp.linalg.eigvalsh(C + jnp.diag(x))[-1], "eigenvalues"),
        (lambda x: lax.cummax(x) - x, "running"),
        (lambda x: x[jnp.argmax(x)], "index"),
        (lambda x: jnp.abs(x) * jnp.exp(x**2), "product"),
        (jnp.abs, "default solver"),
    ],
)
def test_the_advice_names_the_operation(function, word):
    assert word in ADVICE[likely_obstacle(flat(function), smooths_kinks=False)]


@pytest.mark.parametrize("name", ["huber", "logsumexp", "clipped log", "squared hinge"])
def test_a_smooth_function_gets_no_advice(name):
    assert likely_obstacle(flat(SMOOTH[name]), smooths_kinks=False) == Obstacle.NONE
