"""`find_conflict`, judged by Clarabel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow

import acgdjax as ax
from acgdjax._driver.pieces import Pieces
from experiments.conflicts import Instance

RETURNS, SECTOR = np.array([0.02, 0.05, 0.08, 0.11]), np.array([1.0, 1, 0, 0])


def portfolio(least=5e6, dollar=1.0):
    """The sector must hold at least `least` and at most $4m."""
    return {
        "budget": ax.Linear(np.ones(4) / dollar, 1e7, 1e7),
        "return": lambda x: 0.04 - RETURNS @ x / (1e7 * dollar),
        "sector floor": ax.Linear(SECTOR / dollar, lower=least),
        "risk": lambda x: jnp.sum((RETURNS * x / dollar) ** 2) - 1e12,
        "sector cap": lambda x: SECTOR @ x / dollar - 4e6,
        "positions": lambda x: x / dollar - 6e6,
    }


def search(constraints):
    return ax.find_conflict(constraints, np.zeros(4), domain=ax.NonNegative())


@pytest.mark.parametrize("dollar", [1.0, 1e-6, 1e3])
def test_only_the_rows_that_conflict_are_named(dollar):
    masks = search(portfolio(dollar=dollar))
    assert [name for name, mask in masks.items() if mask.any()] == ["sector floor", "sector cap"]
    assert [mask.shape for mask in masks.values()] == [(1,), (), (1,), (), (), (4,)]
    assert all(mask.dtype == bool for mask in masks.values())


def test_the_trials_share_one_program(monkeypatch):
    search(portfolio())
    monkeypatch.setattr(Pieces, "_trace", lambda *inputs: pytest.fail("It compiled again."))
    assert search(portfolio(least=4.5e6))["sector cap"]


def test_no_conflict_is_said():
    with pytest.warns(UserWarning, match="no conflict") as caught:
        masks = search(portfolio(least=3e6))
    assert not any(mask.any() for mask in masks.values())
    assert caught[0].filename == __file__


def test_no_decision_is_said():
    with pytest.raises(RuntimeError, match=r"cannot decide.*constraints\['return'\]"):
        search(portfolio() | {"return": lambda x: np.nan - RETURNS @ x / 1e7})


def test_it_is_refused_under_a_transformation():
    with pytest.raises(TypeError, match="find_conflict cannot be used under jit"):
        jax.jit(lambda least: search(portfolio(least)))(5e6)


@pytest.mark.slow
def test_closures_from_a_loop_with_kinks_and_pytrees():
    centres = np.array([[0.0, 0], [0.5, 0], [0, 0.5], [2.2, 0], [0.7, 0.1]])
    rows = [lambda p, r, c=c: jnp.linalg.norm(p["at"] - c) - r for c in centres]
    masks = ax.find_conflict(rows, {"at": np.ones(2)}, args=(1.11,))
    # Only the third and the fourth disc are over 2.22 apart, and the others meet the fourth.
    assert [bool(mask) for mask in masks] == [False, False, True, True, False]


@pytest.mark.slow
def test_a_long_sparse_chain():
    rises = np.full(299, 1.0)
    rows = {
        "steps": lambda x: jnp.diff(x) - rises,
        "start": lambda x: x[100],
        "end": lambda x: 31 - x[130],
    }
    masks = ax.find_conflict(rows, np.zeros(300))
    assert masks["start"] and masks["end"]
    assert np.flatnonzero(masks["steps"]).tolist() == list(range(100, 130))


@pytest.mark.slow
def test_rows_that_are_slack_on_one_side_do_not_hide_infeasibility():
    rows = [lambda x: jnp.diff(x) - 1, lambda x: x[10], lambda x: 6 - x[15]]
    assert ax.minimize(lambda x: x @ x, np.zeros(30), rows).status == ax.Status.INFEASIBLE


# The last three have no bounds, and variables whose units are five decades apart.
@pytest.mark.parametrize("seed", [slow(seed) for seed in [*range(8), 1005, 1029, 1067]])
def test_clarabel_confirms_each_conflict_and_that_it_is_minimal(seed):
    instance = Instance.draw(seed)
    assert instance.judge(instance.find()) == "minimal"
