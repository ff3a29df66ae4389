"""What the analyses say of random programs, against what plain JAX computes."""

import collections
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from random_programs import CONCAVE_ROOTS, CONVEX, OTHER, SIDE, X, call, generate, step

from acgdjax._core.settings import unchecked
from acgdjax._jaxpr.dependence import TooDense, dependences
from acgdjax._jaxpr.graph import Graph
from acgdjax._jaxpr.reading import read
from acgdjax._jaxpr.rewriting import Lifted, without_squared_norms
from acgdjax._jaxpr.rowwise.passes import rowwise_jacobian
from acgdjax._jaxpr.staging import stage

SIZE = SIDE * SIDE
BASIS = np.eye(SIZE)
# A kink that is smoothed by so little has its own slope, or one of them.
NARROW = 1e-13


class Compiled:
    """A function and its forward derivative, as one program."""

    def __init__(self, function):
        self.jvp = jax.jit(
            lambda x, tangent, *data: jax.jvp(lambda x: function(x, *data), [x], [tangent])
        )

    def __call__(self, x, *data):
        return np.asarray(self.jvp(x, x, *data)[0])

    def jacobian(self, x):
        return np.stack([self.jvp(x, tangent)[1] for tangent in BASIS], axis=1)


class Case:
    """Each check returns whether its analysis made a claim."""

    def __init__(self, program, is_convex=False, seed=0):
        self.text, self.is_convex = program.text, is_convex
        self.function = lambda x: program.function(x.reshape(SIDE, SIDE)).ravel()
        self.true = Compiled(self.function)
        random = np.random.default_rng(seed)
        self.x, self.y, self.weights = random.normal(size=(3, SIZE))
        self.ties = random.integers(-1, 2, SIZE).astype(float)
        self.tolerance = 1e-3 if "float32" in self.text else 1e-7

    @functools.cached_property
    def staged(self):
        return stage(self.function, self.x)

    @functools.cached_property
    def rewritten(self):
        return without_squared_norms(self.staged, self.x)

    @functools.cached_property
    def lifted(self):
        return Lifted.of(self.rewritten)

    def gradient(self, x):
        return jax.vjp(self.function, x)[1](self.weights)[0]

    def jax_can(self, function):
        """JAX has no reverse mode for `while_loop`, and not every derivative of a reference."""
        try:
            if "while" in self.text or "reference" in self.text:
                jax.jit(function).lower(self.x)
        except Exception:
            return False
        return True

    def slack(self, *arrays):
        return self.tolerance * max(np.abs(a[np.isfinite(a)]).max(initial=1) for a in arrays)

    def assert_close(self, ours, true):
        ours, true = np.asarray(ours), np.asarray(true)
        finite = np.isfinite(true)
        np.testing.assert_allclose(ours[finite], true[finite], rtol=0, atol=self.slack(true))

    def assert_below(self, low, high):
        low, high = np.asarray(low), np.asarray(high)
        assert not np.any(low > high + self.slack(low, high))

    def assert_same_function(self, function):
        ours = Compiled(function)
        self.assert_close(ours(self.x), self.true(self.x))
        if np.isfinite(slopes := self.true.jacobian(self.x)).all():
            self.assert_close(ours.jacobian(self.x), slopes)

    def assert_degree(self, function, degree):
        """The differences of the next order vanish along a line."""
        values = np.stack([function(self.x + t * self.y) for t in np.linspace(-1, 1, degree + 2)])
        differences = np.diff(values, degree + 1, axis=0)
        assert not np.any(np.abs(differences) > 2**degree * self.slack(values))

    def check_pattern(self, function, true):
        staged = stage(lambda x, tangent: jax.jvp(function, [x], [tangent])[1], self.x, self.x)
        graph = Graph.of(staged.jaxpr, staged.captured)
        graph.prune()
        try:
            zeros = ~dependences(graph, {}, budget=10**6)[0].toarray()
        except TooDense:
            return False
        for x in (self.x, self.y, -self.x) if zeros.any() else ():
            assert not np.nan_to_num(true.jacobian(x))[zeros].any()
        return zeros.any()

    def check_degree(self):
        degree = read(self.rewritten).degree
        if math.isfinite(degree):
            self.assert_degree(self.true, int(degree))
        return math.isfinite(degree)

    def check_jacobian_pattern(self):
        return self.check_pattern(self.function, self.true)

    def check_hessian_pattern(self):
        if not self.jax_can(lambda x: jax.jvp(self.gradient, [x], [x])):
            return False
        return self.check_pattern(self.gradient, Compiled(self.gradient))

    def check_rowwise_jacobian(self):
        """Rows share a pass only while each keeps to a slice, as the sums along an axis do."""
        if not self.jax_can(self.gradient):
            return False

        def rows(x):
            matrix = (self.weights * self.function(x)).reshape(SIDE, SIDE)
            return matrix.sum(axis=int(self.weights[0] > 0))

        @jax.jit
        def both_ways(x):
            values, backward = jax.vjp(rows, x)
            ours = rowwise_jacobian(lambda weights: backward(weights)[0], values, 10**8)
            return None if ours is None else (ours, jax.jacrev(rows)(x))

        if (matrices := both_ways(self.x)) is not None:
            self.assert_close(*matrices)
        return matrices is not None

    def check_squared_norms(self):
        if self.rewritten is not self.staged:
            self.assert_same_function(self.rewritten)
        return self.rewritten is not self.staged

    def run(self, x, rule):
        return self.lifted(x, rule, [None] * len(self.lifted.kinks))

    def check_exact_kinks(self):
        if self.lifted:
            self.assert_same_function(lambda x: self.run(x, lambda a, u, _: (a.exact(u), None))[0])
        return bool(self.lifted)

    def check_planes(self):
        if not self.lifted:
            return False
        is_definite = not any(name in self.text for name in CONCAVE_ROOTS)

        def own_slope(cone, u, _):
            return cone.exact(u), cone.smoothed(u, jnp.full(len(u), NARROW))[1]

        def plane_and_kink(cone, u, slope):
            is_convex = is_definite or not cone.may_be_indefinite(u.shape)
            return cone.exact(u), (cone.pair(slope, u), cone.exact(u)) if is_convex else None

        @jax.jit
        def slopes_and_heights(x):
            slopes = self.run(x, own_slope)[1]
            return slopes, self.lifted(self.y, plane_and_kink, slopes)[1]

        planes = Compiled(
            lambda x, slopes: self.lifted(x, lambda a, u, p: (a.pair(p, u), None), slopes)[0]
        )
        for x in (self.x, self.ties, 0 * self.x) if self.is_convex else (self.x,):
            slopes, heights = slopes_and_heights(x)
            value, change = planes.jvp(x, self.y - x, slopes)
            self.assert_close(value, self.true(x))
            for plane, kink in filter(None, heights):
                self.assert_below(plane, kink)
            if self.is_convex:
                self.assert_below(value + change, self.true(self.y))
            if self.lifted.is_affine:
                self.assert_degree(lambda x, slopes=slopes: planes(x, slopes), 1)
        return True


