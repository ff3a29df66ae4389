"""Every family by name."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.known_problems import (
    classic,
    corners,
    held_out,
    least_squares,
    losses,
    solvable,
    unsolvable,
)
from experiments.known_problems.problem import Problem

_BUILDERS: dict[str, Callable[[np.random.Generator, int, int], Problem]] = {
    "disjoint": unsolvable.disjoint,
    "unbounded": unsolvable.unbounded,
    "geometric_program": held_out.geometric_program,
    "poisson": held_out.poisson,
}
# These are built to mislead a solver, and their seeds take its methods in turn.
_TRAPS: dict[str, Callable[[np.random.Generator, int, int, Any], Problem]] = {
    "ill_conditioned": least_squares.ill_conditioned,
    "collinear": least_squares.collinear,
    "categories": least_squares.categories,
    "guarded_corner": corners.guarded_corner,
    "concave_root": corners.concave_root,
}
TRAPS = tuple(_TRAPS)
ALL_FAMILIES = (*classic.FAMILIES, *losses.KINDS, *_BUILDERS, *TRAPS)
HELD_OUT = ("geometric_program", "poisson")  # for measuring a solver, never for tuning it


def generate(family: str, seed: int, size: int = 6, dtype: Any = np.float64) -> Problem:
    """The problem of this family and seed, in `size` variables, which must be at least 4.

    Only least squares depend on `dtype`, which limits their condition.
    """
    if family not in ALL_FAMILIES:
        raise ValueError(f"family must be one of {', '.join(ALL_FAMILIES)}, but is {family!r}.")
    if family in classic.FAMILIES:  # a recipe's seeds take these families in turn
        turn = seed * len(classic.FAMILIES) + classic.FAMILIES.index(family)
        return classic.build(classic.Recipe.from_seed(turn, size))
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    if family in losses.KINDS:
        return solvable.build(rng, family, solvable.Setting.from_seed(seed), size)
    if family in _TRAPS:
        return _TRAPS[family](rng, seed, size, dtype)
    return _BUILDERS[family](rng, seed, size)
