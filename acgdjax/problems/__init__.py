"""The test problems of Zhang and Lan: random QCQPs, and the instances behind the lower bounds."""

from acgdjax._core.stable_names import keep_names as _keep_names
from acgdjax.problems._hard import (  # noqa: F401
    HardInstance,
    _convex_objective,
    _convex_rows,
    _strongly_convex_objective,
    _strongly_convex_row,
    hard_convex,
    hard_strongly_convex,
)
from acgdjax.problems._instance import Instance
from acgdjax.problems._qcqp import QCQP, _objective, _row, random_qcqp  # noqa: F401

__all__ = ["QCQP", "HardInstance", "Instance", "hard_convex", "hard_strongly_convex", "random_qcqp"]
# A pickled instance refers to its functions too.
_keep_names(globals(), [*__all__, "_objective", "_row", "_convex_objective", "_convex_rows"])
_keep_names(globals(), ["_strongly_convex_objective", "_strongly_convex_row"])
