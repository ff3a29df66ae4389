"""How a solve ends, and why a method restarts."""

import enum


class Status(enum.IntEnum):
    """The outcome of a solve. `Solution.status` is an integer array that compares with these."""

    SOLVED = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NONCONVEX = 4
    NONFINITE = 5
    STALLED = 6
    LOCALLY_INFEASIBLE = 7
    MAX_SECONDS = 8


class Restart(enum.IntEnum):
    """The cause of a restart, as `history.restart` records it.

    Attributes:
        NONE: The step did not restart.
        MOMENTUM: The momentum pointed against the step, or the mean lagged behind it.
        CURVATURE: The curvature seen was too large for the smoothness estimate.
        METRIC: The metric was renewed, or another method took over.
        OVERFLOW: A trial point gave NaN or infinity, so the step was shortened.
        SAFEGUARD: Progress stopped, so steps became more cautious or the method started again.
        FEASIBILITY: The solver began or finished minimising the violation alone.
        GAP: The violation was too large for the gap certificate.
    """

    NONE = 0
    MOMENTUM = 1
    CURVATURE = 2
    METRIC = 3
    OVERFLOW = 4
    SAFEGUARD = 5
    FEASIBILITY = 6
    GAP = 7


class Obstacle(enum.IntEnum):
    """What may hold a kink that the solver cannot smooth, the likeliest first."""

    NONE = 0
    SOLVER = 1
    SORT = 2
    SPECTRUM = 3
    WINDOW = 4
    BRANCH = 5
    OPAQUE = 6
    ENTANGLED = 7


MESSAGES = {
    Status.SOLVED: "Solved to the tolerance.",
    Status.MAX_STEPS: (
        "The tolerance was not met within max_steps. Raise max_steps, loosen tol, or continue "
        "from this solution with x0 and multipliers0."
    ),
    Status.MAX_SECONDS: (
        "The time limit passed before the tolerance was met. Raise max_seconds, loosen tol, or "
        "continue from this solution with x0 and multipliers0."
    ),
    Status.INFEASIBLE: (
        "No point of the domain satisfies the constraints. Call acgdjax.find_conflict with the "
        "same constraints, x0, args and domain to find the rows that conflict."
    ),
    Status.UNBOUNDED: (
        "The objective keeps falling as x grows without limit. Add a constraint, a bounded domain "
        "or a regularizer, and check the objective's sign."
    ),
    Status.NONCONVEX: (
        "The objective or a constraint curves downwards, so the problem is not convex. "
        "Constraints mean g(x) <= 0 with g convex: check each sign, that the functions given to "
        "Linear are affine, and any hand-written derivative. For a local minimum, pass "
        "convex=False."
    ),
    Status.NONFINITE: (
        "A function or its gradient is NaN or infinite, and a shorter step does not help. Check "
        "the data for NaN, start where every function is finite, and use domain to keep x there."
    ),
    Status.STALLED: (
        "Progress stopped before the tolerance was met. Loosen tol, use float64, and check that "
        "any hand-written derivative is right. For the paper's sliding methods, raise "
        "max_inner_steps."
    ),
    Status.LOCALLY_INFEASIBLE: (
        "The search ended at a local minimum of the violation, which is not zero. Feasible points "
        "may lie elsewhere, so try another x0. The multipliers weigh the rows that conflict here."
    ),
}
SOLVED_LOCALLY = "Solved to the tolerance. This is a local minimum, and there may be lower ones."
# In place of a message's first sentence, when the functions at fault are known.
BLAMES = {
    Status.NONCONVEX: "The problem is not convex: the curvature has the wrong sign in {}.",
    Status.NONFINITE: (
        "The value or the gradient is NaN or infinite in {}, and a shorter step does not help."
    ),
}

# Said after the message of a status that a kink can cause.
KINKED = (Status.MAX_STEPS, Status.NONFINITE, Status.STALLED)
ADVICE = {
    Obstacle.SOLVER: (
        "A function has a kink (abs, a maximum or a norm), and only the default solver handles "
        "those. Leave out solver=."
    ),
    Obstacle.SORT: (
        "A function applies sort or top_k to x in a way whose kinks the solver cannot handle. It "
        "handles the sum or mean of the k largest or smallest entries, as in top_k(v, k)[0].sum() "
        "or sort(v)[:k].mean(). Write a weighted sum of sorted entries as a sum of those."
    ),
    Obstacle.SPECTRUM: (
        "A function takes eigenvalues or singular values, which have kinks where they meet or "
        "vanish. State a limit on eigenvalues or on the spectral norm with Semidefinite, a "
        "semidefinite variable with domain=PSDCone(), and a sum of singular values with "
        "regularizer=NuclearNorm(weight)."
    ),
    Obstacle.WINDOW: (
        "A function takes a running, windowed or segment maximum or minimum, whose kinks the "
        "solver cannot handle. Write it with jnp.maximum in lax.scan, or with .max() over an axis."
    ),
    Obstacle.BRANCH: (
        "A function has a where, a cond, a sign or an index that depends on x. If that makes a "
        "kink, the solver cannot handle it: write it with abs, jnp.maximum or jnp.minimum."
    ),
    Obstacle.OPAQUE: (
        "The solver cannot see inside an Oracle, a host function, a custom_vjp, a while_loop or a "
        "jax.Ref. If one has a kink, write it in plain jax.numpy, or give each smooth piece its "
        "own row."
    ),
    Obstacle.ENTANGLED: (
        "An abs, a maximum or a norm enters a product with x, or another operation that the solver "
        "cannot follow. If its kink matters, bound it by one more variable and use that instead."
    ),
}
