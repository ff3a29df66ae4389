"""Turn the objective and each constraint form into a block."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._flat import host
from acgdjax._flat.blocks import (
    Block,
    FactoredBlock,
    FunctionBlock,
    MatrixBlock,
    OracleBlock,
    QuadraticBlock,
)
from acgdjax._flat.layout import Layout, broadcast
from acgdjax._flat.matrix_rows import lower_limits
from acgdjax._flat.tracing import as_values, require_signature, trace
from acgdjax._jaxpr.rewriting import without_squared_norms
from acgdjax._jaxpr.staging import Staged, stage
from acgdjax._jaxpr.varying import reveal
from acgdjax._linalg.jacobians import DenseJacobian, Jacobian, SparseJacobian
from acgdjax._model.alignment import call_with_tables
from acgdjax._model.constraints import (
    ForEach,
    Linear,
    Nonlinear,
    Quadratic,
    Semidefinite,
    SparseStack,
    Triplets,
)
from acgdjax._model.labels import is_table
from acgdjax._model.oracle import Oracle


class Shaped(NamedTuple):
    """A block, and the shape in which the user knows its values."""

    block: Block
    shape: tuple[int, ...]


def build_block(form: Any, args: tuple[Any, ...], layout: Layout, name: str) -> Shaped:
    """The block of a function or a constraint form."""
    if isinstance(form, Linear):
        return _linear(form.A, args, layout, name)
    if isinstance(form, Nonlinear | Semidefinite):
        return build_block(form.fn, args, layout, name)
    if isinstance(form, Quadratic):
        return _quadratic(form, layout, name)
    if isinstance(form, ForEach):
        return _for_each(form, args, layout, name)
    if isinstance(form, Oracle):
        return _oracle(form, args, layout, name)
    return _callable(form, args, layout, name)


def build_bounds(form: Any, shape: tuple[int, ...], dtype: Any, name: str) -> tuple[Array, Array]:
    """The flat lower and upper bounds on a constraint's values."""
    has_limits = isinstance(form, Linear | Nonlinear)
    lower, upper = (form.lower, form.upper) if has_limits else (-math.inf, 0.0)
    lower = lower_limits(shape) if isinstance(form, Semidefinite) else lower
    return (
        _broadcast(lower, shape, dtype, f"{name}: lower").ravel(),
        _broadcast(upper, shape, dtype, f"{name}: upper").ravel(),
    )


def _callable(function: Any, args: tuple[Any, ...], layout: Layout, name: str) -> Shaped:
    require_signature(function, ("x",), args, name)
    return _function(lambda x: call_with_tables(function, layout.unravel(x), *args), layout, name)


def _function(function: Callable[[Array], Any], layout: Layout, name: str) -> Shaped:
    shaped = trace(lambda x: as_values(function(x), name, layout.dtype), name, layout.vector)
    shape = jax.eval_shape(shaped, layout.vector).shape
    written = stage(lambda x: shaped(x).ravel(), layout.vector)
    flat = without_squared_norms(written, layout.vector)
    block = FunctionBlock(math.prod(shape), flat, forward_mode=_has_forward_mode(flat))
    return Shaped(block if flat is written else block.replace(written=written), shape)


def _has_forward_mode(function: Staged) -> bool:
    # A callback can only be differentiated through a custom rule, which is rarely second order.
    # JAX cannot transpose the forward derivative of a function that writes to a reference.
    return not (function.uses("custom_vjp") or function.uses("callback") or function.has_effects)


def _linear(A: Any, args: tuple[Any, ...], layout: Layout, name: str) -> Shaped:
    if callable(A):
        block, shape = _callable(A, args, layout, name)
        return Shaped(block.replace(affine=True), shape)
    full = A.shape if isinstance(A, Triplets) else np.shape(A)
    if len(full) not in (1, 2) or full[-1] != layout.size:
        raise ValueError(
            f"{name}: Linear's A has shape {full}, but x0 has {layout.size} entries, so A needs "
            f"shape (m, {layout.size})."
        )
    size = math.prod(full[:-1])
    matrix = _sparse_or_dense(A, (size, layout.size), layout.dtype, name)
    return Shaped(MatrixBlock(size, matrix), (size,))


def _quadratic(form: Quadratic, layout: Layout, name: str) -> Shaped:
    if isinstance(form.P, SparseStack):
        return _sparse_quadratic(form, layout, name)
    n, full = layout.size, np.shape(form.P)
    if len(full) not in (2, 3) or full[-1] != n or not (form._factored or full[-2] == n):
        symbol, rows = ("B", "k") if form._factored else ("P", n)
        raise ValueError(
            f"{name}: Quadratic's {symbol} has shape {full}, but x0 has {n} entries, so {symbol} "
            f"needs shape (m, {rows}, {n}), or ({rows}, {n}) for one row."
        )
    size = math.prod(full[:-2])
    matrices = jnp.asarray(form.P, layout.dtype).reshape(size, *full[-2:])
    q = _broadcast(form.q, (size, n), layout.dtype, f"{name}: Quadratic's q")
    r = _broadcast(form.r, (size,), layout.dtype, f"{name}: Quadratic's r")
    if form._factored:
        return Shaped(FactoredBlock(size, matrices, q, r), (size,))
    return Shaped(QuadraticBlock.of(matrices, q, r), (size,))


