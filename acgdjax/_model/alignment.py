"""A problem whose tables have been read afresh, and put in one order or refused."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from acgdjax._core.pytree import PyTree
from acgdjax._model.constraints import (
    ForEach,
    Linear,
    Nonlinear,
    Quadratic,
    Semidefinite,
    SparseStack,
    Triplets,
    read_matrix,
    read_stack,
)
from acgdjax._model.labels import (
    Axis,
    Labels,
    Pairing,
    Sourced,
    is_table,
    named_leaves,
    numbers_in,
    same_rows,
    table_of,
    with_same_rows,
    without_labels,
)
from acgdjax._model.problem import Problem


class Aligned(NamedTuple):
    """Inputs that may be paired by position. Only functions still receive tables."""

    problem: Problem
    x0: PyTree
    multipliers0: PyTree
    row_labels: tuple[Any, ...] = ()  # for each constraint, an array of strings or `None`


@contextlib.contextmanager
def aligned(
    problem: Problem, x0: PyTree, multipliers0: PyTree = None, follow_x0: bool = True
) -> Iterator[Aligned]:
    """The aligned inputs. Functions called in this context have their use of labels checked.

    Without `follow_x0`, labels in another order than those of `x0` are refused. A loop needs that,
    because its later points have no labels.
    """
    given = Aligned(problem, x0, multipliers0)
    if not any(isinstance(leaf, Sourced) or is_table(leaf) for leaf in jax.tree.leaves(given)):
        yield given
        return
    labels = Labels(x0, follow_x0)
    result = _align(given, labels)
    with contextlib.ExitStack() as stack:
        if any(map(is_table, jax.tree.leaves(result))):
            from acgdjax._model.frames import watching

            stack.callback(watching.reset, watching.set(labels))
        yield result


def call_with_tables(function: Callable[..., Any], *inputs: PyTree) -> Any:
    """Call a function, whose tables and those of its inputs then work as arrays too."""
    if any(map(is_table, jax.tree.leaves((function, inputs)))):
        from acgdjax._model.frames import as_operand

        function, inputs = jax.tree.map(as_operand, (function, inputs))
    return function(*inputs)


def evaluator(function: Any, args: tuple[Any, ...], x0: PyTree) -> Callable[[PyTree], Any]:
    """`function(x, *args)` as a function of x, on the tables as a solve from `x0` aligns them."""
    with aligned(Problem(function, args=args), x0) as given:
        problem = given.problem
    return lambda x: call_with_tables(problem.objective, x, *problem.args)


def _align(given: Aligned, labels: Labels) -> Aligned:
    problem = given.problem
    # The parts come before the arguments, since what their axes mean is known.
    domain = _map_tables(_over_variables, problem.domain, "domain", labels)
    regularizer = _map_tables(_over_variables, problem.regularizer, "regularizer", labels)
    forms = [
        (name, _align_columns(form, name, labels)) for name, form in problem.named_constraints()
    ]
    args = _map_tables(_as_argument, problem.args, "args", labels)
    objective = _align_function(problem.objective, "objective", labels)
    pairs = [_align_rows(form, name, labels) for name, form in forms]
    constraints = [form for form, _ in pairs]
    problem = problem.replace(
        objective=objective,
        constraints=problem.arranged(constraints),
        args=args,
        domain=domain,
        regularizer=regularizer,
    )
    multipliers0 = _align_multipliers(given.multipliers0, [rows for _, rows in pairs], labels)
    row_labels = tuple(rows and rows.as_text() for _, rows in pairs)
    return Aligned(problem, without_labels(given.x0, "x0"), multipliers0, row_labels)


def _map_tables(
    read: Callable[[Any, str, Labels], Any], tree: PyTree, name: str, labels: Labels
) -> PyTree:
    def visit(path: Any, leaf: Any) -> Any:
        table = table_of(leaf)
        return leaf if table is None else read(table, name + jax.tree_util.keystr(path), labels)

    return jax.tree.map_with_path(visit, tree)


def _by_position(
    table: Any, name: str, labels: Labels, axes: Sequence[int], pairing: Pairing
) -> Any:
    table = labels.admit(table, name, axes)
    labels.use([table.axes[number] for number in axes], pairing)
    return table


def _over_variables(table: Any, name: str, labels: Labels) -> np.ndarray:
    return numbers_in(_by_position(table, name, labels, range(table.ndim), Pairing.CERTAIN), name)


def _last_over_variables(table: Any, name: str, labels: Labels) -> Any:
    is_column = table.ndim == 1 or table.shape[1] == 1
    return _by_position(table, name, labels, [0 if is_column else 1], Pairing.CERTAIN)


def _as_table(table: Any, name: str, labels: Labels) -> Any:
    return labels.admit(table, name, range(table.ndim))


def _as_argument(table: Any, name: str, labels: Labels) -> Any:
    """A Series of floats is an array like any other. Other tables may be used by label."""
    if table.ndim == 1 and table.dtype.kind == "f":
        return numbers_in(_by_position(table, name, labels, [0], Pairing.LIKELY), name)
    return _as_table(table, name, labels)


def _align_function(function: Any, name: str, labels: Labels) -> Any:
    """A callable pytree, such as a `Partial`, may hold tables."""
    return _map_tables(_as_table, function, name, labels)


def _align_columns(form: Any, name: str, labels: Labels) -> Any:
    if isinstance(form, Linear) and isinstance(form.A, Triplets):
        return form.replace(A=_read_again(form.A))
    if isinstance(form, Linear) and not callable(form.A):
        return form.replace(A=_map_tables(_last_over_variables, form.A, f"{name}.A", labels))
    if isinstance(form, Quadratic):
        read = _last_over_variables if form._factored else _over_variables
        P = _map_tables(read, _read_again(form.P), f"{name}.P", labels)
        q = _map_tables(_last_over_variables, _read_again(form.q), f"{name}.q", labels)
        return form.replace(P=P, q=q)
    return form


def _read_again(matrix: Any) -> Any:
    """A sparse matrix as its source now stands."""
    if not isinstance(matrix, Triplets | SparseStack):
        return matrix
    source = getattr(matrix.entries, "source", None)
    read = read_matrix if isinstance(matrix, Triplets) else read_stack
    return matrix if source is None else read(source)


def _align_rows(form: Any, name: str, labels: Labels) -> tuple[Any, Axis | None]:
    """The form with no tables among its data, and the labels of its rows."""
    if isinstance(form, Linear):
        return _align_linear(form, name, labels)
    if isinstance(form, Nonlinear):
        form = form.replace(fn=_align_function(form.fn, name, labels))
        return _align_limits(form, name, labels, None, is_function=True)
    if isinstance(form, Semidefinite):
        return form.replace(fn=_align_function(form.fn, name, labels)), None
    if isinstance(form, Quadratic):
        (r,), rows = same_rows({f"{name}.r": form.r}, _rows_of(form.q, f"{name}.q"))
        return without_labels(form.replace(r=r), name), rows
    if isinstance(form, ForEach):
        data = _map_tables(
            _as_rows, with_same_rows(form.data, f"{name}.data"), f"{name}.data", labels
        )
        rows = same_rows(named_leaves(data, f"{name}.data"))[1]
        g = _align_function(form.g, name, labels)
        return form.replace(g=g, data=without_labels(data, name)), rows
    return _align_function(form, name, labels), None


def _as_rows(table: Any, name: str, labels: Labels) -> Any:
    return _by_position(table, name, labels, range(1, table.ndim), Pairing.LIKELY)


def _rows_of(matrix: Any, name: str) -> Axis | None:
    has_rows = is_table(matrix) and matrix.ndim == 2 and matrix.shape[1] > 1
    return Axis(name, matrix.index) if has_rows else None


def _align_linear(form: Linear, name: str, labels: Labels) -> tuple[Linear, Axis | None]:
    rows = _rows_of(form.A, f"{name}.A")
    is_function = callable(form.A)
    A = _align_function(form.A, name, labels) if is_function else without_labels(form.A, name)
    return _align_limits(form.replace(A=A), name, labels, rows, is_function)


def _align_limits(
    form: Any, name: str, labels: Labels, rows: Axis | None, is_function: bool
) -> tuple[Any, Axis | None]:
    bounds = {f"{name}.lower": form.lower, f"{name}.upper": form.upper}
    # The rows of a function follow its inputs, and those of a square matrix may be the variables.
    if rows is None and (is_function or form.A.shape[:1] == form.A.shape[1:]):
        for key, table in ((key, table_of(bound)) for key, bound in bounds.items()):
            if table is not None:
                bounds[key] = labels.admit(table, key, range(table.ndim), reorder=is_function)
                labels.use(bounds[key].axes, Pairing.UNLIKELY)
    (lower, upper), rows = same_rows(bounds, rows)
    lower, upper = without_labels((lower, upper), name)
    return form.replace(lower=lower, upper=upper), rows


def _align_multipliers(multipliers: PyTree, rows: list[Any], labels: Labels) -> PyTree:
    leaves = named_leaves(multipliers, "multipliers0")
    if len(leaves) == 1 < len(rows) and all(rows):
        rows = [Axis("constraints", rows[0].index.append([each.index for each in rows[1:]]))]
    if len(leaves) == len(rows):
        found = [
            same_rows({name: leaf}, axis)[0][0]
            if axis
            else _map_tables(_as_table, leaf, name, labels)
            for (name, leaf), axis in zip(leaves.items(), rows, strict=True)
        ]
        multipliers = jax.tree.unflatten(jax.tree.structure(multipliers), found)
    return without_labels(multipliers, "multipliers0")
