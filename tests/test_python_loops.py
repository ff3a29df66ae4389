"""Constraints and variables that a Python loop made."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import named

import acgdjax as ax

RANDOM = np.random.default_rng(0)
SIZE = 6
TARGET, CENTRES = 3 * RANDOM.normal(size=SIZE), RANDOM.normal(size=(200, SIZE)) / 4


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


def balls(centres, radius=4.0):
    return [lambda x, c=c: jnp.sum((x - c) ** 2) - radius for c in centres]


def operations(solve):
    return jax.jit(solve).lower(np.zeros(SIZE)).as_text().count("stablehlo.")


def test_many_closures_are_no_more_code_than_few():
    few, many = (
        operations(lambda x, m=m: ax.minimize(distance, x, balls(CENTRES[:m])).x) for m in (10, 200)
    )
    assert many < 1.2 * few


def test_a_domain_for_each_leaf_adds_nothing_to_the_steps():
    def size(leaves):
        def solve(x):
            start, boxes = [x[:1]] * leaves, [ax.Box(-1.0, 1.0), None] * (leaves // 2)
            return ax.minimize(
                lambda x: jnp.sum(jnp.cosh(jnp.hstack(x))), start, domain=boxes
            ).value

        return operations(solve)

    assert size(60) - size(30) < 30 * 40


@pytest.mark.slow
def test_many_leaves_keep_their_bounds_and_their_sparsity():
    targets = np.random.default_rng(1).normal(size=(8, 100))
    domain = [ax.Box(-0.5, 0.5), None, ax.NonNegative(), None] * 2

    def loss(x):
        return sum(
            jnp.sum(jnp.cosh(leaf - target)) for leaf, target in zip(x, targets, strict=True)
        )

    solution = ax.minimize(loss, list(0 * targets), lambda x: x[1] - 0.25, domain=domain)
    lower = np.array([-0.5, -np.inf, 0, -np.inf] * 2)[:, None]
    upper = np.array([0.5, 0.25, np.inf, np.inf, 0.5, np.inf, np.inf, np.inf])[:, None]
    assert solution.success and solution.stats.newton_steps == solution.stats.steps
    np.testing.assert_allclose(solution.x, np.clip(targets, lower, upper), atol=1e-2)


# Each kind as a list, and as one constraint with the same rows.
KINDS = {
    "closures": (balls(CENTRES[:8]), lambda x: jnp.sum((x[None] - CENTRES[:8]) ** 2, axis=1) - 4),
    "indices": (
        [lambda x, i=i: x[i + 1] - x[i] - 0.1 for i in range(5)],
        lambda x: jnp.diff(x) - 0.1,
    ),
    "linear": (
        [ax.Linear(row, -0.1, 0.1) for row in CENTRES[:5]],
        ax.Linear(CENTRES[:5], -0.1, 0.1),
    ),
    "quadratic": (
        [ax.Quadratic(np.eye(SIZE), q, -1.0) for q in CENTRES[:5]],
        lambda x: x @ x / 2 + CENTRES[:5] @ x - 1,
    ),
    "norms": (
        [lambda x, c=c: jnp.linalg.norm(x - c) - 2 for c in CENTRES[:5]],
        lambda x: jnp.linalg.norm(x[None] - CENTRES[:5], axis=1) - 2,
    ),
}


@pytest.mark.parametrize("kind", named(KINDS, quick=["closures"]))
def test_each_member_keeps_its_multiplier_and_its_value(kind):
    (first, *rest), whole = kind
    between = ax.Linear(np.eye(SIZE)[:2], upper=50)
    solution = ax.minimize(distance, np.zeros(SIZE), [first, between, *rest])
    reference = ax.minimize(distance, np.zeros(SIZE), whole)
    assert solution.success and np.any(reference.multipliers != 0)
    for field in ("multipliers", "constraint_values"):
        parts = getattr(solution, field)
        assert parts[1].shape == (2,)
        np.testing.assert_allclose(
            np.hstack([parts[0], *parts[2:]]), getattr(reference, field), atol=2e-3
        )
    states = [line.split()[-1] for line in solution.summary().splitlines()[2:]]
    assert [state == "binds" for state in states] == (np.hstack(solution.multipliers) != 0).tolist()


@pytest.mark.slow
def test_merged_rows_take_a_warm_start():
    rows = [*balls(CENTRES[:4]), lambda x: x[:2] - 50, *balls(CENTRES[4:8])]
    cold = ax.minimize(distance, np.zeros(SIZE), rows)
    warm = ax.minimize(distance, cold.x, rows, multipliers0=cold.multipliers)
    assert warm.success and 2 * warm.stats.steps <= cold.stats.steps


@pytest.mark.slow
def test_merged_rows_have_derivatives_in_their_own_data_in_float32():
    def solve(centres):
        solution = ax.minimize(
            lambda x: jnp.sum((x - np.float32(TARGET)) ** 2), np.zeros(SIZE, "f"), balls(centres)
        )
        return solution.value, solution

    centres = np.float32(CENTRES[:8])
    slopes, solution = jax.jit(jax.grad(solve, has_aux=True))(centres)
    envelope = 2 * np.hstack(solution.multipliers)[:, None] * (centres - solution.x[None])
    assert solution.success
    np.testing.assert_allclose(slopes, envelope, atol=1e-2)


def test_unrolled_code_is_named_before_it_compiles():
    def rollout(x):
        for _ in range(1200):
            x = jnp.sin(x) + 1
        return x.sum()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"The objective holds.*scan.*vmap.*ForEach"):
            ax.minimize(rollout, np.zeros(SIZE))
