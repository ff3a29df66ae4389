"""`init_state`, `update` and `run`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial
from jaxopt import OptStep, base, tree_util

from acgdjax._core.pytree import PyTree, Record, static
from acgdjax._core.settings import full_precision, users_checks
from acgdjax._driver.minimize import minimize
from acgdjax._driver.stepping import Stepper
from acgdjax._jaxpr.staging import is_traced
from acgdjax._model.alignment import evaluator
from acgdjax._model.checks import as_arrays
from acgdjax._model.labels import without_labels
from acgdjax._model.oracle import Oracle
from acgdjax._model.problem import Problem
from acgdjax._results.state import State
from acgdjax._solvers.base import Solver
from acgdjax.jaxopt._operators import as_domain, as_regularizer, is_prox

# JAXopt's options that steer its own method, with the values that ask for nothing.
_UNUSED = {
    "stepsize": (0,),
    "maxls": (15,),
    "acceleration": (True,),
    "decrease_factor": (0.5,),
    "implicit_diff": (True,),
    "implicit_diff_solve": (None,),
    "jit": (True,),
    "unroll": ("auto", False),
}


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
class ACGD(base.IterativeSolver):
    """Stands in for JAXopt's `ProjectedGradient` and `ProximalGradient`, and adds constraints.

    It takes their arguments, in their order. The second is the projection or the prox. Of the
    rest, `stepsize`, `maxls`, `acceleration`, `decrease_factor`, `implicit_diff`,
    `implicit_diff_solve`, `jit` and `unroll` have no meaning here, and warn when they are set.

    As in JAXopt, when there is a `projection` or a `prox`, each method takes its hyperparameters
    before the arguments of `fun`, or by the keyword `hyperparams_proj` or `hyperparams_prox`.

    Attributes:
        fun: `fun(params, *args, **kwargs)`, which is smooth.
        constraints: As for `minimize`. Functions are called with the positional arguments of `fun`.
        projection: `projection(params, hyperparams)`, as in `jaxopt.projection`.
        prox: `prox(params, hyperparams, scaling)`, as in `jaxopt.prox`.
        value_and_grad: Whether `fun` returns its gradient too, or a function that returns both.
        has_aux: Whether `fun` returns `(value, aux)` in place of the value.
        maxiter: The most steps that `run` takes.
        tol: As for `minimize`.
        verbose: Print a line after each `update`, and at the end of `run`.
        solver: As for `minimize`; `RestartedACGD()` by default.
        convex: As for `minimize`.
    """

    fun: Callable[..., Any]
    operator: dataclasses.InitVar[Callable[..., PyTree] | None] = None
    value_and_grad: bool | Callable[..., Any] = False
    has_aux: bool = False
    stepsize: Any = 0.0
    maxiter: int = 10_000
    maxls: int = 15
    tol: Any = None
    acceleration: bool = True
    decrease_factor: float = 0.5
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool = True
    unroll: bool | str = "auto"
    _: dataclasses.KW_ONLY
    constraints: Any = ()
    projection: Callable[..., PyTree] | None = None
    prox: Callable[..., PyTree] | None = None
    solver: Solver | None = None
    convex: bool | None = None

    def __post_init__(self, operator: Callable[..., PyTree] | None) -> None:
        if operator is not None:
            kind = "prox" if is_prox(operator) else "projection"
            if getattr(self, kind) is not None:
                raise TypeError(f"ACGD got a {kind} both as its second argument and by keyword.")
            object.__setattr__(self, kind, operator)
        if self.projection is not None and self.prox is not None:
            raise ValueError(
                "Give a projection or a prox, not both. State the set as constraints, or write "
                "one prox that covers the two."
            )
        if unused := [name for name in _UNUSED if _is_set(getattr(self, name), _UNUSED[name])]:
            warnings.warn(
                f"ACGD does not use {', '.join(unused)}. It chooses its own steps, is always "
                "compiled, and is differentiated through its optimality conditions.",
                stacklevel=3,
            )

    def init_state(self, init_params: PyTree, *args: Any, **kwargs: Any) -> ACGDState:
        """The state before the first `update`."""
        problem, fun = self._pose(init_params, args, kwargs)
        return _report(problem, fun, *Stepper(problem, self.solver, self.tol).start(init_params))[1]

    def update(self, params: PyTree, state: ACGDState, *args: Any, **kwargs: Any) -> OptStep:
        """Take one step. After a verdict nothing changes, until `params` or the arguments do."""
        problem, fun = self._pose(params, args, kwargs)
        stepper = Stepper(problem, self.solver, self.tol)
        memory = stepper.start(params)[0] if state.memory is None else state.memory
        return self._log(_report(problem, fun, *stepper.step(params, memory)))

    def run(self, init_params: PyTree, *args: Any, **kwargs: Any) -> OptStep:
        """Solve. The result can be differentiated in the hyperparameters and the arguments."""
        if isinstance(init_params, OptStep):
            init_params = init_params.params
        limit = self.maxiter if is_traced(self.maxiter) else int(self.maxiter)
        if not is_traced(limit) and limit == 0:
            state = self.init_state(init_params, *args, **kwargs)
            return OptStep(init_params, state._replace(memory=None))
        problem, fun = self._pose(init_params, args, kwargs)
        solution = minimize(
            problem.objective,
            init_params,
            problem.constraints,
            args=problem.args,
            domain=problem.domain,
            regularizer=problem.regularizer,
            convex=problem.convex,
            solver=self.solver,
            tol=self.tol,
            max_steps=limit,
        )
        value, aux = _value_and_aux(problem, fun, init_params, solution.x)
        steps, error = solution.stats.steps, solution.residuals.worst
        state = ACGDState(steps, error, solution.status, value, aux, solution.multipliers, None)
        return self._log(OptStep(solution.x, state))

    def optimality_fun(self, params: PyTree, *args: Any, **kwargs: Any) -> PyTree:
        """The move of one projected or proximal gradient step of length 1: zero at a solution."""
        if Problem(self.fun, self.constraints).named_constraints():
            raise ValueError(
                "optimality_fun and l2_optimality_error cannot judge params under constraints, "
                "which needs the multipliers. Read state.error."
            )
        hyperparams, args = self._take_hyperparams(args, kwargs)

        def move(fun: _Function, x: PyTree, hyperparams: Any, *args: Any) -> PyTree:
            moved = tree_util.tree_sub(x, fun.gradient(x, *args))
            if self.projection is not None:
                moved = self.projection(moved, hyperparams)
            if self.prox is not None:
                moved = self.prox(moved, hyperparams, 1.0)
            return tree_util.tree_sub(moved, x)

        params = as_arrays(params, "params")
        move_from = evaluator(Partial(move, self._function(kwargs)), (hyperparams, *args), params)
        return move_from(without_labels(params, "params"))

    def _pose(
        self, params: PyTree, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Problem, "_Function"]:
        hyperparams, args = self._take_hyperparams(args, kwargs)
        domain = regularizer = None
        if self.projection is not None:
            domain = as_domain(self.projection, hyperparams)
        if self.prox is not None:
            domain, regularizer = as_regularizer(
                self.prox, hyperparams, as_arrays(params, "params")
            )
        fun = self._function(kwargs)
        objective = Oracle(fun) if fun.has_grad else fun
        problem = Problem(
            objective,
            self.constraints,
            args=args,
            domain=domain,
            regularizer=regularizer,
            convex=self.convex,
        )
        return problem, fun

    def _function(self, keywords: dict[str, Any]) -> "_Function":
        fun = self.value_and_grad if callable(self.value_and_grad) else self.fun
        return _Function(fun, bool(self.value_and_grad), self.has_aux, keywords)

    def _take_hyperparams(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Any, tuple[Any, ...]]:
        """The operator's hyperparameters, taken out of `kwargs` or `args`, and the other `args`."""
        name = "hyperparams_prox" if self.projection is None else "hyperparams_proj"
        if name in kwargs or not args or (self.projection is None and self.prox is None):
            return kwargs.pop(name, None), args
        return args[0], args[1:]

    def _log(self, step: OptStep) -> OptStep:
        if self.verbose:
            state = step.state
            line = "ACGD: iteration {}, error {}, value {}"
            jax.debug.print(line, state.iter_num, state.error, state.value)
        return step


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

    def gradient(self, params: PyTree, *args: Any) -> PyTree:
        return self(params, *args)[1] if self.has_grad else jax.grad(self)(params, *args)

    def _evaluate(self, params: PyTree, args: tuple[Any, ...]) -> tuple[Array, Any, PyTree]:
        result = self.fun(params, *args, **self.keywords)
        result, grad = result if self.has_grad else (result, None)
        value, aux = result if self.has_aux else (result, None)
        return value, aux, grad


def _is_set(option: Any, neutral: tuple[Any, ...]) -> bool:
    return is_traced(option) or option not in neutral


def _value_and_aux(problem: Problem, fun: _Function, x0: PyTree, x: PyTree) -> tuple[Array, Any]:
    evaluate = evaluator(Partial(_Function.with_aux, fun), problem.args, as_arrays(x0, "params"))
    with full_precision(), users_checks():
        return evaluate(x)


def _report(problem: Problem, fun: _Function, state: State, multipliers: PyTree) -> OptStep:
    value, aux = _value_and_aux(problem, fun, state.x, state.x)
    steps = state.stats.steps
    return OptStep(
        state.x, ACGDState(steps, state.error, state.status, value, aux, multipliers, state)
    )
