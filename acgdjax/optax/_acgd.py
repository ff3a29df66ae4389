"""The solver as an optax gradient transformation, for those who own their training loop."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from acgdjax._composition import explaining_masks, warn_if_transformed
from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._core.settings import full_precision, unchecked, users_checks
from acgdjax._driver.stepping import Stepper
from acgdjax._driver.watch import with_watch
from acgdjax._flat.layout import Layout
from acgdjax._model.alignment import evaluator
from acgdjax._model.checks import as_arrays
from acgdjax._model.problem import Problem
from acgdjax._model.regularizers import Regularizer
from acgdjax._results.state import State
from acgdjax._results.status import Status
from acgdjax._solvers.base import Solver
from acgdjax.optax._changing_data import ChangeCounter


class ACGDState(NamedTuple):
    """The state of `acgd`. `optax.tree.get` and `optax.value_and_grad_from_state` can read it.

    Attributes:
        count: The steps taken.
        value: `value_fn` at the new parameters.
        grad: Its gradient there, which at a constrained optimum is not zero.
        error: The solver's measure of accuracy; by default the largest residual.
        status: `Status.MAX_STEPS` until the solver reaches a verdict.
        multipliers: Shaped as in a `Solution`.
        memory: The solver's own state.
    """

    count: Array  # type: ignore[assignment]  # the name that optax uses
    value: Array
    grad: PyTree
    error: Array
    status: Array
    multipliers: PyTree
    memory: Any

    @property
    def running(self) -> Array:
        """Whether the solver has yet to reach a verdict, where it rests until a change."""
        return self.status == Status.MAX_STEPS


def acgd(
    constraints: Any = (),
    *,
    domain: PyTree = None,
    regularizer: Regularizer | None = None,
    convex: bool | None = None,
    solver: Solver | None = None,
    tol: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """A full-batch optimiser under constraints, used the way `optax.lbfgs` is.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=value_fn)`, and apply the
    updates unchanged. The method needs gradients at points of its own, so it takes them from
    `value_fn`, and warns if an earlier member of a chain has changed `grad`. Further keyword
    arguments go to `value_fn` if it accepts them. After a verdict the updates are zero until the
    function, its data or the parameters change; then solving goes on.

    It does not train on minibatches, and warns if the data change at every step. For minibatches,
    use `constrained`.

    `init(params)` cannot know which method the objective needs. If the state has no room for that
    method's memory, an update is a whole solve. `init(params, value_fn=value_fn)`, with the same
    further keywords as `update`, makes every update a single step.

    Args:
        constraints: As for `minimize`. Functions take the parameters alone.
        domain: As for `minimize`.
        regularizer: As for `minimize`.
        convex: As for `minimize`.
        solver: As for `minimize`.
        tol: As for `minimize`.
    """
    # The first update starts the solver afresh, on the objective that comes with it.
    problem = Problem(
        _no_objective, constraints, domain=domain, regularizer=regularizer, convex=convex
    )
    changes = ChangeCounter()

    def init(
        params: PyTree, *, value_fn: Callable[..., Any] = _no_objective, **extra_args: Any
    ) -> ACGDState:
        objective = _Objective(value_fn, _accepted_by(value_fn, extra_args))
        stepper = Stepper(problem.replace(objective=objective), solver, tol)
        with explaining_masks(params):
            state, multipliers = stepper.start(params)
        # An infinite value tells `optax.value_and_grad_from_state` that nothing is stored yet.
        value = jnp.full((), jnp.inf, state.point.dtype)
        return _pack(state, multipliers, value, optax.tree.zeros_like(state.x), _Memory.of(state))

    def update(
        updates: PyTree,
        state: ACGDState,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Array] | None = None,
        value: Any = None,
        grad: PyTree = None,
        **extra_args: Any,
    ) -> tuple[PyTree, ACGDState]:
        if params is None or value_fn is None:
            raise TypeError(
                "acgd needs the parameters and the objective: call "
                "update(grad, state, params, value=value, grad=grad, value_fn=value_fn)."
            )
        objective = _Objective(value_fn, _accepted_by(value_fn, extra_args))
        stepper = Stepper(problem.replace(objective=objective), solver, tol)
        before, start = state.memory.unpack(), as_arrays(params, "params")
        with explaining_masks(params):
            last = _laid_out_as(start, before)
            after, multipliers = stepper.step(start, last)
        function = evaluator(objective, (), start)
        point, evaluate = after.x, jax.value_and_grad(function)
        with full_precision(), users_checks():
            warn_if_transformed(updates, grad, params, lambda: evaluate(start)[1])
            value, grad = evaluate(point)
            count = changes.checked_steps(function, state.value, last, after)
        with unchecked():
            move, has_stepped = optax.tree.sub(point, start), after.stats.steps != state.count
            updates = optax.tree.where(has_stepped, move, optax.tree.zeros_like(move))
        memory = state.memory.holding(after.replace(layout=before.layout))
        return updates, _pack(after, multipliers, value, grad, memory)._replace(count=count)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


class _Objective(Record):
    value_fn: Callable[..., Array] = static()
    keywords: dict[str, Any]

    def __call__(self, params: PyTree) -> Array:
        return self.value_fn(params, **self.keywords)


class _Empty(Record):
    """Stands for an array with no entries, which Orbax refuses to store. It has no leaves."""

    shape: tuple[int, ...] = static()
    dtype: str = static()


class _Memory(Record):
    """A `State` without its field names, among which `optax.tree.get` would find a second value."""

    leaves: list[Array]
    structure: Any = static()

    @classmethod
    def of(cls, state: State) -> "_Memory":
        def hide(leaf: Array) -> Any:
            return leaf if np.size(leaf) else _Empty(leaf.shape[lanes:], leaf.dtype.name)

        lanes = np.ndim(state.value)  # the axes of a batch of states
        return cls(*jax.tree.flatten(jax.tree.map(hide, state)))

    def unpack(self) -> State:
        def show(part: Any) -> Any:
            return np.zeros((*lanes, *part.shape), part.dtype) if is_empty(part) else part

        def is_empty(part: Any) -> bool:
            return isinstance(part, _Empty)

        state = self.structure.unflatten(self.leaves)
        lanes = np.shape(state.value)
        return jax.tree.map(show, state, is_leaf=is_empty)

    def holding(self, state: State) -> "_Memory":
        """The next memory. The carry of a loop keeps its structure, even an earlier release's."""
        has_empty_leaves = not all(map(np.size, self.leaves))
        new = _Memory(*jax.tree.flatten(state)) if has_empty_leaves else _Memory.of(state)
        places, upgraded = jax.tree.flatten(self.structure.unflatten(range(len(self.leaves))))
        if upgraded != new.structure or len(set(places)) < len(places):
            return new
        changed = dict(zip(places, new.leaves, strict=True))
        return self.replace(leaves=[changed.get(i, old) for i, old in enumerate(self.leaves)])

    def __setstate__(self, values: dict[str, Any]) -> None:
        self._set(**vars(_Memory.of(with_watch(_Memory(**values).unpack()))))


def _memory_as_dict(memory: _Memory) -> dict[str, Array]:
    return {str(position): leaf for position, leaf in enumerate(memory.leaves)}


def _memory_from_dict(memory: _Memory, stored: dict[str, Array]) -> _Memory:
    leaves: list[Any] = [stored.get(str(position)) for position in range(len(stored))]
    leaves = [leaf for leaf in leaves if np.size(leaf)]  # earlier releases stored empty ones too
    if [*map(np.shape, leaves)] == [*map(np.shape, memory.leaves)]:
        return memory.replace(leaves=leaves)
    # That of another method, which starts again from the stored point and multipliers.
    blank = memory.unpack()
    bare = _Memory.of(blank.replace(carry=blank.carry.replace(carry=None)))
    head = len(_Memory.of(blank.replace(carry=None)).leaves)
    leaves = leaves[:head] + leaves[head - len(bare.leaves) :]
    if [*map(np.shape, leaves)] != [*map(np.shape, bare.leaves)]:
        raise ValueError(
            "The stored state of acgd does not fit: it is of other parameters or constraints. "
            "Go on from optimizer.init(params)."
        )
    state = bare.replace(leaves=leaves).unpack()
    watch = state.carry.replace(carry=blank.carry.carry, earlier_steps=state.stats.steps)
    return _Memory.of(state.replace(carry=watch))


with contextlib.suppress(ImportError):  # flax is optional, and knows only registered classes
    from flax import serialization

    serialization.register_serialization_state(_Memory, _memory_as_dict, _memory_from_dict)


def _laid_out_as(params: PyTree, state: State) -> State:
    """`nnx.Optimizer` gives `init` its variables, and `update` the bare arrays that they hold."""
    layout = Layout.of_variables(params)
    if layout.shapes != state.layout.shapes:
        raise ValueError(
            f"The state of acgd is for parameters of shapes {list(state.layout.shapes)}, but got "
            f"{list(layout.shapes)}. Go on from optimizer.init(params)."
        )
    return state.replace(layout=dataclasses.replace(state.layout, structure=layout.structure))


def _pack(
    state: State, multipliers: PyTree, value: Array, grad: PyTree, memory: _Memory
) -> ACGDState:
    value = jnp.asarray(value, state.point.dtype)
    return ACGDState(state.stats.steps, value, grad, state.error, state.status, multipliers, memory)


def _accepted_by(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """In a chain, the other keywords are meant for other transformations."""
    parameters = inspect.signature(function).parameters
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}


def _no_objective(params: PyTree) -> float:
    return 0.0
