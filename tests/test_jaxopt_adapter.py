"""The JAXopt adapter against JAXopt's own operators and solvers."""

import dataclasses
import functools
import inspect
import pickle

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import pandas as pd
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
    with jax.numpy_dtype_promotion("standard"):  # JAXopt's simplex divides by integers
        expected = operator(POINT, hyperparams, *[0.5] * (kind == "prox"))
    solver = ACGD(jnp.sum, operator, solver=OneProx())
    assert getattr(solver, kind) is operator
    state = solver.init_state(START, hyperparams)
    np.testing.assert_allclose(state.memory.x, expected, atol=1e-12)


@pytest.mark.slow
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


@pytest.mark.slow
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
    # The second target comes after SOLVED, and solving must go on.
    for target in (POINT, -POINT):
        params, state = solver.update(params, state, target, hyperparams_proj=None)
        while state.error > 1e-6 and state.iter_num < 200:
            params, state = solver.update(params, state, None, target)
        clipped = np.maximum(target, 0)
        assert state.status == ax.Status.SOLVED and state.aux["first"] == params[0]
        np.testing.assert_allclose(params, clipped / np.linalg.norm(clipped), atol=1e-6)
        assert state.multipliers == pytest.approx(np.linalg.norm(clipped) - 1, rel=1e-5)


def test_refusals():
    with pytest.raises(ValueError, match="not both"):
        ACGD(squares, projection=projection.projection_simplex, prox=prox.prox_lasso)
    with pytest.raises(ValueError, match="not convex"):
        ACGD(squares, projection=projection.projection_l2_sphere).run(START, 1.0, A, B)
    with pytest.raises(TypeError, match="both as its second argument and by keyword"):
        ACGD(squares, prox.prox_lasso, prox=prox.prox_ridge)
    with pytest.raises(TypeError, match="by the keyword projection or prox"):
        ACGD(squares, lambda x, weight, t=1.0: x)
    with pytest.raises(TypeError, match="must be a function"):
        ACGD(squares, ax.Simplex())
    with pytest.raises(ValueError, match="state.error"):
        ACGD(jnp.sum, constraints=lambda x: x @ x - 1).l2_optimality_error(START)


@pytest.mark.parametrize(
    ("operator", "kind"),
    [
        (projection.projection_polyhedron, "projection"),
        (functools.partial(projection.projection_box_section, check_feasible=False), "projection"),
        (jax.jit(projection.projection_simplex), "projection"),
        (lambda x, radius, check=True: x, "projection"),
        (jax.jit(prox.prox_lasso), "prox"),
        (prox.make_prox_from_projection(projection.projection_simplex), "prox"),
        (lambda x, weight, step: x, "prox"),
    ],
)
def test_the_second_argument_is_told_by_its_signature(operator, kind):
    solver = ACGD(squares, operator)
    assert getattr(dataclasses.replace(solver, maxiter=3), kind) is operator


@pytest.mark.parametrize("host", [jaxopt.ProjectedGradient, jaxopt.ProximalGradient])
@pytest.mark.filterwarnings("error")
def test_takes_the_arguments_of_jaxopt_in_order_and_its_defaults_in_silence(host):
    options = list(inspect.signature(host).parameters.values())[2:]
    solver = ACGD(squares, projection.projection_simplex, *(each.default for each in options))
    for each in options:
        assert getattr(solver, each.name) == each.default


@pytest.mark.parametrize(
    "option",
    [
        {"stepsize": 0.1},
        {"stepsize": lambda step: 1 / (1 + step)},
        {"maxls": 30},
        {"acceleration": False},
        {"decrease_factor": 0.8},
        {"implicit_diff": False},
        {"implicit_diff_solve": jaxopt.linear_solve.solve_cg},
        {"jit": False},
        {"unroll": True},
    ],
)
def test_an_option_without_meaning_warns(option):
    with pytest.warns(UserWarning, match=f"does not use {min(option)}\\.") as caught:
        ACGD(squares, projection.projection_simplex, **option)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_a_call_written_for_projected_gradient(capsys):
    options = {"value_and_grad": jax.value_and_grad(squares), "maxiter": 1e3, "tol": 1e-10}
    ours = ACGD(squares, projection.projection_simplex, verbose=True, **options)
    theirs = jaxopt.ProjectedGradient(squares, projection.projection_simplex, **options)
    data = {"hyperparams_proj": 2.0, "matrix": A, "target": B}
    params, state = ours.run(init_params=START, **data)
    with jax.numpy_dtype_promotion("standard"):
        assert theirs.l2_optimality_error(params, **data) < 1e-7
    jax.effects_barrier()
    assert f"iteration {state.iter_num}," in capsys.readouterr().out
    params, state = dataclasses.replace(ours, maxiter=0, solver=OneProx()).run(POINT, **data)
    assert params is POINT and state.iter_num == 0


@pytest.mark.parametrize(
    ("host", "operator"),
    [
        (jaxopt.ProjectedGradient, projection.projection_l2_ball),
        (jaxopt.ProximalGradient, prox.prox_lasso),
    ],
)
def test_optimality_fun_matches(host, operator):
    ours, theirs = ACGD(squares, operator), host(squares, operator)
    for method in ("optimality_fun", "l2_optimality_error"):
        np.testing.assert_allclose(
            getattr(ours, method)(POINT, 0.7, A, target=B),
            getattr(theirs, method)(POINT, 0.7, A, target=B),
        )


def test_optimality_fun_aligns_tables():
    solver = ACGD(lambda x, target: jnp.sum((x - target) ** 2) / 2, projection.projection_box)
    target, upper = pd.Series({"b": 5.0, "a": 1.0}), pd.Series({"b": 3.0, "a": 9.0})
    move = solver.optimality_fun(pd.Series({"a": 0.0, "b": 1.0}), (0.0, upper), target=target)
    np.testing.assert_allclose(move, [1.0, 2.0])


def test_a_solver_pickled_without_the_options_of_jaxopt_opens():
    solver = ACGD(squares, prox=prox.prox_lasso, maxiter=7, solver=OneProx())
    released = "fun constraints projection prox value_and_grad has_aux maxiter tol solver"
    for name in vars(solver).keys() - released.split():
        del vars(solver)[name]
    opened = pickle.loads(pickle.dumps(solver))
    assert dataclasses.replace(opened).maxiter == 7 and not opened.verbose
