"""`vmap` and `sweep` give each instance the answer that it would get alone."""

import contextlib
import operator
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_cache import logging_compilations
from threadpoolctl import threadpool_info, threadpool_limits

import acgdjax as ax
from acgdjax._batches.blas import one_blas_thread
from acgdjax._batches.chunks import Mapper
from acgdjax._core.control import in_turn
from acgdjax._jaxpr.staging import stage

LIGHT = ax.RestartedACGD(metric="identity", step="sliding")
TARGETS = 3 + np.random.default_rng(0).normal(size=(131, 2))


def distance(x, p):
    return jnp.sum((x - p) ** 2)


def disc(x, p):
    return x @ x - 1


def nearest(p):
    return ax.minimize(distance, jnp.zeros(2), disc, args=(p,), solver=LIGHT, tol=1e-9)


def nearest_by_hand(targets):
    return targets / jnp.linalg.norm(targets, axis=-1, keepdims=True)


def test_each_lane_of_vmap_is_as_if_alone():
    def solve(p, x0, floor, ceiling, tol, max_steps):
        rows = [disc, ax.Linear(np.ones(2), lower=floor)]
        options = {"domain": ax.Box(-2.0, ceiling), "tol": tol, "max_steps": max_steps}
        return ax.minimize(distance, x0, rows, args=(p,), **options)

    usual = {"p": [2, 1], "x0": [0, 0], "floor": -9, "ceiling": 2, "tol": 1e-6, "max_steps": 500}
    changes, statuses = zip(
        ({}, ax.Status.SOLVED),
        ({"p": [np.nan, 1]}, ax.Status.NONFINITE),
        ({"x0": [-2, 2], "ceiling": 0.8, "tol": 1e-9}, ax.Status.SOLVED),
        ({"floor": 3}, ax.Status.INFEASIBLE),
        ({"ceiling": -3}, ax.Status.INFEASIBLE),
        ({"max_steps": 2, "tol": 0}, ax.Status.MAX_STEPS),
        strict=True,
    )
    lanes = {
        name: np.array([each.get(name, value) for each in changes], float)
        for name, value in usual.items()
    }
    lanes["max_steps"] = lanes["max_steps"].astype(np.int32)
    batched, compiled = jax.jit(jax.vmap(solve)), jax.jit(solve)
    batch = jax.device_get(batched(**lanes))

    assert tuple(batch.status) == statuses
    assert batch.stats.steps[1] <= 1
    np.testing.assert_allclose(batch.x[[0, 2]], [np.array([2, 1]) / 5**0.5, [0.8, 0.6]], atol=1e-5)
    for index in range(len(changes)):
        alone = compiled(**{name: values[index] for name, values in lanes.items()})
        assert alone.status == batch.status[index]
        if lanes["floor"][index] == 3:
            # Its multipliers diverge, and magnify the rounding by which a batch differs from a
            # single solve. A batch of copies of it rounds alike.
            copies = batched(**{name: each[[index] * len(each)] for name, each in lanes.items()})
            alone = jax.tree.map(operator.itemgetter(index), copies)
        np.testing.assert_allclose(batch.x[index], alone.x, atol=1e-8)
        for name in ("steps", "gradient_calls", "hessian_calls"):
            assert getattr(batch.stats, name)[index] == getattr(alone.stats, name), (index, name)


@pytest.mark.slow
def test_a_masked_bad_lane_leaves_a_shared_gradient_clean():
    def loss(shift, targets):
        solutions = ax.sweep(lambda p: nearest(p + shift), targets, chunk_size=2)
        return jnp.sum(jnp.where(solutions.success, solutions.x[:, 0], 0))

    targets = np.vstack([[np.nan, 1], TARGETS[:4]])
    expected = jax.grad(lambda shift: nearest_by_hand(TARGETS[:4] + shift[None])[:, 0].sum())(
        np.ones(2)
    )
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(np.ones(2), targets), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("length", [131, 0, 1, 64])
def test_a_sweep_of_solves(length):
    solutions = ax.sweep(nearest, TARGETS[:length])
    assert solutions.success.shape == (length,) and solutions.success.all()
    np.testing.assert_allclose(solutions.x, nearest_by_hand(TARGETS[:length]), atol=1e-7)


