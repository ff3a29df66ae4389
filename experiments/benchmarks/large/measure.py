"""The measurements, each of which runs in a child process."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import acgdjax as ax
from experiments.benchmarks.autodiff import Autodiff
from experiments.benchmarks.instance import Derivatives, Instance, Traceable
from experiments.benchmarks.isolation import Findings, limited
from experiments.benchmarks.large.descent_ascent import tuned_descent_ascent
from experiments.benchmarks.peers import PEERS
from experiments.benchmarks.speed.timing import median_seconds
from experiments.benchmarks.workloads import correlated
from experiments.benchmarks.workloads.correlated import Correlated

ACCURACY = 1e-6
PROBLEMS = {
    "text": correlated.text,
    "multiclass": correlated.multiclass,
    "deblurring": correlated.deblurring,
    "markers": correlated.markers,
    "spambase": correlated.spambase,
}
_REFERENCE_TOLERANCE, _SETUP_SECONDS = 1e-8, 300
# A peer's tolerance is 10**-digits, and the loosest that passes is the one timed.
_DIGITS = range(1, 11)
# The diagonal metric takes this many products with the Hessian.
_PRODUCTS_PER_DIAGONAL = 12
_PAIRS = 20


class Job(NamedTuple):
    """A problem, and its solution once that is known."""

    name: str
    size: int
    seed: int
    time_limit: float
    optimum: float = np.nan
    multipliers: Any = None

    def problem(self) -> Correlated:
        """Draw it."""
        return PROBLEMS[self.name](self.size, self.seed)

    def error(self, value: Any, violation: Any) -> Any:
        """What must be at most `ACCURACY`."""
        return jnp.maximum(abs(value - self.optimum) / max(1, abs(self.optimum)), violation)

    def judge(self, problem: Correlated, x: Any) -> Findings:
        """Whether `x` passes."""
        error = float(self.error(*problem.value_and_violation(x)))
        return {"outcome": "ok" if error <= ACCURACY else "inaccurate", "error_reached": error}


def time_ours(job: Job) -> Iterator[Findings]:
    """Default settings. A tighter solve gives the optimum, which `count_unconstrained` checks."""
    problem = job.problem()
    arguments = problem.arguments()

    def timed(tol: float = ACCURACY) -> tuple[float, ax.Solution]:
        with limited(_SETUP_SECONDS + job.time_limit) as elapsed:
            solution = jax.block_until_ready(ax.minimize(**arguments, tol=tol))
            return elapsed(), solution

    first_call, solution = timed()
    seconds, (_, tight) = median_seconds(lambda: timed()[0]), timed(_REFERENCE_TOLERANCE)
    work = {name: int(count) for name, count in vars(solution.stats).items()}
    products = problem.size if work["newton_steps"] else _PRODUCTS_PER_DIAGONAL
    yield {
        **job._replace(optimum=float(tight.value)).judge(problem, solution.x),
        **work,
        "status": ax.Status(int(solution.status)).name,
        "seconds": seconds,
        "first_call_seconds": first_call,
        "calls": work["gradient_calls"] + products * work["hessian_calls"],
        "optimum": float(tight.value),
        "multipliers": np.asarray(tight.multipliers).tolist(),
        "variables": problem.size,
        "rows": tight.multipliers.size,
    }


def count_unconstrained(job: Job) -> Iterator[Findings]:
    """L-BFGS-B on the Lagrangian at the optimal multipliers, until it first has the optimum.

    It then goes on for as long again. A value below the optimum would show that to be wrong.
    """
    instance, multipliers = _instance(job.problem()), np.array(job.multipliers)
    functions = instance.traceable
    assert functions is not None
    data, slack = jax.device_put(functions.data), ACCURACY * max(1, abs(job.optimum))
    both = jax.jit(
        jax.value_and_grad(
            lambda x, d: functions.objective(x, d) + multipliers @ functions.rows(x, d)
        )
    )
    both(instance.x0, data)
    values: list[float] = []
    found: Findings = {"outcome": "time limit"}
    start = time.perf_counter()

    def lagrangian(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x, data)
        values.append(float(value))
        seconds = time.perf_counter() - start
        if "calls" not in found and values[-1] <= job.optimum + slack:
            found.update(outcome="ok", calls=len(values), seconds=seconds)
        if seconds > job.time_limit or len(values) >= 2 * found.get("calls", np.inf):
            raise StopIteration
        return values[-1], np.array(gradient)

    options = {"maxcor": _PAIRS, "ftol": 0, "gtol": 0}
    with suppress(StopIteration):
        bounds = optimize.Bounds(instance.lb, instance.ub)
        optimize.minimize(
            lagrangian, instance.x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    error = float(job.error(min(values), 0.0))
    is_refuted = min(values) < job.optimum - slack
    yield found | {"error_reached": error} | ({"outcome": "refutes"} if is_refuted else {})


def time_peer(job: Job, name: str) -> Iterator[Findings]:
    """A NumPy solver with jitted derivatives, to its own stop."""
    problem = job.problem()
    instance = _instance(problem)
    solve = PEERS[name].load()(replace(instance, derivatives=Autodiff(instance)))
    for digits in _DIGITS:
        with limited(job.time_limit) as elapsed:
            answer = solve(10.0**-digits)
            seconds = elapsed()
        x = np.subtract(*np.split(answer.x, 2)) if problem.l1 else answer.x
        found = job.judge(problem, x)
        yield found | {"seconds": seconds, "calls": answer.gradient_calls, "digits": digits}
        if found["outcome"] == "ok" or answer.status != "SOLVED":
            return


def time_descent_ascent(job: Job) -> Iterator[Findings]:
    """It has no stop of its own, so it is stopped at its first point that passes."""
    problem = job.problem()
    run = tuned_descent_ascent(problem, job.error, ACCURACY, max(job.multipliers), job.time_limit)
    yield job.judge(problem, run.x) | {"seconds": run.seconds, "calls": run.steps}


def _instance(problem: Correlated) -> Instance:
    """For solvers with no prox, absolute values split x into two positive parts."""
    objective, rows, size = problem.objective, problem.rows, problem.size
    lower, upper = problem.bounds or (-np.inf, np.inf)
    if problem.l1:
        size, lower = 2 * size, 0.0

        def objective(z: jax.Array, data: Any) -> jax.Array:
            return problem.objective(jnp.subtract(*jnp.split(z, 2)), data) + problem.l1 * z.sum()

        def rows(z: jax.Array, data: Any) -> jax.Array:
            return problem.rows(jnp.subtract(*jnp.split(z, 2)), data)

    x0 = np.zeros(size)
    limits = np.zeros(jax.eval_shape(rows, x0, problem.data).size)
    functions = Traceable(objective, rows, problem.data)
    return Instance(x0, x0 + lower, x0 + upper, limits - np.inf, limits, Derivatives(), functions)
