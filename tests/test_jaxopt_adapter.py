"""The JAXopt adapter against JAXopt's own operators and solvers."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import pytest
from jaxopt import projection, prox

import acgdjax as ax
from acgdjax.jaxopt import ACGD

RANDOM = np.random.default_rng(0)
A, B = jnp.asarray(RANDOM.normal(size=(9, 4))), jnp.asarray(3 * RANDOM.normal(size=9))
START = jnp.zeros(4)
POINT = jnp.array([2.0, -1.5, 0.1, 0.7])


def squares(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2) / 2


class OneProx(ax.Solver):
    """Applies the problem's proximal map once, which shows what an operator was turned into."""

    def start(self, problem, x0):
        return ax.State.start(problem, problem.prox(POINT, 0.5))


@pytest.mark.parametrize(
    ("operator", "hyperparams"),
    [
        (projection.projection_non_negative, None),
        (projection.projection_box, (-jnp.ones(4), 0.5)),
        (projection.projection_hypercube, 0.5),
        (projection.projection_linf_ball, 1.2),
        (projection.projection_simplex, 2.0),
        (projection.projection_l1_ball, 2.0),
        (projection.projection_l2_ball, 2.0),
        (projection.projection_halfspace, (jnp.ones(4), 0.1)),
        (prox.prox_none, None),
        (prox.prox_lasso, None),
        (prox.prox_non_negative_lasso, 0.6),
        (prox.prox_ridge, 0.6),
        (prox.prox_non_negative_ridge, 0.6),
        (prox.prox_elastic_net, (0.6, 3.0)),
        (prox.prox_group_lasso, 0.6),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_each_operator_keeps_its_meaning(operator, hyperparams):
    kind = operator.__name__.split("_")[0]
    expected = operator(POINT, hyperparams, *[0.5] * (kind == "prox"))
    state = ACGD(jnp.sum, solver=OneProx(), **{kind: operator}).init_state(START, hyperparams)
    np.testing.assert_allclose(state.memory.x, expected, atol=1e-12)


def test_run_with_an_unknown_prox_and_its_derivative_match_proximal_gradient():
    def soft_threshold(x, weight, scaling):
        return prox.prox_lasso(x, weight, scaling)

    ours = ACGD(squares, prox=soft_threshold, tol=1e-9)
    theirs = jaxopt.ProximalGradient(squares, prox.prox_lasso, tol=1e-12, maxiter=5000)

    def size(weight, solver):
        step = solver.run(START, weight, A, target=B)
        return step.params @ POINT, step

    (_, step), slope = jax.value_and_grad(size, has_aux=True)(3.0, ours)
    (_, expected), expected_slope = jax.value_and_grad(size, has_aux=True)(3.0, theirs)
    assert isinstance(step, jaxopt.OptStep) and step.state.status == ax.Status.SOLVED
    assert 0 < np.count_nonzero(step.params) < 4
    np.testing.assert_allclose(step.params, expected.params, atol=1e-7)
    assert slope == pytest.approx(float(expected_slope), rel=1e-4)


def test_updates_under_a_constraint_with_aux_and_a_given_gradient():
    def fun(x, target):
        return (jnp.sum((x - target) ** 2), {"first": x[0]}), 2 * (x - target)

    solver = ACGD(
        fun,
        constraints=lambda x, target: x @ x - 1,
        projection=projection.projection_non_negative,
        value_and_grad=True,
        has_aux=True,
    )
    params, state = START, solver.init_state(START, None, POINT)
    while state.error > 1e-6 and state.iter_num < 100:
        params, state = solver.update(params, state, POINT, hyperparams_proj=None)
    clipped = np.maximum(POINT, 0)
    assert state.status == ax.Status.SOLVED and state.aux["first"] == params[0]
    np.testing.assert_allclose(params, clipped / np.linalg.norm(clipped), atol=1e-6)
    assert state.multipliers == pytest.approx(np.linalg.norm(clipped) - 1, rel=1e-5)


def test_refusals():
    with pytest.raises(ValueError, match="not both"):
        ACGD(squares, projection=projection.projection_simplex, prox=prox.prox_lasso)
    with pytest.raises(ValueError, match="not convex"):
        ACGD(squares, projection=projection.projection_l2_sphere).run(START, 1.0, A, B)