def _sparse_quadratic(form: Quadratic, layout: Layout, name: str) -> Shaped:
    """As a function, whose pattern is then found like that of any other."""
    stack, n, dtype = form.P, layout.size, layout.dtype
    size, heights = len(stack.heights), stack.heights
    if stack.width != n or not (form._factored or set(heights) == {n}):
        symbol, height = ("B", "k") if form._factored else ("P", n)
        shape = next((h for h in heights if h != n), n), stack.width
        raise ValueError(
            f"{name}: Quadratic's {symbol} holds a matrix of shape {shape}, but x0 has {n} "
            f"entries, so each needs shape ({height}, {n})."
        )
    if isinstance(form.q, Triplets) and form.q.shape != (size, n):
        raise ValueError(f"{name}: Quadratic's q has shape {form.q.shape}, but needs {(size, n)}.")
    slopes = _sparse_or_dense(form.q, (size, n), dtype, f"{name}: Quadratic's q")
    r = _broadcast(form.r, (size,), dtype, f"{name}: Quadratic's r")
    which, rows, columns = map(jnp.asarray, (stack.which, stack.rows, stack.columns))
    entries = jnp.where(columns < n, jnp.asarray(stack.entries, dtype), 0)  # BCOO may be padded

    def values(x: Array) -> Array:
        terms = entries * x.at[columns].get(mode="clip")
        if form._factored:
            starts = jnp.asarray(np.cumsum([0, *heights[:-1]]), rows.dtype)
            images = jax.ops.segment_sum(terms, starts[which] + rows, sum(heights))
            squares = jax.ops.segment_sum(images**2, np.repeat(np.arange(size), heights), size)
        else:
            squares = jax.ops.segment_sum(terms * x.at[rows].get(mode="clip"), which, size)
        return squares / 2 + slopes.matvec(x) + r

    return Shaped(FunctionBlock(size, stage(values, layout.vector)), (size,))


def _sparse_or_dense(matrix: Any, shape: tuple[int, int], dtype: Any, name: str) -> Jacobian:
    if not isinstance(matrix, Triplets):
        return DenseJacobian(_broadcast(matrix, shape, dtype, name))
    rows, columns = (jnp.asarray(index, jnp.int32) for index in (matrix.rows, matrix.columns))
    return SparseJacobian(rows, columns, jnp.asarray(matrix.entries, dtype), shape)


def _for_each(form: ForEach, args: tuple[Any, ...], layout: Layout, name: str) -> Shaped:
    require_signature(form.g, ("x", "row"), args, name)
    data = cast_floats(form.data, layout.dtype)
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)

    def one_row(x: Array, row: Any) -> Array:
        return as_values(
            call_with_tables(form.g, layout.unravel(x), row, *args), name, layout.dtype
        )

    written = trace(one_row, name, layout.vector, first)
    staged = without_squared_norms(written, layout.vector, first)

    def rowwise(x: Array) -> tuple[Array, Array]:
        with_values = jax.jacrev(lambda x, row: (staged(x, row),) * 2, has_aux=True)
        matrix, values = jax.vmap(with_values, (None, 0))(x, data)
        return values.ravel(), matrix.reshape(-1, x.size)

    block, shape = _function(lambda x: reveal(jax.vmap(written, (None, 0))(x, data)), layout, name)
    return Shaped(block.replace(rowwise=stage(rowwise, layout.vector)), shape)


def _oracle(oracle: Oracle, args: tuple[Any, ...], layout: Layout, name: str) -> Shaped:
    if oracle.host:
        assert oracle._value_shape is not None
        function = stage(lambda x: host.call(oracle, x, args, layout), layout.vector)
        size = math.prod(oracle._value_shape)
        return Shaped(OracleBlock(size, function, True), oracle._value_shape)
    require_signature(oracle.fn, ("x",), args, name)

    def evaluate(x: Array) -> tuple[Array, Array]:
        result = call_with_tables(oracle.fn, layout.unravel(x), *args)
        value, derivative = host.require_pair(result, name)
        value = as_values(value, name, layout.dtype)
        return value, layout.ravel_checked(derivative, f"The derivative from {name}", value.shape)

    shaped = trace(evaluate, name, layout.vector)
    shape = jax.eval_shape(shaped, layout.vector)[0].shape

    def flat(x: Array) -> tuple[Array, Array]:
        value, matrix = shaped(x)
        return value.ravel(), matrix.reshape(-1, x.size)

    return Shaped(OracleBlock(math.prod(shape), stage(flat, layout.vector), False), shape)


def cast_floats(tree: Any, dtype: Any) -> Any:
    """Bring the floating-point arrays of a tree to the dtype of the solve."""

    def cast(leaf: Any) -> Any:
        is_array = hasattr(leaf, "dtype") and not is_table(leaf)
        floating = is_array and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(cast, tree)


def _broadcast(value: Any, shape: tuple[int, ...], dtype: Any, name: str) -> Array:
    value = jnp.asarray(value, dtype)
    try:
        return broadcast(value, shape)
    except (TypeError, ValueError):
        raise ValueError(f"{name} has shape {value.shape}, but needs shape {shape}.") from None
