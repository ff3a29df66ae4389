"""Learn a forecast of returns through the portfolio that it leads to.

A linear model forecasts next week's returns from each stock's recent ones. The portfolio maximises
the forecast return, less a penalty on concentration, under a limit on its variance.
Predict-then-optimise fits the model by least squares. Decision-focused learning starts from that
fit and follows the gradient of the portfolio's realised utility, through the solver.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import acgdjax as ax
from experiments import datasets
from experiments.registry import Cell, Row
from experiments.runner import report
from experiments.runner.schema import Count, NonNegative, Positive, Seed, Some, added

_HORIZONS = (1, 4, 13, 26)  # weeks of past returns behind each feature
_TRAINING_SHARE = 0.6
_SHRINKAGE = 0.2  # of the covariance towards its diagonal
_METHODS = ("equal weights", "predict-then-optimise", "decision-focused")


@dataclass(frozen=True)
class Config:
    """Each seed draws its own `assets` stocks. Returns are in percent a week.

    The variance may be at most that of equal weights. `concentration` weighs `|x|² / 2`, and
    `smoothing` is the `derivative_smoothing` of the solves.
    """

    assets: Count
    epochs: Count
    seeds: Some[Seed]
    learning_rate: Positive = 0.02
    concentration: Positive = 5.0
    generated: bool = False
    smoothing: NonNegative = added(0.0)

    def __post_init__(self) -> None:
        if not 2 <= self.assets <= 457:
            raise ValueError(f"'assets' must lie between 2 and 457, but is {self.assets}")


class Weeks(NamedTuple):
    """What is known before each week, and the returns that follow."""

    features: np.ndarray
    returns: np.ndarray


class Market(NamedTuple):
    """What every week's problem shares."""

    covariance: np.ndarray
    concentration: float


def cells(config: Config) -> Sequence[Cell]:
    data = "indtrack6" if datasets.has_data() and not config.generated else "generated"
    return [{"data": data, "seed": seed} for seed in config.seeds]


def run(config: Config, cell: Cell) -> Sequence[Row]:
    training, held_out = _split(_returns(config, cell))
    sample = np.cov(training.returns, rowvar=False)
    covariance = (1 - _SHRINKAGE) * sample + _SHRINKAGE * np.diag(sample.diagonal())
    market = Market(covariance, config.concentration)

    model = _least_squares(training)
    optimiser = optax.adam(config.learning_rate)
    state, rows = optimiser.init(model), []
    for epoch in range(config.epochs + 1):
        (loss, solved), gradient = _loss_and_gradient(model, training, market, config.smoothing)
        held_out_loss, held_out_solved = _loss(model, held_out, market)
        rows.append(
            {
                "epoch": epoch,
                "training": float(loss),
                "held_out": float(held_out_loss),
                "unsolved": int(np.sum(~solved) + np.sum(~held_out_solved)),
                "equal_training": _loss_of_equal_weights(training, market),
                "equal_held_out": _loss_of_equal_weights(held_out, market),
            }
        )
        with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer count
            updates, state = optimiser.update(gradient, state)
        model = optax.apply_updates(model, updates)
    return rows


def table(config: Config, rows: pd.DataFrame) -> str:
    first, last = (rows[rows["epoch"] == epoch].set_index("seed") for epoch in (0, config.epochs))
    losses = [
        (first["equal_training"], first["equal_held_out"]),
        (first["training"], first["held_out"]),
        (last["training"], last["held_out"]),
    ]
    summary = [
        {
            "method": method,
            "training loss": training.mean(),
            "held-out loss": held_out.mean(),
            "held-out loss less predict-then-optimise's": (held_out - first["held_out"]).mean(),
            "its standard error over seeds": (held_out - first["held_out"]).sem(),
        }
        for method, (training, held_out) in zip(_METHODS, losses, strict=True)
    ]
    footer = f"\nData: {rows['data'].iloc[0]}. Unsolved portfolios: {rows['unsolved'].sum()}.\n"
    return report.markdown(pd.DataFrame(summary)) + footer


