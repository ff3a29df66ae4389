"""Not an interface: the names under which pickles refer to the package's private classes.

A class may move to any file, or be renamed, as long as it is imported here under the same name.
"""

# ruff: noqa: F401
from acgdjax._compat.migration import ProximalNewtonState, RoundedNewtonState
from acgdjax._core.stable_names import keep_names
from acgdjax._driver.watch import Sample, Watch
from acgdjax._flat.flat_problem import Evaluation
from acgdjax._flat.layout import Layout
from acgdjax._flat.structure import KinkPattern, Structure
from acgdjax._linalg.jacobians import DenseJacobian, SparseJacobian, StackedJacobian
from acgdjax._linalg.sparse import Pattern, SparseMatrix, SparseSymmetric
from acgdjax._model.constraints import SparseStack, Triplets
from acgdjax._model.function import Function
from acgdjax._model.labels import Sourced
from acgdjax._results.row_report import Naming, RowReport
from acgdjax._solvers.default.carry import Carry
from acgdjax._solvers.default.lost_carry import LostCarry
from acgdjax._solvers.default.methods.accelerated import AcceleratedState, Momentum
from acgdjax._solvers.default.methods.active_set import ActiveSetState
from acgdjax._solvers.default.methods.augmented import AugmentedState, Measures
from acgdjax._solvers.default.methods.interior_state import InteriorState as NewtonState
from acgdjax._solvers.default.methods.sequential import SequentialState as LimitedMemoryState
from acgdjax._solvers.default.methods.smoothing import KinkState
from acgdjax._solvers.default.metrics.hessians import Hessian
from acgdjax._solvers.default.metrics.limited_memory import BFGSMemory, Curvatures
from acgdjax._solvers.default.metrics.newton import NewtonMemory
from acgdjax._solvers.default.progress import Best, Progress
from acgdjax._solvers.default.restoration import Goal, Restoration
from acgdjax._solvers.paper.adaptive import Memory as AdaptiveMemory
from acgdjax._solvers.paper.apdb import _Memory as APDBMemory
from acgdjax._solvers.paper.curvature import Curvature
from acgdjax._solvers.paper.curvature import Sample as CurvatureSample
from acgdjax._solvers.paper.exact_stepper import ExactStepper
from acgdjax._solvers.paper.minorants import Affine, Minorants, Polyhedron
from acgdjax._solvers.paper.outer import Outer
from acgdjax._solvers.paper.sliding_stepper import SlidingStepper
from acgdjax._steps.bfgs import Pairs
from acgdjax._steps.central_path import Path
from acgdjax._steps.filter_search import Filter
from acgdjax._steps.line_search import LineSearch
from acgdjax._steps.merit import Merit
from acgdjax._steps.primal_dual import Iterate
from acgdjax._termination.monitor import Monitor, MonitoredState
from acgdjax._termination.residuals import Magnitudes, Scales
from acgdjax._termination.secant import Anchor

__all__: list[str] = []
keep_names(globals(), [name for name, value in globals().items() if isinstance(value, type)])
