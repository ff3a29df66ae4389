"""Random convex problems whose answer is known, and a judge that uses only NumPy."""

from experiments.known_problems.catalogue import ALL_FAMILIES, HELD_OUT, TRAPS, generate
from experiments.known_problems.classic import FAMILIES, MISSES, TWISTS, KnownProblem, Recipe, build
from experiments.known_problems.derivatives import Derivative, differentiate
from experiments.known_problems.problem import Problem, Units
from experiments.known_problems.verdicts import (
    TOLERANCES,
    Verdict,
    arguments,
    in_original_units,
    judge,
    solve,
)

__all__ = [
    "ALL_FAMILIES",
    "FAMILIES",
    "HELD_OUT",
    "MISSES",
    "TOLERANCES",
    "TRAPS",
    "TWISTS",
    "Derivative",
    "KnownProblem",
    "Problem",
    "Recipe",
    "Units",
    "Verdict",
    "arguments",
    "build",
    "differentiate",
    "generate",
    "in_original_units",
    "judge",
    "solve",
]
