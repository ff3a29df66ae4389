"""Logistic regression whose scores hardly covary with sensitive features."""

from typing import Any, Self

import numpy as np

from acgdjax._model.constraints import Linear
from acgdjax.sklearn._base import ConstrainedClassifier, LogisticLoss, check_number
from acgdjax.sklearn._padding import pad, padded_shape, round_up
from acgdjax.sklearn._rows import align_rows
from acgdjax.sklearn._sensitive import read_sensitive


class FairLogisticRegression(ConstrainedClassifier):
    """Logistic regression under a limit on the covariance of its scores with sensitive features.

    With scores `X @ w + b`, it minimises the mean logistic loss plus `l2 * w @ w / 2`, subject to
    `abs(mean((s - mean(s)) * scores)) <= max_covariance` for each sensitive feature `s`. This is a
    convex stand-in for equal selection rates. Prediction does not use the sensitive features.

    Args:
        max_covariance: The limit. At zero, all groups have the same mean score.
        l2: The weight of the penalty. It does not apply to the intercept.
        tol: The solver's tolerance.
        max_iter: The most solver steps.

    Attributes:
        classes_ (ndarray): The two labels, sorted.
        coef_ (ndarray): Shape (1, n_features). Positive scores predict `classes_[1]`.
        intercept_ (ndarray): Shape (1,).
        covariance_ (ndarray): The training covariance with each sensitive feature or group.
        n_iter_ (int): The solver's steps.
    """

    # With metadata routing on, meta-estimators pass this to `fit` without being asked.
    __metadata_request__fit = {"sensitive_features": True}

    def __init__(
        self,
        max_covariance: float = 0.01,
        *,
        l2: float = 1e-3,
        tol: float = 1e-6,
        max_iter: int = 10_000,
    ) -> None:
        self.max_covariance = max_covariance
        self.l2 = l2
        self.tol = tol
        self.max_iter = max_iter

    def fit(
        self, X: Any, y: Any, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        """Fit the model.

        Args:
            X: An array, DataFrame or sparse matrix.
            y: Two distinct labels.
            sensitive_features: One column or several, with a row for each row of `X`. Numbers are
                used as they are. Strings and pandas categories name groups, each of which gets a
                0/1 indicator. Without them the fit is unconstrained, and warns.
            sample_weight: A weight of at least 0 for each row. A weight of 2 counts the row twice,
                in the loss and in the limit.
        """
        check_number(self.max_covariance, "max_covariance", min_val=0)
        y, sensitive_features, sample_weight = align_rows(
            X, y=y, sensitive_features=sensitive_features, sample_weight=sample_weight
        )
        data = self._read_training_data(X, y, sample_weight)
        X, shares = data.X, data.weights / data.weights.sum()
        sensitive = read_sensitive(sensitive_features, data.kept)
        slopes = (X.T @ (shares[:, None] * (sensitive - shares @ sensitive))).T

        shape = round_up(len(slopes), 4), padded_shape(X)[1]
        rows = pad(np.hstack([np.zeros((len(slopes), 1)), slopes]), shape)
        limits = np.where(rows.any(axis=1), float(self.max_covariance), np.inf)
        self._solve(X, LogisticLoss.over(data), Linear(rows, -limits, limits))
        self.covariance_ = slopes @ self.coef_[0]
        return self