def plots(config: Config, rows: pd.DataFrame) -> Mapping[str, Figure]:
    figure, panels = report.figure(1, 2)
    for axes, part in zip(panels, ["training", "held_out"], strict=True):
        losses = rows.pivot(index="epoch", columns="seed", values=part)
        gains = losses.iloc[0] - losses
        mean, error = gains.mean(axis=1), 2 * gains.sem(axis=1).fillna(0)
        axes.plot(mean, label="mean over seeds")
        axes.fill_between(
            mean.index, mean - error, mean + error, alpha=0.25, label="± 2 standard errors"
        )
        axes.axhline(0, color="black", linestyle="--", label=_METHODS[1])
        axes.set(title=f"{part.replace('_', '-')} weeks", xlabel="epoch", ylabel="gain, % a week")
    panels[0].legend()
    return {"decision_focused": figure}


def _disutility(weights: Array, returns: Array | np.ndarray, market: Market) -> Array:
    """Minus the utility. With forecast returns it is the objective, with real ones the loss."""
    return market.concentration * weights @ weights / 2 - returns @ weights


def _excess_risk(weights: Array, returns: Array, market: Market) -> Array:
    return weights @ market.covariance @ weights - market.covariance.mean()


@functools.partial(jax.jit, static_argnums=3)
def _loss(
    model: Array, weeks: Weeks, market: Market, smoothing: float = 0.0
) -> tuple[Array, Array]:
    def decide(forecast: Array) -> ax.Solution:
        start = jnp.ones_like(forecast)
        return ax.minimize(
            _disutility,
            start,
            _excess_risk,
            args=(forecast, market),
            domain=ax.Simplex(),
            derivative_smoothing=smoothing,
        )

    portfolios = ax.sweep(decide, weeks.features @ model)
    losses = jax.vmap(_disutility, (0, 0, None))(portfolios.x, weeks.returns, market)
    return jnp.mean(losses), portfolios.success


_loss_and_gradient = jax.jit(jax.value_and_grad(_loss, has_aux=True), static_argnums=3)


def _loss_of_equal_weights(weeks: Weeks, market: Market) -> float:
    return float(market.concentration / weeks.returns.shape[1] / 2 - weeks.returns.mean())


def _least_squares(weeks: Weeks) -> Array:
    features = weeks.features.reshape(-1, weeks.features.shape[-1])
    return jnp.asarray(np.linalg.lstsq(features, weeks.returns.ravel())[0])


def _split(returns: np.ndarray) -> tuple[Weeks, Weeks]:
    """The earlier weeks and the later ones. Features are standardised across stocks."""
    longest = max(_HORIZONS)
    past = np.lib.stride_tricks.sliding_window_view(returns[:-1], longest, axis=0)
    features = np.stack([*(past[..., -h:].mean(-1) for h in _HORIZONS), past.std(-1)], axis=-1)
    features = (features - features.mean(1, keepdims=True)) / features.std(1, keepdims=True)
    cut, following = int(_TRAINING_SHARE * len(features)), returns[longest:]
    return Weeks(features[:cut], following[:cut]), Weeks(features[cut:], following[cut:])


def _returns(config: Config, cell: Cell) -> np.ndarray:
    random = np.random.default_rng(cell["seed"])
    if cell["data"] == "generated":
        # One market, and shocks of each stock's own that partly reverse in the next week.
        shocks = random.normal(size=(291, config.assets)) * random.uniform(2, 6, config.assets)
        market = random.normal(0.2, 2, (290, 1)) * random.uniform(0.5, 1.5, config.assets)
        return market + shocks[1:] - 0.1 * shocks[:-1]
    prices = datasets.load_index_tracking()[0]
    prices = prices[:, random.choice(prices.shape[1], config.assets, replace=False)]
    return 100 * (prices[1:] / prices[:-1] - 1)
