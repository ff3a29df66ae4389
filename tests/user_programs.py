"""Small programs as a user would write them. `test_fresh_processes.py` runs this file as a script.

    python tests/user_programs.py PROGRAM DTYPE plain|jit SIZE...

It prints a line of JSON for each size.
"""

import functools
import json
import sys

import jax
import jax.numpy as jnp

import acgdjax as ax

HALF_WIDTH, L1_WEIGHT = 0.3, 0.4


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def in_ball(x, target):
    return x @ x - 1


def far_from_the_ball(counts):
    """With 4 to 7 variables in float32, a compiler option once made this abort on AVX-512."""
    return ax.minimize(
        lambda x: jnp.sum((x - counts) ** 2), jnp.zeros(counts.size), lambda x: x @ x - 1
    )


def near_the_ball(counts, objective=distance, **options):
    """The target is at distance 2 from the origin, so one smoothness constant suits every size."""
    target = 2 * counts / jnp.linalg.norm(counts)
    return ax.minimize(objective, jnp.zeros(counts.size), in_ball, args=(target,), **options)


def with_kinks(x, target):
    return distance(x, target) + 2 * L1_WEIGHT * jnp.sum(jnp.abs(x))


def in_a_cut_box(counts):
    row, box = ax.Linear(jnp.ones(counts.size), upper=0.0), ax.Box(-HALF_WIDTH, HALF_WIDTH)
    return ax.minimize(
        distance, jnp.zeros(counts.size), row, args=(counts / counts.size,), domain=box
    )


def by(solver, **options):
    return functools.partial(near_the_ball, solver=solver, **options)


def by_the_paper(solver):
    return by(solver, domain=ax.Box(-2.0, 2.0), tol=1e-4)


def programs():
    """Built on demand, so that nothing is made before the choice of dtype."""
    return {
        "newton": far_from_the_ball,
        "active_set": in_a_cut_box,
        "proximal_newton": by(ax.RestartedACGD("dense", "sliding")),
        "accelerated": by(ax.RestartedACGD("identity", "sliding")),
        "limited_memory": by(ax.RestartedACGD("limited_memory")),
        "rounded_newton": by(None, objective=with_kinks),
        "multipliers": by(ax.RestartedACGD("limited_memory"), objective=with_kinks),
        "ACGD": by_the_paper(ax.ACGD(8.0)),
        "ACGDS": by_the_paper(ax.ACGDS(8.0)),
        "AdaptiveACGD": by_the_paper(ax.AdaptiveACGD()),
        "AdaptiveACGDS": by_the_paper(ax.AdaptiveACGDS()),
        "APDB": by_the_paper(ax.APDB(last_iterate=True)),
    }


def main(name, dtype, mode, *sizes):
    if dtype == "float64":
        jax.config.update("jax_enable_x64", True)
    program = programs()[name]
    solve = jax.jit(program) if mode == "jit" else program
    for size in map(int, sizes):
        solution = solve(jnp.arange(1.0, size + 1))
        report = {
            "status": ax.Status(int(solution.status)).name,
            "dtype": solution.x.dtype.name,
            "x": solution.x.tolist(),
            "value": float(solution.value),
            "lower_bound": float(solution.lower_bound),
            "stats": {key: int(count) for key, count in vars(solution.stats).items()},
        }
        print(json.dumps(report), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
