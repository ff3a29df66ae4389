"""Functions that write to references, print, or draw random numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import acgdjax as ax
from acgdjax._core.settings import unchecked
from acgdjax._flat.flatten import flatten
from acgdjax._flat.layout import Layout
from acgdjax._flat.snapshot import snapshot
from acgdjax._kinks.families import has_kinks
from acgdjax._kinks.obstacles import likely_obstacle
from acgdjax._results.status import ADVICE
from acgdjax._solvers.default.sparsity import structure_of

MANY = 129  # the fewest variables for which a pattern is sought
TARGET, KEY = np.linspace(-1, 2, MANY), jax.random.key(0)


def through_a_reference(value):
    total = jax.new_ref(jnp.zeros_like(value))
    total[...] += value
    return total[...]


def written_in(call):
    """The write happens in a call that has no result."""

    def through(value):
        total = jax.new_ref(jnp.zeros_like(value))
        call(lambda: jax.ref.addupdate(total, ..., value))
        return total[...]

    return through


WRITES = {
    "plain": through_a_reference,
    "within jit": jax.jit(through_a_reference),
    "in jit": written_in(lambda write: jax.jit(write)()),
    "in scan": written_in(lambda write: lax.scan(lambda *_: (write(), None), None, length=1)),
    "in cond": written_in(lambda write: lax.cond(jnp.ones(()) > 0, write, lambda: None)),
}


def flat(objective, x0=(1.0, -2.0, 3.0)):
    with unchecked():
        return flatten(ax.Problem(objective), Layout.of_variables(np.array(x0)))


def structure(constraint, *args):
    problem = ax.Problem(lambda x, *_: jnp.sum(x**2), constraint, args=args)
    layout = Layout.of_variables(TARGET)
    with unchecked(), snapshot(problem, TARGET, layout) as taken:
        return structure_of(taken, layout)


def with_squared_norm(through, target=2.0):
    return lambda x: through(jnp.sum((x - target) ** 2)) + jnp.linalg.norm(through(x)) ** 2


@pytest.mark.parametrize("through", WRITES.values(), ids=WRITES)
def test_no_analysis_misses_a_write(through):
    problem = flat(with_squared_norm(through))
    value, gradient = jax.jit(jax.value_and_grad(problem.value))(jnp.zeros(3))
    np.testing.assert_allclose([value, *gradient], [12, -4, -4, -4])
    assert flat(lambda x: through(x @ x)).objective.degree >= 2
    kinked = flat(lambda x: through(x @ x) + jnp.abs(x).sum())
    assert not has_kinks(kinked) and "jax.Ref" in ADVICE[likely_obstacle(kinked, True)]
    assert structure(lambda x: through(x**2 - 1)) is None


@pytest.mark.slow
def test_an_objective_built_in_a_reference():
    solution = ax.minimize(with_squared_norm(through_a_reference), jnp.zeros(3))
    assert solution.success and solution.value == pytest.approx(6)


@pytest.mark.parametrize("jacobian", ["auto", "matrix_free"])
@pytest.mark.slow
def test_rows_built_in_a_reference(jacobian):
    solution = ax.minimize(
        lambda x: jnp.sum((x - 2) ** 2),
        jnp.zeros(MANY),
        lambda x: through_a_reference(x**2 - 1),
        solver=ax.RestartedACGD(jacobian=jacobian),
    )
    assert solution.success and solution.value == pytest.approx(MANY, rel=1e-5)


@pytest.mark.slow
def test_a_solve_with_references_has_a_forward_derivative():
    def solve(target):
        return ax.minimize(with_squared_norm(through_a_reference, target), jnp.zeros(3)).x

    np.testing.assert_allclose(jax.jvp(solve, [jnp.ones(())], [jnp.ones(())])[1], 0.5, atol=1e-6)


def test_a_reference_from_outside_is_refused():
    weights = jax.new_ref(jnp.ones(3))
    with pytest.raises(TypeError, match="objective uses a jax.Ref that was made outside"):
        ax.minimize(lambda x: weights[...] @ x**2, jnp.zeros(3))


def test_a_loop_of_ones_own_may_read_a_reference_from_outside():
    weights = jax.new_ref(jnp.ones(3))
    assert has_kinks(flat(lambda x: weights[...] @ jnp.abs(x)))


def test_a_print_is_kept_and_hides_nothing():
    seen = []

    def noted(value):
        jax.debug.callback(seen.append, value)
        return value

    problem = flat(lambda x: noted(jnp.linalg.norm(x) ** 2))
    problem.value(jnp.array([1.0, 2.0, 2.0]))
    jax.effects_barrier()
    assert seen == [9] and problem.objective.degree == 2
    assert has_kinks(flat(lambda x: noted(jnp.abs(x).sum())))
    assert structure(lambda x: jax.debug.print("{}", x) or x**2 - 1) is not None


def shuffled(x, key):
    return x[jax.random.permutation(key, MANY)]


@pytest.mark.parametrize("place", ["args", "captured", "captured by jit"])
def test_a_pattern_follows_its_key(place):
    for key in jax.random.split(KEY):

        def rows(x, given=key):
            return shuffled(x, given) ** 2 - 1

        args = [key] if place == "args" else []
        found = structure(jax.jit(lambda x: rows(x)) if "jit" in place else rows, *args)
        pattern, order = found.lifted[1], shuffled(np.arange(MANY), key)
        assert sorted(zip(pattern.rows, pattern.columns, strict=True)) == list(enumerate(order))


def nearest(key, scale=1.0):
    def objective(x, key, scale):
        return jnp.sum((shuffled(x, key) - scale * TARGET) ** 2)

    rows = ax.ForEach(lambda x, own, *_: shuffled(x, own)[0] - 9, jax.random.split(key))
    return shuffled(ax.minimize(objective, 0 * TARGET, rows, args=(key, scale)).x, key)


@pytest.mark.slow
def test_variables_shuffled_by_a_key():
    np.testing.assert_allclose(nearest(KEY), TARGET, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda: jax.jit(nearest)(KEY),
        lambda: jax.jit(lambda: nearest(KEY))(),
        lambda: jax.vmap(nearest)(jax.random.split(KEY))[1],
        lambda: jax.jacrev(nearest, 1)(KEY, 1.0),
    ],
    ids=["jit", "captured by jit", "vmap", "grad"],
)
def test_a_key_under_each_transformation(run):
    np.testing.assert_allclose(run(), TARGET, atol=1e-5)
