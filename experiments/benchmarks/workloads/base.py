"""What every timed problem provides."""

from collections.abc import Callable
from typing import NamedTuple

import acgdjax as ax
from experiments.benchmarks.instance import Instance


class Workload(NamedTuple):
    """One instance or a batch of them.

    Attributes:
        instances: Each with hand-written derivatives, which also judge the answers.
        prepare: Puts the data on the device, and returns the call to acgdjax that is timed.
    """

    instances: list[Instance]
    prepare: Callable[[], Callable[[], ax.Solution]]
