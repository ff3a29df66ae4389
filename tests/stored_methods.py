"""What `stored/methods_format_2.zip` holds: a state in mid-solve from each method of that release.

With a checkout of commit 57e0f69 at OLD, this wrote it:

    cd tests && PYTHONPATH=OLD python -c "import stored_methods; stored_methods.write()"
"""

import pickle
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from stored_cases import PROBLEM, START, distance, public_numbers

import acgdjax as ax

ARCHIVE = Path(__file__).parent / "stored" / "methods_format_2.zip"


def distance_with_kinks(x):
    return distance(x) + jnp.abs(jnp.diff(x)).sum()


BOXED, KINKED = ax.Box(-2.0, 0.5), ax.Problem(distance_with_kinks, domain=ax.Box(-2.0, 0.5))
# The solver, the problem, and the steps taken. Every answer is 1/2 in each entry.
CASES = {
    "accelerated": (ax.RestartedACGD("identity"), PROBLEM, 3),
    "limited memory": (ax.RestartedACGD("limited_memory"), PROBLEM, 3),
    "newton": (ax.RestartedACGD("dense"), PROBLEM, 3),
    "proximal newton": (ax.RestartedACGD("dense", "sliding"), PROBLEM, 2),
    "on a ball": (ax.RestartedACGD(), ax.Problem(distance, domain=ax.Ball(1.0)), 2),
    "active set": (ax.RestartedACGD(), ax.Problem(distance, domain=BOXED), 0),
    "rounded newton": (ax.RestartedACGD(), KINKED, 3),
    "augmented": (ax.RestartedACGD("limited_memory"), KINKED, 2),
}


def write():
    jax.config.update("jax_enable_x64", True)
    with zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, (solver, problem, steps) in CASES.items():
            state, step = solver.init(problem, np.array(START)), jax.jit(solver.step)
            for _ in range(steps):
                state = step(problem, state)
            stored = state, jax.tree.flatten(state), public_numbers(state)
            archive.writestr(name, pickle.dumps(stored))
