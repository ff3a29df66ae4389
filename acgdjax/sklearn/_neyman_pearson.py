"""Classification under a limit on false alarms."""

from typing import Any, Self

import numpy as np

from acgdjax.sklearn._base import ConstrainedClassifier, LogisticLoss, check_number


class NeymanPearsonClassifier(ConstrainedClassifier):
    """A linear classifier that misses few positives, under a limit on its false-positive rate.

    With scores `X @ w + b`, it minimises the mean logistic loss of the positives plus
    `l2 * w @ w / 2`, while the mean logistic loss of the negatives is at most
    `max_false_positive_rate`. That loss only stands in for the rate, so `b` is then moved until as
    many training negatives are flagged as the limit allows. The limit holds on the training data;
    on new data the rate can be higher. The scores are not log-odds, so there is no `predict_proba`.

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

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to an array, DataFrame or sparse matrix `X`, with two distinct labels in `y`."""
        limit = self.max_false_positive_rate
        check_number(
            limit, "max_false_positive_rate", min_val=0, max_val=1, include_boundaries="neither"
        )
        X, is_second = self._read_training_data(X, y)
        labels = self.classes_.tolist()
        if self.pos_label is not None and self.pos_label not in labels:
            raise ValueError(f"pos_label must be one of {labels}, but got {self.pos_label!r}.")
        sign = -1 if self.pos_label == labels[0] else 1
        positive = is_second == (sign > 0)

        misses = LogisticLoss.over(positive, is_second, X)
        self._solve(X, misses, LogisticLoss.over(~positive, is_second, X, limit))
        threshold = _lowest_threshold(sign * (X @ self.coef_[0]), positive, limit)
        self.intercept_ = np.array([-sign * threshold])
        return self


def _lowest_threshold(scores: np.ndarray, positive: np.ndarray, limit: float) -> float:
    """A threshold that as many negatives pass as `limit` allows, clear of every score."""
    negatives = np.sort(scores[~positive])[::-1]
    allowed = np.sum(np.arange(1, negatives.size + 1) / negatives.size <= limit)
    barred = negatives[allowed]
    # Scores that differ by rounding alone are ties, and stay on one side.
    above = scores[scores > barred + 1e-12 * np.max(np.abs(scores))]
    return float((barred + above.min()) / 2 if above.size else barred + max(1, abs(barred)))
