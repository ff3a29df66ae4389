"""What `stored/format_1.zip` holds. With a checkout of commit 205dd97 at OLD, this wrote it:

    cd tests && PYTHONPATH=OLD python -c "import stored_cases; stored_cases.write_format_1()"

The pickles refer to the functions here by name.
"""

import io
import pickle
import zipfile
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import optax
import scipy.sparse

import acgdjax as ax

ARCHIVE = Path(__file__).parent / "stored" / "format_1.zip"
START = np.zeros(4)
# The answer is 1/2 in every entry, and these are its multipliers.
MULTIPLIERS = [1.0, 0.0]
FEATURES = np.random.RandomState(0).randn(40, 3)
LABELS, GROUPS = FEATURES @ [1, 1, 0.5] > 0, FEATURES[:, 0] > 0


def distance(x):
    weights = jnp.linspace(1, 9, x.size)
    return weights @ (x - (1 + 1 / weights) / 2) ** 2


def distance_and_gradient(x):
    return jax.value_and_grad(distance)(x)


def ball(x, square):
    return x @ x - square


def balls(x):
    return ball(x, jnp.array([1.0, 2.0]))


def shrink(x, step=1.0):
    return x / (1 + step)


def half_square(x):
    return x @ x / 2


def clip(x):
    return jnp.clip(x, -2, 2)


class Descent(ax.Solver):
    """A user's own solver."""

    step_size: float

    def start(self, problem, x0):
        return ax.State.start(problem, x0, {"last": x0})


PROBLEM = ax.Problem(distance, balls, domain=ax.Box(-2.0, 2.0))
PAPER_SOLVERS = {
    "ACGD": ax.ACGD(24.0, last_iterate=True),
    "ACGDS": ax.ACGDS(24.0, last_iterate=True),
    "AdaptiveACGD": ax.AdaptiveACGD(24.0, last_iterate=True),
    "AdaptiveACGDS": ax.AdaptiveACGDS(24.0, last_iterate=True),
    "APDB": ax.APDB(last_iterate=True),
}
# Each metric with each kind of step, and the first of two rungs.
DEFAULT_SOLVERS = {
    f"{metric} {step}": ax.RestartedACGD(metric, step)
    for metric in ("identity", "diagonal", "dense")
    for step in ("sliding", "exact")
} | {"identity auto": ax.RestartedACGD("identity")}


def parts():
    rows, identity = np.ones((1, 4)), np.eye(4)
    constraints = [
        balls,
        ax.Linear(rows, upper=3.0),
        ax.Linear(scipy.sparse.csr_array(rows), -3.0, 3.0),
        ax.Linear(jnp.sum, upper=3.0),
        ax.Quadratic(identity, 0.0, -2.0),
        ax.Quadratic.from_factors(identity, 0.0, -2.0),
        ax.ForEach(ball, np.array([3.0, 4.0])),
    ]
    domains = [ax.Box(-2.0, 2.0), ax.NonNegative(), ax.Simplex(2.0), ax.Ball(2.0), ax.L1Ball(3.0)]
    regularizers = [ax.L1(0.1), ax.SquaredL2(0.2), ax.ElasticNet(0.1, 0.2)]
    return {
        "problem": ax.Problem(ax.Oracle(distance_and_gradient), constraints, domain=domains[0]),
        "oracle": ax.Oracle(distance_and_gradient, host=True),
        "domains": [*domains, ax.Projection(clip)],
        "regularizers": [
            *regularizers,
            ax.GroupLasso(0.1, np.array([0, 0, 1, 1])),
            ax.Prox(half_square, shrink),
        ],
        "solvers": [*PAPER_SOLVERS.values(), *DEFAULT_SOLVERS.values(), Descent(0.1)],
        "enums": [ax.Status.STALLED, ax.Restart.GAP],
        "instances": [
            ax.problems.random_qcqp(0, 3, 2),
            ax.problems.hard_convex(1),
            ax.problems.hard_strongly_convex(3),
        ],
    }


def optax_step(pair, target=distance):
    params, state = pair
    updates, state = ax.optax.acgd(balls).update(params, state, params, value_fn=target)
    return optax.apply_updates(params, updates), state


def _after(steps, step, state):
    for _ in range(steps):
        state = step(state)
    return state


def _states():
    states = {"own": Descent(0.1).init(PROBLEM, START)}
    for name, solver in (PAPER_SOLVERS | DEFAULT_SOLVERS).items():
        step = jax.jit(lambda state, solver=solver: solver.step(PROBLEM, state))
        states[name] = _after(3, step, solver.init(PROBLEM, START))
    climbing = states["identity auto"]
    while climbing.carry.rung == 0:
        climbing = step(climbing)
    return states | {"second rung": step(climbing)}


def _adapters():
    step, first = jax.jit(optax_step), (START, ax.optax.acgd(balls).init(START))
    pair, solver = _after(3, step, first), ax.jaxopt.ACGD(distance, constraints=balls, maxiter=70)
    update = jax.jit(lambda pair: solver.update(*pair))
    return {
        "optax": pair,
        "optax unstarted": first,
        "optax solved": _after(30, step, pair),
        "optax batch": jax.tree.map(lambda *lanes: jnp.stack(lanes), pair, step(pair)),
        "jaxopt": (solver, _after(3, update, (START, solver.init_state(START)))),
    }


def _results():
    def solve(x0, **options):
        return ax.minimize(distance, x0, balls, max_steps=30, **options)

    return {
        "solution": solve(START),
        "solution with history": solve(START, history=True),
        "solution batch": jax.vmap(lambda x0: solve(x0, history=True))(np.eye(4)[:3]),
        "portfolio": ax.portfolio.max_return(np.array([0.1, 0.2]), np.diag([1.0, 4.0]), 1.0),
        "fair": ax.sklearn.FairLogisticRegression(0.05).fit(FEATURES, LABELS, GROUPS),
        "neyman_pearson": ax.sklearn.NeymanPearsonClassifier(0.2).fit(FEATURES, LABELS),
    }


def public_numbers(stored):
    """Plain lists of what a user can read, by path. Solvers' own memory is left out."""
    numbers = {}
    for path, leaf in jax.tree.leaves_with_path(stored):
        name = jax.tree_util.keystr(path)
        if hasattr(leaf, "coef_"):
            numbers[name] = ("float64", leaf.decision_function(FEATURES).round(10).tolist())
        elif ".carry" not in name and ".memory" not in name and np.asarray(leaf).dtype != object:
            numbers[name] = (np.asarray(leaf).dtype.name, np.asarray(leaf).tolist())
    return numbers


def write_format_1():
    jax.config.update("jax_enable_x64", True)
    cases = {"parts": parts()} | _states() | _adapters() | _results()
    files = {f"{name}.pickle": pickle.dumps(case) for name, case in cases.items()}
    for name in ("solution with history", "dense exact", "optax", "fair"):
        files[f"{name}.cloudpickle"] = cloudpickle.dumps(cases[name])
        joblib.dump(cases[name], buffer := io.BytesIO())
        files[f"{name}.joblib"] = buffer.getvalue()
    files["flattened"] = pickle.dumps(jax.tree.flatten(cases["solution with history"]))
    files["numbers"] = pickle.dumps({name: public_numbers(case) for name, case in cases.items()})
    with zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
