"""A plain call runs in stages: what it compiles, its time limit, and Ctrl-C."""

import signal
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax
from acgdjax._derivatives import linear_solve
from acgdjax._driver import pace
from acgdjax._driver.pieces import Pieces

WEIGHTS = np.logspace(0, 4, 12)


def valley(x, weights):
    return weights @ (x - 1) ** 2


def first_order(x0=None, **options):
    solver, x0 = ax.RestartedACGD(metric="identity"), np.zeros(12) if x0 is None else x0
    return ax.minimize(
        valley, x0, lambda x, _: x @ x - 4, args=(WEIGHTS,), solver=solver, **options
    )


def program(hessian):
    """The active-set method takes it, unless the Hessian is singular."""
    rows = ax.Linear(np.array([[1.0, 1, 1], [1, -1, 0]]), upper=1)
    return ax.minimize(lambda x: x @ hessian @ x - x.sum(), np.zeros(3), rows, domain=ax.Box(-2, 2))


@pytest.fixture
def traced(monkeypatch):
    """The pieces that are traced, by name."""
    names, trace = [], Pieces._trace

    def spy(self, piece, *inputs):
        names.append((piece[0].__name__, *piece[1:]))
        return trace(self, piece, *inputs)

    monkeypatch.setattr(Pieces, "_trace", spy)
    return names


def test_the_fallback_compiles_only_once_a_solve_reaches_it(traced):
    easy = program(np.eye(3))
    assert easy.success and easy.stats.newton_steps == 0
    assert traced == [("begin",), ("advance", 0), ("conclude", 0)]
    hard = program(np.zeros((3, 3)))
    assert hard.success and hard.stats.newton_steps > 0
    assert traced[3:] == [("enter", 0, 1), ("advance", 1), ("conclude", 1)]
    np.testing.assert_allclose([easy.value, hard.value], [-2 / 3, -1], atol=1e-5)


@pytest.mark.slow
def test_a_derivative_compiles_its_fallback_only_for_a_singular_system(monkeypatch):
    calls, fallback = [], linear_solve.solve_by_eigenvalues
    monkeypatch.setattr(
        linear_solve, "solve_by_eigenvalues", lambda *given: calls.append(1) or fallback(*given)
    )

    def total(limit, matrix):
        rows = ax.Linear(matrix, limit, limit)
        return ax.minimize(lambda x: jnp.sum((x - 5) ** 2), np.zeros(4), rows).x.sum()

    np.testing.assert_allclose(jax.grad(total)(1.0, np.eye(4)[[0, 1]]), 2)
    assert not calls
    np.testing.assert_allclose(jax.grad(total)(1.0, np.eye(4)[[0, 0]]), 1)
    assert calls


@pytest.mark.slow
def test_one_program_gives_the_same_answer():
    whole = jax.jit(program)
    for hessian in (np.eye(3), np.diag([1.0, 0, 0])):
        plain, jitted = program(hessian), whole(hessian)
        assert jitted.success and jitted.stats.steps == plain.stats.steps
        np.testing.assert_allclose(jitted.value, plain.value, atol=1e-9)


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which each call of a compiled piece takes a second."""
    seconds = iter(range(10**6))
    monkeypatch.setattr(pace, "time", types.SimpleNamespace(perf_counter=lambda: next(seconds)))


def test_the_time_limit_returns_the_best_point_and_says_so(ticking):
    full = first_order()
    late = first_order(max_seconds=6)
    assert late.status == ax.Status.MAX_SECONDS and "max_seconds" in late.message
    assert 0 < late.stats.steps < full.stats.steps
    np.testing.assert_allclose(late.value, valley(late.x, WEIGHTS))
    in_time = first_order(max_seconds=1e5)
    assert in_time.success and in_time.stats.steps == full.stats.steps


def test_compilation_does_not_count(ticking, monkeypatch):
    trace = Pieces._trace

    def slow_trace(*inputs):
        [pace.time.perf_counter() for _ in range(1000)]
        return trace(*inputs)

    monkeypatch.setattr(Pieces, "_trace", slow_trace)
    assert ax.minimize(lambda x: x[0] ** 2 + x[0], np.ones(1), max_seconds=500).success


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_a_time_limit_is_refused_under_a_transformation(transform):
    with pytest.raises(TypeError, match="cannot read a clock"):
        transform(lambda x0: first_order(x0, max_seconds=1).value)(np.zeros((12, 12)))


@pytest.mark.parametrize(
    ("limit", "error"), [(-1, ValueError), (np.nan, ValueError), ("1", TypeError)]
)
def test_a_faulty_time_limit_is_refused(limit, error):
    with pytest.raises(error, match="max_seconds"):
        first_order(max_seconds=limit)


def test_ctrl_c_ends_a_solve_and_the_next_one_runs(monkeypatch):
    """The signal comes between two stretches of a solve that would take hours."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(pace.Pace, "after", lambda *inputs: signal.raise_signal(signal.SIGINT))
            first_order(max_steps=2**31 - 1, tol=0.0)
    finally:
        signal.signal(signal.SIGINT, before)
    assert first_order().success


def test_the_start_outlives_the_solve():
    x0 = jnp.zeros(12)
    first_order(x0)
    np.testing.assert_array_equal(x0, 0)
