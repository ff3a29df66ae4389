"""Constrained linear classifiers for scikit-learn. Needs the `sklearn` extra."""

from acgdjax._extras import needs_extra

with needs_extra("sklearn", "acgdjax.sklearn"):
    from acgdjax.sklearn._fair import FairLogisticRegression
    from acgdjax.sklearn._neyman_pearson import NeymanPearsonClassifier

__all__ = ["FairLogisticRegression", "NeymanPearsonClassifier"]
