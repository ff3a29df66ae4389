"""Which method a problem with kinks gets."""

import math
from typing import Any

from acgdjax._flat.blocks import FunctionBlock
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._kinks.families import Kinks
from acgdjax._solvers.default.augmented import Augmented
from acgdjax._solvers.default.policy import Policy, choose
from acgdjax._solvers.default.proximal_newton import ProximalNewton
from acgdjax._solvers.default.rounded_newton import RoundedNewton
from acgdjax._steps.lifting import is_split

# `auto` takes Newton steps if no array has more entries, and a step no more products, than this.
_MOST_ENTRIES, _MOST_PRODUCTS = 6e7, 2e10


def choose_for_kinks(problem: FlatProblem, metric: Any, step: Any, jacobian: str) -> Policy:
    """Newton's method where it applies, and otherwise the method of multipliers around another."""
    kinks, simple = Kinks(problem), problem.simple
    # Envelopes are flat but for their bends, which a learnt metric follows and a fixed one cannot.
    learns = metric == "auto" and step != "exact" and not simple.is_euclidean_only
    smooth = choose(problem, "limited_memory" if learns else metric, step, jacobian)
    functions = [kinks.blocks[index] for index in kinks.functions]
    n = problem.num_variables * (1 + is_split(simple))
    height = problem.num_rows + n + sum(math.prod(family.shape) for family in kinks.families)
    inside = max(f.function.largest_intermediate for f in functions if isinstance(f, FunctionBlock))
    fits = n * max(height, inside) <= _MOST_ENTRIES and n * n * height <= _MOST_PRODUCTS
    is_dense = metric == "dense" or (metric == "auto" and fits and jacobian != "matrix_free")
    if not is_dense or simple.is_euclidean_only:
        return Policy((Augmented(smooth.methods[0]),), 1)
    if simple.is_polyhedral and step != "sliding" and all(f.has_hessian for f in functions):
        return Policy((RoundedNewton(),), 1)
    return Policy((Augmented(ProximalNewton("always")),), 1)
