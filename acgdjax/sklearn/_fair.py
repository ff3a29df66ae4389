"""Logistic regression whose scores hardly covary with sensitive features."""

import warnings
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.special import expit

from acgdjax._model.constraints import Linear
from acgdjax.sklearn._base import ConstrainedClassifier, LogisticLoss, check_number
from acgdjax.sklearn._padding import pad, padded_shape, round_up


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

    def fit(self, X: Any, y: Any, sensitive_features: Any = None) -> Self:
        """Fit the model.

        Args:
            X: An array, DataFrame or sparse matrix.
            y: Two distinct labels.
            sensitive_features: One column or several, with a row for each row of `X`. Numbers are
                used as they are. Strings and pandas categories name groups, each of which gets a
                0/1 indicator. Without them the fit is unconstrained, and warns.
        """
        check_number(self.max_covariance, "max_covariance", min_val=0)
        X, is_second = self._read_training_data(X, y)
        sensitive = _read_sensitive(sensitive_features, X.shape[0])
        slopes = (X.T @ (sensitive - sensitive.mean(axis=0))).T / X.shape[0]

        shape = round_up(len(slopes), 4), padded_shape(X)[1]
        rows = pad(np.hstack([np.zeros((len(slopes), 1)), slopes]), shape)
        limits = np.where(rows.any(axis=1), float(self.max_covariance), np.inf)
        loss = LogisticLoss.over(np.ones_like(is_second), is_second, X)
        self._solve(X, loss, Linear(rows, -limits, limits))
        self.covariance_ = slopes @ self.coef_[0]
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, in the order of `classes_`."""
        scores = self.decision_function(X)
        return expit(np.column_stack([-scores, scores]))


def _read_sensitive(features: Any, num_rows: int) -> np.ndarray:
    """A numeric column for each sensitive feature or group."""
    if features is None:
        message = "No sensitive_features were given, so the fit has no fairness constraint."
        warnings.warn(message, UserWarning, stacklevel=3)
        return np.zeros((num_rows, 0))
    table = np.asarray(features.toarray() if hasattr(features, "toarray") else features, object)
    if table.ndim not in (1, 2) or len(table) != num_rows or not table.size:
        raise ValueError(
            f"sensitive_features needs shape ({num_rows},) or ({num_rows}, k), to match X, but has "
            f"shape {table.shape}."
        )
    columns = table.reshape(num_rows, -1).T
    kinds = np.broadcast_to(np.array(getattr(features, "dtypes", None), object), len(columns))
    pairs = zip(columns, kinds, strict=True)
    return np.hstack([_encode(column, str(kind) == "category") for column, kind in pairs])


def _encode(column: np.ndarray, categorical: bool) -> np.ndarray:
    numeric = all(isinstance(entry, Real | np.bool_) for entry in column)
    if not (numeric or all(isinstance(entry, str | bytes) for entry in column)):
        raise ValueError(
            "Each column of sensitive_features must hold only numbers or only strings, with no "
            "missing values."
        )
    if numeric and not np.isfinite(column.astype(float)).all():
        raise ValueError("sensitive_features holds missing or infinite values.")
    if numeric and not categorical:
        indicators = column.astype(float)[:, None]
        # Centring a constant would leave rounding noise, and so a constraint that means nothing.
        return indicators if np.ptp(indicators) else np.zeros_like(indicators)
    groups, codes = np.unique(column, return_inverse=True)
    indicators = (codes[:, None] == np.arange(len(groups))).astype(float)
    # Of two groups, either one's constraint is the other's.
    return indicators[:, 1:] if len(groups) == 2 else indicators
