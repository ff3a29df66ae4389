"""What the classifiers share: a penalised logistic loss, input checks and prediction."""

import warnings
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import expit, log_expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_scalar
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from acgdjax._core.pytree import Record
from acgdjax._devices.placement import in_float64
from acgdjax._driver.minimize import minimize
from acgdjax._linalg.jacobians import Jacobian
from acgdjax._model.regularizers import SquaredL2
from acgdjax._results.status import Status
from acgdjax.sklearn._padding import design_matrix, pad, padded_shape
from acgdjax.sklearn._rows import align_rows


class TrainingData(NamedTuple):
    """The rows that have a positive weight. `kept` marks them among all the rows given."""

    X: Any
    is_second: np.ndarray  # whether the label is `classes_[1]`
    weights: np.ndarray
    kept: np.ndarray


class LogisticLoss(Record):
    """`sum(weights * log(1 + exp(-signs * scores))) - limit`, as a function of the coefficients."""

    signs: Any
    weights: Any
    limit: Any

    @classmethod
    def over(cls, data: TrainingData, chosen: Any = True, limit: float = 0) -> Any:
        """The weighted mean loss on the `chosen` rows."""
        shape = padded_shape(data.X)[:1]
        signs, weights = np.where(data.is_second, 1.0, -1.0), chosen * data.weights
        return cls(pad(signs, shape), pad(weights / weights.sum(), shape), float(limit))

    def __call__(self, coefficients: Array, design: Jacobian) -> Array:
        margins = self.signs * design.matvec(coefficients)
        return self.weights @ jax.nn.softplus(-margins) - self.limit


class ConstrainedClassifier(ClassifierMixin, BaseEstimator):
    """A binary linear classifier whose coefficients solve a constrained problem."""

    l2: float
    tol: float
    max_iter: int

    def decision_function(self, X: Any) -> np.ndarray:
        """The score of each row. A positive score predicts `classes_[1]`."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return X @ self.coef_[0] + self.intercept_[0]

    def predict(self, X: Any) -> np.ndarray:
        """The class of each row."""
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The logistic function of the scores, for each class in the order of `classes_`."""
        scores = self.decision_function(X)
        return expit(np.column_stack([-scores, scores]))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, which stays finite however large the scores are."""
        scores = self.decision_function(X)
        return log_expit(np.column_stack([-scores, scores]))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The weighted accuracy. Rows are paired as in `fit`."""
        y, sample_weight = align_rows(X, y=y, sample_weight=sample_weight)
        return super().score(X, y, sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.sparse = True
        return tags

    def _read_training_data(self, X: Any, y: Any, sample_weight: Any) -> TrainingData:
        """Check the options and the data, and set `classes_`."""
        check_number(self.l2, "l2", min_val=0, max_val=np.inf, include_boundaries="left")
        check_number(self.tol, "tol", min_val=0)
        check_scalar(self.max_iter, "max_iter", Integral, min_val=1)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        if not (np.isfinite(weights).all() and weights.any()):
            raise ValueError("sample_weight must be finite, and not zero in every row.")
        kept = weights > 0
        if not kept.all():
            X, y, weights = X[kept], y[kept], weights[kept]
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            found = "1 class" if len(classes) == 1 else f"{len(classes)} classes"
            if not kept.all():
                found += " in the rows of positive weight"
            raise ValueError(f"Only binary classification is supported, but y holds {found}.")
        self.classes_ = classes
        return TrainingData(X, labels == 1, weights, kept)

    def _solve(self, X: Any, loss: LogisticLoss, constraint: Any) -> None:
        """Set `coef_`, `intercept_` and `n_iter_`."""
        width, num_features = padded_shape(X)[1], X.shape[1]
        # The intercept is free. The padding has no data, so its penalty holds it at zero.
        penalty = np.full(width, float(self.l2) or 1.0)
        penalty[0], penalty[1 : 1 + num_features] = 0, self.l2
        with in_float64():
            solution = minimize(
                loss,
                np.zeros(width),
                constraint,
                args=(design_matrix(X),),
                regularizer=SquaredL2(penalty),
                tol=float(self.tol),
                max_steps=int(self.max_iter),
            )
            solution = jax.device_get(solution)
        self.intercept_ = np.array(solution.x[:1])
        self.coef_ = np.array(solution.x[None, 1 : 1 + num_features])
        self.n_iter_ = int(solution.stats.steps)
        if not solution.success:
            warnings.warn(
                f"{type(self).__name__} did not converge: the solver ended as "
                f"{Status(int(solution.status)).name} after {self.n_iter_} steps. Raise max_iter, "
                "l2 or tol, or scale the features.",
                ConvergenceWarning,
                stacklevel=3,
            )


def check_number(value: Any, name: str, **limits: Any) -> None:
    """scikit-learn's `check_scalar` for a real number, which also refuses NaN."""
    if np.isnan(check_scalar(value, name, Real, **limits)):
        raise ValueError(f"{name} must be a number, but is NaN.")
