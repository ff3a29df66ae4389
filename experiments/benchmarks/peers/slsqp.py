"""SciPy's SLSQP."""

from typing import Any

from scipy import optimize, sparse

from experiments.benchmarks.instance import Instance, Selection
from experiments.benchmarks.peers.base import Answer, Solve


def prepare(instance: Instance) -> Solve:
    functions = instance.derivatives

    def dense_jacobian(x: Any) -> Any:
        jacobian = functions.jacobian(x)
        return jacobian.toarray() if sparse.issparse(jacobian) else jacobian

    def constraint(kind: str, part: Selection) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda x: part.values(functions.rows(x)),
            "jac": lambda x: part.jacobian(dense_jacobian(x)),
        }

    parts = zip(("eq", "ineq"), instance.standard_form(), strict=True)
    constraints = [constraint(kind, part) for kind, part in parts if part.chosen.size]
    bounds = optimize.Bounds(instance.lb, instance.ub)

    def solve(tol: float) -> Answer:
        result = optimize.minimize(
            functions.objective,
            instance.x0,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": tol, "maxiter": 3000},
        )
        # Incompatible constraints describe one linearisation, and are no claim about the problem.
        return Answer(result.x, "SOLVED" if result.success else result.message, result.njev)

    return solve
