"""A user's solver with constraints, written with the public interface alone."""

import acgdjax as ax


class PrimalDual(ax.Solver):
    """One proximal gradient step on the augmented Lagrangian for each update of the multipliers."""

    step_size: float

    def start(self, problem, x0):
        return ax.assess(problem, ax.State.start(problem, x0))

    def advance(self, problem, state):
        at = problem.evaluate(state.point)
        multipliers = problem.excess(at.rows + state.multipliers)
        slope = at.gradient + at.jacobian.rmatvec(multipliers)
        point = problem.prox(at.point - self.step_size * slope, self.step_size)
        stats = state.stats.add(gradient_calls=1, matvecs=1)
        return ax.assess(problem, state.replace(point=point, multipliers=multipliers, stats=stats))
