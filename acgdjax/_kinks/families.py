"""All the kinks of a problem, in families that share a cone and a shape."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from acgdjax._cones.cone import Cone
from acgdjax._core.numerics import PROBES, cut, probe
from acgdjax._core.pytree import PyTree
from acgdjax._flat.blocks import Block, FunctionBlock
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._jaxpr.rewriting import Lifted, Rule, exact
from acgdjax._jaxpr.staging import stage


class Family(NamedTuple):
    """Kinks whose arguments stack to an array of `shape`.

    `members` holds the block, the place among that block's kinks, and the count of each operation.
    """

    cone: Cone
    shape: tuple[int, ...]
    members: list[tuple[int, int, int]]

    @property
    def in_objective(self) -> np.ndarray:
        """Whether each kink is one of the objective's."""
        return np.concatenate([np.full(count, not block) for block, _, count in self.members])


class Kinks:
    """Settings and findings are lists with one entry for each family."""

    def __init__(self, problem: FlatProblem) -> None:
        self.problem, self.blocks = problem, [problem.objective, *problem.blocks]
        found = {index: _lift(block) for index, block in enumerate(self.blocks)}
        self.functions = {index: each for index, each in found.items() if each is not None}
        members: dict[tuple[Cone, tuple[int, ...]], list[tuple[int, int, int]]] = {}
        for index, function in self.functions.items():
            shapes = function.argument_shapes(problem.layout.vector)
            for place, (kink, shape) in enumerate(zip(function.kinks, shapes, strict=True)):
                members.setdefault((kink.cone, shape[1:]), []).append((index, place, shape[0]))
        self.families = [
            Family(cone, (sum(count for *_, count in own), *shape), own)
            for (cone, shape), own in members.items()
        ]

    def __call__(
        self, x: Array, rule: Rule, settings: Sequence[PyTree]
    ) -> tuple[dict[int, Array], list[Any]]:
        """The values of each block that has kinks, and the rule's findings."""
        own = self._deal(settings)
        results = {i: function(x, rule, own[i]) for i, function in self.functions.items()}
        found = [
            jax.tree.map(
                lambda *parts: jnp.concatenate(parts),
                *(results[index][1][place] for index, place, _ in family.members),
            )
            for family in self.families
        ]
        return {index: values for index, (values, _) in results.items()}, found

    def replaced(self, rule: Rule, settings: Sequence[PyTree], affine: bool = False) -> FlatProblem:
        """The problem with `rule` in the place of each kink. `affine` says whether the rule is."""
        own, blocks = self._deal(settings), list(self.blocks)
        for index, function in self.functions.items():
            call = functools.partial(function, rule=rule, settings=own[index])
            staged = stage(lambda x, call=call: call(x)[0], self.problem.layout.vector)
            changes = {"function": staged, "affine": affine and function.is_affine}
            blocks[index] = blocks[index].replace(rowwise=None, **changes)
        return self.problem.replace(objective=blocks[0], blocks=blocks[1:])

    def arguments(self, x: Array) -> list[Array]:
        """Each family's, with no kink smoothed."""
        return self(x, exact, [None] * len(self.families))[1]

    def smoothed(self, widths: Sequence[Array]) -> FlatProblem:
        """The problem with every kink smoothed."""
        return self.replaced(lambda cone, u, width: (cone.smoothed(u, width)[0], None), widths)

    def loads(
        self, x: Array, weights: Array, rule: Rule, settings: Sequence[PyTree]
    ) -> list[Array]:
        """Each kink's weight in the Lagrangian that has these `weights` on f and the rows."""
        parts = cut(weights, [block.size for block in self.blocks])

        def raised(cone: Cone, u: Array, own: tuple[PyTree, Array]) -> tuple[Array, None]:
            return rule(cone, u, own[0])[0] + own[1], None

        def lagrangian(rises: list[Array]) -> Array:
            results = self(x, raised, list(zip(settings, rises, strict=True)))[0]
            return jnp.sum(jnp.stack([parts[index] @ each for index, each in results.items()]))

        return jax.grad(lagrangian)(self.filled(0))

    def forces(self, x: Array, *pushes: list[Array]) -> Array:
        """For each list of forces on the arguments, the size of their terms on each variable.

        No Jacobian is formed: this is a root mean square over random signs.
        """
        backward = jax.vjp(self.arguments, x)[1]
        stacked = [jnp.stack(each) for each in zip(*pushes, strict=True)]

        def pull(seed: Array) -> Array:
            signed = [
                each * probe(each[0].ravel(), seed).reshape(each[:1].shape) for each in stacked
            ]
            return jax.vmap(backward)(signed)[0]

        return jnp.sqrt(jnp.mean(lax.map(pull, jnp.arange(PROBES, dtype=jnp.int32)) ** 2, axis=0))

    def typical_sizes(self, x: Array, otherwise: list[Array]) -> list[Array]:
        """One for all the kinks of an operation: how far a move as long as x takes them.

        Where that is zero it is the distance to the nearest of them, and failing that `otherwise`.
        """
        arguments, moves = jax.jvp(self.arguments, [x], [x * probe(x, 0)])
        sizes = []
        for family, u, move, kept in zip(self.families, arguments, moves, otherwise, strict=True):
            counts = [count for *_, count in family.members]
            distances, swings = (cut(family.cone.size(each), counts) for each in (u, move))
            typical = [
                jnp.full_like(swing, jnp.where(jnp.any(swing > 0), jnp.mean(swing), jnp.min(far)))
                for far, swing in zip(distances, swings, strict=True)
            ]
            size = jnp.concatenate(typical)
            sizes.append(jnp.where(size > 0, size, kept))
        return sizes

    def filled(self, value: float, per_kink: bool = True) -> list[Array]:
        """One number for each kink, or for each entry of its argument."""
        shapes = [family.shape[:1] if per_kink else family.shape for family in self.families]
        return [jnp.full(shape, value, self.problem.layout.dtype) for shape in shapes]

    def _deal(self, settings: Sequence[PyTree]) -> dict[int, list[PyTree]]:
        own: dict[int, list[PyTree]] = {i: [None] * len(f.kinks) for i, f in self.functions.items()}
        for family, whole in zip(self.families, settings, strict=True):
            leaves, structure = jax.tree.flatten(whole)
            pieces = [cut(leaf, [count for *_, count in family.members]) for leaf in leaves]
            for rank, (index, place, _) in enumerate(family.members):
                own[index][place] = jax.tree.unflatten(structure, [each[rank] for each in pieces])
        return own


def has_kinks(problem: FlatProblem) -> bool:
    """Whether any function has a kink that the default solver can handle."""
    return any(_lift(block) for block in [problem.objective, *problem.blocks])


def _lift(block: Block) -> Lifted | None:
    if not isinstance(block, FunctionBlock) or block.is_linear:
        return None
    return Lifted.of(block.function)


def plane(cone: Cone, u: Array, slope: Array) -> tuple[Array, Array]:
    """The rule that puts a supporting plane in the place of a kink, and finds its argument."""
    return cone.pair(slope, u), u
