"""The portfolio with the best expected return under limits on its risk and its turnover."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._batches.sweep import sweep
from acgdjax._core.pytree import Record, static
from acgdjax._driver.minimize import minimize
from acgdjax._jaxpr.staging import is_traced
from acgdjax._model.checks import as_array, require_nonnegative, require_ordered
from acgdjax._model.constraints import Linear, Quadratic
from acgdjax._model.domains import Box
from acgdjax._model.labels import Axis, is_table, numbers_in, same_rows
from acgdjax._model.regularizers import L1
from acgdjax._results.solution import Solution
from acgdjax._solvers.base import full_precision

__all__ = ["Portfolio", "frontier", "max_return"]

_PER_ASSET = ("mean", "covariance", "lower", "upper", "previous", "turnover_cost", "scenarios")


class Portfolio(Record):
    """What `max_return` returns. From `frontier`, each array has a leading axis.

    Attributes:
        weights: The share held in each asset. They sum to one.
        expected_return: `mean @ weights`, before the turnover cost.
        variance: `weights @ covariance @ weights`, one for each covariance matrix.
        cost: The turnover cost.
        solution: The solver's `Solution`. Its `x` is `weights - previous`, and its multipliers are
            those of the variance limits, the budget, the turnover limit and the CVaR limit, in
            that order and as far as they are given.
    """

    weights: Array
    expected_return: Array
    variance: Array
    cost: Array
    solution: Solution

    @property
    def success(self) -> Array:
        """Whether the weights are optimal. If not, `solution.message` says why."""
        return self.solution.success


def max_return(
    mean: Any,
    covariance: Any,
    max_variance: Any,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    previous: Any = None,
    turnover_cost: Any = 0.0,
    max_turnover: Any = None,
    scenarios: Any = None,
    max_cvar: Any = None,
    cvar_level: Any = 0.95,
    tol: Any = None,
    max_steps: int = 10_000,
) -> Portfolio:
    """Maximise `mean @ w - sum(turnover_cost * abs(w - previous))` over weights that sum to one.

    The weights obey `w @ covariance[i] @ w <= max_variance[i]` and `lower <= w <= upper`. A limit
    that no portfolio meets gives the status `INFEASIBLE`. Like `minimize`, this works under `jit`
    and `vmap`, and can be differentiated in all of its arrays.

    pandas inputs are matched by their labels, and refused if these name different assets. The
    weights, and inputs without labels, are in the order of `mean`, or of `covariance` if only that
    has labels.

    Args:
        mean: The expected returns of n assets.
        covariance: A positive semidefinite matrix of shape (n, n), or m of them as (m, n, n).
        max_variance: A number, one for each matrix, or `None` for no limit.
        lower: The least weight: a number, or one for each asset. Negative allows short sales.
        upper: The greatest weight, likewise.
        previous: The weights held now.
        turnover_cost: The cost of trading a unit of weight: a number, or one for each asset.
            It needs `previous`.
        max_turnover: A limit on `sum(abs(w - previous))`, which counts purchases and sales.
        scenarios: Equally likely returns of the assets, of shape (s, n).
        max_cvar: A limit on the conditional value at risk: the mean of the loss `-scenarios @ w`
            over the worst `1 - cvar_level` of the scenarios.
        cvar_level: At least 0, and less than 1.
        tol: As for `minimize`.
        max_steps: As for `minimize`.
    """
    trading, tail = (previous, turnover_cost, max_turnover), (scenarios, max_cvar, cvar_level)
    mandate = _Mandate(mean, covariance, lower, upper, *trading, *tail, tol, max_steps)
    if max_variance is None:
        return mandate(None)
    return mandate(_read(max_variance, "max_variance", mandate.covariance.shape[:-2], signed=False))


def frontier(
    mean: Any,
    covariance: Any,
    max_variances: Any,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    previous: Any = None,
    turnover_cost: Any = 0.0,
    max_turnover: Any = None,
    scenarios: Any = None,
    max_cvar: Any = None,
    cvar_level: Any = 0.95,
    tol: Any = None,
    max_steps: int = 10_000,
) -> Portfolio:
    """`max_return` at each of p variance limits, as one batch that is compiled once for any p.

    `max_variances` has shape (p,), or (p, m) for m covariance matrices. The other arguments are
    those of `max_return`.
    """
    trading, tail = (previous, turnover_cost, max_turnover), (scenarios, max_cvar, cvar_level)
    mandate = _Mandate(mean, covariance, lower, upper, *trading, *tail, tol, max_steps)
    limits = as_array(max_variances, "max_variances")
    if np.ndim(limits) == 0 or limits.shape[1:] not in ((), mandate.covariance.shape[:-2]):
        raise ValueError(
            "max_variances needs shape (p,), or (p, m) for m covariance matrices, but has shape "
            f"{np.shape(limits)}."
        )
    require_nonnegative(limits, "max_variances")
    return sweep(mandate, limits)


class _Mandate(Record):
    """Everything but the variance limits, checked once. Calling it with those solves."""

    mean: Any
    covariance: Any
    lower: Any
    upper: Any
    previous: Any
    turnover_cost: Any
    max_turnover: Any
    scenarios: Any
    max_cvar: Any
    cvar_level: Any
    tol: Any
    max_steps: int = static()

    def __post_init__(self) -> None:
        self._set(**_by_asset({name: getattr(self, name) for name in _PER_ASSET}))
        mean, covariance = _read_market(self.mean, self.covariance)
        lower, upper = (_read(getattr(self, side), side, mean.shape) for side in ("lower", "upper"))
        require_ordered(lower, upper, "A portfolio")
        cost = _read(self.turnover_cost, "turnover_cost", mean.shape, signed=False)
        if self.previous is not None:
            self._set(previous=_read(self.previous, "previous", mean.shape))
        elif is_traced(cost) or np.any(cost):
            raise ValueError("turnover_cost needs previous, the weights from which trades start.")
        if self.max_turnover is not None and self.previous is None:
            raise ValueError("max_turnover needs previous, the weights from which trades start.")
        for name in ("max_turnover", "max_cvar", "cvar_level", "tol"):
            if (given := getattr(self, name)) is not None:
                self._set(**{name: _read(given, name, (), signed=name == "max_cvar")})
        self._set(scenarios=self._read_scenarios(mean))
        self._set(mean=mean, covariance=covariance, lower=lower, upper=upper, turnover_cost=cost)

    def __call__(self, max_variance: Any) -> Portfolio:
        with full_precision():
            return self._solve(max_variance)

    def _read_scenarios(self, mean: Array) -> Array | None:
        if (self.scenarios is None) != (self.max_cvar is None):
            raise ValueError("A CVaR limit needs both scenarios and max_cvar.")
        if self.scenarios is None:
            return None
        scenarios = as_array(self.scenarios, "scenarios")
        if np.ndim(scenarios) != 2 or scenarios.shape[1] != mean.size or not len(scenarios):
            raise ValueError(
                f"scenarios needs shape (s, {mean.size}), with a row of returns for each of at "
                f"least one scenario, but has shape {np.shape(scenarios)}."
            )
        if not is_traced(self.cvar_level) and (self.cvar_level is None or self.cvar_level >= 1):
            raise ValueError(f"cvar_level must be below 1, such as 0.95, but is {self.cvar_level}.")
        return jnp.asarray(scenarios, mean.dtype)

    def _tail_loss(self, weights: Array, threshold: Array) -> Array:
        """Its minimum over the threshold is the CVaR (Rockafellar and Uryasev)."""
        excess = jnp.maximum(-self.scenarios @ weights - threshold, 0)
        return threshold + jnp.mean(excess) / (1 - self.cvar_level)

    def _solve(self, max_variance: Any) -> Portfolio:
        mean, covariance, lower, upper = self.mean, self.covariance, self.lower, self.upper
        held = jnp.full_like(mean, 0 if self.previous is None else self.previous)
        n, extra = mean.size, int(self.scenarios is not None)

        def padded(per_asset: Any, last: float = 0.0) -> Array:
            """The variables are the trades, and then the value at risk if CVaR needs it."""
            entries = jnp.broadcast_to(per_asset, (*np.shape(per_asset)[:-1], n))
            edges = [(0, 0)] * (entries.ndim - 1) + [(0, extra)]
            return jnp.pad(entries, edges, constant_values=last) if extra else entries

        cash = 1 - jnp.sum(held)
        rows: list[Any] = [Linear(padded(jnp.ones_like(mean)), cash, cash)]
        if max_variance is not None:
            exposure = (covariance + covariance.mT) @ held
            matrix = padded(padded(2 * covariance).mT).mT
            rows.insert(0, Quadratic(matrix, padded(exposure), exposure @ held / 2 - max_variance))
        if self.max_turnover is not None:
            rows.append(lambda x, _: jnp.sum(jnp.abs(x[:n])) - self.max_turnover)
        if self.scenarios is not None:
            rows.append(lambda x, _: self._tail_loss(held + x[:n], x[n]) - self.max_cvar)
        solution = minimize(
            _forgone_return,
            padded(jnp.full_like(mean, cash / n)),
            rows,
            args=(padded(mean),),
            domain=Box(padded(lower - held, -math.inf), padded(upper - held, math.inf)),
            # In the trades, the turnover cost is a plain L1 term.
            regularizer=None if self.previous is None else L1(padded(self.turnover_cost)),
            tol=self.tol,
            max_steps=self.max_steps,
        )
        solution = solution.replace(x=solution.x[:n])
        weights = held + solution.x
        # Adding the trades back can round a weight past its bound.
        weights = jnp.where(weights < lower, lower, jnp.where(weights > upper, upper, weights))
        weights = weights.astype(mean.dtype)
        cost = jnp.sum(self.turnover_cost * jnp.abs(solution.x)).astype(mean.dtype)
        return Portfolio(weights, mean @ weights, covariance @ weights @ weights, cost, solution)


def _forgone_return(trades: Array, mean: Array) -> Array:
    return -mean @ trades


def _by_asset(inputs: dict[str, Any]) -> dict[str, Any]:
    """The same inputs, with each pandas object as an array in one order of the assets."""
    given = inputs["covariance"]
    is_stack = isinstance(given, list | tuple) and any(map(is_table, given))
    matrices = {f"covariance[{i}]": each for i, each in enumerate(given)} if is_stack else {}
    parts = {"mean": inputs["mean"]} | matrices | inputs
    tables = {name: part for name, part in parts.items() if is_table(part)}
    # Only the columns of the scenarios name assets.
    sides = {
        name: table.axes[-1:] if name == "scenarios" else table.axes
        for name, table in tables.items()
    }
    axes = [Axis(name, index) for name, indices in sides.items() for index in indices]
    if not axes:
        return inputs
    assets = next((axis for axis in axes if not axis.is_default), axes[0])
    if assets.is_numbered:
        assets = axes[0]
    for axis in axes:
        _require_pairing(axis, assets)
    for name, table in tables.items():
        table = table.T if name == "scenarios" else table
        for _ in sides[name]:
            table = same_rows({name: table}, assets)[0][0].T
        parts[name] = numbers_in(table, name)
    if is_stack:
        parts["covariance"] = [parts[name] for name in matrices]
    return {name: parts[name] for name in inputs}


def _require_pairing(axis: Axis, assets: Axis) -> None:
    if axis.is_default and not axis.is_comparable(assets):
        return
    if len(axis.index) != len(assets.index):
        odd = set(axis.index).symmetric_difference(assets.index)
        cause = f"{min(odd, key=str)!r} is in only one" if odd else "some labels repeat"
        raise ValueError(f"Labels disagree: {assets}, but {axis}; {cause}.")
    # The weights have no labels, so their order must be one that the caller knows.
    sets_order = assets.name == "mean" or (
        assets.name.startswith("covariance") and axis.name != assets.name
    )
    if not (sets_order or axis.index.equals(assets.index) or axis.order_for(assets) is None):
        raise ValueError(
            f"Labels are in different orders: {assets}, but {axis}. Give mean as a Series to set "
            "the order of the assets."
        )


def _read_market(mean: Any, covariance: Any) -> tuple[Array, Array]:
    mean, covariance = as_array(mean, "mean"), as_array(covariance, "covariance")
    shape = np.shape(covariance)
    if np.ndim(mean) != 1 or len(shape) not in (2, 3) or shape[-2:] != 2 * np.shape(mean):
        raise ValueError(
            "mean needs shape (n,) and covariance (n, n) or (m, n, n), but their shapes are "
            f"{np.shape(mean)} and {shape}."
        )
    if not is_traced(covariance) and np.isfinite(matrices := np.asarray(covariance)).all():
        spectra = np.linalg.eigvalsh(matrices + matrices.swapaxes(-1, -2)) / 2
        # The margin admits a singular matrix that has been rounded.
        if np.any(spectra[..., 0] < -1e-5 * np.abs(spectra[..., -1])):
            raise ValueError(
                "covariance must be positive semidefinite, but has the eigenvalue "
                f"{spectra.min():.3g}."
            )
    dtype = jnp.result_type(mean, covariance, float)
    return jnp.asarray(mean, dtype), jnp.asarray(covariance, dtype)


def _read(value: Any, name: str, shape: tuple[int, ...], signed: bool = True) -> Any:
    value = as_array(value, name)
    if np.shape(value) not in ((), (1,), shape):
        raise ValueError(
            f"{name} must be a number or have shape {shape}, but has shape {np.shape(value)}."
        )
    if not signed:
        require_nonnegative(value, name)
    return value
