"""Small random programs, each a map from a square matrix to another.

The matrices are square so that a confusion of axes gives wrong numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.experimental.sparse import BCOO
from jax.nn import logsumexp, relu, sigmoid, softplus
from jax.numpy.linalg import norm
from jax.scipy.special import xlogy

SIDE = 3
M = np.random.default_rng(0).normal(size=(SIDE, SIDE))
MASK, REPEATED, OUTSIDE = M > 0, np.array([2, 0, 2]), np.array([1, 5, -7])
# No program lands on this by its structure, so rounding never decides a comparison with it.
LEVEL = 0.3719

AFFINE = {
    "shift": lambda y: y - M,
    "scale": lambda y: M * y / 2,
    "divide": lambda y: -y / (1 + M**2),
    "transpose": lambda y: y.T,
    "left": lambda y: M @ y,
    "right": lambda y: jnp.einsum("ij,kj->ki", y, M),
    "batched product": lambda y: jnp.einsum("ij,ij->j", y, M)[:, None],
    "sparse product": lambda y: BCOO.fromdense(np.eye(SIDE)[REPEATED], nse=4) @ y,
    "roll": lambda y: jnp.roll(y, 1, axis=0)[:, ::-1],
    "refold": lambda y: y.reshape(-1, order="F").reshape(y.shape),
    "difference": lambda y: jnp.diff(y, axis=1, prepend=1.0),
    "pad": lambda y: lax.pad(y, y[0, 0], [(-1, -1, 1), (1, -1, 0)]),
    "stride": lambda y: jnp.tile(y, (2, 1))[::2],
    "split": lambda y: jnp.concatenate(jnp.split(y, [0, 1])[::-1]),
    "stack": lambda y: jnp.stack(jnp.unstack(y), axis=1),
    "centre": lambda y: y - y.mean(axis=0),
    "running sum": lambda y: jnp.cumsum(y, axis=1),
    "window": lambda y: lax.reduce_window(y, 0.0, lax.add, (2, 1), (1, 1), "SAME"),
    "convolve": lambda y: jnp.convolve(y[0], M[0].astype(y.dtype), "same"),
    "mask": lambda y: jnp.where(MASK, y, 1.0),
    "triangle": lambda y: jnp.tril(y) + jnp.diag(y[0]),
    "gather": lambda y: y[REPEATED],
    "gather, clip": lambda y: y.at[:, OUTSIDE].get(mode="clip"),
    "gather, fill": lambda y: y.at[OUTSIDE].get(mode="fill", fill_value=2.0),
    "gather entries": lambda y: jnp.take_along_axis(y, np.argsort(M), axis=1),
    "shuffle": lambda y: jax.random.permutation(jax.random.key(1), y),
    "set": lambda y: y.at[np.array([2, 0])].set(y[1:]),
    "set, drop": lambda y: y.at[OUTSIDE].set(y.T, mode="drop"),
    "add, repeated": lambda y: y.at[REPEATED].add(y.T),
    "add, clip": lambda y: y.at[:, OUTSIDE].add(y, mode="clip"),
    "subtract, drop": lambda y: y.at[OUTSIDE].subtract(y.T, mode="drop"),
    "multiply at": lambda y: y.at[1].multiply(3.0, unique_indices=True),
    "segments": lambda y: jax.ops.segment_sum(y, OUTSIDE, SIDE),
    "slice past the end": lambda y: lax.dynamic_slice(y, (5, 0), (1, SIDE)),
    "update past the end": lambda y: lax.dynamic_update_slice(y, y[:2, :2], (5, -9)),
    "through complex": lambda y: ((1 + 2j) * y + 1j * y.T).real,
}
# Convex, and increasing in each entry, so that they keep a convex argument convex.
INCREASING = {
    "relu": relu,
    "jitted relu": jax.jit(relu),
    "floor": lambda y: jnp.maximum(y, M),
    "floor with gaps": lambda y: jnp.maximum(np.where(MASK, -np.inf, 0), y),
    "max of rows": lambda y: y.max(axis=1),
    "max of all": jnp.max,
    "masked max": lambda y: y.max(axis=0, where=MASK | np.eye(SIDE, dtype=bool), initial=-np.inf),
    "outer maximum": lambda y: jax.vmap(jnp.maximum, (0, None))(y[0], y[1]),
    "running max": lambda y: lax.cummax(y, axis=1),
    "squared hinge": lambda y: relu(y) ** 2,
    "squared sum of hinges": lambda y: relu(y).sum(axis=0) ** 2 / 4,
    "norm of hinges": lambda y: norm(relu(y), axis=1),
    "exp": lambda y: jnp.exp(y / 8),
    "softplus": softplus,
    "logsumexp": lambda y: logsumexp(y, axis=0),
    "weights": lambda y: np.abs(M) @ y,
}
CONVEX = INCREASING | {
    "abs": jnp.abs,
    "modulus": lambda y: jnp.abs(y + 1j * y.T),
    "minus min": lambda y: -y.min(axis=0),
    "minus minimum": lambda y: -jnp.minimum(y, y.T),
    "square": lambda y: y * y,
    "power": lambda y: jnp.abs(y) ** 1.5,
    "huber": optax.huber_loss,
    "norm": norm,
    "norm of columns": lambda y: norm(y, axis=0, keepdims=True),
    "1-norm": lambda y: norm(y, 1, axis=1),
    "infinity norm": lambda y: norm(y, np.inf),
    "squared norm": lambda y: norm(y, axis=1) ** 2,
    "norm times itself": lambda y: (lambda r: r * r + r)(norm(y, axis=0)),
    "squared 1-norm": lambda y: norm(y, 1, axis=0) ** 2.0 / 4,
    "norm of nothing": lambda y: (
        norm(y[:0], axis=1).sum() + jnp.sqrt(y[0] @ y[0] + y[0, :0] @ y[1, :0])
    ),
    "root of a dot": lambda y: jnp.einsum("ij,ij->j", y, y) ** 0.5,
    "root of a form": lambda y: jnp.sqrt(y[0] @ (M.T @ M) @ y[0]),
    "root of weights": lambda y: jnp.sqrt(M[0] ** 2 @ jnp.square(y[:, 1]) / 3),
    "root of a broadcast": lambda y: jnp.sqrt(y[:, :1] ** 2 + 2 * y[0] ** 2 + y[1, 1] ** 2),
    "root of a mask": lambda y: jnp.sqrt(jnp.where(MASK, y**2, 0.5).sum(axis=1)),
    "root of a smooth sum": lambda y: jnp.sqrt(1 + y**2),
    "root of a turned broadcast": lambda y: jnp.sqrt(
        lax.broadcast_in_dim(y**2, (SIDE, SIDE, 2), (1, 0)).sum(axis=2) + y**2
    ),
    "deviation": lambda y: y.std(axis=1),
    "hypot": lambda y: jnp.hypot(y, y[0]),
    "hypot with a number": lambda y: jnp.hypot(2, y),
    "outer hypot": lambda y: jax.vmap(jnp.hypot, (0, None))(y[0], y[1]),
    "crossed hypot": lambda y: jax.vmap(jnp.hypot, (1, 0))(y, y - M),
    "hypot of columns": lambda y: jax.vmap(jnp.hypot, 1)(y, y - M),
}
# These are read as norms, but their sums of products are indefinite.
CONCAVE_ROOTS = {
    "concave root": lambda y: (lambda p: jnp.sqrt(jnp.sum(p * (1 - p), axis=0)))(sigmoid(y / 9)),
    "concave root of a dot": lambda y: jnp.sqrt(softplus(y[0]) @ softplus(y[1])),
}
OTHER = CONCAVE_ROOTS | {
    "geometric mean": lambda y: jnp.sqrt(softplus(y) * softplus(y.T)),
    "minus abs": lambda y: -jnp.abs(y),
    "min": lambda y: y.min(axis=1),
    "clip": lambda y: jnp.clip(y, -LEVEL, 1),
    "clamp": lambda y: lax.clamp(-jnp.ones_like(y), y, jnp.ones_like(y)),
    "guarded log": lambda y: jnp.log(jnp.maximum(y, LEVEL)),
    "guarded root": lambda y: jnp.sqrt(jnp.maximum(y, LEVEL)),
    "guarded reciprocal": lambda y: 1 / jnp.clip(y, LEVEL, 2),
    "guarded entropy": lambda y: xlogy(y, jnp.maximum(y, LEVEL)),
    "guarded by where": lambda y: jnp.where(y > LEVEL, y * jnp.log(jnp.where(y > LEVEL, y, 1)), 0),
    "guarded norm": lambda y: jnp.sqrt(jnp.where(y > LEVEL, y**2, 1.0).sum(axis=0)),
    "complex root": lambda y: jnp.sqrt((y + 1j * (1 + y.T**2)) ** 2).imag + jnp.abs(y),
    "complex power": lambda y: ((2 + y**2 + 0j) ** (1 + 1j)).real + jnp.abs(y),
    "sine": jnp.sin,
    "cube": lambda y: y**3 / 9,
    "zeroth power": lambda y: y**0 + y**1,
    "inverse power": lambda y: (1 + y**2) ** -1,
    "product of rows": lambda y: y.prod(axis=0) / 9,
    "multiply by itself at": lambda y: y.at[np.array([2, 0])].multiply(y[:2], unique_indices=True),
    "max at": lambda y: y.at[REPEATED].max(y.T),
    "set, repeated": lambda y: y.at[REPEATED].set(y[np.array([0, 1, 0])]),
    "stop_gradient": lambda y: y + lax.stop_gradient(y.T**2),
    "weight without a gradient": lambda y: y * lax.stop_gradient(y),
    "integers": lambda y: y + (y + LEVEL).astype(jnp.int32),
    "booleans": lambda y: y + (y > LEVEL),
    "sign": lambda y: jnp.sign(y - LEVEL) * y,
    "index from x": lambda y: y[jnp.argmax(y[0] + M[0])],
    "sort": lambda y: jnp.sort(y + M, axis=0),
    "solve": lambda y: jnp.linalg.solve(np.eye(SIDE) + y @ y.T, y),
}
POWERS = {name: (CONVEX | OTHER)[name] for name in ("square", "cube", "squared norm")}
NEARLY_POWERS = {
    name: OTHER[name]
    for name in (
        *("zeroth power", "inverse power", "integers", "booleans", "stop_gradient"),
        *("index from x", "multiply by itself at"),
    )
}
CONVEX_PAIRS = {"add": jnp.add, "maximum": jnp.maximum}
PRODUCTS = {"subtract": jnp.subtract, "multiply": jnp.multiply, "product": lambda a, b: a @ b / 3}
PAIRS = (
    CONVEX_PAIRS
    | PRODUCTS
    | {
        "ratio": lambda a, b: a / (1 + b**2),
        "minimum": jnp.minimum,
        "where": lambda a, b: jnp.where(a > LEVEL, a, b),
    }
)


def with_a_rule(f, y):
    ruled = jax.custom_jvp(lambda y: f(y))
    ruled.defjvp(lambda primals, tangents: jax.jvp(f, primals, tangents))
    return ruled(y)


def summed_in_a_scan(f, y):
    def turn(total, weight):
        return total + f(weight * y), total[0]

    weights = jnp.array([1.0, -0.5, 0.25], y.dtype)
    total, earlier = lax.scan(turn, jnp.zeros_like(y), weights, reverse=True)
    return total + earlier


def in_a_reference(f, y):
    total = jax.new_ref(jnp.zeros_like(y))
    total[...] += f(y)
    total[0] = total[1]
    return total[...]


def in_a_reference_by_a_loop(f, y):
    total = jax.new_ref(jnp.zeros_like(y))
    lax.fori_loop(0, 2, lambda i, _: jax.ref.addupdate(total, i, f(y)[i]), None)
    return total[...]


# Each calls a program `f`, and is affine or convex if that is.
CALLS = {
    "jit": lambda f, y: jax.jit(lambda y: f(y))(y),
    "closure": lambda f, y: jax.jit(lambda weight: weight * f(y))(2),
    "checkpoint": lambda f, y: jax.checkpoint(lambda y: f(y))(y),
    "custom_jvp": with_a_rule,
    "vmap": lambda f, y: jax.vmap(f, 2, 1)(jnp.stack([y, y.T, -y], axis=2)).sum(axis=1),
    "scan": summed_in_a_scan,
    "map": lambda f, y: lax.map(f, jnp.stack([y, y.T])).sum(axis=0),
    "fori": lambda f, y: lax.fori_loop(0, 2, lambda i, total: total + f(y + i), y),
    "no turns": lambda f, y: lax.scan(lambda total, _: (total + f(y), None), y, length=0)[0],
    "fixed cond": lambda f, y: lax.cond(jnp.ones(()) > 0, f, jnp.negative, y),
    "float32": lambda f, y: f(y.astype(jnp.float32)),
    "reference": in_a_reference,
    "reference in a loop": in_a_reference_by_a_loop,
}
OTHER_CALLS = CALLS | {
    "iterate": lambda f, y: lax.scan(lambda z, _: (f(z) / 2, None), y, length=2)[0],
    "while": lambda f, y: lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, f(s[1])), (0, y))[
        1
    ],
    "cond": lambda f, y: lax.cond(y[0, 1] > LEVEL, f, jnp.transpose, y),
    "grad": lambda f, y: jax.grad(lambda y: f(y).sum())(y),
    "jvp": lambda f, y: sum(jax.jvp(f, [y], [jnp.ones_like(y)])),
}


class Program(NamedTuple):
    """`text` names the operations."""

    text: str
    function: Callable


def step(name, operation, *inner):
    def function(y):
        result = operation(*(each.function(y) for each in inner))
        return jnp.broadcast_to(result, y.shape).astype(y.dtype)

    return Program(f"{name}({'; '.join(each.text for each in inner)})", function)


def call(name, called, inner):
    return step(f"{name}[{called.text}]", lambda y: OTHER_CALLS[name](called.function, y), inner)


X = Program("x", lambda y: y)


def generate(random, kind, depth):
    """A program that is "affine" or "convex", is mostly a "polynomial", or is of "any" kind."""

    def pick(options):
        return list(options)[random.integers(len(options))]

    def below(kind):
        return generate(random, kind, depth - 1 - (random.random() < 0.25))

    def apply(table, *kinds):
        name = pick(table)
        return step(name, table[name], *map(below, kinds))

    if depth <= 0:
        return apply(CONVEX, "affine") if kind == "convex" else X
    if random.random() < 0.2:
        name = pick(OTHER_CALLS if kind == "any" else CALLS)
        return call(name, below(kind), below("any") if kind == "any" else X)
    choices = {
        "affine": [(AFFINE, "affine")],
        "convex": [(CONVEX, "affine"), (INCREASING, "convex"), (CONVEX_PAIRS, "convex", "convex")],
        "polynomial": [
            *[(AFFINE, kind), (POWERS, kind), (PRODUCTS, kind, kind)] * 3,
            (NEARLY_POWERS, kind),
        ],
        "any": [(AFFINE, "any"), (CONVEX, "any"), (OTHER, "any"), (PAIRS, "any", "any")],
    }
    return apply(*pick(choices[kind]))
