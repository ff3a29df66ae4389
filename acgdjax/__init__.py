"""Optimisation under function constraints, in JAX."""

from acgdjax import stored  # noqa: F401
from acgdjax._batches.sweep import sweep
from acgdjax._core.extras import submodule_on_demand as __getattr__  # noqa: F401
from acgdjax._core.stable_names import keep_names as _keep_names
from acgdjax._driver.conflict import find_conflict
from acgdjax._driver.minimize import minimize
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._model.constraints import ForEach, Linear, Nonlinear, Quadratic, Semidefinite
from acgdjax._model.domains import Ball, Box, L1Ball, NonNegative, Projection, PSDCone, Simplex
from acgdjax._model.oracle import Oracle
from acgdjax._model.problem import Problem
from acgdjax._model.regularizers import L1, ElasticNet, GroupLasso, NuclearNorm, Prox, SquaredL2
from acgdjax._results.history import History
from acgdjax._results.solution import Solution
from acgdjax._results.state import Residuals, State, Stats
from acgdjax._results.status import Restart, Status
from acgdjax._solvers.base import Solver
from acgdjax._solvers.default.solver import RestartedACGD
from acgdjax._solvers.paper.acgd import ACGD
from acgdjax._solvers.paper.acgds import ACGDS
from acgdjax._solvers.paper.adaptive_acgd import AdaptiveACGD
from acgdjax._solvers.paper.adaptive_acgds import AdaptiveACGDS
from acgdjax._solvers.paper.apdb import APDB
from acgdjax._termination.monitor import assess

__all__ = [
    "ACGD",
    "ACGDS",
    "APDB",
    "AdaptiveACGD",
    "AdaptiveACGDS",
    "Ball",
    "Box",
    "ElasticNet",
    "FlatProblem",
    "ForEach",
    "GroupLasso",
    "History",
    "L1",
    "L1Ball",
    "Linear",
    "NonNegative",
    "Nonlinear",
    "NuclearNorm",
    "Oracle",
    "PSDCone",
    "Problem",
    "Projection",
    "Prox",
    "Quadratic",
    "Residuals",
    "Restart",
    "RestartedACGD",
    "Semidefinite",
    "Simplex",
    "Solution",
    "Solver",
    "SquaredL2",
    "State",
    "Stats",
    "Status",
    "assess",
    "find_conflict",
    "minimize",
    "sweep",
]
_keep_names(globals(), __all__)
