"""Four simulated devices give the answer of one, and do not gather the Jacobian."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from marks import slow

import acgdjax as ax

M, N = 400, 13  # XLA would shard the columns instead of gathering, if 4 divided N
RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(M, 2, N)), RANDOM.normal(size=(M, N)), RANDOM.uniform(0.5, 1.5, M)
TARGET = RANDOM.normal(size=N)
LIGHT = ax.RestartedACGD(metric="identity", step="sliding")
DENSE = ax.RestartedACGD(metric="dense")


def shard(tree, explicit=False):
    mesh = jax.make_mesh((4,), ("rows",)) if explicit else Mesh(np.array(jax.devices()), "rows")
    assert mesh.size == 4
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec("rows")))


def run_sharded(function, rows):
    """The result, and the compiled program as each device runs it."""
    program = jax.jit(function).lower(TARGET, shard(rows)).compile()
    return jax.device_get(program(TARGET, shard(rows))), program.as_text()


def largest_message(program):
    """The most entries in any array that a device receives whole from the others."""
    results = re.findall(r"= (.*?) all-(?:gather|reduce)(?:-start)?\(", program)
    shapes = [shape for each in results for shape in re.findall(r"\[([\d,]+)\]", each)]
    return max(math.prod(map(int, shape.split(","))) for shape in shapes)


def assert_jacobian_stays_sharded(program, m=M):
    # A few vectors with an entry for each row may travel together, and so may N × N matrices.
    assert largest_message(program) <= 4 * m < m * N / 2
    assert f"f64[{m // 4},{N}]" in program


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def one_row(x, row, target):
    B, d, b = row
    return jnp.sum((B @ x) ** 2) / 2 + d @ x - b


def project(target, constraints, solver=LIGHT):
    options = {"args": (target,), "solver": solver, "tol": 1e-8}
    return ax.minimize(distance, jnp.zeros(N), constraints, **options)


def by_default(target, rows, solver=None):
    B, d, b = rows
    return project(target, ax.Quadratic.from_factors(B, d, -b), solver)


def in_two_blocks(target, rows, solver=DENSE):
    _, d, b = rows
    return project(target, [ax.ForEach(one_row, rows), ax.Linear(-d, upper=b)], solver)


def gradient(target, rows):
    def loss(target):
        return jnp.sum(jnp.sin(project(target, ax.ForEach(one_row, rows)).x))

    return jax.grad(loss)(target / 10)


def with_data_rows(target, rows, solver=LIGHT):
    _, features, labels = rows

    def loss(x):
        return jnp.mean(jnp.logaddexp(0, features @ (x - target)) * labels)

    return ax.minimize(loss, jnp.zeros(N), lambda x: x @ x - 1, solver=solver)


def gathered(target, rows):
    return jnp.linalg.qr(rows[1])[1]


@pytest.mark.slow
@pytest.mark.parametrize("solve", [by_default, slow(in_two_blocks), slow(with_data_rows)])
def test_sharded_rows(solve, on_four_devices):
    found, program = on_four_devices(run_sharded, solve, ROWS)
    alone = solve(TARGET, ROWS, LIGHT)
    assert found.success and alone.success
    np.testing.assert_allclose(found.x, alone.x, atol=1e-6)
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(found.multipliers)),
        np.hstack(jax.tree.leaves(alone.multipliers)),
        atol=1e-5,
    )
    assert_jacobian_stays_sharded(program)


@pytest.mark.slow
def test_a_gradient_with_sharded_rows(on_four_devices):
    found, _ = on_four_devices(run_sharded, gradient, ROWS)
    assert np.linalg.norm(found) > 0.1
    np.testing.assert_allclose(found, gradient(TARGET, ROWS), atol=1e-5)


def compile_large_gradient(m):
    sharding = shard(ROWS[2]).sharding
    rows = [jax.ShapeDtypeStruct((m, *part.shape[1:]), float, sharding=sharding) for part in ROWS]
    return jax.jit(gradient).lower(TARGET, tuple(rows)).compile().as_text()


@pytest.mark.slow
def test_a_gradient_gathers_no_jacobian_that_is_too_large_to_factorise(on_four_devices):
    m = 1_000_000
    assert_jacobian_stays_sharded(on_four_devices(compile_large_gradient, m), m)


def test_the_check_sees_a_gather(on_four_devices):
    assert largest_message(on_four_devices(run_sharded, gathered, ROWS)[1]) == M * N


def with_explicit_axes():
    return jax.device_get(project(TARGET, ax.Linear(shard(ROWS[1], True), upper=1.0)))


def test_the_default_mesh_of_jax_which_has_explicit_axes(on_four_devices):
    found = on_four_devices(with_explicit_axes)
    # The optimality conditions, by hand.
    A, slack = ROWS[1], 1 - ROWS[1] @ found.x
    np.testing.assert_allclose(found.x + found.multipliers @ A, TARGET, atol=1e-5)
    np.testing.assert_allclose(np.minimum(found.multipliers, slack), 0, atol=1e-5)


def onto_ball(target):
    return project(target, lambda x, target: x @ x - 1).x


def sweep_over_mesh(targets):
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    points = ax.sweep(onto_ball, targets, chunk_size=2, mesh=mesh)
    owners = ax.sweep(lambda _: jnp.zeros(()), targets[:8], mesh=mesh)
    return np.asarray(points), [part.data.shape for part in owners.addressable_shards]


def test_a_sweep_over_a_mesh(on_four_devices):
    targets = 2 * ROWS[1][:11]
    points, shares = on_four_devices(sweep_over_mesh, targets)
    np.testing.assert_allclose(
        points, targets / np.linalg.norm(targets, axis=1)[:, None], atol=1e-5
    )
    assert shares == [(2,)] * 4
