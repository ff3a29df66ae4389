"""Every cause of a restart, in every solver: that it happens, and what it changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow

import acgdjax as ax
from acgdjax import Restart
from acgdjax._solvers.default.methods.accelerated import Momentum, _advance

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


@pytest.mark.parametrize("kind", [slow(ax.AdaptiveACGD), ax.AdaptiveACGDS])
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


@pytest.mark.parametrize(
    ("point", "rest"), [(9.5, 4.75), (10.5, 10.5), (30, None)], ids=["overshot", "lags", "neither"]
)
def test_each_reason_to_drop_the_momentum(point, rest):
    # Caution turns the second test off, so that the first is seen alone.
    old = Momentum(jnp.array([10.0]), jnp.zeros(1), jnp.array(0.5))
    momentum, turned = _advance(old, jnp.array([point], float), 1, int(point < 10), False)
    assert turned == (rest is not None) == (momentum.theta == 1)
    assert momentum.center == (rest or point)


def test_the_accelerated_method_steps_back_from_an_overflow():
    problem = ax.Problem(lambda x: 9 * x[0] - jnp.log(x[0]) + (x[1] - 100) ** 2)
    states = trace(ACCELERATED, problem, jnp.array([1.0, 100]), 60)
    steps_with(Restart.OVERFLOW, states)
    assert states.point[-1, 0] == pytest.approx(1 / 9, rel=1e-4)


def test_the_accelerated_method_grows_cautious_when_idle():
    states = trace(ACCELERATED, ax.Problem(lambda x: 1 + jnp.sum(jnp.cosh(x))), jnp.ones(2), 120)
    first, caution = steps_with(Restart.SAFEGUARD, states)[0], states.carry.states[0].caution
    assert (caution[first - 1], caution[first]) == (0, 1)


@pytest.mark.slow
def test_the_diagonal_metric_is_renewed():
    solver = ax.RestartedACGD(metric="diagonal", step="sliding")
    states = trace(solver, ax.Problem(lambda x: WEIGHTS @ x**4), jnp.arange(1.0, 7), 60)
    renewed, metric = steps_with(Restart.METRIC, states)[0], states.carry.states[0].metric
    assert np.any(metric[renewed] != metric[renewed - 1])


@pytest.mark.slow
def test_the_limited_memory_method_forgets_pairs_that_give_no_step():
    solver, problem = (
        ax.RestartedACGD(metric="limited_memory"),
        ax.Problem(lambda x: WEIGHTS @ x**4),
    )
    state, step = solver.init(problem, jnp.arange(1.0, 7)), jax.jit(solver.step)
    for _ in range(4):
        state = step(problem, state)
    own = state.carry.states[0]
    spoilt = jax.tree.map(lambda a: a * np.nan if a.ndim == 2 else a, own.memory.pairs)
    after = step(
        problem,
        state.replace(
            carry=state.carry.with_state(0, own.replace(memory=own.memory.replace(pairs=spoilt)))
        ),
    )
    assert own.memory.pairs.added > 0 and after.carry.states[0].memory.pairs.added == 0
    assert after.restart == Restart.SAFEGUARD


def test_the_limited_memory_method_renews_a_diagonal_in_the_wrong_units():
    weights = np.logspace(0, 24, 200)
    problem = ax.Problem(lambda x: weights @ x**2 / 2)
    states = trace(ax.RestartedACGD(metric="limited_memory"), problem, weights**-0.5, 150)
    renewed = steps_with(Restart.METRIC, states)[0]
    before, after = states.carry.states[0].memory.curvatures.diagonal[renewed - 1 : renewed + 1]
    assert np.ptp(np.log10(after / weights)) < 1 < np.ptp(np.log10(before / weights))


def test_the_first_method_hands_over_to_the_second():
    # A singular Hessian is not for the active-set method.
    problem = ax.Problem(lambda x: x[0] ** 2 - x[1], ax.Linear(np.ones(2), upper=1.0))
    states = trace(ax.RestartedACGD(), problem, jnp.zeros(2), 15)
    assert states.restart[0] == Restart.METRIC and states.stats.newton_steps[1] == 1
    np.testing.assert_allclose(states.point[-1], [-0.5, 1.5], atol=1e-5)


@pytest.mark.slow
def test_newtons_method_leaves_a_pole_and_starts_again_when_stuck():
    rows = ax.Linear(np.ones(2), upper=1.0)
    problem = ax.Problem(lambda x: jnp.sum(x - jnp.log(x)), rows, domain=ax.NonNegative())
    states = trace(NEWTON, problem, jnp.zeros(2), 100)
    path = states.carry.states[0].path
    assert states.restart[0] == Restart.OVERFLOW and np.all(path.trial.y[0] > 0)
    # Nothing stops these steps, so the method is stuck at the solution.
    retries = steps_with(Restart.SAFEGUARD, states)
    assert np.flatnonzero(path.is_start).tolist() == [0, *retries] and len(retries) == 2
    np.testing.assert_allclose(path.trial.y[retries], 0.5, rtol=1e-6)

    slack = ax.Linear(np.ones(2), upper=5.0)
    options = {"domain": ax.NonNegative(), "solver": NEWTON, "history": True, "max_steps": 150}
    on_pole = ax.minimize(lambda x: jnp.sum(x - jnp.log(x)), np.zeros(2), slack, **options)
    assert on_pole.history.restart[0] == Restart.OVERFLOW and on_pole.success


def test_newtons_method_restores_feasibility_when_far_out():
    # A ray shows nothing until restoration has gone back and found a feasible point.
    problem = ax.Problem(lambda x: -x[0], ax.Linear(np.array([1.0, -1]), upper=-1))
    states = trace(NEWTON, problem, jnp.zeros(2), 60)
    restores = states.carry.restoration.goal.is_restoration
    back, enters, leaves = steps_with(Restart.FEASIBILITY, states)[:3]
    assert states.point[back, 0] > 1e6 and not np.any(states.carry.states[0].path.trial.y[back])
    assert np.flatnonzero(restores).tolist() == list(range(enters, leaves))
    assert ax.Status.UNBOUNDED in states.status[leaves:]


@pytest.mark.slow
def test_a_method_that_is_stuck_on_a_violation_restores_feasibility():
    problem = ax.Problem(lambda x: x @ x, lambda x: 1 - x[0] + x[1] ** 4)
    state, step = NEWTON.init(problem, jnp.zeros(2)), jax.jit(NEWTON.step)
    state = step(problem, state)
    progress = state.carry.progress.replace(records=jnp.full(3, -jnp.inf), idle=jnp.int32(10))
    after = step(problem, state.replace(carry=state.carry.replace(progress=progress)))
    assert after.restart == Restart.FEASIBILITY and after.carry.restoration.goal.is_restoration
    assert step(problem, state).restart == Restart.NONE


def test_the_method_of_multipliers_moves_its_envelopes_in_each_round():
    def objective(x):
        return jnp.sum(jnp.abs(x - WEIGHTS) + x**2 / 100)

    options = {"solver": ACCELERATED, "history": True, "max_steps": 500}
    solution = ax.minimize(objective, np.zeros(6), **options)
    assert len(steps_with(Restart.METRIC, solution.history)) > 1
    # The first envelopes alone would leave x well short of its kinks.
    assert solution.success
    np.testing.assert_allclose(solution.x, np.minimum(WEIGHTS, 50), rtol=1e-3)
