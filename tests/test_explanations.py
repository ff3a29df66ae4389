"""Names for constraints, their values, the summary, and the functions that a failure blames."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from marks import named, slow

import acgdjax as ax

TARGET, START = np.array([3.0, -2.0, 0.5]), np.zeros(3)


def distance(x, *args):
    return jnp.sum((x - TARGET) ** 2) / 2


def limits(cap=1.0):
    """Not in the order of their keys."""
    return {
        "floor": lambda x: -1 - x[1:],
        "cap": ax.Linear(np.eye(3)[0], upper=cap),
        "ball": lambda x: x @ x - 100,
    }


@pytest.fixture(scope="module")
def solved():
    return ax.minimize(distance, START, limits())


def cells(summary):
    """Each line below the header, by its first word."""
    return {line.split()[0]: line.split()[1:] for line in summary.splitlines()[2:]}


def test_multipliers_and_values_have_the_users_keys_in_the_users_order(solved):
    assert list(solved.multipliers) == list(solved.constraint_values) == ["floor", "cap", "ball"]
    for key, multipliers, values in [("floor", [1, 0], [0, -1.5]), ("cap", [2], [1])]:
        np.testing.assert_allclose(solved.multipliers[key], multipliers, atol=1e-5)
        np.testing.assert_allclose(solved.constraint_values[key], values, atol=1e-5)
    assert solved.constraint_values["ball"].shape == ()
    np.testing.assert_allclose(solved.constraint_values["ball"], 2.25 - 100, atol=1e-5)


@pytest.mark.slow
def test_a_warm_start_goes_by_key(solved):
    warm = ax.minimize(distance, solved.x, limits(), multipliers0=solved.multipliers)
    assert warm.success and warm.stats.steps < solved.stats.steps


@pytest.mark.parametrize(
    "wrong", [{"floor": np.zeros(2), "cop": 0.0, "ball": 0.0}, [0.0, 0.0, np.zeros(2)]]
)
def test_a_warm_start_with_other_keys_is_refused(wrong):
    with pytest.raises(ValueError, match="dict with the keys of constraints"):
        ax.minimize(distance, START, limits(), multipliers0=wrong)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"cap": 3.0}, r"constraints\['cap'\]"),
        ({"cap": jnp.sum, 2: jnp.sum}, "of one kind"),
        ({"type": "ineq", "fun": jnp.sum}, "acgdjax.scipy.minimize"),
    ],
)
def test_a_faulty_dict_is_refused_by_name(constraints, message):
    with pytest.raises(TypeError, match=message):
        ax.minimize(distance, START, constraints)


def test_a_function_that_returns_a_dict_keeps_flat_multipliers():
    def solve():
        return ax.minimize(distance, START, lambda x: {"a": x[0] - 1, "b": -1 - x[1:]})

    shapes = jax.eval_shape(solve)
    assert shapes.multipliers.shape == shapes.constraint_values.shape == (3,)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_values_have_derivatives(mode):
    def values(cap):
        rows = limits(cap) | {"moving": lambda x: cap**2 * x[0] - 50}
        return ax.minimize(distance, START, rows).constraint_values

    slopes = mode(values)(1.5)  # at which x[0] = cap
    np.testing.assert_allclose(slopes["cap"], [1], atol=1e-5)
    np.testing.assert_allclose([slopes["ball"], slopes["moving"]], [3, 3 * 1.5**2], atol=1e-4)
    np.testing.assert_allclose(slopes["floor"], 0, atol=1e-5)


@pytest.mark.slow
def test_keys_pass_through_jit_and_vmap_and_the_loops_that_users_own():
    batch = jax.jit(jax.vmap(lambda cap: ax.minimize(distance, START, limits(cap))))(
        np.array([1.0, 5.0])
    )
    np.testing.assert_allclose(batch.constraint_values["cap"], [[1], [3]], atol=1e-5)
    with pytest.raises(ValueError, match="Pick a lane"):
        batch.summary()
    assert cells(jax.tree.map(lambda leaf: leaf[1], batch).summary())["cap"][-1] == "slack"
    state = ax.optax.acgd(limits()).init(jnp.zeros(3))
    assert set(state.multipliers) == set(limits())


def test_the_summary_shows_each_row(solved):
    table = cells(solved.summary())
    assert list(table) == ["floor[0]", "floor[1]", "cap", "ball"]
    assert [line[-1] for line in table.values()] == ["binds", "slack", "binds", "slack"]
    np.testing.assert_allclose([*map(float, table["cap"][:-1])], [1, 1, 2], atol=1e-4)
    assert repr(solved.summary()) == str(solved.summary())
    assert solved.summary()._repr_html_().count("<tr>") == 5
    assert pickle.loads(pickle.dumps(solved)).summary() == solved.summary()


def test_the_summary_of_an_infeasible_solve_shows_a_violated_row():
    solution = ax.minimize(distance, START, limits(cap=-20.0))
    assert solution.status == ax.Status.INFEASIBLE
    assert "find_conflict" in solution.message and "largest" not in solution.message
    assert "violated" in {cells(solution.summary())[name][-1] for name in ("cap", "ball")}


@pytest.mark.parametrize("unit", [slow(1e-9), slow(1e9)])
def test_what_binds_does_not_depend_on_units(unit):
    def rows(x, unit):
        return unit * jnp.array([x @ x - 1, x[0] - 0.9])

    table = cells(ax.minimize(distance, START, rows, args=(unit,)).summary())
    assert [line[-1] for line in table.values()] == ["binds", "slack"]


@pytest.mark.slow
def test_the_summary_of_thousands_of_rows_is_short_and_has_their_labels():
    names = [f"<day {i}>" for i in range(3000)]
    caps = pd.Series(np.r_[np.full(2000, 9.0), 1.0, np.full(999, 9.0)], names)
    A = pd.DataFrame(np.tile([1.0, 0, 0], (3000, 1)), names)
    solution = ax.minimize(distance, START, {"daily": ax.Linear(A, upper=caps[::-1])})
    lines = solution.summary().splitlines()
    assert len(lines) < 35 and "2,971 more: 2,971 slack" in lines[-1]
    assert [line.split("]")[0] for line in lines if "binds" in line] == ["daily[<day 2000>"]
    assert "&lt;day 2000&gt;" in solution.summary()._repr_html_()
    unlabelled = ax.minimize(distance, START, {"daily": ax.Linear(A.to_numpy(), upper=9.0)})
    assert jax.tree.structure(unlabelled) == jax.tree.structure(solution)


def four(spoiled):
    """Four constraints, whose numbers say which of them has NaN or a flipped sign."""
    return [
        lambda x: spoiled[0] * (x @ x) - 9,
        ax.Linear(np.ones(3) * spoiled[1], upper=5),
        lambda x: spoiled[2:5] * jnp.exp(x) - 30,
        ax.Quadratic(spoiled[5] * np.eye(3), np.zeros(3), -9.0),
    ]


@pytest.mark.parametrize(
    ("place", "number", "status", "culprit"),
    [
        (0, np.nan, "NONFINITE", "in constraints[0],"),
        (1, np.nan, "NONFINITE", "in constraints[1],"),
        (3, np.nan, "NONFINITE", "in row 1 of constraints[2],"),
        (6, np.nan, "NONFINITE", "in the objective,"),
        (0, -1, "NONCONVEX", "in constraints[0]."),
        (4, -1, "NONCONVEX", "in row 2 of constraints[2]."),
        (5, -1, "NONCONVEX", "in constraints[3]."),
        (6, -1, "NONCONVEX", "in the objective."),
    ],
)
def test_a_failure_names_its_culprit(place, number, status, culprit):
    spoiled = np.where(np.arange(7) == place, number, 1.0)
    solution = ax.minimize(lambda x: spoiled[6] * distance(x), START + 0.5, four(spoiled))
    assert solution.status == ax.Status[status]
    assert culprit in solution.message


def indefinite(size):
    """One eigenvalue is negative, which neither the diagonal nor a random direction shows."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    return basis * np.r_[-0.3, np.linspace(1, 2, size - 1)] @ basis.T


