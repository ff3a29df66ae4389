"""The package works under JAX's checking modes, which still apply to the user's own functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax
from acgdjax._compile import xla_options

TARGET = np.array([2.0, 1.0])
NEAREST = TARGET / 5**0.5
JACOBIAN = (np.eye(2) - np.outer(NEAREST, NEAREST)) / 5**0.5


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def in_disc(x, target):
    return x @ x - 1


def disc(target, x0=(0, 0), **options):
    return ax.minimize(distance, x0, in_disc, args=(target,), **options)


def first_entry(target):
    return disc(target).x[0]


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("search", [jax.debug_infs, jax.debug_nans])
def test_a_solve_and_its_gradient_under_every_check(search):
    with search(True):
        solution = disc(TARGET)
        assert solution.success
        np.testing.assert_allclose(solution.x, NEAREST, atol=1e-6)
        np.testing.assert_allclose(jax.grad(first_entry)(TARGET), JACOBIAN[0], atol=1e-5)


@pytest.mark.slow
def test_the_way_round_the_search_for_infinities_under_jit():
    with jax.debug_infs(True), jax.debug_nans(True):
        value, gradient = jax.jit(jax.value_and_grad(first_entry))(TARGET)
    np.testing.assert_allclose([value, *gradient], [NEAREST[0], *JACOBIAN[0]], atol=1e-5)


def test_deliberate_infinities_and_nans_trip_no_search():
    with jax.debug_infs(True), jax.debug_nans(True):
        solution = disc(TARGET, domain=ax.Box(-np.inf, [np.inf, 1.0]), history=True, max_steps=99)
    np.testing.assert_allclose(solution.x, NEAREST, atol=1e-6)
    assert np.isnan(solution.history.value[-1])


@pytest.mark.parametrize(
    "objective", [lambda x: jnp.sum(x * (x > 0)), lambda x: jnp.sum(x * jnp.ones((3, 2)))]
)
def test_the_users_function_is_still_checked(objective):
    with pytest.raises(ValueError, match="promotion"):
        ax.minimize(objective, jnp.zeros(2))
    assert jax.numpy_dtype_promotion.value == "strict"


def test_the_choice_of_emitters_is_the_only_compiler_option(monkeypatch):
    """A lower optimisation level aborts LLVM on some processors with AVX-512."""
    monkeypatch.setenv("XLA_FLAGS", "")
    has_old_emitters = jax.__version_info__ < (0, 11)
    expected = {"xla_cpu_use_fusion_emitters": False} if has_old_emitters else None
    assert xla_options._options() == expected
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=true")
    assert xla_options._options() is None


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setattr(xla_options, "_NEW_EMITTERS", "xla_cpu_no_such_option")
    assert xla_options.tuned_jit(lambda x: x + 1)(1.0) == 2


@pytest.mark.slow
def test_a_later_vmap_is_not_checked_either():
    points = jax.jit(jax.vmap(lambda target: disc(target).x))(np.stack([TARGET, -TARGET]))
    np.testing.assert_allclose(points, [NEAREST, -NEAREST], atol=1e-6)
