"""Classification under a limit on false alarms."""

from typing import Any, Self

import numpy as np

from acgdjax.sklearn._base import ConstrainedClassifier, LogisticLoss, check_number
from acgdjax.sklearn._rows import align_rows


class NeymanPearsonClassifier(ConstrainedClassifier):
    """A linear classifier that misses few positives, under a limit on its false-positive rate.

    With scores `X @ w + b`, it minimises the mean logistic loss of the positives plus
    `l2 * w @ w / 2`, while the mean logistic loss of the negatives is at most
    `max_false_positive_rate`. That loss only stands in for the rate, so `b` is then moved until as
    many training negatives are flagged as the limit allows. The limit holds on the training data;
    on new data the rate can be higher. The scores are not log-odds, so `predict_proba` is not
    calibrated: it ranks the rows, and passes one half where `predict` changes.

    Args:
        max_false_positive_rate: The largest share of the negatives to flag, between 0 and 1.
        pos_label: The label of the positives; the greater of the two labels by default.
        l2: The weight of the penalty. It does not apply to the intercept.
        tol: The solver's tolerance.
        max_iter: The most solver steps.

    Attributes:
        classes_ (ndarray): The two labels, sorted.
        coef_ (ndarray): Shape (1, n_features). Positive scores predict `classes_[1]`.
        intercept_ (ndarray): Shape (1,).
        n_iter_ (int): The solver's steps.
    """

    def __init__(
        self,
        max_false_positive_rate: float = 0.05,
        *,
        pos_label: Any = None,
        l2: float = 1e-3,
        tol: float = 1e-6,
        max_iter: int = 10_000,
    ) -> None:
        self.max_false_positive_rate = max_false_positive_rate
        self.pos_label = pos_label
        self.l2 = l2
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Args:
            X: An array, DataFrame or sparse matrix.
            y: Two distinct labels.
            sample_weight: A weight of at least 0 for each row. A weight of 2 counts the row twice,
                in the loss and in the limit.
        """
        limit = self.max_false_positive_rate
        check_number(
            limit, "max_false_positive_rate", min_val=0, max_val=1, include_boundaries="neither"
        )
        y, sample_weight = align_rows(X, y=y, sample_weight=sample_weight)
        data = self._read_training_data(X, y, sample_weight)
        labels = self.classes_.tolist()
        if self.pos_label is not None and self.pos_label not in labels:
            raise ValueError(f"pos_label must be one of {labels}, but got {self.pos_label!r}.")
        sign = -1 if self.pos_label == labels[0] else 1
        positive = data.is_second == (sign > 0)

        misses = LogisticLoss.over(data, positive)
        self._solve(data.X, misses, LogisticLoss.over(data, ~positive, limit))
        scores = sign * (data.X @ self.coef_[0])
        threshold = _lowest_threshold(scores, ~positive, data.weights, limit)
        self.intercept_ = np.array([-sign * threshold])
        return self


def _lowest_threshold(
    scores: np.ndarray, negative: np.ndarray, weights: np.ndarray, limit: float
) -> float:
    """A threshold passed by as much of the negatives' weight as `limit` allows, clear of scores."""
    order = np.argsort(-scores[negative])
    flagged = np.cumsum(weights[negative][order])
    # Fractions round as they add up, which must not bar a row that just meets the limit.
    rounding = order.size * np.finfo(float).eps if np.any(weights % 1) else 0
    allowed = np.sum(flagged[:-1] / flagged[-1] <= limit * (1 + rounding))
    barred = scores[negative][order[allowed]]
    # Scores that differ by rounding alone are ties, and stay on one side.
    above = scores[scores > barred + 1e-12 * np.max(np.abs(scores))]
    return float((barred + above.min()) / 2 if above.size else barred + max(1, abs(barred)))
