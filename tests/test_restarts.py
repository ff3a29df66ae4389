"""Every cause of a restart, in every solver: that it happens, and what it changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax
from acgdjax import Restart

ACCELERATED = ax.RestartedACGD(metric="identity", step="sliding")
NEWTON = ax.RestartedACGD(metric="dense")
WEIGHTS = np.logspace(0, 3, 6)


def trace(solver, problem, x0, steps):
    """The states after each step, stacked."""

    def step(state, _):
        return (solver.step(problem, state),) * 2

    return jax.jit(lambda x0: jax.lax.scan(step, solver.init(problem, x0), length=steps)[1])(x0)


def steps_with(cause, states):
    found = np.flatnonzero(states.restart == cause)
    assert found.size
    return found


@pytest.mark.parametrize("kind", [ax.AdaptiveACGD, ax.AdaptiveACGDS])
def test_an_adaptive_method_restarts_on_curvature_and_then_on_its_gap(kind):
    # The multiplier is 25, so an L that covers the curvature of both functions is far too small.
    problem = ax.Problem(lambda x: 50 * x[0], lambda x: x @ x - 1, domain=ax.Box(-2, 2))
    solver = kind(1.0)
    states = trace(solver, problem, jnp.array([0.5, 1.0]), 300)
    curvature, gap = steps_with(Restart.CURVATURE, states), steps_with(Restart.GAP, states)
    assert curvature[0] < gap[0]
    before = np.r_[1.0, states.smoothness]
    for restarts in (curvature, gap):
        assert np.all(states.smoothness[restarts] >= 2 * before[restarts])
        assert not np.any(states.carry.outer.steps[restarts])
    np.testing.assert_allclose(states.point[-1], [-1, 0], atol=0.1)
    # Once L suffices, the paper's gap bounds the error, and counts the violation.
    last = slice(gap[-1] + 1, None)
    gaps, plain = jax.vmap(solver.gap)(states)[last], (states.value - states.lower_bound)[last]
    assert np.all(gaps >= states.value[last] + 50) and np.any(gaps > plain)


def test_the_accelerated_method_drops_its_momentum_and_raises_its_smoothness():
    problem = ax.Problem(lambda x: WEIGHTS @ x**2)
    states = trace(ACCELERATED, problem, 1 / WEIGHTS**2, 120)
    own = states.carry.states[0]
    turned, refused = steps_with(Restart.MOMENTUM, states), steps_with(Restart.CURVATURE, states)
    assert np.all(own.momentum.theta[turned] == 1) and own.momentum.theta.min() < 0.3
    assert np.all(own.smoothness[refused] > own.smoothness[refused - 1])
    assert np.all(states.value[refused] == states.value[refused - 1])


def test_the_accelerated_method_steps_back_from_an_overflow():
    problem = ax.Problem(lambda x: 9 * x[0] - jnp.log(x[0]) + (x[1] - 100) ** 2)
    states = trace(ACCELERATED, problem, jnp.array([1.0, 100]), 60)
    steps_with(Restart.OVERFLOW, states)
    assert states.point[-1, 0] == pytest.approx(1 / 9, rel=1e-4)


def test_the_accelerated_method_grows_cautious_when_idle():
    states = trace(ACCELERATED, ax.Problem(lambda x: 1 + jnp.sum(jnp.cosh(x))), jnp.ones(2), 120)
    first, caution = steps_with(Restart.SAFEGUARD, states)[0], states.carry.states[0].caution
    assert (caution[first - 1], caution[first]) == (0, 1)


def test_the_diagonal_metric_is_renewed():
    solver = ax.RestartedACGD(metric="diagonal", step="sliding")
    states = trace(solver, ax.Problem(lambda x: WEIGHTS @ x**4), jnp.arange(1.0, 7), 60)
    renewed, metric = steps_with(Restart.METRIC, states)[0], states.carry.states[0].metric
    assert np.any(metric[renewed] != metric[renewed - 1])


def test_the_limited_memory_method_forgets_pairs_that_give_no_step():
    solver, problem = (
        ax.RestartedACGD(metric="limited_memory"),
        ax.Problem(lambda x: WEIGHTS @ x**4),
    )
    state, step = solver.init(problem, jnp.arange(1.0, 7)), jax.jit(solver.step)
    for _ in range(4):
        state = step(problem, state)
    own = state.carry.states[0]
    spoilt = jax.tree.map(lambda a: a * np.nan if a.ndim == 2 else a, own.pairs)
    after = step(problem, state.replace(carry=state.carry.with_state(0, own.replace(pairs=spoilt))))
    assert own.pairs.added > 0 and after.carry.states[0].pairs.added == 0
    assert after.restart == Restart.SAFEGUARD


def test_newtons_method_restores_feasibility_starts_again_and_leaves_a_pole():
    def solve(least, x0, tol):
        rows = ax.Linear(np.ones(2), upper=least)
        options = {"domain": ax.NonNegative(), "solver": NEWTON, "history": True, "max_steps": 150}
        return ax.minimize(lambda x: jnp.sum(x - jnp.log(x)), x0, rows, tol=tol, **options)

    on_pole = solve(5.0, np.zeros(2), 1e-6)
    assert on_pole.history.restart[0] == Restart.OVERFLOW and on_pole.success
    # No point can meet this tolerance, so the method is stuck at the solution.
    stuck = solve(1.0, np.ones(2), 1e-30)
    assert len(steps_with(Restart.SAFEGUARD, stuck.history)) == 2

    def run_away(x0):
        rows = ax.Linear(np.array([1.0, -1]), upper=-1)
        return ax.minimize(lambda x: -x[0], x0, rows, solver=NEWTON, history=True, max_steps=150)

    # A ray shows nothing until restoration has found a feasible point.
    unbounded = run_away(np.zeros(2))
    steps_with(Restart.FEASIBILITY, unbounded.history)
    assert unbounded.status == ax.Status.UNBOUNDED


def test_the_method_of_multipliers_marks_each_round():
    solution = ax.minimize(
        lambda x: jnp.sum(jnp.abs(x - WEIGHTS) + x**2 / 100),
        np.zeros(6),
        solver=ACCELERATED,
        history=True,
        max_steps=500,
    )
    steps_with(Restart.METRIC, solution.history)
    np.testing.assert_allclose(solution.x, np.minimum(WEIGHTS, 50), rtol=1e-3)