CHECKS = (
    *("degree", "jacobian_pattern", "hessian_pattern", "rowwise_jacobian"),
    *("squared_norms", "exact_kinks", "planes"),
)


def case_of(seed):
    random = np.random.default_rng(seed)
    kind = ("any", "convex", "any", "polynomial")[seed % 4]
    depth = random.integers(1, 4) + (kind != "convex")
    return Case(generate(random, kind, depth), kind == "convex", seed)


@unchecked()
def claims_of(case, checks=CHECKS):
    """The analyses that made a claim, which has been checked."""
    if not case.jax_can(lambda x: case.true.jvp(x, x)):
        return []
    try:
        return [name for name in checks if getattr(case, f"check_{name}")()]
    except Exception as error:
        error.add_note(case.text)
        raise


def check_seeds(seeds):
    return collections.Counter(name for seed in seeds for name in claims_of(case_of(seed)))


def test_a_few_programs():
    assert set(check_seeds(range(12))) >= set(CHECKS) - {"squared_norms"}


@pytest.mark.slow
@pytest.mark.parametrize("first", range(100, 250, 50))
def test_many_programs(first):
    assert set(check_seeds(range(first, first + 50))) >= set(CHECKS) - {"squared_norms"}


def alone(name):
    return step(name, (CONVEX | OTHER)[name], X)


# Programs that look like others whose kinks would be read differently.
MISLEADING = {
    **{
        name: alone(name) for name in ("outer hypot", "crossed hypot", "root of a turned broadcast")
    },
    **{name: alone(name) for name in ("norm of nothing", "complex root", "complex power")},
    "guarded norm": alone("guarded norm"),
    "hypot of columns": step("plus abs", jnp.add, alone("hypot of columns"), alone("abs")),
    "derivative of hypot": step("abs", jnp.abs, call("jvp", alone("hypot"), X)),
    "derivative of relu": step("abs", jnp.abs, call("jvp", alone("jitted relu"), X)),
    "a loop with no turns": step("abs", jnp.abs, call("no turns", alone("abs"), X)),
}


@pytest.mark.slow
@pytest.mark.parametrize("program", MISLEADING.values(), ids=MISLEADING)
def test_kinks_that_are_easily_misread(program):
    assert claims_of(Case(program), ["planes"])


@pytest.mark.parametrize("name", ["reference", "reference in a loop", "scan"])
def test_a_squared_norm_inside_a_call(name):
    assert claims_of(Case(call(name, alone("squared norm"), X)), ["squared_norms"])


def unrolled(turn, y, length):
    return functools.reduce(lambda y, _: turn(y), range(length), y)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sqrt(unrolled(lambda total: lax.add(total, x * x), x * x, 1100)),
        lambda x: jnp.sqrt(unrolled(lambda total: total + total, x * x, 60)),
        lambda x: unrolled(lax.neg, jnp.abs(x), 1100) ** 2,
    ],
    ids=["a long sum", "a sum with many paths", "many factors"],
)
def test_the_search_for_kinks_ends_on_an_unrolled_loop(function):
    assert Lifted.of(stage(function, BASIS[0])) is None


def test_an_index_may_come_from_an_unrolled_loop():
    def function(x):
        return x[unrolled(lax.neg, jnp.arange(SIZE), 1100)]

    staged = stage(function, BASIS[0])
    pattern = dependences(Graph.of(staged.jaxpr, staged.captured), {}, budget=100)[0]
    np.testing.assert_array_equal(pattern.toarray(), BASIS)