CASES = {
    "a covariance that is not semidefinite": (
        lambda: ax.minimize(
            lambda x: 1e-3 * x @ x - x @ np.cos(np.arange(30.0)),
            np.zeros(30),
            {"risk": lambda x: x @ indefinite(30) @ x - 1, "size": lambda x: x @ x - 1e4},
        ),
        "in constraints['risk'].",
    ),
    "a gradient that only reverse mode spoils": (
        lambda: ax.minimize(
            distance, START - 1, limits() | {"root": lambda x: jnp.where(x > 0, x**1.5, 0) - 9}
        ),
        "constraints['root'],",
    ),
    "closures from a loop": (
        lambda: ax.minimize(
            distance,
            START,
            {
                f"cap {i}": lambda x, c=c: c * x @ x - 1
                for i, c in enumerate([1, 2, np.nan, 3.0, 4.0, 5.0])
            },
        ),
        "in constraints['cap 2'],",
    ),
    "under jit": (
        lambda: jax.jit(lambda s: ax.minimize(distance, START + 0.5, four(s)))(
            np.array([1, 1, 1, -1.0, 1, 1])
        ),
        "in row 1 of constraints[2].",
    ),
    "limited memory": (
        lambda: ax.minimize(
            distance,
            START + 0.5,
            four(np.array([1, 1, 1, 1, 1, -1.0])),
            solver=ax.RestartedACGD(metric="limited_memory"),
        ),
        "in constraints[3].",
    ),
    "a method of the paper": (
        lambda: ax.minimize(
            distance,
            START + 0.5,
            four(np.array([-1.0, 1, 1, 1, 1, 1])),
            domain=ax.Box(-5, 5),
            solver=ax.AdaptiveACGD(),
        ),
        "in constraints[0].",
    ),
    "a norm with its sign flipped": (
        lambda: ax.minimize(
            distance, START + 0.5, limits() | {"far": lambda x: 4 - jnp.linalg.norm(x)}
        ),
        "in constraints['far'].",
    ),
}


@pytest.mark.parametrize("case", named(CASES, quick=[]))
def test_the_culprit_is_found_with_other_features(case):
    solve, culprit = case
    assert culprit in solve().message
