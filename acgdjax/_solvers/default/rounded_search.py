"""The line search of the Newton method for kinks.

Widths change from step to step, so a step is judged before the next begins, by values alone.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from acgdjax._core.control import when
from acgdjax._core.numerics import count, weigh
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._solvers.default.line_search import LineSearch
from acgdjax._solvers.default.merit import Merit
from acgdjax._solvers.default.method import Goal
from acgdjax._steps.central_path import Path
from acgdjax._termination.secant import Anchor, Secant, noise_of, sag_margin, with_objective

# Each cut at least halves the step, and most take a tenth.
_MOST_CUTS = 30

# The search, whether its last trial was accepted, whether that sagged, and the count of trials.
_Loop = tuple[LineSearch, Array, Array, Array]


def backtrack(
    problem: FlatProblem, rounded: FlatProblem, merit: Merit, after: Path, terms: Array, goal: Goal
) -> tuple[Array, Array]:
    """The share of the step to `after` that meets Armijo's rule, and whether `problem` is concave.

    `terms` are the sizes of each function's terms.
    """
    anchor = merit.anchor
    growth = after.trial.slacks / after.base.slacks - 1
    dual_move = (after.trial.duals - after.base.duals)[:, : problem.num_rows]
    softened = jnp.sum(goal.softness * dual_move * dual_move) / 2

    def attempt(loop: _Loop) -> _Loop:
        search, _, _, cuts = loop
        share = search.fraction
        values, rates = _values(rounded, anchor.point + share * anchor.move), share * anchor.rates
        heights = values - anchor.values - rates
        noise = noise_of(anchor.values, values, terms + jnp.abs(rates))
        sags = jnp.any(heights < -sag_margin(jnp.abs(rates), terms, noise))
        heights, finite = jnp.maximum(heights, 0), jnp.isfinite(jnp.sum(noise))
        barrier = jnp.sum(weigh(merit.barrier, share * growth - jnp.log1p(share * growth)))
        secant = Secant(heights, 2 * heights, noise, finite, sags)
        accepted, cut = search.judge(secant, barrier + share**2 * softened)
        return search.shorten(jnp.where(accepted, 1, cut)), accepted, sags, cuts + 1

    no = jnp.array(False)
    search, _, sags, _ = lax.while_loop(
        lambda loop: ~loop[1] & (loop[3] < _MOST_CUTS), attempt, (merit.search, no, no, count(0))
    )
    taken = anchor.shorten(search.fraction)
    return search.fraction, when(sags, lambda: _is_concave(problem, taken, terms), no)


def _values(problem: FlatProblem, x: Array) -> Array:
    return with_objective(problem.objective.values(x)[0], problem.rows(x))


def _is_concave(problem: FlatProblem, anchor: Anchor, terms: Array) -> Array:
    """Whether a true function lies above its chord. Rounding its parts may bend a convex one."""
    shares = jnp.array([[0], [0.5], [1]], terms.dtype)
    first, middle, last = jax.vmap(lambda x: _values(problem, x))(
        anchor.point + shares * anchor.move
    )
    margin = sag_margin(jnp.abs(last - first), terms, noise_of(first, last, terms))
    is_capped = with_objective(True, problem.upper < jnp.inf)
    return jnp.any(is_capped & (middle - (first + last) / 2 > margin / 4))
