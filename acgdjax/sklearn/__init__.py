"""Constrained linear classifiers for scikit-learn. Needs the `sklearn` extra."""

from acgdjax._core.extras import needs_extra
from acgdjax._core.stable_names import keep_names as _keep_names

with needs_extra("sklearn", "acgdjax.sklearn"):
    from acgdjax.sklearn._fair import FairLogisticRegression
    from acgdjax.sklearn._neyman_pearson import NeymanPearsonClassifier

__all__ = ["FairLogisticRegression", "NeymanPearsonClassifier"]
_keep_names(globals(), __all__)
