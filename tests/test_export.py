"""Programs lower for accelerators in pure float32. This shows lowering only: none is run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow

import acgdjax as ax

SOLVERS = [
    ax.RestartedACGD(),
    ax.RestartedACGD(metric="diagonal", jacobian="matrix_free"),
    ax.ACGD(smoothness=8.0),
    ax.ACGDS(smoothness=8.0),
    ax.AdaptiveACGD(),
    ax.AdaptiveACGDS(),
    ax.APDB(),
]
LIGHT = ax.RestartedACGD(metric="identity", step="sliding")


def distance(x, target):
    return (x - target) @ (x - target)


def disc(x, target):
    return x @ x - 1


def solve(target, solver=SOLVERS[0], **options):
    # The bounds and the row are float64, as data from NumPy is, and must not widen the solve.
    rows = [disc, ax.Linear(np.ones((1, target.size)), upper=1.2)]
    options |= {"args": (target,), "domain": ax.Box(-2.0, 2.0), "solver": solver}
    return ax.minimize(distance, jnp.zeros_like(target), rows, **options)


def lower(function, *shape, platforms=("cuda", "tpu")):
    """The lowered program. float64 is enabled, so nothing is narrowed silently."""
    exported = jax.export.export(jax.jit(function), platforms=platforms)
    return exported(jax.ShapeDtypeStruct(shape, np.float32)).mlir_module()


def in_float64(module):
    """The operations on float64. Data may be passed along on its way to float32."""
    allowed = re.compile(
        r"stablehlo\.(constant|while|return)|stablehlo\.convert .*f32>|func\.func|call @"
    )
    return [line for line in module.splitlines() if "f64>" in line and not allowed.search(line)]


def rounded_products(module):
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def with_sources(operations, module):
    """Each operation, after the line of this package that made it where that is known."""
    locations = dict(re.findall(r"^(#loc\d+) = (.*)", module, re.MULTILINE))

    def source(text):
        inner = (source(locations[name]) for name in re.findall(r"#loc\d+", text))
        return "".join(re.findall(r'acgdjax/\S+":\d+', text)) or next(filter(None, inner), "")

    return "\n".join(f"{source(line)} {line.strip()}" for line in operations)


def assert_fit_for_accelerators(module):
    on_host = re.findall(r"custom_call @\w*(?:callback|lapack).*", module)
    if faults := in_float64(module) + rounded_products(module) + on_host:
        pytest.fail(with_sources(faults, module))


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
def test_each_solver(solver):
    assert_fit_for_accelerators(lower(lambda target: solve(target, solver), 3))


def test_a_batch():
    assert_fit_for_accelerators(lower(jax.vmap(solve), 5, 3))


@pytest.mark.slow
def test_a_sweep():
    assert_fit_for_accelerators(lower(lambda batch: ax.sweep(solve, batch, chunk_size=2), 5, 3))


@pytest.mark.parametrize("n", [3, slow(300)], ids=["direct", "iterative"])
def test_a_gradient(n):
    gradient = jax.grad(lambda target: solve(target, LIGHT).x[0])
    assert_fit_for_accelerators(lower(gradient, n, platforms=["cuda"]))
    # JAX's own SVD and eigensolver for the TPU use float64 wherever it is enabled.
    with jax.enable_x64(False):
        assert_fit_for_accelerators(lower(gradient, n, platforms=["tpu"]))


def test_the_checks_see_what_they_look_for():
    module = lower(lambda x: (x.astype(float) @ x.astype(float)).astype(np.float32), 3)
    assert in_float64(module) and rounded_products(module)
