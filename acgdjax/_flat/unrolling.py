"""A warning, before compiling, about code that a Python loop has made very long."""

import inspect
import warnings
from pathlib import Path

import jax

from acgdjax._flat.snapshot import Snapshot
from acgdjax._jaxpr.equations import equations_of
from acgdjax._jaxpr.staging import Code, is_own

# A solve holds each function and its derivatives several times. From about this many operations
# on, that compiles for over a minute on a CPU.
_MOST_OPERATIONS = 2000
_PACKAGE = str(Path(__file__).parents[1])


def warn_if_unrolled(taken: Snapshot) -> None:
    """Name the objective or the constraints, whichever holds more operations."""
    problem = taken.stated
    parts = {"The objective holds": problem.objective, "The constraints hold": problem.constraints}
    sizes = {name: sum(map(_operations, jax.tree.leaves(part))) for name, part in parts.items()}
    if sum(sizes.values()) > _MOST_OPERATIONS:
        name = max(sizes, key=sizes.__getitem__)
        warnings.warn(
            f"{name} {sizes[name]:,} operations, so this solve may compile for minutes. JAX "
            "unrolls a Python loop. Write the loop with jax.lax.scan or jax.vmap, or state its "
            "rows with ForEach.",
            stacklevel=_depth_of_user(),
        )


def _operations(leaf: object) -> int:
    equations = list(equations_of(leaf.jaxpr)) if isinstance(leaf, Code) else []
    # A solve inside a function is long, but not by the user's doing.
    return 0 if any(map(is_own, equations)) else len(equations)


def _depth_of_user() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals["__name__"] == "contextlib"
    ):
        frame, depth = frame.f_back, depth + 1
    return depth
