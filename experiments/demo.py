"""Train a Neyman-Pearson classifier on scikit-learn's breast cancer data, with raw features."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import acgdjax as ax
from acgdjax.plot import convergence

LOSS_LIMIT = 0.1
Data = jax.Array | np.ndarray


def positive_loss(w: jax.Array, positives: Data, negatives: Data) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-positives @ w)) + 0.0005 * w @ w


def negative_loss_excess(w: jax.Array, positives: Data, negatives: Data) -> jax.Array:
    return jnp.mean(jax.nn.softplus(negatives @ w)) - LOSS_LIMIT


def split_classes(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows with y = 1 and those with y = 0, each with a column of ones."""
    X = np.column_stack([X, np.ones(len(X))])
    return X[y == 1], X[y == 0]


def train(positives: np.ndarray, negatives: np.ndarray) -> ax.Solution:
    """Minimise the loss on one class, with the loss on the other held to `LOSS_LIMIT`."""
    start = np.zeros(positives.shape[1])
    classes = (positives, negatives)
    return ax.minimize(positive_loss, start, negative_loss_excess, args=classes, history=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the demo, and return its exit status."""
    parser = argparse.ArgumentParser(prog="python -m experiments.demo", description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("results/demo.png"), help="where to save")
    path = parser.parse_args(arguments).plot
    jax.config.update("jax_enable_x64", True)

    benign, malignant = split_classes(*load_breast_cancer(return_X_y=True))
    print(
        f"Breast cancer: {len(benign)} benign and {len(malignant)} malignant tumours, with "
        f"{benign.shape[1] - 1} unscaled features.\nMinimising the logistic loss on the benign, "
        f"with the loss on the malignant at most {LOSS_LIMIT}.\n"
    )
    solution = train(benign, malignant)
    w = solution.x
    print(
        f"{solution}\n\n"
        f"Loss on malignant  {negative_loss_excess(w, benign, malignant) + LOSS_LIMIT:.6f}\n"
        f"Malignant missed   {np.mean(malignant @ w > 0):.1%} of the training data\n"
        f"False alarms       {np.mean(benign @ w <= 0):.1%} of the training data"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    convergence(solution).savefig(path)
    print(f"Convergence plot   {path}")
    return 0 if solution.success else 1


if __name__ == "__main__":
    raise SystemExit(main())
