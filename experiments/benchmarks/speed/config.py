"""The keys of the speed benchmark's config."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

from experiments.benchmarks.isolation import Clock
from experiments.benchmarks.peers import OURS, SolverName
from experiments.benchmarks.workloads import frontier, neyman_pearson, qcqp
from experiments.benchmarks.workloads.base import Workload
from experiments.runner.schema import Count, Positive, Rule, Seed, Some

Size = Annotated[int, Rule(lambda value: value >= 0, "be at least 0")]


@dataclass(frozen=True)
class Case:
    """One row of the table.

    Attributes:
        size: m, n and k of a QCQP.
        form: How its rows are stated. With "function", the peers get autodiff derivatives too.
        data: The name of a classification set, or the number of an OR-Library market.
        count: The number of instances, which acgdjax solves with `sweep`.
        peer_stride: The peers loop over every so-manyth instance, and their time is scaled up.
        reference: The peer whose tightest solve gives the optimum. It is also timed first.
        time_limit: Seconds for one solve by a peer, or for one loop over the instances.
        target: The speed-up that we aim for.
        harder_than: A peer that ran out of time on one of these cases is not tried on this one.
        beside: Time only acgdjax, and compare it with its own time on the case of this name.
        first_order: Hold acgdjax to the identity metric and sliding steps, on a QCQP.
    """

    name: str
    problem: Literal["qcqp", "neyman_pearson", "frontier"] = "qcqp"
    size: tuple[Size, Count, Count] = (10, 20, 10)
    form: qcqp.Form = "function"
    data: str | int = ""
    count: Count = 1
    peer_stride: Count = 1
    reference: SolverName = "slsqp"
    time_limit: Positive = 5.0
    target: Positive | None = None
    harder_than: tuple[str, ...] = ()
    beside: str | None = None
    first_order: bool = False

    def __post_init__(self) -> None:
        if self.reference == OURS:
            raise ValueError(f"the reference of {self.name!r} must be another solver than {OURS}")
        if self.problem == "frontier" and self.data not in range(1, 6):
            raise ValueError(f"the data of {self.name!r} must be a market from 1 to 5")
        if self.first_order and self.problem != "qcqp":
            raise ValueError(f"{self.name!r} must be a QCQP to set 'first_order'")

    @property
    def uses_autodiff(self) -> bool:
        """Whether every solver gets only the plain function."""
        return self.problem == "qcqp" and self.form == "function"

    @property
    def steps(self) -> str:
        """The label of the steps that acgdjax takes."""
        return "first-order" if self.first_order else "default"

    def identity(self, seed: int) -> str:
        """A name for the instances, which cases that differ only in form share."""
        if self.problem == "neyman_pearson":
            return f"{self.problem}-{self.data}"
        shape = self.size if self.problem == "qcqp" else [self.data]
        return "-".join(map(str, [self.problem, *shape, self.count, seed]))

    def workload(self, seed: int) -> Workload:
        if self.problem == "qcqp":
            return qcqp.workload(*self.size, self.form, self.count, seed, self.first_order)
        if self.problem == "frontier":
            return frontier.workload(int(self.data), self.count, seed)
        return neyman_pearson.workload(str(self.data))


@dataclass(frozen=True)
class Config:
    """The benchmark.

    Attributes:
        accuracy: The relative error of the objective, and the absolute violation, to reach.
        setup_limit: Seconds for modelling and compiling.
        clock: "cpu" adds up the time of all threads. It gives rough figures on a busy machine.
        repeat_within: A peer this many times slower than the best is measured only once.
        references: A folder that keeps the optima between runs; empty to keep none.
        constraint_counts: The values of m at which gradient calls are counted.
        counted_size: n and k for those counts.
        cached_case: The case whose first call is also timed with a filled compilation cache.
        profiled_case: The QCQP whose time is split between the oracle and Jacobian products.
    """

    seeds: Some[Seed]
    solvers: Some[SolverName]
    cases: Some[Case]
    accuracy: Positive = 1e-6
    setup_limit: Positive = 60.0
    clock: Clock = "wall"
    repeat_within: Positive = 10.0
    references: str = ""
    constraint_counts: tuple[Size, ...] = ()
    counted_size: tuple[Count, Count] = (100, 5)
    cached_case: str = ""
    profiled_case: str = ""

    def __post_init__(self) -> None:
        names = [case.name for case in self.cases]
        if len(set(names)) < len(names):
            raise ValueError("two cases have the same name")
        mentions = [name for case in self.cases for name in (case.beside, *case.harder_than)]
        for name in filter(None, [self.cached_case, self.profiled_case, *mentions]):
            if name not in names:
                raise ValueError(f"there is no case named {name!r}")
        if self.profiled_case and self.case(self.profiled_case).problem != "qcqp":
            raise ValueError("'profiled_case' must be a QCQP")

    @property
    def counted_cases(self) -> list[Case]:
        """For each m, the default solver and its first-order steps alone."""
        common = Case("", form="factors", reference="auglag")
        return [
            replace(common, name=f"{name}-{m}", size=(m, *self.counted_size), first_order=held)
            for name, held in [("first-order-calls", True), ("calls", False)]
            for m in self.constraint_counts
        ]

    def case(self, name: str) -> Case:
        return next(case for case in (*self.cases, *self.counted_cases) if case.name == name)
