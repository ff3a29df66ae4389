"""The other solvers. Each module is imported only when its solver runs."""

import importlib
import importlib.util
from collections.abc import Callable
from typing import Literal, NamedTuple

from experiments.benchmarks.instance import Instance
from experiments.benchmarks.peers.base import Solve

OURS = "acgdjax"
SolverName = Literal[
    "acgdjax",
    "slsqp",
    "ipopt",
    "ipopt-exact",
    "piqp",
    "auglag",
    "clarabel",
    "scs",
    "jaddle",
    "slsqp-jax",
]


class Peer(NamedTuple):
    """Where a solver's adapter is, what it needs, and which field of an instance it reads."""

    module: str
    function: str
    packages: tuple[str, ...]
    takes: Literal["derivatives", "conic", "traceable", "program"]

    @property
    def is_installed(self) -> bool:
        return all(importlib.util.find_spec(package) for package in self.packages)

    def load(self) -> Callable[[Instance], Solve]:
        """Import the solver. The result does the modelling and compiling, and returns a solve."""
        for package in self.packages:
            importlib.import_module(package)
        return getattr(importlib.import_module(f"{__name__}.{self.module}"), self.function)


PEERS = {
    "slsqp": Peer("slsqp", "prepare", ("scipy",), "derivatives"),
    "ipopt": Peer("ipopt", "prepare", ("cyipopt",), "derivatives"),
    "ipopt-exact": Peer("ipopt", "prepare_exact", ("cyipopt",), "derivatives"),
    "piqp": Peer("quadratic", "prepare", ("piqp",), "program"),
    "auglag": Peer("augmented_lagrangian", "prepare", ("scipy",), "derivatives"),
    "clarabel": Peer("conic", "prepare_clarabel", ("cvxpy", "clarabel"), "conic"),
    "scs": Peer("conic", "prepare_scs", ("cvxpy", "scs"), "conic"),
    "jaddle": Peer("in_jax", "prepare_jaddle", ("jaddle",), "traceable"),
    "slsqp-jax": Peer("in_jax", "prepare_slsqp", ("slsqp_jax",), "traceable"),
}
