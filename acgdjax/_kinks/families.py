"""All the kinks of a problem, in families that share an atom and a shape."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._cones.atoms import Atom
from acgdjax._core.numerics import cut
from acgdjax._core.pytree import PyTree
from acgdjax._flat.blocks import Block, FunctionBlock
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._jaxpr.rewriting import Lifted, Rule
from acgdjax._jaxpr.staging import stage


class Family(NamedTuple):
    """Kinks whose arguments stack to an array of `shape`.

    `members` holds the block, the place among that block's kinks, and the count of each operation.
    """

    atom: Atom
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
        members: dict[tuple[Atom, tuple[int, ...]], list[tuple[int, int, int]]] = {}
        for index, function in self.functions.items():
            exact = functools.partial(function, rule=_exact, settings=[None] * len(function.kinks))
            arguments = jax.eval_shape(exact, problem.layout.vector)[1]
            for place, (kink, u) in enumerate(zip(function.kinks, arguments, strict=True)):
                members.setdefault((kink.atom, u.shape[1:]), []).append((index, place, len(u)))
        self.families = [
            Family(atom, (sum(count for *_, count in own), *shape), own)
            for (atom, shape), own in members.items()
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
        """Each family's, with no kink rounded."""
        return self(x, _exact, [None] * len(self.families))[1]

    def rounded(self, widths: Sequence[Array]) -> FlatProblem:
        """The problem with every kink rounded off."""
        return self.replaced(lambda atom, u, width: (atom.rounded(u, width)[0], None), widths)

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
    """Whether any function has a kink that can be rounded off."""
    return any(_lift(block) for block in [problem.objective, *problem.blocks])


def _lift(block: Block) -> Lifted | None:
    if not isinstance(block, FunctionBlock) or block.is_linear:
        return None
    return Lifted.of(block.function)


def _exact(atom: Atom, u: Array, settings: None) -> tuple[Array, Array]:
    return atom.exact(u), u
