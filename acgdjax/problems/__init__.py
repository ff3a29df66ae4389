"""The test problems of Zhang and Lan: random QCQPs, and the instances behind the lower bounds."""

from acgdjax.problems._hard import HardInstance, hard_convex, hard_strongly_convex
from acgdjax.problems._instance import Instance
from acgdjax.problems._qcqp import QCQP, random_qcqp

__all__ = ["QCQP", "HardInstance", "Instance", "hard_convex", "hard_strongly_convex", "random_qcqp"]