def arithmetic(instance):
    return {"sum": instance["a"].sum() + instance["b"], "pair": (2 * instance["a"], None)}


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("chunk_size", [None, 7, 100, 1000])
def test_chunks_of_any_size_keep_the_order(chunk_size, wrap):
    batch = {"a": TARGETS, "b": jnp.arange(131.0)}
    found = wrap(lambda batch: ax.sweep(arithmetic, batch, chunk_size=chunk_size))(batch)
    jax.tree.map(np.testing.assert_allclose, found, jax.vmap(arithmetic)(batch))


def test_a_new_length_does_not_compile_the_function_again(caplog):
    with logging_compilations():
        for length in (5, 70, 131):
            ax.sweep(lambda instance: jnp.cbrt(instance), TARGETS[:length])
    assert caplog.text.count("Compiling jit(acgdjax_sweep)") == 1


def test_working_memory_follows_the_chunk_and_not_the_batch():
    def wasteful(number):
        return jnp.sort(jnp.sin(number * jnp.arange(10_000.0)))[3]

    def working_bytes(chunk_size):
        sweep = jax.jit(lambda batch: ax.sweep(wasteful, batch, chunk_size=chunk_size))
        return sweep.lower(np.ones(1000)).compile().memory_analysis().temp_size_in_bytes

    assert 50 * working_bytes(10) < working_bytes(1000)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_progress_bar_counts_instances_and_not_padding(wrap, capsys):
    wrap(lambda batch: ax.sweep(jnp.sum, batch, chunk_size=7, progress=True))(TARGETS)
    jax.effects_barrier()
    assert "131/131" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"fn": 3}, TypeError, "fn"),
        ({"batch": {"a": np.ones(2), "b": np.ones(3)}}, ValueError, "share a first axis"),
        ({"batch": 1.0}, ValueError, "share a first axis"),
        ({"chunk_size": 0}, ValueError, "at least 1"),
        ({"chunk_size": 2.5}, TypeError, "integer"),
        ({"mesh": "cpu"}, TypeError, "Mesh"),
    ],
)
def test_wrong_input(changes, error, words):
    with pytest.raises(error, match=words):
        ax.sweep(**{"fn": jnp.sum, "batch": TARGETS} | changes)


def test_chunks_that_factorize_do_not_deadlock():
    """In a process of its own, because a deadlock cannot be interrupted."""
    script = """
import jax.numpy as jnp, numpy as np, acgdjax as ax
def solve(shift):
    return jnp.linalg.cholesky(shift * jnp.eye(200) + jnp.ones((200, 200)))[0, 0]
shifts = np.linspace(1, 2, 2000)
np.testing.assert_allclose(ax.sweep(solve, shifts, chunk_size=16), np.sqrt(shifts + 1), rtol=1e-5)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_only_factorizations_that_run_as_a_batch_may_deadlock():
    def may_deadlock(function):
        instance = jnp.eye(2)
        return Mapper(stage(lambda _, each: function(each), (), instance), instance).may_deadlock

    assert may_deadlock(jax.jit(jnp.linalg.cholesky))
    assert not may_deadlock(in_turn(jnp.linalg.cholesky))
    assert not may_deadlock(lambda p: ax.minimize(distance, jnp.zeros(2), disc, args=(p[0],)))


def test_lanes_taken_in_turn_get_their_own_results():
    matrices = np.eye(2) * np.arange(1, 4)[:, None, None] + 0.5
    found = jax.vmap(in_turn(jnp.linalg.solve), (0, None))(matrices, TARGETS[0])
    np.testing.assert_allclose(found, np.linalg.solve(matrices, TARGETS[0]))


def test_the_last_sweep_to_end_gives_blas_its_threads_back():
    def threads():
        """In all libraries, of which some, such as that of SCS, are built with one."""
        return sum(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")

    with threadpool_limits(2, user_api="blas"):
        before, first = threads(), contextlib.ExitStack()
        first.enter_context(one_blas_thread())
        with one_blas_thread():
            first.close()
            assert threads() < before
        assert threads() == before
