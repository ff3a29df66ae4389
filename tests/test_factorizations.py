"""On a CPU, several batched LAPACK calls at once can deadlock, so no program may hold one."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acgdjax as ax
from acgdjax._linalg import dense
from acgdjax.problems import random_qcqp

LANES = 7
RANDOM = np.random.default_rng(0)


def lapack_calls(function, *inputs):
    """The names of the routines in the lowered program that take one matrix, and a stack."""
    module = jax.jit(function).lower(*inputs).as_text()
    calls = re.findall(r"custom_call @lapack_(\w+).* : \(tensor<([\dx]+)x\w+>", module)
    stacked = {name for name, shape in calls if shape.count("x") > 1}
    return {name for name, _ in calls} - stacked, stacked


def test_the_check_sees_a_batched_call():
    assert lapack_calls(jax.vmap(jnp.linalg.cholesky), np.ones((LANES, 3, 3)))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "size, options, routines",
    [
        (48, {}, {"potrf", "getrf", "trsm", "gesdd", "syevd"}),
        (
            200,
            {"solver": ax.AdaptiveACGDS(), "domain": ax.Ball(2.0)},
            {"potrf", "trsm", "gesdd", "syevd"},
        ),
    ],
)
def test_the_gradient_of_vmapped_solves_holds_no_batched_call(size, options, routines):
    def nearest(target):
        def rows(x):
            return jnp.stack([x @ x - 1, target @ x - 1])

        return ax.minimize(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(size), rows, **options).x

    gradient = jax.grad(lambda targets: jnp.sum(jax.vmap(nearest)(targets) ** 3))
    single, stacked = lapack_calls(gradient, np.ones((LANES, size)))
    assert not stacked
    assert routines <= {name[1:6] for name in single} | {name[1:5] for name in single}


def test_no_other_module_factorises():
    unguarded = re.compile(
        r"(?<!\bnp)(?<!_)\.linalg\b(?!\.norm\b| import (norm|cg)$)|import.* linalg"
    )
    files = sorted(Path(ax.__file__).parent.rglob("*.py"))
    found = [f.name for f in files if any(map(unguarded.search, f.read_text().splitlines()))]
    assert found == ["dense.py"]


@pytest.mark.parametrize("inner, outer", [((None, 0), (0, 0)), ((0, None), (None, 0))])
def test_solves_under_nested_vmaps(inner, outer):
    def solve(matrix, right):
        return dense.solve_lu(dense.lu(matrix), right)

    matrices = RANDOM.normal(size=(LANES, 3, 3))
    rights = RANDOM.normal(size=(LANES, 2, 3) if inner[1] == 0 else (2, 3))
    found, expected = (jax.vmap(jax.vmap(each, inner), outer) for each in (solve, jnp.linalg.solve))
    np.testing.assert_allclose(found(matrices, rights), expected(matrices, rights), rtol=1e-9)
    assert not lapack_calls(found, matrices, rights)[1]


def test_the_smoothness_constant_keeps_its_derivative():
    instance = random_qcqp(0, 3, 2)

    def smoothness(scale):
        return instance.replace(Q=scale * instance.Q).smoothness(jnp.zeros(2))

    slopes = jax.jit(jax.vmap(jax.grad(smoothness)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, np.linalg.eigvalsh(instance.Q)[-1])
