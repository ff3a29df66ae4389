"""Solves inside the user's `jax.shard_map`, with its default `check_vma`, against a formula."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P
from marks import slow

import acgdjax as ax

TARGETS = np.array([[2.0, 1.0], [0.0, 3.0], [0.3, 0.1], [-4.0, 1.0]])


def distance(x, target, radius):
    return jnp.sum((x - target) ** 2)


def in_disc(x, target, radius):
    return x @ x - radius**2


def formula(target, radius):
    return target * jnp.minimum(1, radius / jnp.linalg.norm(target))


def through_args(target, radius, **options):
    return ax.minimize(distance, jnp.zeros(2), in_disc, args=(target, radius), **options).x


def through_closures(target, radius):
    return ax.minimize(
        lambda x: distance(x, target, radius), jnp.zeros(2), lambda x: in_disc(x, target, radius)
    ).x


def in_every_form(target, radius):
    """Only the projection binds. Its derivative closes over values that vary."""
    constraints = [
        ax.ForEach(lambda x, row, *_: row @ x - 9, jnp.stack([target, -target])),
        ax.Linear(target[None], upper=9 * radius),
        ax.Quadratic(jnp.eye(2), 0.0, -9 * radius),
        ax.Oracle(lambda x, *_: (x @ x - 9, 2 * x)),
    ]
    domain = ax.Projection(lambda x: x * radius / jnp.sqrt(jnp.maximum(x @ x, radius**2)))
    return ax.minimize(distance, jnp.zeros(2), constraints, args=(target, radius), domain=domain).x


def for_each_device(solve):
    """Each device has its own target, and all share the radius."""
    return jax.shard_map(
        jax.vmap(solve, (0, None)),
        mesh=Mesh(np.array(jax.devices()), "i"),
        in_specs=(P("i"), P()),
        out_specs=P("i"),
    )


def with_gradients(solve, targets):
    points, pull_back = jax.vjp(solve, targets, 1.0)
    return points, *pull_back(jnp.cos(points))


def assert_close(found, expected):
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-4)


def differentiate(solve, targets, jit):
    function = functools.partial(with_gradients, for_each_device(solve))
    return jax.device_get((jax.jit(function) if jit else function)(targets))


@pytest.mark.parametrize("solve, jit", [(through_closures, False), slow(in_every_form, True)])
def test_a_vmapped_solve_and_its_gradients(solve, jit, on_four_devices):
    targets = np.vstack([TARGETS, -2 * TARGETS])
    found = on_four_devices(differentiate, solve, targets, jit)
    assert_close(found, with_gradients(jax.vmap(formula, (0, None)), targets))


@pytest.mark.slow
def test_a_failed_solve_spares_the_gradient_of_a_shared_number(on_four_devices):
    targets = np.vstack([[np.nan, 1.0], TARGETS[1:]])
    _, by_target, by_radius = on_four_devices(differentiate, through_args, targets, True)
    expected = with_gradients(jax.vmap(formula, (0, None)), TARGETS[1:])
    assert_close([by_target[0], by_target[1:], by_radius], [0, *expected[1:]])


def pooled(targets, radius, x0=(0.0, 0.0)):
    def loss(x):
        return lax.psum(distance(x, targets[0, 0], radius), "data")

    return ax.minimize(loss, x0, domain=ax.Ball(radius)).x[None]


def on_a_square(solve):
    mesh = Mesh(np.array(jax.devices()).reshape(2, 2), ("problems", "data"))
    specs = {"in_specs": (P("problems", "data"), P()), "out_specs": P("problems")}
    function = functools.partial(with_gradients, jax.shard_map(solve, mesh=mesh, **specs))
    return jax.device_get(jax.jit(function)(TARGETS.reshape(2, 2, 2)))


@pytest.mark.slow
def test_an_objective_that_sums_over_divided_data(on_four_devices):
    def expected(targets, radius):
        return jax.vmap(formula, (0, None))(targets.mean(axis=1), radius)

    found = on_four_devices(on_a_square, pooled)
    assert_close(found, with_gradients(expected, TARGETS.reshape(2, 2, 2)))


def pooled_from_different_starts(targets, radius):
    return pooled(targets, radius, targets[0, 0])


def test_a_sum_over_devices_that_could_fall_out_of_step_is_refused(on_four_devices):
    with pytest.raises(ValueError, match=r"along \['data'\] has a problem of its own"):
        on_four_devices(on_a_square, pooled_from_different_starts)


def from_own_start(solver, target, radius):
    """Nothing varies but the start."""
    options = {"args": (TARGETS[0], radius), "domain": ax.Box(-2, 2), "solver": solver}
    return ax.minimize(distance, target, in_disc, **options, max_steps=20, history=True).x


def in_own_loop(target, radius):
    problem, solver = ax.Problem(distance, in_disc, args=(target, radius)), ax.ACGDS(9.0)
    first = solver.init(problem, jnp.zeros(2))
    return lax.fori_loop(0, 3, lambda _, state: solver.step(problem, state), first).x


def beside_one_device(solve):
    both = for_each_device(solve), jax.vmap(solve, (0, None))
    return [np.asarray(jax.jit(each)(TARGETS, 1.0)) for each in both]


@pytest.mark.slow
@pytest.mark.parametrize("solve", [functools.partial(from_own_start, ax.APDB()), in_own_loop])
def test_a_few_steps_are_those_of_one_device(solve, on_four_devices):
    found, expected = on_four_devices(beside_one_device, solve)
    assert np.ptp(expected, axis=0).min() > 1e-3
    np.testing.assert_allclose(found, expected, atol=1e-9)


def lowered_shape(solver):
    solve = for_each_device(functools.partial(from_own_start, solver))
    return jax.jit(solve).lower(TARGETS, 1.0).out_info.shape


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [slow(ax.ACGD(9.0)), slow(ax.AdaptiveACGD()), ax.AdaptiveACGDS()]
)
def test_the_types_of_the_other_solvers_check(solver, on_four_devices):
    assert on_four_devices(lowered_shape, solver) == TARGETS.shape


def replicated():
    mesh = jax.make_mesh((4,), ("i",))
    solve = jax.shard_map(through_args, mesh=mesh, in_specs=P(), out_specs=P())
    return np.asarray(jax.jit(solve)(TARGETS[0], 1.0))


@pytest.mark.slow
def test_replicated_inputs_give_a_replicated_solution(on_four_devices):
    np.testing.assert_allclose(on_four_devices(replicated), formula(TARGETS[0], 1), atol=1e-4)
