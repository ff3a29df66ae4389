"""The Jacobian from one reverse pass is that of `jax.jacrev`, whatever the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from acgdjax._core.products import contract
from acgdjax._jaxpr.rowwise.passes import rowwise_jacobian
from acgdjax._jaxpr.staging import stage

RNG = np.random.default_rng(0)
X = jnp.asarray(RNG.normal(size=5))
A, B = RNG.normal(size=(6, 5)), RNG.normal(size=(6, 3, 5))


@jax.custom_vjp
def sine(y):
    return jnp.sin(y)


sine.defvjp(lambda y: (jnp.sin(y), y), lambda y, weights: (weights * jnp.cos(y),))

SIDE_BY_SIDE = {
    "factors": lambda x: ((B @ x) ** 2).sum(axis=1) / 2 + A @ x,
    "matrices": lambda x: (B.mT @ B @ x) @ x,
    "broadcast": lambda x: jax.nn.softplus(A * x[None]).sum(axis=1),
    "vmap": lambda x: jax.vmap(lambda b: jnp.linalg.norm(b @ x))(B),
    "logsumexp": lambda x: jax.nn.logsumexp(B @ x, axis=1),
    "flat_images": lambda x: ((B.reshape(18, 5) @ x) ** 2).reshape(6, 3).sum(axis=1),
    "rows_last": lambda x: jnp.tanh(x @ B.transpose(1, 2, 0)).sum(axis=0),
}
OTHERS = {
    "einsum": lambda x: jnp.einsum("i,mij,j->m", x, B.mT @ B, x),
    "concatenated": lambda x: jnp.concatenate([jnp.exp(A @ x), x[:2] ** 2, (x @ x)[None]]),
    "stacked": lambda x: jnp.stack([x @ x, x[0] * x[1], jnp.sin(x).sum(), x[4]]),
    "differences": lambda x: jnp.diff(jnp.exp(A @ x)),
    "a_matrix": lambda x: jnp.sin(B @ x).ravel(),
    "shared_sum": lambda x: jax.nn.softmax(A @ x),
    "a_constant_row": lambda x: jnp.append(jnp.sin(x), 1.0),
    "scan": lambda x: lax.scan(lambda y, a: (jnp.sin(y + a), y @ a), x, A)[1],
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.exp, A @ x),
    "custom_vjp": lambda x: sine(A @ x),
    "checkpoint": jax.checkpoint(lambda x: jnp.sin(A @ x)),
    "solve": lambda x: jnp.linalg.solve(A.T @ A + jnp.diag(x**2), x),
    "fourier": lambda x: jnp.abs(jnp.fft.fft(A @ x)),
}


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape)


# Each takes a matrix to a matrix.
LAYERS = {
    "sin": jnp.sin,
    "transpose": jnp.transpose,
    "refold": lambda y: y.reshape(y.shape[::-1]),
    "column": lambda y: y.reshape(-1, 1),
    "left": lambda y: noise(4, len(y)) @ y,
    "right": lambda y: y @ noise(y.shape[1], 3),
    "batched": lambda y: jnp.einsum("ij,ijk->ik", y, noise(*y.shape, 2)),
    "gram": lambda y: y @ y.T / y.shape[1],
    "sum": lambda y: y.sum(axis=1, keepdims=True),
    "centre": lambda y: y - y.mean(axis=0),
    "scale": lambda y: y / (1 + (y**2).sum(axis=1)[:, None]),
    "spread": lambda y: (y[:, None, :] * noise(1, 3, y.shape[1])).sum(axis=2),
    "append": lambda y: jnp.concatenate([y, jnp.cos(y[:2])]),
    "widen": lambda y: jnp.hstack([y, y[:, :1] ** 2]),
    "tail": lambda y: y[len(y) // 2 :],
    "stride": lambda y: y[::2],
    "pad": lambda y: jnp.pad(y, ((1, 0), (0, 1))),
    "pad_columns": lambda y: jnp.pad(y, ((0, 0), (1, 1))),
    "repeat": lambda y: jnp.repeat(y, 2, axis=0),
    "split": lambda y: jnp.array_split(y, 2, axis=1)[0],
    "reverse": lambda y: y[::-1],
    "gather": lambda y: y[np.array([0, -1, 0])],
    "cumsum": lambda y: jnp.cumsum(y, axis=1),
    "where": lambda y: jnp.where(y > 0, y, jnp.tanh(y) / 2),
    "max": lambda y: y.max(axis=1, keepdims=True),
}


def in_one_pass(function, x, limit=10**8):
    values, backward = jax.vjp(function, x)
    return rowwise_jacobian(lambda weights: backward(weights)[0], values, limit)


def assert_same_jacobian(function):
    ours, expected = jax.jit(lambda x: (in_one_pass(function, x), jax.jacrev(function)(x)))(X)
    np.testing.assert_allclose(ours, expected, atol=1e-11 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", SIDE_BY_SIDE | OTHERS)
def test_usual_ways_to_write_rows(name):
    assert_same_jacobian((SIDE_BY_SIDE | OTHERS)[name])


@settings(max_examples=60)
@given(st.lists(st.sampled_from(list(LAYERS)), max_size=5), st.booleans())
@pytest.mark.slow
def test_any_chain_of_operations(names, summed):
    def function(x):
        y = B @ x
        for name in names:
            y = LAYERS[name](y)
        return y.sum(axis=1) if summed else y.ravel()

    assert_same_jacobian(function)


@pytest.mark.parametrize("name", SIDE_BY_SIDE)
def test_rows_side_by_side_need_no_array_for_each(name):
    assert in_one_pass(SIDE_BY_SIDE[name], X, limit=A.size) is not None


def test_it_gives_up_before_it_passes_the_limit():
    def function(x):
        return A @ jnp.sin(noise(5, 100) @ jnp.sin(noise(100, 5) @ x))

    assert in_one_pass(function, X, limit=599) is None
    assert stage(lambda x: in_one_pass(function, x, limit=600), X).largest_intermediate == 600


@pytest.mark.parametrize("terms", [(0, 1), (1, 1), (2, 3), (3, 3)])
def test_a_written_out_sum_is_the_product(terms):
    left, right = noise(terms[0], 4, 2, terms[1]), noise(5, terms[1], terms[0], 4)
    product = contract(jnp.asarray(left), jnp.asarray(right), ((0, 3), (2, 1)), ((1,), (3,)))
    np.testing.assert_allclose(product, np.einsum("sbit,jtsb->bij", left, right), atol=1e-12)
