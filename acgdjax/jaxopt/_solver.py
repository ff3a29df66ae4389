"""`init_state`, `update` and `run`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jaxopt import OptStep

from acgdjax._minimize import minimize
from acgdjax._model.checks import as_arrays
from acgdjax._model.oracle import Oracle
from acgdjax._model.problem import Problem
from acgdjax._pytree import PyTree, Record, static
from acgdjax._solvers.base import Solver
from acgdjax._state import State
from acgdjax._stepping import Stepper
from acgdjax.jaxopt._operators import as_domain, as_regularizer


class ACGDState(NamedTuple):
    """The `state` of an `OptStep`.

    Attributes:
        iter_num: The steps taken.
        error: The largest residual.
        status: A `Status`. From `update`, it is `MAX_STEPS` until the solver reaches a verdict.
        value: `fun` at the parameters, without the prox's penalty.
        aux: The second result of `fun` with `has_aux`, otherwise `None`.
        multipliers: Shaped as in a `Solution`.
        memory: The solver's own state; `None` from `run`.
    """

    iter_num: Array
    error: Array
    status: Array
    value: Array
    aux: Any
    multipliers: PyTree
    memory: State | None


@dataclasses.dataclass(frozen=True, eq=False)
class ACGD:
    """Stands in for JAXopt's `ProjectedGradient` and `ProximalGradient`, and adds constraints.

    As in JAXopt, when there is a `projection` or a `prox`, each method takes its hyperparameters
    before the arguments of `fun`, or by the keyword `hyperparams_proj` or `hyperparams_prox`.

    Attributes:
        fun: `fun(params, *args, **kwargs)`, smooth and convex.
        constraints: As for `minimize`. Functions are called with the positional arguments of `fun`.
        projection: `projection(params, hyperparams)`, as in `jaxopt.projection`.
        prox: `prox(params, hyperparams, scaling)`, as in `jaxopt.prox`.
        value_and_grad: Whether `fun` returns its gradient too.
        has_aux: Whether `fun` returns `(value, aux)` in place of the value.
        maxiter: The most steps that `run` takes.
        tol: As for `minimize`.
        solver: As for `minimize`; `RestartedACGD()` by default.
    """

    fun: Callable[..., Any]
    _: dataclasses.KW_ONLY
    constraints: Any = ()
    projection: Callable[..., PyTree] | None = None
    prox: Callable[..., PyTree] | None = None
    value_and_grad: bool = False
    has_aux: bool = False
    maxiter: int = 10_000
    tol: Any = None
    solver: Solver | None = None

    def __post_init__(self) -> None:
        if self.projection is not None and self.prox is not None:
            raise ValueError(
                "Give a projection or a prox, not both. State the set as constraints, or write "
                "one prox that covers the two."
            )

    def init_state(self, init_params: PyTree, *args: Any, **kwargs: Any) -> ACGDState:
        """The state before the first `update`."""
        problem, fun = self._pose(init_params, args, kwargs)
        return _report(problem, fun, *Stepper(problem, self.solver, self.tol).start(init_params))[1]

    def update(self, params: PyTree, state: ACGDState, *args: Any, **kwargs: Any) -> OptStep:
        """Take one step. Give the same arguments each time. After a verdict nothing changes."""
        problem, fun = self._pose(params, args, kwargs)
        stepper = Stepper(problem, self.solver, self.tol)
        memory = stepper.start(params)[0] if state.memory is None else state.memory
        return _report(problem, fun, *stepper.step(params, memory))

    def run(self, init_params: PyTree, *args: Any, **kwargs: Any) -> OptStep:
        """Solve. The result can be differentiated in the hyperparameters and the arguments."""
        if isinstance(init_params, OptStep):
            init_params = init_params.params
        problem, fun = self._pose(init_params, args, kwargs)
        solution = minimize(
            problem.objective,
            init_params,
            problem.constraints,
            args=problem.args,
            domain=problem.domain,
            regularizer=problem.regularizer,
            solver=self.solver,
            tol=self.tol,
            max_steps=self.maxiter,
        )
        value, aux = fun.with_aux(solution.x, *problem.args)
        steps, error = solution.stats.steps, solution.residuals.worst
        state = ACGDState(steps, error, solution.status, value, aux, solution.multipliers, None)
        return OptStep(solution.x, state)

    def _pose(
        self, params: PyTree, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Problem, "_Function"]:
        domain = regularizer = None
        if self.projection is not None:
            hyperparams, args = _take_hyperparams("hyperparams_proj", args, kwargs)
            domain = as_domain(self.projection, hyperparams)
        if self.prox is not None:
            hyperparams, args = _take_hyperparams("hyperparams_prox", args, kwargs)
            domain, regularizer = as_regularizer(
                self.prox, hyperparams, as_arrays(params, "params")
            )
        fun = _Function(self.fun, self.value_and_grad, self.has_aux, kwargs)
        objective = Oracle(fun) if self.value_and_grad else fun
        problem = Problem(
            objective, self.constraints, args=args, domain=domain, regularizer=regularizer
        )
        return problem, fun


class _Function(Record):
    """The user's `fun` with its keyword arguments as leaves. A call drops the auxiliary result."""

    fun: Callable[..., Any] = static()
    has_grad: bool = static()
    has_aux: bool = static()
    keywords: dict[str, Any]

    def __call__(self, params: PyTree, *args: Any) -> Any:
        value, _, grad = self._evaluate(params, args)
        return (value, grad) if self.has_grad else value

    def with_aux(self, params: PyTree, *args: Any) -> tuple[Array, Any]:
        return self._evaluate(params, args)[:2]

    def _evaluate(self, params: PyTree, args: tuple[Any, ...]) -> tuple[Array, Any, PyTree]:
        result = self.fun(params, *args, **self.keywords)
        result, grad = result if self.has_grad else (result, None)
        value, aux = result if self.has_aux else (result, None)
        return value, aux, grad


def _take_hyperparams(
    name: str, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Any, tuple[Any, ...]]:
    if name in kwargs or not args:
        return kwargs.pop(name, None), args
    return args[0], args[1:]


def _report(problem: Problem, fun: _Function, state: State, multipliers: PyTree) -> OptStep:
    value, aux = fun.with_aux(state.x, *problem.args)
    steps = state.stats.steps
    return OptStep(
        state.x, ACGDState(steps, state.error, state.status, value, aux, multipliers, state)
    )
