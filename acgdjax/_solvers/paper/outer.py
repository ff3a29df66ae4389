"""The accelerated outer loop of Algorithms 1 to 4, which differ in how they solve its step."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from acgdjax._core.control import select
from acgdjax._core.numerics import count, divide
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import Evaluation, FlatProblem
from acgdjax._solvers.paper.updates import blend, inside, is_finite
from acgdjax._steps.subproblem import Step


class Pace(NamedTuple):
    """The parameters of one outer step: t, L, α, θ and η."""

    number: Array
    smoothness: Array
    convexity: Array
    momentum: Array
    stiffness: Array


class Stepper(Record):
    """A way to solve the step, with what it remembers from one step to the next."""

    # τ stops growing at sqrt(cap * L / α).
    cap: ClassVar[int]

    def take(
        self, problem: FlatProblem, at: Evaluation, center: Array, pace: Pace, enabled: Array
    ) -> tuple[Step, Array, Self]:
        """The step, whether it was refused as too costly, and the stepper for the next."""
        raise NotImplementedError


class Iteration(NamedTuple):
    """One outer step: the oracle call at z, and the weight of the step in the means."""

    at: Evaluation
    step: Step
    share: Array
    refused: Array


class Outer(Record):
    """The sequences of the outer loop, since the last restart.

    Attributes:
        steps: t.
        point: xᵗ.
        previous: xᵗ⁻¹.
        query: z.
        multipliers: λᵗ.
        mean: x̄.
        mean_multipliers: The same mean of the λᵗ.
        mass: The sum of the weights over the last weight. Unlike them, it cannot overflow.
        stepper: The `Stepper`.
    """

    steps: Array
    point: Array
    previous: Array
    query: Array
    multipliers: Array
    mean: Array
    mean_multipliers: Array
    mass: Array
    stepper: Stepper

    @classmethod
    def start(cls, problem: FlatProblem, x0: Array, stepper: Stepper) -> "Outer":
        """Before the first step."""
        guess = problem.multipliers0
        return cls(count(0), x0, x0, x0, guess, x0, guess, jnp.zeros((), x0.dtype), stepper)

    def answer(self, last_iterate: bool) -> tuple[Array, Array]:
        """The point to return, and its multipliers."""
        if last_iterate:
            return self.point, self.multipliers
        return self.mean, self.mean_multipliers

    def advance(
        self, problem: FlatProblem, smoothness: Array, enabled: Array
    ) -> tuple["Outer", Iteration]:
        """Extrapolate, call the oracle, step and average. A refused step changes nothing."""
        index = (self.steps + 1).astype(smoothness.dtype)
        convexity = problem.simple.strong_convexity(smoothness)
        ceiling = jnp.sqrt(divide(self.stepper.cap * smoothness, convexity, jnp.inf))
        before, inertia, after = (jnp.clip((index + k - 1) / 2, 0, ceiling) for k in (-1, 0, 1))
        pace = Pace(index, smoothness, convexity, inertia / (before + 1), smoothness / after)

        ahead = self.point + pace.momentum * (self.point - self.previous)
        query = inside(problem, blend(self.query, ahead, 1 / (1 + inertia)))
        at = problem.evaluate(query)
        enabled &= is_finite(at)
        step, refused, stepper = self.stepper.take(problem, at, self.point, pace, enabled)

        mass = 1 + pace.momentum * self.mass
        following = Outer(
            steps=self.steps + 1,
            point=step.point,
            previous=self.point,
            query=query,
            multipliers=step.multipliers,
            mean=inside(problem, blend(self.mean, step.point, 1 / mass)),
            mean_multipliers=blend(self.mean_multipliers, step.multipliers, 1 / mass),
            mass=mass,
            stepper=stepper,
        )
        refused |= ~enabled
        return select(refused, self, following), Iteration(at, step, 1 / mass, refused)
