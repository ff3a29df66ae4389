"""Name the operation that most likely holds a kink which the solver cannot see into."""

from acgdjax._flat.blocks import FunctionBlock, OracleBlock
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._jaxpr.reading import read
from acgdjax._jaxpr.staging import Staged
from acgdjax._results.status import Obstacle

_BY_OPERATION = {
    **dict.fromkeys(["sort", "top_k", "approx_top_k"], Obstacle.SORT),
    **dict.fromkeys(["cummax", "cummin", "reduce_window_max", "scatter-max"], Obstacle.WINDOW),
    **dict.fromkeys(["reduce_window_min", "scatter-min"], Obstacle.WINDOW),
    **dict.fromkeys(["eigh", "eig", "svd"], Obstacle.SPECTRUM),
    **dict.fromkeys(["select_n", "cond", "gather", "dynamic_slice", "sign"], Obstacle.BRANCH),
    **dict.fromkeys(["while", "custom_vjp_call", "pure_callback"], Obstacle.OPAQUE),
}


def likely_obstacle(problem: FlatProblem, smooths_kinks: bool) -> Obstacle:
    """The first in the order of `Obstacle`. `smooths_kinks` says whether the solver does."""
    found = set()
    for block in [problem.objective, *problem.blocks]:
        if isinstance(block, OracleBlock):
            found.add(Obstacle.OPAQUE)
        elif isinstance(block, FunctionBlock) and not block.is_linear and block.degree > 2:
            found |= _obstacles(block.function, smooths_kinks)
    return min(found, default=Obstacle.NONE)


def _obstacles(function: Staged, smooths_kinks: bool) -> set[Obstacle]:
    if function.has_effects:
        return {Obstacle.OPAQUE}
    flow = read(function).flow
    found = {Obstacle.SOLVER} if flow.kinks and not smooths_kinks else set()
    names = {node.name for node in flow.live if not flow.is_linear(node)}
    found |= {_BY_OPERATION[name] for name in names & _BY_OPERATION.keys()}
    return found | {Obstacle.ENTANGLED} if flow.has_hidden_kinks else found
