"""Derivatives of solutions against closed forms, central differences and JAXopt."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from marks import named, slow

import acgdjax as ax
from acgdjax._flat import blocks

# One rule serves every solver, so most tests take the one that compiles fastest.
LIGHT = ax.RestartedACGD(metric="identity", step="sliding")
minimize = functools.partial(ax.minimize, solver=LIGHT, tol=1e-11)
assert_close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-6)

P = np.array([2.0, 1.0])
DISC_JACOBIAN = np.array([[1, -2], [-2, 4]]) / 5**1.5


def distance(x, p):
    return jnp.sum((x - p) ** 2)


def disc(x, p):
    return x @ x - 1


def outputs(solution):
    return jnp.hstack(jax.tree.leaves([solution.x, solution.value, solution.multipliers]))


def on_disc(p):
    return outputs(minimize(distance, jnp.zeros_like(p), disc, args=(p,)))


def on_disc_by_hand(p):
    radius = jnp.linalg.norm(p)
    return jnp.hstack([p / radius, (radius - 1) ** 2, radius - 1])


def scanned(function):
    return lambda p: jax.lax.scan(lambda p, _: (p + function(p)[:2], None), p, length=2)[0]


TRANSFORMS = {
    "jacfwd": jax.jacfwd,
    "jacrev": jax.jacrev,
    "hessian": jax.hessian,
    "reverse over reverse, in jit": lambda f: jax.jit(jax.jacrev(jax.jacrev(f))),
    "reverse over vmap over scan over jit": lambda f: jax.jacrev(
        lambda p: jax.vmap(scanned(jax.jit(f)))(jnp.stack([p, 2 * p + 1]))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("transform", named(TRANSFORMS, quick=["jacfwd", "jacrev"]))
def test_transforms_match_the_closed_form(transform):
    assert_close(transform(on_disc)(P), transform(on_disc_by_hand)(P))


def test_a_parameter_that_a_closure_captures():
    def solve(p):
        return ax.minimize(lambda x: distance(x, p), [0, 0], lambda x: x @ x - 1).x

    assert_close(jax.jacobian(solve)(P), DISC_JACOBIAN)


def test_float32_while_float64_is_enabled():
    def solve(p):
        return ax.minimize(distance, jnp.zeros_like(p), disc, args=(p,), solver=LIGHT).x

    jacobian = jax.jit(jax.jacrev(solve))(P.astype(np.float32))
    assert jacobian.dtype == np.float32
    assert_close(jacobian, DISC_JACOBIAN, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [ax.ACGD(8.0), slow(ax.ACGDS(8.0)), slow(ax.AdaptiveACGD()), ax.AdaptiveACGDS(), ax.APDB()],
    ids=lambda solver: type(solver).__name__,
)
def test_the_papers_solvers(solver):
    def solve(p):
        options = {"domain": ax.Box(-2.0, 2.0), "solver": solver, "tol": 1e-4}
        return ax.minimize(distance, np.zeros(2), disc, args=(p,), **options).x

    direction = np.array([1.0, -1.0])
    slope = jax.jit(lambda p: jax.jvp(solve, [p], [direction])[1])(P)
    assert_close(slope, DISC_JACOBIAN @ direction, atol=1e-3)


def pull(x, target):
    """Neither quadratic nor separable, so that every term of a second derivative counts."""
    x = jnp.hstack(jax.tree.leaves(x))
    return distance(x, target) / 2 + jax.nn.logsumexp(x)


def constraint_forms(given):
    rows = [
        lambda x, _: jnp.exp(x[0]) + given["captured"] * x[1] ** 2 - 2,
        ax.Linear(given["A"], lower=given["equal"], upper=given["equal"]),
        ax.Linear(
            BCOO((given["entries"], np.array([[0, 2], [0, 3]])), shape=(1, 9)), given["lower"]
        ),
        ax.Linear(lambda x, target: x[4] + target[0] * x[5], upper=given["upper"]),
        ax.Quadratic(given["P"], given["q"], given["r"]),
        ax.Quadratic.from_factors(given["B"], 0.0, -0.5),
        ax.ForEach(lambda x, row, _: jnp.exp(row * x[8]) - 1.3, given["data"]),
    ]
    return minimize(pull, jnp.zeros(9), rows, args=(given["target"],))


def domains(given):
    sets = [
        ax.Box(given["lower"], given["upper"]),
        ax.NonNegative(),
        ax.Simplex(given["total"]),
        ax.Ball(given["radius"]),
        ax.L1Ball(given["l1 radius"]),
    ]
    row = ax.Linear(np.eye(15)[2::3].sum(0), upper=given["bound"])
    options = {"domain": sets, "regularizer": ax.ElasticNet(given["l1"], given["l2"])}
    return minimize(pull, [jnp.ones(3)] * 5, row, args=(given["target"],), **options)


def groups(given):
    options = {"domain": ax.NonNegative(), "regularizer": ax.GroupLasso(given["weight"], LABELS)}
    return minimize(pull, jnp.ones(6), disc, args=(given["target"],), **options)


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(x)


reverse_only.defvjp(lambda x: (jnp.exp(x), x), lambda x, weight: (weight * jnp.exp(x),))


def supplied_projection_and_derivatives(given):
    row = ax.Oracle(
        lambda x, _: (given["tilt"] * x[0] + x[1] ** 2 - 0.5, given["tilt"] * E0 + 2 * x * E1)
    )
    return minimize(
        lambda x, target: pull(x, target) + reverse_only(x[2] - target[2]),
        jnp.zeros(3),
        row,
        args=(given["target"],),
        domain=ax.Projection(lambda x: x / jnp.maximum(jnp.linalg.norm(x) / given["radius"], 1)),
        regularizer=ax.SquaredL2(given["weight"]),
    )


def supplied_prox(given):
    penalty = ax.Prox(
        lambda x: given["weight"] * jnp.sum(jnp.abs(x)),
        lambda x, step: x - jnp.clip(x, -step * given["weight"], step * given["weight"]),
    )
    return minimize(pull, jnp.zeros(3), disc, args=(given["target"],), regularizer=penalty)


LABELS, (E0, E1, _), UNIT = np.array([0, 0, 0, 1, 2, 2]), np.eye(3), np.eye(9)
# The numbers make every constraint and every kind of bound bind.
CASES = {
    constraint_forms: {
        "target": np.linspace(2, 3, 9) * np.array([1, 1, -1, -1, 1, 1, 1, 1, 1]),
        "captured": 1.5,
        "A": UNIT[0] - UNIT[1] + 0.1,
        "equal": 0.2,
        "entries": [1.0, 0.7],
        "lower": -0.8,
        "upper": 1.0,
        "P": np.diag(UNIT[6] + 0.05),
        "q": 0.1 * UNIT[6],
        "r": -0.4,
        "B": UNIT[[7, 8]] * [[1], [0.5]],
        "data": [0.5, 0.8],
    },
    domains: {
        "target": [3, -3, 1, -1, 2, 2, -2, 1.5, 2, 3, 0.1, 3, -2.5, 0.2, 3],
        "lower": -0.5,
        "upper": 0.9,
        "total": 1.2,
        "radius": 1.1,
        "l1 radius": 1.3,
        "bound": 2.4,
        "l1": 0.3,
        "l2": 0.2,
    },
    groups: {"target": [3, 2, -1, 0.2, 2, 1], "weight": 0.5},
    supplied_projection_and_derivatives: {
        "target": [3, 2, 2.5],
        "tilt": 0.9,
        "radius": 1.0,
        "weight": 0.3,
    },
    supplied_prox: {"target": [3, 0.3, -2], "weight": 0.5},
}


@pytest.mark.parametrize(
    "solve",
    named({solve.__name__: solve for solve in CASES}, quick=["supplied_prox"]),
)
def test_first_and_second_derivatives_match_central_differences(solve, monkeypatch):
    # As for a large P, which is not symmetrised. This one is symmetric and its changes are not.
    monkeypatch.setattr(blocks, "_SMALL_QUADRATIC", 0)
    given = {name: np.asarray(value, float) for name, value in CASES[solve].items()}
    random = np.random.default_rng(0)

    def loss(given):
        solution = solve(given)
        every = outputs(solution)
        return jnp.where(solution.success, every @ jnp.cos(jnp.arange(every.size)), jnp.nan)

    @jax.jit
    def expand(given, direction):
        return jax.jvp(jax.value_and_grad(loss), [given], [direction])

    for name in given:
        direction = {key: (key == name) * random.normal(size=given[key].shape) for key in given}
        (_, gradient), (slope, curvature) = expand(given, direction)
        ahead, behind = (
            expand(given | {name: given[name] + step * direction[name]}, direction)[0]
            for step in (1e-4, -1e-4)
        )
        first, second = jax.tree.map(lambda a, b: (a - b) / 2e-4, ahead, behind)
        assert abs(first) > 3e-4, name
        assert_close([slope, np.vdot(gradient[name], direction[name])], first, atol=1e-4)
        for key in given:
            assert_close(curvature[key], second[key], atol=1e-4, err_msg=f"{name}, {key}")


@pytest.mark.slow
def test_reverse_mode_matches_jaxopt_on_a_quadratic_program():
    with warnings.catch_warnings(action="ignore"):
        jaxopt = pytest.importorskip("jaxopt")
    random = np.random.default_rng(1)
    R, c, A, G = (random.normal(size=shape) for shape in [(6, 6), 6, (1, 6), (4, 6)])
    data = R, 3 * c, A, np.ones(1), G, np.full(4, 0.1)

    def ours(R, c, A, b, G, h):
        rows = [ax.Linear(A, b, b), ax.Linear(G, upper=h)]
        solution = minimize(lambda x: x @ (R @ R.T @ x + x) / 2 + c @ x, jnp.zeros(6), rows)
        return jnp.sum(jnp.sin(solution.x)), solution.multipliers[1]

    def solve_tightly(product, side):
        return jaxopt.linear_solve.solve_normal_cg(product, side, tol=1e-13, maxiter=1000)

    def theirs(R, c, A, b, G, h):
        solver = jaxopt.CvxpyQP(implicit_diff_solve=solve_tightly)
        solution = solver.run(jnp.zeros(6), (R @ R.T + jnp.eye(6), c), (A, b), (G, h))
        return jnp.sum(jnp.sin(solution.params.primal))

    found, multipliers = jax.jit(jax.grad(ours, range(6), has_aux=True))(*data)
    assert 0 < np.sum(multipliers > 1e-3) < 4
    for pair in zip(found, jax.grad(theirs, range(6))(*data), strict=True):
        assert_close(*pair)


def test_a_host_oracle_is_refused():
    oracle = ax.Oracle(lambda x, p: (np.sum((x - p) ** 2), 2 * (x - p)), host=True)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda p: minimize(oracle, np.zeros(2), args=(p,)).value), P)
