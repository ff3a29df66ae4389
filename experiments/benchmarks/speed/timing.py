"""The measurements that run in a child process."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import acgdjax as ax
from experiments.benchmarks.autodiff import Autodiff
from experiments.benchmarks.instance import Instance
from experiments.benchmarks.isolation import Findings, limited, usable_cores
from experiments.benchmarks.peers import PEERS
from experiments.benchmarks.speed.config import Case, Config

# A peer's tolerance is 10**-digits.
_DIGITS = range(1, 13)
_REFERENCE_TOLERANCES = {"slsqp": 1e-13, "auglag": 1e-9, "clarabel": 1e-11}
# Short solves are repeated until they fill this time, and the median is kept.
_SAMPLE_SECONDS = 1.0


class Job(NamedTuple):
    """A case at one seed, with the optimum of each of its instances."""

    config: Config
    case: Case
    seed: int
    optima: Sequence[float]


def find_optima(config: Config, case: Case, seed: int) -> Iterator[Findings]:
    """Solve each instance far more tightly than the benchmark asks, without acgdjax."""
    prepare, optima = PEERS[case.reference].load(), []
    with threadpool_limits(1), limited(10 * config.setup_limit, "cpu"):
        for instance in case.workload(seed).instances:
            x = prepare(instance)(_REFERENCE_TOLERANCES.get(case.reference, 1e-10)).x
            if not instance.violation(x) <= config.accuracy / 5:
                raise RuntimeError(f"{case.reference} found no reference for {case.name}.")
            optima.append(instance.derivatives.objective(x)[0])
    yield {"optima": optima}


def time_ours(job: Job) -> Iterator[Findings]:
    """Default settings, called as a user would call it."""
    workload = job.case.workload(job.seed)
    solve = workload.prepare()

    def timed() -> tuple[float, ax.Solution]:
        with limited(job.config.setup_limit + job.case.time_limit, job.config.clock) as elapsed:
            solution = jax.block_until_ready(solve())
            return elapsed(), solution

    jax.block_until_ready(jax.live_arrays())
    first_call, solution = timed()
    seconds = median_seconds(lambda: timed()[0])
    points = np.reshape(solution.x, (len(workload.instances), -1))
    errors = _errors(workload.instances, points, job.optima)
    statuses = {ax.Status(code).name for code in np.unique(solution.status)}
    accurate = _passes(errors, job) and statuses == {"SOLVED"}
    yield {
        "outcome": "ok" if accurate else "inaccurate",
        "status": " ".join(sorted(statuses)),
        "seconds": seconds,
        "first_call_seconds": first_call,
        "setup_seconds": max(0.0, first_call - seconds),
        **errors,
        **{name: float(np.mean(count)) for name, count in vars(solution.stats).items()},
    }


def time_peer(job: Job, name: str, digits: int, hopeless: float) -> Iterator[Findings]:
    """Search from `digits` for the loosest tolerance that passes, and time that.

    A peer that needs more than `hopeless` seconds to pass is not tuned further.
    """
    attempt, setup_seconds = _prepare_peer(job, name)
    kernels = {
        str(pool.get("architecture")) for pool in threadpool_info() if "architecture" in pool
    }
    yield {"setup_seconds": setup_seconds, "blas_kernel": " ".join(sorted(kernels))}

    with threadpool_limits(1):
        best = attempt(digits)
        may_loosen = best["outcome"] == "ok"
        # A tighter tolerance cannot help a solver that did not reach this one.
        while best["outcome"] != "ok" and best["status"] == "SOLVED" and digits + 1 in _DIGITS:
            best = attempt(digits := digits + 1)
        yield best | {"blas_threads": 1}
        if best["outcome"] != "ok" or best["seconds"] > hopeless:
            return
        while may_loosen and digits - 1 in _DIGITS:
            looser = attempt(digits - 1)
            if may_loosen := looser["outcome"] == "ok":
                best, digits = looser, digits - 1
        if best["seconds"] < _SAMPLE_SECONDS * job.case.peer_stride:
            best["seconds"] = median_seconds(lambda: attempt(digits)["seconds"])
        yield best

    if PEERS[name].takes != "traceable" and job.case.count == 1:
        with threadpool_limits(2):
            trials: list[Findings] = []

            def sample() -> float:
                trials.append(attempt(digits))
                return trials[-1]["seconds"]

            seconds = median_seconds(sample)
        if trials[-1]["outcome"] == "ok" and seconds < best["seconds"]:
            yield trials[-1] | {"seconds": seconds, "blas_threads": 2}


def median_seconds(sample: Callable[[], float]) -> float:
    """The median of as many samples as fit in a short while, and of at least one."""
    end, samples = time.perf_counter() + _SAMPLE_SECONDS, [sample()]
    while time.perf_counter() < end:
        samples.append(sample())
    return statistics.median(samples)


def _prepare_peer(job: Job, name: str) -> tuple[Callable[[int], Findings], float]:
    """A function that solves and judges at a number of digits, and the time to set it up."""
    case, peer = job.case, PEERS[name]
    sampled = slice(case.peer_stride // 2, None, case.peer_stride)
    instances, optima = case.workload(job.seed).instances[sampled], job.optima[sampled]
    prepare = peer.load()
    with limited(job.config.setup_limit, job.config.clock) as elapsed:
        given = instances
        if case.uses_autodiff and peer.takes == "derivatives":
            given = [replace(each, derivatives=Autodiff(each)) for each in instances]
        solves = [prepare(each) for each in given]
        setup_seconds = elapsed()

    def attempt(digits: int) -> Findings:
        with limited(case.time_limit, job.config.clock) as elapsed:
            answers = [solve(10.0**-digits) for solve in solves]
            seconds = elapsed()
        if peer.takes == "conic":
            seconds = min(seconds, sum(answer.seconds or 0.0 for answer in answers))
        errors = _errors(instances, [answer.x for answer in answers], optima)
        calls = [answer.gradient_calls for answer in answers if answer.gradient_calls is not None]
        return {
            "outcome": "ok" if _passes(errors, job) else "inaccurate",
            "status": " ".join(sorted({answer.status for answer in answers})),
            "seconds": seconds * len(job.optima) / len(optima) / min(case.count, usable_cores()),
            "digits": digits,
            "gradient_calls": statistics.mean(calls) if calls else None,
            **errors,
        }

    return attempt, setup_seconds


def _errors(instances: Sequence[Instance], points: Any, optima: Sequence[float]) -> Findings:
    """The worst errors over the instances, worked out in NumPy."""
    pairs = list(zip(instances, np.asarray(points, float), strict=True))
    values = np.array([instance.derivatives.objective(x)[0] for instance, x in pairs])
    return {
        "objective_error": float(np.max(np.abs(values / optima - 1))),
        "violation": float(np.max([instance.violation(x) for instance, x in pairs])),
    }


def _passes(errors: Findings, job: Job) -> bool:
    return all(error <= job.config.accuracy for error in errors.values())
