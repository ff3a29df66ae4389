"""The state of the interior-point method, and a step from it."""

from typing import NamedTuple

from jax import Array

from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import (
    Evaluation,
    FlatProblem,
)
from acgdjax._solvers.default.methods.smoothing import KinkState
from acgdjax._solvers.default.metrics.hessians import Hessian
from acgdjax._steps.central_path import Model, Path
from acgdjax._steps.filter_search import Filter
from acgdjax._steps.lifting import Lifting
from acgdjax._steps.merit import Merit
from acgdjax._steps.primal_dual import Direction
from acgdjax._termination.secant import Anchor


class InteriorState(Record):
    """The method's own state.

    Attributes:
        path: The trial point and the last interior point.
        merit: The line search, if the next oracle call is to finish it. A quadratic program needs
            none. With kinks it is finished at once, since their widths then change.
        damping: Levenberg and Marquardt's multiple of the scaling's metric. For a local minimum,
            the last that the Hessian needed.
        influence: What sets the variables' units.
        last_move: Its size in each lifted variable.
        short_steps: How many there have been in a row.
        hessian: The last one, if later steps may use it.
        correction: The curvature that trial points showed and the Hessian did not.
        kinks: Their widths, duals and faces.
        filter: What takes the place of `merit` in the search for a local minimum.
    """

    path: Path
    merit: Merit | None
    damping: Array
    influence: Array
    last_move: Array
    short_steps: Array
    hessian: Hessian | None
    correction: Array | None
    kinks: KinkState | None
    filter: Filter | None


class NewtonStep(NamedTuple):
    """A Newton step from the trial point, and the `state` if the whole of it stands."""

    at: Evaluation
    model: Model
    lifting: Lifting
    direction: Direction
    state: InteriorState

    def merit(self, problem: FlatProblem, before: Path) -> Merit:
        after = self.state.path
        weights = problem.weights(after.multipliers(problem.num_rows))
        anchor = Anchor.of(self.at, self.lifting.recover(after.trial.y), weights)
        return Merit.along(anchor, self.model, before, after, self.direction)
